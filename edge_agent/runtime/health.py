"""The health check of the input: it fails when no readings arrive, or when every payload is refused."""

from edge_agent.model import wording
from edge_agent.model.silence import AGENT_HEALTH
from edge_agent.runtime.counters import Counters
from edge_agent.runtime.logs import log

UNKNOWN_CADENCE_TIMEOUT_S = 60  # The silence that fails the check while no reading interval is known.
NOTICE_AFTER_S = 20  # An agent that has never had a reading says so this early, without failing the check.
MIN_BAD_PAYLOADS = 3  # The check fails only after this many payloads are refused with no good one between them.
FAILING_AFTER_S = 5  # Refused payloads fail the check only this long after the first of them.
MAX_UPDATE_STEP_S = 1  # The most that one update adds to the silence, so that a jump of the clock does not count.
# These reasons for skipping input do not show a fault in the payload. It was a repeat, was too old to date (`retained`,
# `undated`), came out of order (`late`), or found the agent without room (`busy`, `too_many_meters`).
HARMLESS_REFUSALS = ("redelivered", "retained", "undated", "busy", "late", "too_many_meters")


def silence_timeout_s(cadence_s: float | None) -> float:
    """Return how long the input may be silent, given the usual interval between a meter's readings if it is known.

    That is the time of a few missed readings (`AGENT_HEALTH.cadences` of them), but at least some minutes.
    """
    if not cadence_s:
        return UNKNOWN_CADENCE_TIMEOUT_S
    return AGENT_HEALTH.timeout_s(cadence_s)


class InputHealth:
    """Watches the counters of accepted and refused input, and reports when nothing usable arrives."""

    def __init__(self, counters: Counters, silence_s: float | None) -> None:
        """`silence_s` is the longest allowed silence. None derives it from the readings, and 0 turns that check off."""
        self.counters = counters
        self.problem: str | None = None
        """The fault that fails the health check, if any."""
        self.notice: str | None = None
        """An early warning that does not fail the check, if any."""
        self._does_silence_fail = silence_s != 0
        self._fixed_timeout_s = silence_s or None
        self._accepted = 0  # Power readings and waveform frames, as of the last update.
        self._bad_payloads_when_accepted = 0
        self._failing_since = 0.0
        self._silent_s = 0.0  # Time spent listening since input was last accepted.
        self._updated_at = 0.0

    def update(self, now: float, cadence_s: float | None, *, is_listening: bool) -> None:
        """Recompute `problem` and `notice`, and log each when it first appears. Call it at least once a second.

        `cadence_s` is the reading interval of the most recently seen meter. Silence counts only while `is_listening`.
        """
        if is_listening:
            self._silent_s += min(max(now - self._updated_at, 0), MAX_UPDATE_STEP_S)
        self._updated_at = now
        self._note_accepted_input()
        recent_bad_payloads = self._count_bad_payloads() - self._bad_payloads_when_accepted
        if not recent_bad_payloads:
            self._failing_since = now

        timeout_s = self._fixed_timeout_s or silence_timeout_s(cadence_s)
        keeps_failing = recent_bad_payloads >= MIN_BAD_PAYLOADS and now - self._failing_since >= FAILING_AFTER_S
        # Bad payloads beside a working meter are not a fault, so wait until that meter's readings are overdue.
        overdue_after_s = min(AGENT_HEALTH.cadences * (cadence_s or 0), timeout_s)
        has_working_meter = self._accepted > 0 and self._silent_s <= overdue_after_s
        has_never_had_a_reading = not self._accepted and not cadence_s
        if keeps_failing and not has_working_meter:
            topic_and_reason = self.counters.last_refusal
            self._report(problem=f"every payload is refused; the latest was on {topic_and_reason}")
        elif self._does_silence_fail and self._silent_s > timeout_s:
            self._report(problem=self._describe_silence(timeout_s))
        elif has_never_had_a_reading and self._silent_s > NOTICE_AFTER_S:
            # If silence does not fail the check, this notice stays after the timeout, and then quotes that longer time.
            quoted_s = timeout_s if self._silent_s >= timeout_s else NOTICE_AFTER_S
            self._report(notice=self._describe_silence(quoted_s))
        else:
            self._report()

    def _note_accepted_input(self) -> None:
        """If input was accepted since the last update, end the silence and start counting bad payloads again."""
        accepted = self.counters.readings + self.counters.frames
        if accepted > self._accepted:
            self._accepted = accepted
            self._bad_payloads_when_accepted = self._count_bad_payloads()
            self._silent_s = 0

    def _count_bad_payloads(self) -> int:
        return sum(count for reason, count in self.counters.refusals.items() if reason not in HARMLESS_REFUSALS)

    def _describe_silence(self, seconds: float) -> str:
        what = "no usable reading" if self.counters.refusals else "nothing"
        advice = "check the gateway, its topic, and that the broker's ACL lets this login read it"
        return f"{what} has arrived for over {wording.duration(seconds)}; {advice}"

    def _report(self, *, problem: str | None = None, notice: str | None = None) -> None:
        if problem and not self.problem:
            log.warning("%s", problem)
        if notice and not self.notice:
            log.warning("%s", notice)
        if self.problem and not problem:
            log.info("the input's health check passes again")
        self.problem = problem
        self.notice = notice
