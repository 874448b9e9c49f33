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
SHORT_SPAN_S = 600  # In a longer span, it may lack a whole minute, even where that is more than 1/20.
MINUTE_S = 60.0
HALF_HOUR_S = 1800.0


class Curve(NamedTuple):
    """Power over time, and the longest that one of its points is drawn as lasting."""

    series: PowerSeries
    step_s: float


def curve_between(meter: MeterOverview, half_hours: PowerSeries, start: float, end: float) -> Curve:
    """Return the meter's power between two epoch times, in at most `MAX_POINTS` points."""
    finest_first = [
        Curve(meter.readings, max(meter.expected_interval_s, MIN_READING_STEP_S)),
        Curve(meter.minutes, MINUTE_S),
        Curve(half_hours, HALF_HOUR_S),
    ]
    (times, watts), step_s = _finest_that_covers(finest_first, start, end)
    is_inside = (start <= times) & (times <= end)
    series = PowerSeries(times[is_inside], watts[is_inside])
    curve = Curve(series, step_s)
    # A meter keeps few readings and minutes, so only half hours are ever averaged. Where they have gaps, some buckets
    # are not full, and the first width that is tried may leave too many.
    steps_per_bucket = len(series.times) // MAX_POINTS + 1
    while len(curve.series.times) > MAX_POINTS:
        curve = _averaged(series, bucket_s=step_s * steps_per_bucket)
        steps_per_bucket += 1
    return curve


def _averaged(series: PowerSeries, bucket_s: float) -> Curve:
    """Return the mean of the points in each bucket of time that has any."""
    buckets, bucket_index, counts = np.unique(series.times // bucket_s, return_inverse=True, return_counts=True)
    return Curve(PowerSeries(buckets * bucket_s, np.bincount(bucket_index, series.watts) / counts), step_s=bucket_s)


def _finest_that_covers(finest_first: list[Curve], start: float, end: float) -> Curve:
    """Return the first curve that reaches back nearly to the span's start, or to the oldest data if that is later.

    A meter that has run for only 12 hours is therefore drawn by the minute, even in a span of a week.
    """
    with_data = [curve for curve in finest_first if len(curve.series.times)]
    oldest_data = min((float(curve.series.times[0]) for curve in with_data), default=start)
    may_lack_s = (end - start) / MISSING_SPAN_DIVISOR
    if end - start > SHORT_SPAN_S:
        may_lack_s = max(may_lack_s, MINUTE_S)
    for curve in with_data:
        if curve.series.times[0] <= max(start, oldest_data) + may_lack_s:
            return curve
    return finest_first[-1]
