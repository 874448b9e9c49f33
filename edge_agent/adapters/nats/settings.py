"""The `[cluster]` section."""

from typing import Self
from urllib.parse import urlsplit

from pydantic import Field, model_validator

from edge_agent.model.credentials import Credentials


class ClusterSettings(Credentials):
    url: str | None = Field(default=None, repr=False)
    partitions: int = Field(default=32, ge=1, le=4096)
    meters_in_memory: int = Field(default=20_000, ge=1)
    keep_hours: float = Field(default=24, ge=0.1, le=8760)

    @property
    def servers(self) -> list[str]:
        return [each.strip() for each in (self.url or "").split(",") if each.strip()]

    @property
    def place(self) -> str:
        """Without the login, so it may be logged."""
        return ",".join(f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}" for parts in map(urlsplit, self.servers))

    @model_validator(mode="after")
    def _usable(self) -> Self:
        try:
            parts = list(map(urlsplit, self.servers))
            is_right = all(each.scheme in ("nats", "tls") and each.hostname and each.port != 0 for each in parts)
        except ValueError:
            parts, is_right = [], False
        if not is_right or len({each.scheme for each in parts}) > 1:
            raise ValueError("write url as nats://host:4222 or tls://host:4222, with commas between servers")
        if (self.ca_file or self.cert_file) and not any(each.scheme == "tls" for each in parts):
            raise ValueError("certificates need a tls:// url")
        return self
