"""What every client of a server needs: a login and TLS."""

import ssl
from pathlib import Path
from typing import Self

from pydantic import SecretStr, field_validator, model_validator

from edge_agent.model.errors import InputError
from edge_agent.model.settings import Section
from edge_agent.model.text import decode_text


class Credentials(Section):
    username: str | None = None
    password: SecretStr | None = None
    password_file: Path | None = None
    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None

    @field_validator("username", "password", mode="before")
    @classmethod
    def _numbers_as_text(cls, value: object) -> object:
        return str(value) if isinstance(value, int) else value

    @model_validator(mode="after")
    def _whole(self) -> Self:
        if self.password is not None and self.password_file is not None:
            raise ValueError("give password or password_file, not both")
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs cert_file")
        return self

    def read_password(self, section: str) -> str | None:
        """It also checks that each file can be read."""
        password = self.password.get_secret_value() if self.password else None
        for key in ("password_file", "ca_file", "cert_file", "key_file"):
            try:
                if path := getattr(self, key):
                    content = path.read_bytes()
                    password = decode_text(content).rstrip("\r\n") if key == "password_file" else password
            except OSError as error:
                raise InputError(f"setting {section}.{key}: cannot read {error.filename}: {error.strerror}") from None
        return password

    def tls(self, section: str) -> ssl.SSLContext:
        try:
            context = ssl.create_default_context(cafile=self.ca_file)
        except ssl.SSLError:
            raise InputError(f"setting {section}.ca_file: {self.ca_file} holds no PEM certificate") from None
        try:
            if self.cert_file:
                context.load_cert_chain(self.cert_file, self.key_file, password=b"")
        except ssl.SSLError:
            raise InputError(
                f"settings {section}.cert_file and key_file must be a PEM certificate and its unencrypted key"
            ) from None
        return context
