"""What a broker says that it can do."""

from typing import Any, NamedTuple

PACKET_OVERHEAD = 16


class Offer(NamedTuple):
    """Only MQTT 5 says any of it."""

    retain: bool = True
    qos: int = 1
    packet_bytes: int = 1 << 28
    in_flight: int = 10
    """Unless it says more: the least that common brokers allow."""
    keepalive_s: int | None = None

    @classmethod
    def of(cls, properties: Any) -> "Offer":
        usual = cls()
        return cls(
            bool(getattr(properties, "RetainAvailable", usual.retain)),
            min(getattr(properties, "MaximumQoS", usual.qos), 1),
            getattr(properties, "MaximumPacketSize", usual.packet_bytes),
            getattr(properties, "ReceiveMaximum", usual.in_flight),
            getattr(properties, "ServerKeepAlive", usual.keepalive_s),
        )

    def takes(self, *parts: bytes) -> bool:
        return sum(map(len, parts)) + PACKET_OVERHEAD <= self.packet_bytes

    def shortfalls(self) -> list[str]:
        lacks = {
            "retains nothing, so a late subscriber does not learn the agent's status": not self.retain,
            "allows only QoS 0, so readings and messages can be lost": not self.qos,
        }
        return [text for text, is_so in lacks.items() if is_so]
