"""What people are shown of a meter."""

from typing import Literal, NamedTuple

import numpy as np

from edge_agent.detectors.alerts.base import Watcher
from edge_agent.detectors.appliances.detector import Appliance, Appliances
from edge_agent.detectors.waveform.stream import Waveform
from edge_agent.model.alerts import Alert
from edge_agent.model.readings import Curve, DayTotal
from edge_agent.pipeline.parts import Wishes
from edge_agent.pipeline.stored import StoredMeter

REPLAYED_AFTER_S, SILENT_AFTER_S, SILENT_CADENCES = 86_400, 90, 3


class Glance(NamedTuple):
    """Of a meter that is put away, only `heard` is known."""

    heard: float
    """By the wall clock."""
    is_active: bool = False
    newest: float | None = None
    cadence_s: float | None = None
    watts: float | None = None
    is_new: bool = False
    """It has sent one reading."""

    def state(self, now: float) -> Literal["live", "silent", "replayed"]:
        if self.newest is not None and self.heard - self.newest > REPLAYED_AFTER_S:
            return "replayed"
        return "live" if now - self.heard < max(SILENT_CADENCES * (self.cadence_s or 0), SILENT_AFTER_S) else "silent"


class Overview(NamedTuple):
    glance: Glance
    readings: Curve
    minutes: Curve
    """Those of the last day that are known."""
    is_quick: bool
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


def glance_at(meter: StoredMeter, heard: float) -> Glance:
    (times, watts), newest = meter.recorder.last_readings(), meter.timeline.newest
    cadence = float(np.sort(np.diff(times[-20:]))[min(len(times) - 1, 19) // 2]) if len(times) > 1 else None
    latest = round(float(watts[-1]), 1) if len(watts) else None
    return Glance(heard, True, newest if newest >= 0 else None, cadence, latest)


def overview_of(meter: StoredMeter, heard: float) -> Overview:
    readings, (times, watts) = meter.recorder.last_readings(), meter.recorder.last_day()
    minutes = Curve(times[~np.isnan(watts)], watts[~np.isnan(watts)])
    base = meter.recorder.base_since(0, 10)
    if base is None and min(readings.watts, default=-1) >= 0 and len(minutes.watts) < 10:
        base = float(np.sort(readings.watts)[len(readings.watts) // 20])
    return Overview(
        glance_at(meter, heard),
        readings,
        minutes,
        meter.timeline.is_quick,
        meter.timeline.cadence,
        base,
        meter.recorder.today(),
        meter.find(Appliances).overview(),
        [each.alert for each in meter.parts.values() if isinstance(each, Watcher) and each.alert],
        meter.find(Waveform).harmonics(),
        meter.timeline.flows,
        meter.find(Wishes).in_home_assistant,
    )
