"""The login and TLS settings that the MQTT and NATS clients share."""

import ssl
from pathlib import Path
from typing import Self

from pydantic import SecretStr, field_validator, model_validator

from edge_agent.model.errors import InputError
from edge_agent.model.settings import Section
from edge_agent.model.text import decode_text


class Credentials(Section):
    """A user name, a password and TLS certificates. Methods take the name of the settings section, for their errors."""

    username: str | None = None
    password: SecretStr | None = None
    password_file: Path | None = None
    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None

    @field_validator("username", "password", mode="before")
    @classmethod
    def _accept_numbers_as_text(cls, value: object) -> object:
        """An unquoted password such as 1234 is parsed as an integer."""
        return str(value) if isinstance(value, int) else value

    @model_validator(mode="after")
    def _check_combination(self) -> Self:
        if self.password is not None and self.password_file is not None:
            raise ValueError("give password or password_file, not both")
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs cert_file")
        return self

    def read_password(self, *, section: str) -> str | None:
        """Return the password, from its setting or its file."""
        if self.password_file:
            content = _read_file(self.password_file, f"{section}.password_file")
            return decode_text(content).rstrip("\r\n")
        return self.password.get_secret_value() if self.password else None

    def check_tls_files(self, *, section: str) -> None:
        """Raise `InputError` if a certificate or key file that the settings name cannot be read."""
        for key, path in (("ca_file", self.ca_file), ("cert_file", self.cert_file), ("key_file", self.key_file)):
            if path:
                _read_file(path, f"{section}.{key}")

    def create_tls_context(self, *, section: str) -> ssl.SSLContext:
        """Return a client context that trusts `ca_file`, or else the system's authorities, and presents `cert_file`.

        Call `check_tls_files` first, since a file that cannot be read raises a bare `OSError` here.
        """
        try:
            context = ssl.create_default_context(cafile=self.ca_file)
        except ssl.SSLError:
            raise InputError(f"setting {section}.ca_file: {self.ca_file} holds no PEM certificate") from None
        try:
            if self.cert_file:
                # The empty password makes an encrypted key fail, instead of prompting on the terminal.
                context.load_cert_chain(self.cert_file, self.key_file, password=b"")
        except ssl.SSLError:
            raise InputError(
                f"settings {section}.cert_file and key_file must be a PEM certificate and its unencrypted key"
            ) from None
        return context


def _read_file(path: Path, setting: str) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"setting {setting}: cannot read {error.filename}: {error.strerror}") from None
