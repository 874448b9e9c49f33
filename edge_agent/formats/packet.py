"""A message as a broker delivers it."""

from dataclasses import dataclass

from edge_agent.model.errors import RefusedError


@dataclass(slots=True)
class Packet:
    topic: str
    payload: bytes
    retained: bool = False
    redelivered: bool = False
    number: int = 0
    """To acknowledge it by; 0 at QoS 0."""
    is_backlog: bool = False
    """It was queued while the agent could not hear."""


def undated_error() -> RefusedError:
    return RefusedError(
        "undated", "a reading without a time was queued while the agent was away, so its time is unknown"
    )
