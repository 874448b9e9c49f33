"""Chooses the power curve that the page's timeline draws for a span of time.

A meter has three curves, each coarser and longer than the last: its latest readings, the minutes of its last day, and
its stored half hours. The timeline gets the finest one that covers nearly all of the span.
"""

from typing import NamedTuple

import numpy as np

from edge_agent.model.readings import PowerSeries
from edge_agent.pipeline.overview import MeterOverview

MAX_POINTS = 1500  # A wide chart has about this many pixels.
MIN_READING_STEP_S = 45  # The chart joins readings this far apart, so that jitter does not break a fast meter's line.
MISSING_SPAN_DIVISOR = 20  # A finer curve is preferred even if it lacks the first 1/20 of the span.
SHORT_SPAN_S = 600  # In a span longer than this, a finer curve may always lack the first minute.


class Curve(NamedTuple):
    """Power over time, and the longest that one of its points is drawn as lasting."""

    series: PowerSeries
    step_s: float


def curve_between(meter: MeterOverview, half_hours: PowerSeries, start: float, end: float) -> Curve:
    """Return the meter's power between two epoch times, in at most `MAX_POINTS` points."""
    finest_first = [
        Curve(meter.readings, max(meter.holds_s, MIN_READING_STEP_S)),  # `holds_s` is their usual interval.
        Curve(meter.minutes, 60.0),
        Curve(half_hours, 1800.0),
    ]
    (times, watts), step_s = _finest_that_covers(finest_first, start, end)
    is_inside = (start <= times) & (times <= end)
    times = times[is_inside]
    watts = watts[is_inside]
    if len(times) > MAX_POINTS:
        step_s *= len(times) // MAX_POINTS + 1
        buckets, bucket_index, counts = np.unique(times // step_s, return_inverse=True, return_counts=True)
        times = buckets * step_s
        watts = np.bincount(bucket_index, watts) / counts
    return Curve(PowerSeries(times, watts), step_s)


def _finest_that_covers(finest_first: list[Curve], start: float, end: float) -> Curve:
    with_data = [curve for curve in finest_first if len(curve.series.times)]
    oldest_data = min((float(curve.series.times[0]) for curve in with_data), default=start)
    may_lack_s = (end - start) / MISSING_SPAN_DIVISOR
    if end - start > SHORT_SPAN_S:
        may_lack_s = max(may_lack_s, 60)
    for curve in with_data:
        if curve.series.times[0] <= max(start, oldest_data) + may_lack_s:
            return curve
    return finest_first[-1]
