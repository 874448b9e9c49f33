"""What people are shown of a meter."""

from typing import Literal, NamedTuple

import numpy as np

from edge_agent.detectors.alerts.base import AlertDetector
from edge_agent.detectors.appliances.detector import Appliance, ApplianceTracker
from edge_agent.detectors.waveform.stream import WaveformDetector
from edge_agent.model.alerts import Alert
from edge_agent.model.readings import DayTotal, PowerSeries
from edge_agent.pipeline.parts import MeterOverrides
from edge_agent.pipeline.stored import StoredMeter

REPLAYED_AFTER_S, SILENT_AFTER_S, SILENT_CADENCES = 86_400, 90, 3


class MeterSummary(NamedTuple):
    """Of a meter that is put away, only `last_seen` is known."""

    last_seen: float
    """By the wall clock."""
    is_active: bool = False
    newest: float | None = None
    cadence_s: float | None = None
    watts: float | None = None
    is_new: bool = False
    """It has sent one reading."""

    def state(self, now: float) -> Literal["live", "silent", "replayed"]:
        if self.newest is not None and self.last_seen - self.newest > REPLAYED_AFTER_S:
            return "replayed"
        return (
            "live" if now - self.last_seen < max(SILENT_CADENCES * (self.cadence_s or 0), SILENT_AFTER_S) else "silent"
        )


class MeterOverview(NamedTuple):
    summary: MeterSummary
    readings: PowerSeries
    minutes: PowerSeries
    """Those of the last day that are known."""
    is_fast: bool
    holds_s: float
    """For how long a reading is taken to hold."""
    base_w: float | None
    """The 5th percentile of the last day's minutes that show the house alone; in the first ten, of the readings."""
    today: DayTotal | None
    appliances: list[Appliance]
    alerts: list[Alert]
    """Those that are open."""
    harmonics: list[list[float]]
    flows: dict[str, float]
    in_home_assistant: bool


def summary_of(meter: StoredMeter, last_seen: float) -> MeterSummary:
    (times, watts), newest = meter.recorder.last_readings(), meter.timeline.newest
    cadence = float(np.sort(np.diff(times[-20:]))[min(len(times) - 1, 19) // 2]) if len(times) > 1 else None
    latest = round(float(watts[-1]), 1) if len(watts) else None
    return MeterSummary(last_seen, True, newest if newest >= 0 else None, cadence, latest)


def overview_of(meter: StoredMeter, last_seen: float) -> MeterOverview:
    readings, (times, watts) = meter.recorder.last_readings(), meter.recorder.last_day()
    minutes = PowerSeries(times[~np.isnan(watts)], watts[~np.isnan(watts)])
    base = meter.recorder.base_since(0, 10)
    if base is None and min(readings.watts, default=-1) >= 0 and len(minutes.watts) < 10:
        base = float(np.sort(readings.watts)[len(readings.watts) // 20])
    return MeterOverview(
        summary_of(meter, last_seen),
        readings,
        minutes,
        meter.timeline.is_fast,
        meter.timeline.cadence,
        base,
        meter.recorder.today(),
        meter.find(ApplianceTracker).overview(),
        [each.alert for each in meter.parts.values() if isinstance(each, AlertDetector) and each.alert],
        meter.find(WaveformDetector).harmonics(),
        meter.timeline.flows,
        meter.find(MeterOverrides).in_home_assistant,
    )
