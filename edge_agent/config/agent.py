"""Settings of the running agent."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, SecretStr, field_validator, model_validator

from edge_agent.config.address import parse_broker_url, parse_listen_address
from edge_agent.config.detection import DetectionSettings, Section
from edge_agent.config.sources import Level, SourceSettings
from edge_agent.topics import Topics, check_prefix

Prefix = Annotated[str, AfterValidator(check_prefix)]


class BrokerSettings(Section):
    url: str = Field(default="mqtt://localhost:1883", repr=False)
    username: str | None = None
    password: SecretStr | None = None
    password_file: Path | None = None
    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None
    protocol: Literal["auto", "5", "3.1.1"] = "auto"
    keepalive_s: int = Field(default=30, ge=5, le=3600)

    @field_validator("url")
    @classmethod
    def _usable(cls, url: str) -> str:
        parse_broker_url(url)
        return url

    @field_validator("protocol", "username", "password", mode="before")
    @classmethod
    def _as_text(cls, value: object) -> object:
        return str(value) if isinstance(value, int) else value

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.password is not None and self.password_file is not None:
            raise ValueError("give password or password_file, not both")
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs cert_file")
        if (self.ca_file or self.cert_file) and not parse_broker_url(self.url).tls:
            raise ValueError("certificates need an mqtts:// or wss:// url")
        return self


class TopicSettings(Section):
    input_prefix: Prefix = "meters"
    output_prefix: Prefix = "edge-agent"
    only_meters: tuple[Level, ...] = ()

    @property
    def names(self) -> Topics:
        return Topics(self.input_prefix, self.output_prefix)


class LimitSettings(Section):
    power_payload_bytes: int = Field(default=1 << 20, ge=64, le=1 << 24)
    frame_bytes: int = Field(default=4 << 20, ge=1024, le=1 << 26)
    meters: int = Field(default=20_000, ge=1)
    waveform_meters: int = Field(default=256, ge=0)
    outbox_messages: int = Field(default=20_000, ge=1)
    idle_meter_s: float = Field(default=7200, gt=0)


class LogSettings(Section):
    level: Literal["debug", "info", "warning", "error"] = "info"
    format: Literal["text", "json"] = "text"


class HttpSettings(Section):
    listen: str | None = None
    token: SecretStr | None = None

    @field_validator("listen", mode="before")
    @classmethod
    def _usable(cls, address: object) -> object:
        if isinstance(address, str | int):
            parse_listen_address(address := str(address))
        return address


class HomeAssistantSettings(Section):
    enabled: bool = False
    discovery_prefix: Prefix = "homeassistant"
    status_topic: Prefix = "homeassistant/status"
    most_meters: int = Field(default=50, ge=1, le=1000)


class RecordSettings(Section):
    energy_days: float = Field(default=400, ge=0, le=7300)
    history_messages: int = Field(default=20_000, ge=0, le=1_000_000)


class Settings(DetectionSettings):
    name: Level = "edge-agent"
    state: Path | None = None
    broker: BrokerSettings = BrokerSettings()
    topics: TopicSettings = TopicSettings()
    limits: LimitSettings = LimitSettings()
    log: LogSettings = LogSettings()
    http: HttpSettings = HttpSettings()
    home_assistant: HomeAssistantSettings = HomeAssistantSettings()
    record: RecordSettings = RecordSettings()
    sources: tuple[SourceSettings, ...] = Field(default=(), max_length=1000)

    @field_validator("state", mode="before")
    @classmethod
    def _named(cls, folder: object) -> object:
        if folder == "":
            raise ValueError("name a folder, or leave the key out")
        return folder
