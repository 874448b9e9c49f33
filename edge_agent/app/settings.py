"""Every section of the settings."""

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


class Settings(DetectionSettings):
    name: Level = "edge-agent"
    state: Path | None = None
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
    sources: tuple[SourceSettings, ...] = Field(default=(), max_length=1000)

    @property
    def uses_broker(self) -> bool:
        """Home Assistant alone needs none."""
        home = self.home_assistant
        return not home.url or home.enabled or bool(self.sources) or "url" in self.broker.model_fields_set

    @model_validator(mode="after")
    def _supplies_have_a_meter(self) -> Self:
        roles = [source.role or "grid" for source in self.sources]
        if "grid" not in roles and any(not source.meter for source in self.sources):
            raise ValueError("a solar or battery source needs meter, the name of the grid meter that it belongs to")
        return self

    @model_validator(mode="after")
    def _fit_for_a_cluster(self) -> Self:
        prefixes = f"{self.topics.input_prefix}/{self.topics.output_prefix}"
        unfit = {
            "state: a cluster keeps it in JetStream": self.state,
            "sources: the server can share out only the native topics by meter": self.sources,
            "home_assistant: use a single agent for it": self.home_assistant.enabled or self.home_assistant.url,
            "topics.only_meters: every worker must take every meter": self.topics.only_meters,
            "a prefix of topics with a space, * or >, or that starts with $": re.search(r"[ *>]|(^|/)\$", prefixes),
            "a name with a space, which NATS refuses in a topic": " " in self.name,
        }
        if self.cluster.url and (found := [why for why, is_set in unfit.items() if is_set]):
            raise ValueError(f"a cluster's worker cannot have {'; nor '.join(found)}")
        return self

    @model_validator(mode="after")
    def _can_run(self) -> Self:
        try:
            Meter("trial", self)
        except (ValueError, OverflowError, MemoryError) as error:
            raise ValueError(f"no meter can run with these settings: {error or 'they take too much memory'}") from None
        return self

    @field_validator("state", mode="before")
    @classmethod
    def _named(cls, folder: object) -> object:
        if folder == "":
            raise ValueError("name a folder, or leave the key out")
        return folder
