"""Whether anything usable is arriving."""

from edge_agent.model import wording
from edge_agent.runtime.counters import Counters
from edge_agent.runtime.logs import log

NOTICE_AFTER_S, FIRST_SILENCE_S, MIN_SILENCE_S, SILENT_CADENCES = 20, 60, 300, 3
MIN_FAILURES, FAILING_AFTER_S = 3, 5
HARMLESS = ("redelivered", "retained", "undated", "busy", "late", "too_many_meters")


class InputHealth:
    def __init__(self, counters: Counters, silence_s: float | None) -> None:
        self.counters, self._silence_s = counters, silence_s
        self.problem: str | None = None
        self.notice: str | None = None
        self._taken = self._failures = 0
        self._taken_at = self._looked_at = self._failing_since = self._quiet_s = 0.0

    def look(self, now: float, cadence: float | None, *, is_listening: bool) -> None:
        """`cadence` is of the meter that was heard last."""
        counters, waited, self._looked_at = self.counters, min(max(now - self._looked_at, 0), 1), now
        failures = counters.refusals.total() - sum(counters.refusals[reason] for reason in HARMLESS)
        self._quiet_s += waited * is_listening
        if counters.readings + counters.frames > self._taken:
            self._taken, self._failures, self._quiet_s = counters.readings + counters.frames, failures, 0
        if failures == self._failures:
            self._failing_since = now
        usual = SILENT_CADENCES * (cadence or 0)
        timeout_s = self._silence_s or (max(usual, MIN_SILENCE_S) if cadence else FIRST_SILENCE_S)
        is_failing = failures - self._failures >= MIN_FAILURES and now - self._failing_since >= FAILING_AFTER_S
        silence = "nothing has arrived" if not counters.refusals else "no usable reading has arrived"
        silence += (
            f" for over {wording.duration(min(timeout_s, NOTICE_AFTER_S) if self._quiet_s < timeout_s else timeout_s)}"
        )
        silence += "; check the gateway, its topic, and that the broker's ACL lets this login read it"
        problem = None
        if is_failing and (not self._taken or self._quiet_s > min(usual, timeout_s)):
            problem = f"every payload fails, as on {counters.last_refusal}"
        elif self._quiet_s > timeout_s and self._silence_s != 0:
            problem = silence
        notice = silence if not (self._taken or problem) and self._quiet_s > NOTICE_AFTER_S and not cadence else None
        for text, before in ((problem, self.problem), (notice, self.notice)):
            if text and not before:
                log.warning("%s", text)
        if self.problem and not problem:
            log.info("readings are arriving")
        self.problem, self.notice = problem, notice
