"""The `[home_assistant]` section."""

from pathlib import Path
from typing import Literal, Self
from urllib.parse import urlsplit

from pydantic import Field, SecretStr, field_validator, model_validator

from edge_agent.model.errors import InputError
from edge_agent.model.names import Level, Prefix
from edge_agent.model.readings import Role
from edge_agent.model.settings import Section
from edge_agent.model.text import decode_text

WATTS_IN = {"W": 1.0, "kW": 1e3, "MW": 1e6, "mW": 1e-3, "VA": 1.0, "kVA": 1e3}


class Entity(Section):
    id: str = Field(pattern=r"^\w+\.\w+$", max_length=255)
    role: Role = "grid"
    sign: Literal[1, -1] = 1
    unit: Literal["W", "kW", "MW", "mW"] | None = None


class HomeAssistantSettings(Section):
    enabled: bool = False
    discovery_prefix: Prefix = "homeassistant"
    status_topic: Prefix = "homeassistant/status"
    most_meters: int = Field(default=50, ge=1, le=1000)

    url: str | None = None
    token: SecretStr | None = None
    token_file: Path | None = None
    meter: Level = "home"
    entities: tuple[Entity, ...] = Field(default=(), max_length=32)
    learn_days: float = Field(default=7, ge=0, le=30)

    @field_validator("url")
    @classmethod
    def _usable(cls, url: str) -> str:
        parts = urlsplit(url)
        if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0 or not url.isprintable():
            raise ValueError("write it as http://homeassistant.local:8123")
        if parts.username or parts.query or parts.fragment:  # the address is logged
            raise ValueError("it takes no login or query; the token has a setting of its own")
        return url.rstrip("/")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.token and self.token_file:
            raise ValueError("give token or token_file, not both")
        if self.entities and not any(each.role == "grid" for each in self.entities):
            raise ValueError("one of the entities must have the role grid")
        return self

    @property
    def socket_url(self) -> str:
        return str(self.url) if str(self.url).endswith("/websocket") else f"{self.url}/api/websocket"

    def read_token(self) -> str:
        try:
            content = decode_text(self.token_file.read_bytes()) if self.token_file else ""
        except OSError as error:
            raise InputError(f"setting home_assistant.token_file: cannot read it: {error.strerror}") from None
        if not (token := (self.token.get_secret_value() if self.token else content).strip()):
            raise InputError("Home Assistant needs a long-lived token, in home_assistant.token or token_file")
        return token
