"""The `[http]` section."""

from pydantic import SecretStr, field_validator

from edge_agent.model.errors import InputError, excerpt
from edge_agent.model.settings import Section


def parse_listen_address(address: str) -> tuple[str, int]:
    """A port alone is on loopback."""
    host, _, port = address.rpartition(":")
    if not port.isdecimal() or int(port) > 65_535 or "/" in host:
        raise InputError(
            f"an address to listen on is PORT or HOST:PORT, such as 127.0.0.1:8080, not {excerpt(address)}"
        )
    return host.strip("[]") or "127.0.0.1", int(port)


class HttpSettings(Section):
    listen: str | None = None
    hosts: tuple[str, ...] = ()
    trusted_proxy: str | None = None
    token: SecretStr | None = None

    @field_validator("listen", mode="before")
    @classmethod
    def _usable(cls, address: object) -> object:
        if isinstance(address, str | int):
            parse_listen_address(address := str(address))
        return address
