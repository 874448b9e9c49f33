"""Read-only views of a meter's current state, for the page, the API and Home Assistant."""

from typing import Literal, NamedTuple

import numpy as np

from edge_agent.detectors.alerts.base import AlertDetector
from edge_agent.detectors.appliances.detector import Appliance, ApplianceTracker
from edge_agent.detectors.waveform.stream import WaveformDetector
from edge_agent.model import wording
from edge_agent.model.alerts import Alert
from edge_agent.model.readings import MAX_STEP_CADENCE_S, DayTotal, Floats, PowerSeries
from edge_agent.model.silence import METER_STATUS
from edge_agent.pipeline.parts import MeterOverrides
from edge_agent.pipeline.stored import StoredMeter

REPLAYED_AFTER_S = 86_400  # Readings that arrive this long after their own time are a recording.
CADENCE_READINGS = 20  # The cadence that is shown is the median interval of this many readings.
MIN_BASE_MINUTES = 10  # With fewer minutes, the base load is estimated from single readings.


class MeterSummary(NamedTuple):
    """A meter's current state, for lists. An evicted meter has only `last_seen`."""

    last_seen: float
    """When its last reading arrived, by the wall clock."""
    is_active: bool = False
    """It is in memory, rather than evicted to the store."""
    newest: float | None = None
    """The time of its newest reading, by its own clock."""
    cadence_s: float | None = None
    """The median time between its latest readings, which is the figure that people are shown."""
    watts: float | None = None
    """Its latest reading."""
    is_unconfirmed: bool = False
    """It has sent only one reading. Such a meter has no pipeline yet, so the agent builds its summary itself."""

    @property
    def why_too_slow(self) -> str | None:
        """An explanation if its readings are too far apart to show appliances switching, or else None."""
        cadence_s = self.cadence_s or 0
        return wording.too_slow(cadence_s) if cadence_s > MAX_STEP_CADENCE_S else None

    def state(self, now: float) -> Literal["live", "silent", "replayed"]:
        """Return whether the meter is reporting, has stopped, or is playing a recording."""
        if self.newest is not None and self.last_seen - self.newest > REPLAYED_AFTER_S:
            return "replayed"
        silent_after_s = METER_STATUS.timeout_s(self.cadence_s or 0)  # This allows for a few missed readings.
        return "silent" if now - self.last_seen >= silent_after_s else "live"


class MeterOverview(NamedTuple):
    """Everything that is shown of one meter, apart from its stored history."""

    summary: MeterSummary
    readings: PowerSeries
    """Its latest readings."""
    minutes: PowerSeries
    """The mean power of each minute of the last day that has data."""
    is_fast: bool
    """Most readings are only seconds apart."""
    expected_interval_s: float
    """The time between readings that the pipeline expects. Unlike the median, it follows the longer intervals."""
    base_w: float | None
    """The base load: the 5th percentile of the last day's minutes, without those that had unmeasured solar power."""
    today: DayTotal | None
    appliances: list[Appliance]
    alerts: list[Alert]
    """The alerts that have not been cleared."""
    harmonics: list[list[float]]
    """For each phase of a waveform, the RMS amperes of harmonics 1, 3, ... 21."""
    flows: dict[str, float]
    """The present watts that are `imported` and `exported`, and that come from `solar` and the `battery`."""
    in_home_assistant: bool
    """The owner lets it appear as a device in Home Assistant."""


def summary_of(meter: StoredMeter, last_seen: float) -> MeterSummary:
    """Return the summary of a meter that is in memory."""
    readings = meter.recorder.last_readings()
    newest = meter.timeline.newest  # It is negative before the first reading.
    return MeterSummary(
        last_seen=last_seen,
        is_active=True,
        newest=newest if newest >= 0 else None,
        cadence_s=_median_interval_s(readings.times[-CADENCE_READINGS:]),
        watts=round(float(readings.watts[-1]), 1) if len(readings.watts) else None,
    )


def overview_of(meter: StoredMeter, last_seen: float) -> MeterOverview:
    """Return the overview of a meter that is in memory."""
    readings = meter.recorder.last_readings()
    day = meter.recorder.last_day()
    has_data = ~np.isnan(day.watts)
    minutes = PowerSeries(day.times[has_data], day.watts[has_data])
    # The recorder keeps only the last day. It gives None if the meter is new, or if unmeasured solar hid the load.
    base_w = meter.recorder.base_load_since(first_minute=0, min_minutes=MIN_BASE_MINUTES)
    has_just_started = len(minutes.watts) < MIN_BASE_MINUTES
    if base_w is None and has_just_started:
        base_w = _early_base_w(readings)
    return MeterOverview(
        summary=summary_of(meter, last_seen),
        readings=readings,
        minutes=minutes,
        is_fast=meter.timeline.is_fast,
        expected_interval_s=meter.timeline.cadence,
        base_w=base_w,
        today=meter.recorder.today(),
        appliances=meter.find(ApplianceTracker).overview(),
        alerts=[part.alert for part in meter.parts.values() if isinstance(part, AlertDetector) and part.alert],
        harmonics=meter.find(WaveformDetector).harmonics(),
        flows=meter.timeline.flows,
        in_home_assistant=meter.find(MeterOverrides).in_home_assistant,
    )


def _median_interval_s(times: Floats) -> float | None:
    intervals = np.sort(np.diff(times))
    return float(intervals[len(intervals) // 2]) if len(intervals) else None


def _early_base_w(readings: PowerSeries) -> float | None:
    """Return the 5th percentile of a new meter's readings, or None if it has exported, which hides its base load."""
    ordered = np.sort(readings.watts)
    if len(ordered) == 0 or ordered[0] < 0:
        return None
    return float(ordered[len(ordered) // 20])
