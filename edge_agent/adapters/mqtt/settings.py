"""The `[broker]` section."""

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
    scheme: str
    host: str
    port: int
    path: str
    username: str | None
    password: str | None = field(repr=False)

    @property
    def tls(self) -> bool:
        return self.scheme in ("mqtts", "wss")

    @property
    def transport(self) -> Literal["tcp", "websockets"]:
        return "websockets" if self.scheme.startswith("ws") else "tcp"

    def __str__(self) -> str:
        """Without the login, so it may be logged."""
        return f"{self.scheme}://{f'[{self.host}]' if ':' in self.host else self.host}:{self.port}"


def parse_broker_url(url: str) -> BrokerAddress:
    # The URL may hold a password, so errors never quote it.
    fix = "write it as mqtt://host:1883, or with mqtts, ws or wss"
    try:
        parts = urlsplit(url if "://" in url else f"mqtt://{url}")
        port = parts.port
    except ValueError:
        raise InputError(f"the broker's host or port is not valid; {fix}") from None
    if parts.scheme not in DEFAULT_PORTS or not parts.hostname or port == 0:
        raise InputError(f"the broker's URL has no known scheme, no host or port 0; {fix}")
    return BrokerAddress(
        scheme=parts.scheme,
        host=parts.hostname,
        port=port or DEFAULT_PORTS[parts.scheme],
        path=parts.path or "/mqtt",
        username=unquote(parts.username) if parts.username else None,
        password=unquote(parts.password) if parts.password else None,
    )


class BrokerSettings(Credentials):
    url: str = Field(default="mqtt://localhost:1883", repr=False)
    protocol: Literal["auto", "5", "3.1.1"] = "auto"
    keepalive_s: int = Field(default=30, ge=5, le=3600)

    @field_validator("url")
    @classmethod
    def _usable(cls, url: str) -> str:
        parse_broker_url(url)
        return url

    @field_validator("protocol", mode="before")
    @classmethod
    def _as_text(cls, value: object) -> object:
        return str(value) if isinstance(value, int) else value

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.ca_file or self.cert_file) and not parse_broker_url(self.url).tls:
            raise ValueError("certificates need an mqtts:// or wss:// url")
        return self


@dataclass(frozen=True)
class Login:
    address: BrokerAddress
    username: str | None
    password: str | None = field(repr=False)
    tls: ssl.SSLContext | None


def prepare_login(settings: BrokerSettings) -> Login:
    address = parse_broker_url(settings.url)
    password = settings.read_password("broker") or address.password
    username = settings.username or address.username
    if password and not username:
        raise InputError("a broker password needs broker.username")
    return Login(address, username, password, settings.tls("broker") if address.tls else None)
