"""The root of the settings: it gathers the sections that the other layers define, and checks rules that span them."""

import re
from pathlib import Path
from typing import Self

from pydantic import Field, field_validator, model_validator

from edge_agent.accounting.prices import PriceSettings
from edge_agent.adapters.home_assistant.settings import HomeAssistantSettings
from edge_agent.adapters.mqtt.settings import BrokerSettings
from edge_agent.adapters.nats.settings import ClusterSettings
from edge_agent.adapters.web.settings import HttpSettings
from edge_agent.adapters.webhook.settings import WebhookSettings
from edge_agent.formats.gateways.settings import SourceSettings
from edge_agent.formats.native.topics import Topics
from edge_agent.model.names import Level
from edge_agent.pipeline.meter import Meter
from edge_agent.pipeline.settings import DetectionSettings
from edge_agent.runtime.settings import LimitSettings, LogSettings, RecordSettings

# NATS maps MQTT topics to subjects, in which a space, * and > are special, and $ starts a system name.
INVALID_IN_NATS_SUBJECT = re.compile(r"[ *>]|(^|/)\$")


class Settings(DetectionSettings):
    """All settings of one agent. docs/settings.md describes every key.

    `DetectionSettings`, in pipeline/settings.py, adds `timezone`, the detectors' sections (`power`, `hours`, `lasting`,
    `waveform` and `alerts`), and each meter's own settings in `meters`.
    """

    name: Level = "edge-agent"
    """The agent's name in its status topic, so it must be valid as one topic level."""
    state: Path | None = None
    """The folder for durable state. Without one, the state is kept in memory only."""
    broker: BrokerSettings = BrokerSettings()
    cluster: ClusterSettings = ClusterSettings()
    topics: Topics = Topics()
    limits: LimitSettings = LimitSettings()
    log: LogSettings = LogSettings()
    http: HttpSettings = HttpSettings()
    home_assistant: HomeAssistantSettings = HomeAssistantSettings()
    price: PriceSettings = PriceSettings()
    webhook: WebhookSettings = WebhookSettings()
    record: RecordSettings = RecordSettings()
    """How much history is stored."""
    sources: tuple[SourceSettings, ...] = Field(default=(), max_length=1000)
    """The meter gateways, such as Tasmota devices, to read besides the agent's own (native) input topics."""

    @property
    def uses_broker(self) -> bool:
        """Whether the agent connects to an MQTT broker. It does, unless Home Assistant's API is all that it uses.

        `home_assistant.url` reads sensors over that API. `home_assistant.enabled` is a separate feature, which creates
        entities through MQTT discovery.
        """
        if not self.home_assistant.url:
            return True
        has_explicit_broker = "url" in self.broker.model_fields_set
        return has_explicit_broker or self.home_assistant.enabled or bool(self.sources)

    @field_validator("state", mode="before")
    @classmethod
    def _reject_empty_state(cls, folder: object) -> object:
        """Reject an empty path, which would otherwise mean the current folder."""
        if folder == "":
            raise ValueError("name a folder, or leave the key out")
        return folder

    @model_validator(mode="after")
    def _check_solar_and_battery_have_a_meter(self) -> Self:
        """Refuse a solar or battery source that has no meter to be added to.

        One without `meter` joins the meter of the grid source, which is a source whose role is "grid" or unset.
        """
        has_grid_source = any(source.role in ("grid", None) for source in self.sources)
        if not has_grid_source and any(not source.meter for source in self.sources):
            raise ValueError("a solar or battery source needs `meter`, the name of the grid meter that it belongs to")
        return self

    @model_validator(mode="after")
    def _check_cluster_supports_settings(self) -> Self:
        if not self.cluster.url:
            return self
        unsupported = []
        if self.state:
            unsupported.append("state (a cluster keeps its state in JetStream)")
        if self.sources:
            unsupported.append("sources (the server can partition only the native topics by meter)")
        if self.home_assistant.enabled or self.home_assistant.url:
            unsupported.append("home_assistant (use a single agent for it)")
        if self.topics.only_meters:
            unsupported.append("topics.only_meters (every worker must accept every meter)")
        if INVALID_IN_NATS_SUBJECT.search(f"{self.topics.input_prefix}/{self.topics.output_prefix}"):
            unsupported.append("a topic prefix that contains a space, * or >, or has a level that starts with $")
        if " " in self.name:
            unsupported.append("a name with a space (NATS refuses it in a topic)")
        if unsupported:
            raise ValueError(f"a cluster worker cannot have {'; nor '.join(unsupported)}")
        return self

    @model_validator(mode="after")
    def _check_a_meter_can_be_built(self) -> Self:
        """Build one meter's detectors, so that unusable settings fail at startup and not on the first reading."""
        try:
            Meter("trial", self)
        except (ValueError, OverflowError, MemoryError) as error:
            cause = str(error) or "they take too much memory"
            raise ValueError(f"no meter can run with these settings: {cause}") from None
        return self
