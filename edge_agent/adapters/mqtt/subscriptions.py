"""The topic filters of one link to the broker, and the broker's answers to subscribing to them."""

from collections.abc import Sequence

from paho.mqtt.client import Client
from paho.mqtt.reasoncodes import ReasonCode

from edge_agent.adapters.mqtt.handshake import BrokerCapabilities
from edge_agent.model.errors import excerpt

# In a SUBSCRIBE packet, each filter also takes two bytes for its length and one for its options.
FILTER_OVERHEAD_BYTES = 3


class Subscriptions:
    """A link's topic filters. The link looks up each refusal in `required`, and works without an optional filter."""

    def __init__(self, required: Sequence[str] = (), optional: Sequence[str] = ()) -> None:
        self.required = tuple(required)
        self._optional = list(optional)
        self._pending: dict[int, Sequence[str]] = {}  # the filters of each unanswered SUBSCRIBE, by packet identifier

    @property
    def filters(self) -> list[str]:
        """Every filter, with the required ones first."""
        return [*self.required, *self._optional]

    @property
    def are_answered(self) -> bool:
        """Whether the broker has answered every SUBSCRIBE that was sent on this connection."""
        return not self._pending

    def add_optional(self, filters: Sequence[str]) -> None:
        """Include these filters from the next `subscribe_all` on."""
        self._optional += filters

    def subscribe_all(self, client: Client, capabilities: BrokerCapabilities) -> None:
        """Subscribe to every filter on a new connection."""
        self._pending.clear()
        self.subscribe(client, capabilities, self.filters)

    def subscribe(self, client: Client, capabilities: BrokerCapabilities, filters: Sequence[str]) -> None:
        """Subscribe to these filters, in as many packets as the broker's size limit requires."""
        if not filters:
            return
        size = sum(len(pattern.encode()) + FILTER_OVERHEAD_BYTES for pattern in filters)
        if len(filters) > 1 and not capabilities.fits(size):
            half = len(filters) // 2
            self.subscribe(client, capabilities, filters[:half])
            self.subscribe(client, capabilities, filters[half:])
            return
        _, packet_id = client.subscribe([(pattern, capabilities.max_qos) for pattern in filters])
        # paho gives no identifier if the socket has closed. The entry then stays unanswered until the next connection.
        self._pending[packet_id or 0] = filters

    def record_suback(self, packet_id: int, reasons: list[ReasonCode]) -> list[tuple[str, str]]:
        """Record the answer to a SUBSCRIBE. Return each filter that was refused, with a text for the user."""
        refusals = []
        for pattern, reason in zip(self._pending.pop(packet_id, ()), reasons, strict=False):
            if reason.is_failure:
                cause = str(reason).lower()
                text = f"subscription to {excerpt(pattern, 160)} refused: {cause}; check the broker's ACL"
                refusals.append((pattern, text))
        return refusals
