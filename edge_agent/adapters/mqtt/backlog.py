"""Detects outages of the MQTT input, and whether the messages that arrive after one were queued during it.

This matters for readings without a timestamp. They are dated on arrival, which is wrong if they waited in a queue.
"""

from collections.abc import Callable

from edge_agent.runtime.agent import TICK_S

# If the agent is receiving, and has neither a packet nor a tick for this long, its process was suspended or blocked.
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

    For example, the connection ends after a tick at time 100, and the first queued packet arrives at 160. That calls
    `on_outage_end(100, 160)`, and starts a backlog. The backlog ends at the first tick that finds the burst over.
    """

    def __init__(self, on_outage_end: Callable[[float, float], None]) -> None:
        self._on_outage_end = on_outage_end
        self._is_receiving = False
        # When the agent was last known to be receiving. All the time before it started counts as one outage.
        self._received_until = 0.0
        self._backlog_until = 0.0
        self._packets_this_tick = 0
        self._unacknowledged = 0

    def is_backlog(self, now: float) -> bool:
        """Return whether a packet that arrives now was probably queued during an outage."""
        return now < self._backlog_until

    def note_packet(self, now: float, *, is_from_session_queue: bool) -> None:
        """Count a packet, which ends any outage, and may start a backlog.

        `is_from_session_queue` is for a packet that the broker must have kept while we were disconnected, because it
        arrived before our new subscriptions were confirmed.
        """
        self._packets_this_tick += 1
        silence_s = now - self._received_until
        if self._is_receiving and silence_s <= STALLED_AFTER_S:
            return
        # If the connection was up all along, the process stalled and the packet waited in the socket.
        was_queued = self._is_receiving or is_from_session_queue
        if was_queued and silence_s > MAX_LIVE_DELAY_S:
            self._backlog_until = now + MAX_BACKLOG_S
            self._packets_this_tick = MIN_BACKLOG_PACKETS  # so that the next tick does not end the backlog
        self._end_outage(now)

    def tick(self, now: float) -> None:
        """Note that the agent can receive, which ends any outage. Call this every `TICK_S`, but only while it can."""
        has_stalled = self._is_receiving and now - self._received_until > STALLED_AFTER_S
        # Unacknowledged packets count too, because the broker may be waiting for their acks before it sends more.
        is_burst_over = max(self._packets_this_tick, self._unacknowledged) < MIN_BACKLOG_PACKETS
        self._packets_this_tick = 0
        if has_stalled:
            self._backlog_until = now + MAX_BACKLOG_S  # what arrived during the stall has not been read yet
        elif is_burst_over:
            self._backlog_until = 0

        if has_stalled or not self._is_receiving:
            self._end_outage(now)
        else:
            self._received_until = now

    def note_pending_ack(self) -> None:
        """Count a packet that is yet to be acknowledged."""
        self._unacknowledged += 1

    def note_acks_sent(self, count: int) -> None:
        """Count packets that have now been acknowledged."""
        self._unacknowledged = max(self._unacknowledged - count, 0)

    def note_skipped_packet(self) -> None:
        """Start an outage because the agent was too far behind with its work to accept a packet."""
        self._is_receiving = False

    def note_disconnect(self) -> None:
        """Start an outage because the connection has ended."""
        self._is_receiving = False
        self._unacknowledged = 0

    def _end_outage(self, now: float) -> None:
        outage_start = self._received_until
        self._received_until = now
        self._is_receiving = True
        self._on_outage_end(outage_start, now)
