"""Detects outages of the MQTT input, and whether the messages that arrive after one were queued during it.

This matters for readings without a timestamp. They are dated on arrival, which is wrong if they waited in a queue.
"""

from edge_agent.runtime.agent import TICK_S

# `tick` is called every `TICK_S`. With neither a packet nor a tick for this long, the process must have been suspended
# or blocked.
STALLED_AFTER_S = TICK_S + 2
# Messages that were queued for no longer than this are treated as live.
MAX_LIVE_DELAY_S = 3
# A backlog lasts while at least this many packets arrive in each tick. Live readings come more slowly.
MIN_BACKLOG_PACKETS = 10
# A backlog is assumed to be over after this long, so that a busy live stream is not mistaken for one for ever.
MAX_BACKLOG_S = 30


class BacklogDetector:
    """Tracks when the agent could not receive, and estimates how long the resulting backlog lasts.

    MQTT does not mark queued messages. But a broker sends them first, and as fast as the client takes them, so a
    burst of packets straight after an outage is taken for the backlog. All times are in seconds since 1970.
    """

    def __init__(self) -> None:
        self._is_receiving = False
        self._received_until = 0.0  # the last time at which the agent is known to have been receiving
        self._backlog_until = 0.0
        self._packets_this_tick = 0
        self._unacknowledged = 0

    def is_backlog(self, now: float) -> bool:
        """Return whether a packet that arrives now was probably queued during an outage."""
        return now < self._backlog_until

    def note_packet(self, now: float, *, may_be_new: bool) -> float | None:
        """Count a packet. If it ends an outage, return the time at which the outage began.

        `may_be_new` is false if the packet must have come from the queue that the broker kept for our session.
        """
        self._packets_this_tick += 1
        silence_s = now - self._received_until
        if self._is_receiving and silence_s <= STALLED_AFTER_S:
            return None
        # If the connection was up all along, the process stalled and the packet waited in the socket.
        was_queued = self._is_receiving or not may_be_new
        if was_queued and silence_s > MAX_LIVE_DELAY_S:
            self._backlog_until = now + MAX_BACKLOG_S
            self._packets_this_tick = MIN_BACKLOG_PACKETS  # so that the next tick does not end the backlog
        return self._end_outage(now)

    def tick(self, now: float) -> float | None:
        """Note that the agent is receiving. If that ends an outage, return the time at which the outage began."""
        is_stalled = now - self._received_until > STALLED_AFTER_S
        if is_stalled and self._is_receiving:
            self._backlog_until = now + MAX_BACKLOG_S  # what arrived during the stall has not been read yet
        elif max(self._packets_this_tick, self._unacknowledged) < MIN_BACKLOG_PACKETS:
            # Unacknowledged packets count too, because the broker may be waiting for their acks before it sends more.
            self._backlog_until = 0
        self._packets_this_tick = 0
        if is_stalled or not self._is_receiving:
            return self._end_outage(now)
        self._received_until = now
        return None

    def note_pending_ack(self) -> None:
        """Count a packet that is yet to be acknowledged."""
        self._unacknowledged += 1

    def note_acks_sent(self, count: int) -> None:
        """Count packets that have now been acknowledged."""
        self._unacknowledged = max(self._unacknowledged - count, 0)

    def note_skipped_packet(self) -> None:
        """Start an outage because the agent had no room for a packet."""
        self._is_receiving = False

    def note_disconnect(self) -> None:
        """Start an outage because the connection has ended."""
        self._is_receiving = False
        self._unacknowledged = 0

    def _end_outage(self, now: float) -> float:
        outage_start = self._received_until
        self._received_until = now
        self._is_receiving = True
        return outage_start
