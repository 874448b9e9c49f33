"""The `[home_assistant]` section of the settings."""

from pathlib import Path
from typing import Literal, Self
from urllib.parse import urlsplit

from pydantic import Field, SecretStr, field_validator, model_validator

from edge_agent.model.errors import InputError
from edge_agent.model.names import Level, Prefix
from edge_agent.model.readings import Role
from edge_agent.model.settings import Section
from edge_agent.model.text import decode_text

# The watts in one of each unit that a power sensor may have. Apparent power is taken as watts.
WATTS_PER_UNIT = {"W": 1.0, "kW": 1e3, "MW": 1e6, "mW": 1e-3, "VA": 1.0, "kVA": 1e3}


class Entity(Section):
    """A power sensor in Home Assistant to read. Sensors with the same role are added up."""

    id: str = Field(pattern=r"^\w+\.\w+$", max_length=255)
    role: Role = "grid"
    """What it measures: `grid`, `solar` or `battery` power."""
    sign: Literal[1, -1] = 1
    """Import, solar production and battery discharge count as positive. Use -1 for a sensor that has the opposite."""
    unit: Literal["W", "kW", "MW", "mW"] | None = None
    """Overrides the unit that the sensor reports."""


class HomeAssistantSettings(Section):
    """Settings for showing meters as devices in Home Assistant, and for reading its sensors."""

    # Devices, through MQTT discovery.
    enabled: bool = False
    """Whether meters are shown as devices. It has no effect on the reading of sensors."""
    discovery_prefix: Prefix = "homeassistant"
    status_topic: Prefix = "homeassistant/status"
    """Where Home Assistant publishes `online` when it starts."""
    most_meters: int = Field(default=50, ge=1, le=1000)
    """The maximum number of meters that get a device. The name is released, so it cannot become `max_meters`."""

    # Input, over the WebSocket API. Setting `url` turns it on.
    url: str | None = None
    token: SecretStr | None = None
    token_file: Path | None = None
    meter: Level = "home"
    """The name of the meter that the sensors feed. It must be valid as one level of an MQTT topic."""
    entities: tuple[Entity, ...] = Field(default=(), max_length=32)
    """The sensors to read. By default, those of the Energy dashboard."""
    learn_days: float = Field(default=7, ge=0, le=30)
    """How much history to learn from at the first start."""

    @field_validator("url")
    @classmethod
    def _check_url(cls, url: str | None) -> str | None:
        if url is None:
            return None
        parts = urlsplit(url)
        if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0 or not url.isprintable():
            raise ValueError("write it as http://homeassistant.local:8123")
        if parts.username or parts.query or parts.fragment:  # the URL is logged, so it must hold no secret
            raise ValueError("it must not contain a login or a query; put the token in home_assistant.token")
        return url.rstrip("/")

    @model_validator(mode="after")
    def _check_token_and_entities(self) -> Self:
        if self.token and self.token_file:
            raise ValueError("give token or token_file, not both")
        if self.entities and not any(entity.role == "grid" for entity in self.entities):
            raise ValueError("one of the entities must have the role grid")
        return self

    @property
    def socket_url(self) -> str:
        """The URL of the WebSocket API. In a Home Assistant add-on, `url` already points to it."""
        url = str(self.url)
        return url if url.endswith("/websocket") else f"{url}/api/websocket"

    def read_token(self) -> str:
        """Return the access token, reading `token_file` afresh. Raise `InputError` if there is none."""
        token = ""
        if self.token:
            token = self.token.get_secret_value()
        elif self.token_file:
            try:
                token = decode_text(self.token_file.read_bytes())
            except OSError as error:
                raise InputError(f"setting home_assistant.token_file: cannot read it: {error.strerror}") from None
        if not token.strip():
            raise InputError("Home Assistant needs a long-lived token, in home_assistant.token or token_file")
        return token.strip()
