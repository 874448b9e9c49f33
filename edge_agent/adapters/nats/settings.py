"""The `[cluster]` section of the settings."""

from typing import Self
from urllib.parse import urlsplit

from pydantic import Field, model_validator

from edge_agent.model.credentials import Credentials


class ClusterSettings(Credentials):
    """The `[cluster]` section: the NATS servers that a worker joins, and how the cluster is sized.

    From `Credentials` it inherits `username`, `password`, `password_file`, `ca_file`, `cert_file` and `key_file`.
    """

    url: str | None = Field(default=None, repr=False)
    """The servers' URLs, separated by commas. Setting it makes the agent a worker."""
    partitions: int = Field(default=32, ge=1, le=4096)
    """The number of groups into which meters are hashed, and so the most workers that can share the work."""
    meters_in_memory: int = Field(default=20_000, ge=1)
    """The limit for one worker. Beyond it, its partitions take turns in memory, while the others' readings wait."""
    keep_hours: float = Field(default=24, ge=0.1, le=8760)
    """How long the servers keep readings, whether or not a worker has read them."""

    @property
    def servers(self) -> list[str]:
        """The URL of each server."""
        urls = [url.strip() for url in (self.url or "").split(",")]
        return [url for url in urls if url]

    @property
    def address(self) -> str:
        """The servers' URLs without their logins, which is safe to log."""
        return ",".join(_without_login(url) for url in self.servers)

    @model_validator(mode="after")
    def _check_urls(self) -> Self:
        schemes = {_scheme_if_valid(url) for url in self.servers}
        if None in schemes or len(schemes) > 1:
            raise ValueError("write url as nats://host:4222 or tls://host:4222, with commas between servers")
        if (self.ca_file or self.cert_file) and "tls" not in schemes:
            raise ValueError("certificates need a tls:// url")
        return self


def _without_login(url: str) -> str:
    parts = urlsplit(url)
    _, _, host_and_port = parts.netloc.rpartition("@")
    return f"{parts.scheme}://{host_and_port}"


def _scheme_if_valid(url: str) -> str | None:
    try:
        parts = urlsplit(url)
        is_valid = parts.scheme in ("nats", "tls") and parts.hostname and parts.port != 0
    except ValueError:  # Reading `port` raises this too, if it is not a number from 0 to 65535.
        return None
    return parts.scheme if is_valid else None
