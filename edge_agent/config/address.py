"""Broker URLs and addresses to listen on."""

from dataclasses import dataclass, field
from typing import Literal
from urllib.parse import unquote, urlsplit

from edge_agent.errors import InputError, excerpt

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


def parse_listen_address(address: str) -> tuple[str, int]:
    """A port alone is on loopback."""
    host, _, port = address.rpartition(":")
    if not port.isdecimal() or int(port) > 65_535 or "/" in host:
        raise InputError(
            f"an address to listen on is PORT or HOST:PORT, such as 127.0.0.1:8080, not {excerpt(address)}"
        )
    return host.strip("[]") or "127.0.0.1", int(port)
