"""An incoming message, in the form that the MQTT and NATS inputs pass to the decoders."""

from dataclasses import dataclass

from edge_agent.model.errors import RefusedError


@dataclass(slots=True)
class Packet:
    """A message from a broker, with its delivery flags."""

    topic: str
    payload: bytes
    retained: bool = False
    """The broker sent it from its store of retained messages, so its age is unknown."""
    redelivered: bool = False
    """The broker may have delivered it before (MQTT's DUP flag)."""
    packet_id: int = 0
    """The packet identifier with which it is acknowledged, or 0 at QoS 0."""
    is_backlog: bool = False
    """The broker queued it while the agent was disconnected, so it arrives later than it was sent."""


def undated_error() -> RefusedError:
    """Return the error for a queued reading that has no timestamp, and so cannot be dated by its arrival."""
    return RefusedError(
        "undated", "a reading with no timestamp was queued while the agent was disconnected, so its time is unknown"
    )
