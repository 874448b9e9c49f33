"""The `[home_assistant]` section."""

from pydantic import Field

from edge_agent.model.names import Prefix
from edge_agent.model.settings import Section


class HomeAssistantSettings(Section):
    enabled: bool = False
    discovery_prefix: Prefix = "homeassistant"
    status_topic: Prefix = "homeassistant/status"
    most_meters: int = Field(default=50, ge=1, le=1000)
