"""The `[broker]` section of the settings, and the address and login that follow from it."""

import ssl
from dataclasses import dataclass, field
from typing import Literal, Self
from urllib.parse import unquote, urlsplit

from pydantic import Field, field_validator, model_validator

from edge_agent.model.credentials import Credentials
from edge_agent.model.errors import InputError

DEFAULT_PORTS = {"mqtt": 1883, "mqtts": 8883, "ws": 80, "wss": 443}


@dataclass(frozen=True)
class BrokerAddress:
    """The parts of a broker's URL. `path` applies only to WebSockets."""

    scheme: str
    host: str
    port: int
    path: str
    username: str | None
    password: str | None = field(repr=False)

    @property
    def uses_tls(self) -> bool:
        return self.scheme in ("mqtts", "wss")

    @property
    def transport(self) -> Literal["tcp", "websockets"]:
        """The transport, by paho's name for it."""
        return "websockets" if self.scheme.startswith("ws") else "tcp"

    def __str__(self) -> str:
        """Return the URL without the login, so that it is safe to log."""
        is_ipv6 = ":" in self.host
        host = f"[{self.host}]" if is_ipv6 else self.host
        return f"{self.scheme}://{host}:{self.port}"


def parse_broker_url(url: str) -> BrokerAddress:
    """Parse a broker's URL, in which the scheme and the port are optional.

    Raise `InputError` if it is invalid. The error never quotes the URL, which may hold a password.
    """
    fix = "write it as mqtt://host:1883, or with the scheme mqtts, ws or wss"
    try:
        parts = urlsplit(url if "://" in url else f"mqtt://{url}")
        port = parts.port
    except ValueError:
        raise InputError(f"the broker's host or port is not valid; {fix}") from None
    if parts.scheme not in DEFAULT_PORTS:
        raise InputError(f"the broker's URL has an unknown scheme; {fix}")
    if not parts.hostname:
        raise InputError(f"the broker's URL has no host; {fix}")
    if port == 0:
        raise InputError(f"the broker's port cannot be 0; {fix}")
    return BrokerAddress(
        scheme=parts.scheme,
        host=parts.hostname,
        port=port or DEFAULT_PORTS[parts.scheme],
        path=parts.path or "/mqtt",
        username=unquote(parts.username) if parts.username else None,
        password=unquote(parts.password) if parts.password else None,
    )


class BrokerSettings(Credentials):
    """How to reach the MQTT broker.

    From `Credentials` it inherits `username`, `password`, `password_file`, `ca_file`, `cert_file` and `key_file`, and
    the methods that read those files.
    """

    url: str = Field(default="mqtt://localhost:1883", repr=False)
    protocol: Literal["auto", "5", "3.1.1"] = "auto"
    """The MQTT version. With `auto`, the agent tries 5 and falls back to 3.1.1."""
    keepalive_s: int = Field(default=30, ge=5, le=3600)

    @field_validator("url")
    @classmethod
    def _check_url(cls, url: str) -> str:
        parse_broker_url(url)
        return url

    @field_validator("protocol", mode="before")
    @classmethod
    def _accept_number(cls, value: object) -> object:
        return str(value) if isinstance(value, int) else value

    @model_validator(mode="after")
    def _check_certificates_have_tls(self) -> Self:
        if (self.ca_file or self.cert_file) and not parse_broker_url(self.url).uses_tls:
            raise ValueError("certificates need an mqtts:// or wss:// url")
        return self


@dataclass(frozen=True)
class BrokerLogin:
    """Everything that a client needs to connect, with the password and certificate files already read."""

    address: BrokerAddress
    username: str | None
    password: str | None = field(repr=False)
    tls: ssl.SSLContext | None


def prepare_login(settings: BrokerSettings) -> BrokerLogin:
    """Read the password and certificate files. A user name or password in the settings overrides one in the URL."""
    address = parse_broker_url(settings.url)
    password = settings.read_password(section="broker") or address.password
    settings.check_tls_files(section="broker")
    username = settings.username or address.username
    if password and not username:
        raise InputError("a broker password needs broker.username")
    tls = settings.create_tls_context(section="broker") if address.uses_tls else None
    return BrokerLogin(address, username, password, tls)
