"""A meter's series, cut up and put in the order that its pipeline needs."""

import heapq
from collections.abc import Iterator, Sequence
from math import inf

import numpy as np

from edge_agent.formats.files.power.series import MeterSeries, Summary
from edge_agent.model.readings import Readings

MAX_AHEAD = 10_000  # of another stream's readings, which the pipeline holds until the grid's have come

Feeds = Sequence[tuple[MeterSeries, Summary]]


def by_meter(feeds: Feeds) -> dict[str, Feeds]:
    meters: dict[str, list[tuple[MeterSeries, Summary]]] = {}
    for series, summary in feeds:
        meters.setdefault(series.meter, []).append((series, summary))
    return dict(meters)


def pieces(feeds: Feeds, most: int, span_s: float = inf) -> Iterator[Readings]:
    """Solar and battery readings come before the grid's of the same time, so none of those is passed on without."""
    spans = [MAX_AHEAD * summary.interval for series, summary in feeds if series.role != "grid" and summary.interval]
    each = [_cut(series, most, min([span_s, *spans])) for series, _ in feeds]
    return heapq.merge(*each, key=lambda piece: (piece.times[-1], 1) if piece.role == "grid" else (piece.times[0], 0))


def _cut(series: MeterSeries, most: int, span_s: float) -> Iterator[Readings]:
    for times, watts in series.chunks():
        start = 0
        while start < len(times):
            stop = min(start + most, int(np.searchsorted(times, times[start] + span_s, "right")))
            yield Readings(times[start:stop], watts[start:stop], role=series.role)
            start = stop
