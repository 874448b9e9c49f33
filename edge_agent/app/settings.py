"""Every section of the settings."""

from pathlib import Path

from pydantic import Field, field_validator

from edge_agent.adapters.home_assistant.settings import HomeAssistantSettings
from edge_agent.adapters.mqtt.settings import BrokerSettings
from edge_agent.adapters.web.settings import HttpSettings
from edge_agent.formats.gateways.settings import SourceSettings
from edge_agent.formats.native.topics import Topics
from edge_agent.model.names import Level
from edge_agent.pipeline.settings import DetectionSettings
from edge_agent.runtime.settings import LimitSettings, LogSettings, RecordSettings


class Settings(DetectionSettings):
    name: Level = "edge-agent"
    state: Path | None = None
    broker: BrokerSettings = BrokerSettings()
    topics: Topics = Topics()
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
