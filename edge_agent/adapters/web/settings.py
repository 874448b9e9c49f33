"""The `[http]` section of the settings."""

from pydantic import SecretStr, field_validator

from edge_agent.model.errors import InputError, excerpt
from edge_agent.model.settings import Section


def parse_listen_address(address: str) -> tuple[str, int]:
    """Return the host and port of `HOST:PORT`. A port alone means loopback."""
    host, _, port = address.rpartition(":")
    if not port.isdecimal() or int(port) > 65_535 or "/" in host:
        raise InputError(
            f"an address to listen on is PORT or HOST:PORT, such as 127.0.0.1:8080, not {excerpt(address)}"
        )
    return host.strip("[]") or "127.0.0.1", int(port)


def page_url(host: str, port: int) -> str:
    """Return the URL of the page at a listening address. An IPv6 host is put in brackets."""
    url_host = f"[{host}]" if ":" in host else host
    return f"http://{url_host}:{port}/"


class HttpSettings(Section):
    """Where the page and the API are served, and who may use them."""

    listen: str | None = None
    """PORT or HOST:PORT. Without it, no HTTP is served."""
    hosts: tuple[str, ...] = ()
    """Host names to accept besides local ones such as `localhost`, for example `energy.example.org`.

    Without a token, other names are refused as a guard against DNS rebinding. With one, any name is accepted.
    """
    trusted_proxy: str | None = None
    """The IP address, without a port, of a proxy that authenticates users itself, such as Home Assistant's ingress.

    Its requests need no token. All others then need the token, and are refused if none is set.
    """
    token: SecretStr | None = None
    """A secret that requests must present. Without it, there is no login."""

    @field_validator("listen", mode="before")
    @classmethod
    def _check_address(cls, address: object) -> object:
        if isinstance(address, str | int):
            address = str(address)
            parse_listen_address(address)
        return address
