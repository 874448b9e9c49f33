"""The work of the `segment` command: cuts one meter's power at its change points, and clusters the segments."""

from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import pairwise
from math import ceil
from typing import Any

import numpy as np

from edge_agent.analysis.binning import Symbols, quantise
from edge_agent.analysis.clusters import SegmentClusters, cluster
from edge_agent.analysis.segments import Split, find_splits
from edge_agent.detectors.changes import ChangeDetector
from edge_agent.formats.files.power.series import MeterSeries
from edge_agent.model.errors import InputError
from edge_agent.model.messages import MIN_SURE_CONFIDENCE
from edge_agent.model.readings import Floats

MAX_SAMPLES = 20_000_000  # about 38 years of minutes; the whole series is held in memory
MIN_WEIGHT_S = 1e-6  # a reading of no length still gives its minute a mean
ONLINE_WINDOW_SEGMENTS = 16  # the online search's window, in minimum segments; by default, two days
MAX_ONLINE_WINDOW = 1_000_000  # samples; the limit of the setting hours.window_minutes


@dataclass(frozen=True)
class Segmentation:
    """A power series, its change points, and the clusters of the segments between them."""

    meter: str
    times: Floats
    """The start of each sample, in seconds since 1970."""
    watts: Floats
    interval_s: float
    """The typical time between samples."""
    bin_edges: Floats
    """The edges, in watts, of the bins into which the power was quantised."""
    symbols: Symbols
    """The bin of each sample."""
    min_samples: int
    """The fewest samples in a segment."""
    is_online: bool
    """Whether the sliding window found the change points, rather than recursive splitting."""
    splits: list[Split]
    """The change points, in time order."""
    distributions: Floats
    """The share of each segment's samples in each bin, with a row per segment."""
    clusters: SegmentClusters | None
    """None if there are too few different segments."""

    @property
    def bin_count(self) -> int:
        return len(self.bin_edges) - 1

    @property
    def bounds(self) -> list[tuple[int, int]]:
        """For each segment, the index of its first sample and the index after its last."""
        change_points = [split.index for split in self.splits]
        return list(pairwise([0, *change_points, len(self.watts)]))

    def rows(self) -> list[dict[str, Any]]:
        """Return an output row for each segment. The keys and their order are a released interface."""
        return [self._row(number, start, stop) for number, (start, stop) in enumerate(self.bounds)]

    def _row(self, number: int, start: int, stop: int) -> dict[str, Any]:
        split = self.splits[number - 1] if number else None  # the change point at which this segment starts
        start_time = self.times[start]
        end_time = self.times[stop - 1] + self.interval_s
        watts = self.watts[start:stop]
        return {
            "schema": 1,
            "type": "segment",
            "meter": self.meter,
            "time": _format_time(start_time),
            "end_time": _format_time(end_time),
            "offset_s": float(start_time - self.times[0]),
            "duration_s": float(end_time - start_time),
            "index": start,
            "samples": stop - start,
            "mean_w": round(float(watts.mean()), 2),
            "median_w": round(float(np.median(watts)), 2),
            "jsd": split.jsd if split else None,
            "confidence": split.confidence if split else None,
            "depth": split.depth if split and not self.is_online else None,
            "cluster": int(self.clusters.k_medians.labels[number]) + 1 if self.clusters else 1,
            "hierarchical_cluster": int(self.clusters.hierarchical.labels[number]) + 1 if self.clusters else 1,
            "distribution": self.distributions[number].round(5).tolist(),
            "adjusted_confidence": split.adjusted_confidence if split else None,
        }

    def summary(self) -> str:
        """Return one line with the numbers of segments, bins and clusters."""
        segments = f"{len(self.bounds):,} segments" if self.splits else "1 segment"
        parts = [f"{segments}, from {self.bin_count} bins over {self.bin_edges[0]:,.0f} to {self.bin_edges[-1]:,.0f} W"]
        if self.splits:
            sure_count = sum(split.adjusted_confidence >= MIN_SURE_CONFIDENCE for split in self.splits)
            parts.append(f"change points with an adjusted confidence of {MIN_SURE_CONFIDENCE} or more: {sure_count:,}")
        if len(self.watts) < 2 * self.min_samples:
            parts.append("the recording is too short for two segments, so lower --least-minutes")
        if self.clusters:
            for method, best in self.clusters.by_method().items():
                parts.append(f"{method}: {best.count} clusters (silhouette {best.scores[best.count]:.2f})")
        return "; ".join(parts)


def segment_series(
    series: MeterSeries,
    *,
    confidence: float,
    min_minutes: float,
    max_depth: int | None,
    bins: int | None,
    seed: int,
    is_online: bool = False,
) -> Segmentation:
    """Segment a meter's power by the Jensen-Shannon divergence (Pinter et al., 2013), and cluster the segments.

    A change point must reach `confidence`, a probability such as 0.95. `min_minutes` is the length of the shortest
    segment, and `max_depth` limits the levels of recursive splitting. With `is_online`, the sliding window of their
    later paper is used instead. `bins` is as for `segments.segment`. `seed` affects only the clustering.

    The series must not be empty. Opening a recording leaves out any series that is.
    """
    times, watts = _minute_means(series)
    interval_s = float(np.median(np.diff(times))) if len(times) > 1 else 60.0
    min_samples = max(ceil(min_minutes * 60 / interval_s), 1)
    symbols, bin_edges = quantise(watts, bins)
    if is_online:
        splits = _online_splits(symbols, len(bin_edges) - 1, confidence, min_samples)
    else:
        splits = find_splits(watts, symbols, confidence, min_length=min_samples, max_depth=max_depth)

    segments = np.split(symbols, [split.index for split in splits])
    distributions = np.array([np.bincount(each, minlength=len(bin_edges) - 1) / len(each) for each in segments])
    return Segmentation(
        meter=series.meter,
        times=times,
        watts=watts,
        interval_s=interval_s,
        bin_edges=bin_edges,
        symbols=symbols,
        min_samples=min_samples,
        is_online=is_online,
        splits=splits,
        distributions=distributions,
        clusters=cluster(distributions, seed),
    )


def _online_splits(symbols: Symbols, bin_count: int, confidence: float, min_samples: int) -> list[Split]:
    """Return the change points that the online rule of Pinter et al. finds in the symbols."""
    if not 0 < confidence < 1:
        raise InputError(f"confidence must lie between 0 and 1, not {confidence}")
    if len(symbols) < 2 * min_samples:
        return []
    if not 2 <= min_samples <= MAX_ONLINE_WINDOW // 2:
        raise InputError(f"with --online, --least-minutes must cover 2 to {MAX_ONLINE_WINDOW // 2:,} readings")
    # The detector takes each sample for a minute, and the middle of each symbol's unit interval for its power.
    detector = ChangeDetector(
        "hours",
        rule="paper",
        confidence=confidence,
        least_minutes=min_samples,
        window_minutes=min(ONLINE_WINDOW_SEGMENTS * min_samples, MAX_ONLINE_WINDOW),
        range_w=(0, bin_count),
        bins=bin_count,
    )
    return [
        Split(
            index=round(change.offset_s / 60),
            jsd=change.jsd,
            confidence=change.confidence,
            depth=1,
            adjusted_confidence=change.adjusted_confidence or 0.0,
        )
        for change in detector.extend(symbols + 0.5)
    ]


def _minute_means(series: MeterSeries) -> tuple[Floats, Floats]:
    """Return the start and the mean watts of each minute that has a reading.

    A slower reading is not repeated for each minute that it covers, or the significance test would count it many times.
    """
    chunks = []
    sample_count = 0
    for times, watts, lengths_s in series.intervals():
        weights_s = np.clip(np.nan_to_num(lengths_s, nan=60), MIN_WEIGHT_S, 60)
        minutes, joules, seconds = _sum_by_minute(times // 60, watts * weights_s, weights_s)
        chunks.append((minutes, joules, seconds))
        sample_count += len(minutes)
        if sample_count > MAX_SAMPLES:
            raise InputError(f"segment takes at most {MAX_SAMPLES:,} minutes; choose fewer with --since and --until")
    # A minute may be divided between two chunks, so the sums are taken once more over all of them.
    minutes, joules, seconds = (np.concatenate(column) for column in zip(*chunks, strict=True))
    minutes, joules, seconds = _sum_by_minute(minutes, joules, seconds)
    return 60 * minutes, (joules / seconds).round(9)


def _sum_by_minute(minutes: Floats, joules: Floats, seconds: Floats) -> tuple[Floats, Floats, Floats]:
    """Merge consecutive entries that have the same minute number."""
    starts = np.flatnonzero(np.diff(minutes, prepend=-1))
    return minutes[starts], np.add.reduceat(joules, starts), np.add.reduceat(seconds, starts)


def _format_time(time: float) -> str:
    return f"{datetime.fromtimestamp(time, UTC):%Y-%m-%dT%H:%M:%SZ}"
