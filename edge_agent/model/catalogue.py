"""The table of all message types, and the parser for their JSON payloads."""

from pydantic_core import from_json

from edge_agent.model.alerts import Alert, AlertCleared
from edge_agent.model.message_base import Message, build
from edge_agent.model.messages import (
    ActiveSection,
    ApplianceChange,
    ApplianceEvent,
    ApplianceRun,
    ChangePoint,
    Gap,
    SignalWarning,
)

MESSAGE_TYPES: dict[str, type[Message]] = {
    "change_point": ChangePoint,
    "appliance_event": ApplianceEvent,
    "active_section": ActiveSection,
    "gap": Gap,
    "warning": SignalWarning,
    "appliance_run": ApplianceRun,
    "appliance_change": ApplianceChange,
    "alert": Alert,
    "alert_cleared": AlertCleared,
}


def parse_message(payload: bytes | str) -> Message | None:
    """Return the message in a JSON payload, or None if it is damaged or of a type that this release does not know."""
    try:
        fields = from_json(payload)
        return build(MESSAGE_TYPES[fields["type"]], fields)
    except (ValueError, TypeError, KeyError):
        return None
