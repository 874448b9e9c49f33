"""When the agent could not hear, and whether what arrives now was queued in that time."""

from edge_agent.runtime.agent import TICK_S

STALLED_AFTER_S = TICK_S + 2
BRIEF_S = 3  # what waited no longer is as good as live
BACKLOG_PACKETS = 10  # in a tick; live readings come more slowly
LONGEST_BACKLOG_S = 30


class BacklogDetector:
    """MQTT does not mark what was queued. But a broker sends it first, and as fast as it is taken."""

    def __init__(self) -> None:
        self.heard_until = 0.0
        self.is_deaf = True
        self.unacknowledged = 0
        self._backlog_until = self._packets = 0.0

    def note_packet(self, now: float, *, is_subscribed: bool) -> float | None:
        """If it ends a time in which nothing could be heard, gives the start of that."""
        self._packets += 1
        is_stalled = now - self.heard_until > STALLED_AFTER_S
        if not (self.is_deaf or is_stalled):
            return None
        if (not is_subscribed or not self.is_deaf) and now - self.heard_until > BRIEF_S:
            self._backlog_until, self._packets = now + LONGEST_BACKLOG_S, BACKLOG_PACKETS
        return self._resume(now)

    def tick(self, now: float) -> float | None:
        """While the agent listens. Gives what `note_packet` does."""
        is_stalled = now - self.heard_until > STALLED_AFTER_S
        if is_stalled and not self.is_deaf:  # what came meanwhile has not been read yet
            self._backlog_until = now + LONGEST_BACKLOG_S
        elif max(self._packets, self.unacknowledged) < BACKLOG_PACKETS:
            self._backlog_until = 0
        self._packets = 0
        if self.is_deaf or is_stalled:
            return self._resume(now)
        self.heard_until = now
        return None

    def is_backlog(self, now: float) -> bool:
        return now < self._backlog_until

    def _resume(self, now: float) -> float:
        since, self.heard_until, self.is_deaf = self.heard_until, now, False
        return since
