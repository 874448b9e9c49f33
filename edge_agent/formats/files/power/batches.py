"""Cuts power series into batches of `Readings`, in the order in which the detection pipeline needs them.

A meter may have solar and battery series beside its grid series. The pipeline adds them up as the grid readings
arrive, so their batches are interleaved to arrive just before the grid readings of the same time.
"""

import heapq
from collections.abc import Iterator, Sequence
from math import inf

import numpy as np

from edge_agent.formats.files.power.series import MeterSeries, SeriesSummary
from edge_agent.model.readings import Readings

MAX_READINGS_AHEAD = 10_000  # limits the solar or battery readings that the pipeline buffers until the grid's arrive

SummarisedSeries = Sequence[tuple[MeterSeries, SeriesSummary]]
"""Power series, each with its summary."""


def group_by_meter(all_series: SummarisedSeries) -> dict[str, SummarisedSeries]:
    """Group series by the name of their meter."""
    meters: dict[str, list[tuple[MeterSeries, SeriesSummary]]] = {}
    for series, summary in all_series:
        meters.setdefault(series.meter, []).append((series, summary))
    return dict(meters)


def interleaved_batches(all_series: SummarisedSeries, max_readings: int, max_span_s: float = inf) -> Iterator[Readings]:
    """Yield one meter's series in interleaved batches of at most `max_readings` readings and `max_span_s` seconds.

    All the solar and battery readings within a grid batch arrive before it, so their rate limits its span too.
    """
    for series, summary in all_series:
        reading_interval_s = summary.interval  # the median, or 0 if there is only one reading
        if series.role != "grid" and reading_interval_s:
            max_span_s = min(max_span_s, MAX_READINGS_AHEAD * reading_interval_s)
    batches = [_cut_into_batches(series, max_readings, max_span_s) for series, _ in all_series]
    return heapq.merge(*batches, key=_delivery_order)


def _delivery_order(batch: Readings) -> tuple[float, int]:
    """Put a grid batch after every solar or battery batch that starts at or before the grid batch's last reading."""
    if batch.role == "grid":
        return batch.times[-1], 1
    return batch.times[0], 0


def _cut_into_batches(series: MeterSeries, max_readings: int, max_span_s: float) -> Iterator[Readings]:
    for times, watts in series.chunks():
        start = 0
        while start < len(times):
            end_of_span = int(np.searchsorted(times, times[start] + max_span_s, "right"))
            stop = min(start + max_readings, end_of_span)
            yield Readings(times[start:stop], watts[start:stop], role=series.role)
            start = stop
