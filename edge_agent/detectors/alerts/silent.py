"""The `silent` alert: the meter has sent nothing for longer than it is known to pause.

Unlike the other alerts, this one is driven by the wall clock. The runtime asks `silence_timeout_s` how long a silence
may last, and calls `on_timer` when it has lasted that long.
"""

from collections.abc import Mapping
from typing import NamedTuple

from edge_agent.detectors.alerts.base import AlertDetector, HalfHourHistory
from edge_agent.detectors.base import Events, Silence
from edge_agent.model.findings import ReadingSeen
from edge_agent.model.messages import Gap
from edge_agent.model.readings import Fields
from edge_agent.model.silence import OWNER_ALERT

# A silence must outlast the timeout of the rule `OWNER_ALERT` (a few minutes and a few missed readings), and also:
MAX_HOLD_RATIO = 1.5  # A multiple of the longest interval between readings that does not count as a data gap.
RECENT_GAP_RATIO = 1.5  # A multiple of the longest recent data gap, so a meter that often drops out gets more time.

MAX_TOLERATED_GAP_S = 3 * 3600  # A longer data gap does not raise the timeout.
GAP_HALF_LIFE_S = 7 * 86_400  # A data gap's effect on the timeout halves in this time.
RECORDING_AGE_S = 86_400  # Readings that arrive later than this are a replayed recording, whose end is not a fault.
MAX_WAVEFORM_TIMEOUT_S = 600  # A waveform stream is closed after this much silence, which ends its timer.


class RecentGap(NamedTuple):
    """The length of the meter's longest recent data gap, as of a time in epoch seconds."""

    seconds: float
    time: float


class SilentMeterDetector(AlertDetector[ReadingSeen | Gap]):
    """Raises an alert while a live meter sends nothing, and clears it at the next reading.

    The base class keeps the open `alert` and the `sensitivity` setting. Of the history, only its `_listener` is used,
    which sees every reading. It knows the latest one's `time` (0 before the first), whether it `is_from_waveform`,
    the `cadence` (the usual seconds between readings) and `max_hold_s` (the longest interval that is not a data gap).
    While its `reports_readings` is set, it emits a `ReadingSeen` for each.
    """

    name = "silent"
    subscribes_to = (ReadingSeen, Gap)
    DESENSITISATION_PER_ALERT = 0  # Past alerts do not lower the sensitivity.

    def __init__(self, history: HalfHourHistory, sensitivity: float) -> None:
        super().__init__(history, sensitivity)
        self._listener = history.listener
        self._recent_gap: RecentGap | None = None

    def on_event(self, event: ReadingSeen | Gap) -> Events:
        if isinstance(event, ReadingSeen):
            self._listener.reports_readings = False
            return self._clear_alert(end=event.time, now=event.time)
        if event.duration_s < MAX_TOLERATED_GAP_S:
            self._recent_gap = RecentGap(max(event.duration_s, self._decayed_gap_s()), self._listener.time)
        return ()

    def silence_timeout_s(self, silence: Silence) -> float | None:
        """Return the seconds of silence that raise the alert, or None if this silence cannot raise it."""
        listener = self._listener
        # Only the silence of the input that the readings come from counts.
        source = "waveform" if listener.is_from_waveform else "power"
        # `behind_s` is the last reading's time of arrival minus its own time, so it is negative if that clock is ahead.
        is_recording = abs(silence.behind_s) > RECORDING_AGE_S
        if self.alert or not listener.time or silence.source != source or is_recording:
            return None
        timeout_s = max(
            OWNER_ALERT.timeout_s(listener.cadence),
            MAX_HOLD_RATIO * listener.max_hold_s,
            RECENT_GAP_RATIO * self._decayed_gap_s(),
        )
        timeout_s /= self.sensitivity
        return min(timeout_s, MAX_WAVEFORM_TIMEOUT_S) if source == "waveform" else timeout_s

    def on_timer(self, silence: Silence) -> Events:
        self._listener.reports_readings = True  # so that the next reading clears the alert
        seconds = float(round(self.silence_timeout_s(silence) or 0))
        start = self._listener.time
        cadence_s = self._listener.cadence
        return self._raise_alert(kind="silent", start=start, now=start + seconds, duration_s=seconds, usual_s=cadence_s)

    def restore(self, fields: Fields, version: int) -> None:
        super().restore(fields, version)
        self._listener.reports_readings = self.alert is not None

    def _decayed_gap_s(self) -> float:
        """Return the length of the longest recent data gap, reduced for its age."""
        if self._recent_gap is None:
            return 0.0
        age_s = abs(self._listener.time - self._recent_gap.time)
        return float(self._recent_gap.seconds * 0.5 ** (age_s / GAP_HALF_LIFE_S))

    def _save_numbers(self) -> dict[str, float]:
        """Return the state under its stored keys, which are frozen for compatibility."""
        if self._recent_gap is None:
            return {}
        return {"gap_s": self._recent_gap.seconds, "gap_at": self._recent_gap.time}

    def _restore_numbers(self, numbers: Mapping[str, float]) -> None:
        self._recent_gap = RecentGap(numbers["gap_s"], numbers.get("gap_at", 0)) if "gap_s" in numbers else None
