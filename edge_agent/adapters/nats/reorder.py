"""Sorts readings back into time order after a leader election among the NATS servers.

A reading that a gateway publishes during an election is lost, and the gateway resends it only after later ones. The
pipeline would skip it as late, so the input buffers everything until the resends are over.
"""

from math import inf

from edge_agent.model.readings import Delivery, Readings
from edge_agent.runtime.interfaces import Receiver

MAX_BUFFERED_BYTES = 8 << 20  # A buffer counts as full beyond this. A worker has one for each of its inputs.
MESSAGE_OVERHEAD_BYTES = 600  # The memory that is counted for each message, beside its payload.


class ReorderBuffer:
    """Collects deliveries and acknowledgements in place of the agent, and later passes them on in time order.

    It has the members of `Receiver` that decoding uses: `counters`, `take` and `ack_after_commit`. Its owner calls
    `release` when the resends are over, or sooner if the buffer `is_full`.
    """

    def __init__(self, receiver: Receiver) -> None:
        self.counters = receiver.counters
        self._receiver = receiver
        self._deliveries: list[Delivery] = []
        self._acks: list[object] = []
        self._size_bytes = 0

    @property
    def is_full(self) -> bool:
        return self._size_bytes > MAX_BUFFERED_BYTES

    def count_towards_limit(self, payload: bytes) -> None:
        """Add an input message to the estimate of the buffer's memory."""
        self._size_bytes += MESSAGE_OVERHEAD_BYTES + len(payload)

    def take(self, delivery: Delivery) -> None:
        """Buffer one decoded input for a meter."""
        self._deliveries.append(delivery)

    def ack_after_commit(self, ack: object, *, is_urgent: bool = False) -> None:
        """Buffer an acknowledgement. `release` makes each one urgent, which asks the agent to commit at once."""
        self._acks.append(ack)

    def release(self) -> None:
        """Pass on the readings by time, then any other deliveries, and then the acknowledgements. Call it once."""
        for delivery in sorted(self._deliveries, key=_first_timestamp):
            if isinstance(delivery.content, Readings):
                delivery.content.redelivered = True  # So that a duplicate is not taken for a clock that was set back.
            self._receiver.take(delivery)
        for ack in self._acks:
            self._receiver.ack_after_commit(ack, is_urgent=True)


def _first_timestamp(delivery: Delivery) -> float:
    """Return the key by which deliveries are sorted. The decoder never delivers an empty `Readings`."""
    return delivery.content.times[0] if isinstance(delivery.content, Readings) else inf
