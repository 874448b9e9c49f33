"""An incoming message, in the form that the MQTT and NATS adapters pass to the decoders."""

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
    """MQTT's packet identifier, or the message's position in a NATS stream. It is 0 at QoS 0."""
    is_backlog: bool = False
    """The broker queued it while the agent was disconnected, so it arrives later than it was sent."""

    @property
    def is_qos_0(self) -> bool:
        """Whether it came at QoS 0, at which a broker does not queue messages for a disconnected subscriber."""
        return self.packet_id == 0


def undated_error() -> RefusedError:
    """Return the error for a queued reading that has no timestamp, and so cannot be dated by its arrival."""
    return RefusedError(
        "undated", "a reading with no timestamp was queued while the agent was disconnected, so its time is unknown"
    )
