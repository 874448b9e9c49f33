"""A power series cut into segments, and those clustered."""

from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import pairwise
from math import ceil
from typing import Any

import numpy as np

from edge_agent.analysis.clusters import Clusters, cluster
from edge_agent.analysis.segments import Split, quantise, segment
from edge_agent.formats.files.power.series import MeterSeries
from edge_agent.model.errors import InputError
from edge_agent.model.readings import Floats

MAX_SAMPLES = 20_000_000


@dataclass(frozen=True)
class Segmentation:
    meter: str
    times: Floats
    watts: Floats
    edges: Floats
    splits: list[Split]
    distributions: Floats
    clusters: Clusters | None
    interval: float

    @property
    def bounds(self) -> list[tuple[int, int]]:
        return list(pairwise([0, *(split.index for split in self.splits), len(self.watts)]))

    def rows(self) -> list[dict[str, Any]]:
        rows = []
        for number, ((start, stop), split) in enumerate(zip(self.bounds, [None, *self.splits], strict=True)):
            begin, end, watts = (self.times[start], self.times[stop - 1] + self.interval, self.watts[start:stop])
            rows.append(
                {
                    "schema": 1,
                    "type": "segment",
                    "meter": self.meter,
                    "time": _stamp(begin),
                    "end_time": _stamp(end),
                    "offset_s": float(begin - self.times[0]),
                    "duration_s": float(end - begin),
                    "index": start,
                    "samples": stop - start,
                    "mean_w": round(float(watts.mean()), 2),
                    "median_w": round(float(np.median(watts)), 2),
                    "jsd": split and split.jsd,
                    "confidence": split and split.confidence,
                    "depth": split and split.depth,
                    "cluster": int(self.clusters.k_medians.labels[number]) + 1 if self.clusters else 1,
                    "hierarchical_cluster": int(self.clusters.hierarchical.labels[number]) + 1 if self.clusters else 1,
                    "distribution": self.distributions[number].round(5).tolist(),
                }
            )
        return rows

    def verdict(self) -> str:
        text = f"{len(self.bounds):,} segments, from {len(self.edges) - 1} bins"
        text += f" over {self.edges[0]:,.0f} to {self.edges[-1]:,.0f} W"
        if self.clusters:
            for name, choice in (("k-medians", self.clusters.k_medians), ("hierarchical", self.clusters.hierarchical)):
                text += f"; {name}: {choice.count} clusters (silhouette {choice.scores[choice.count]:.2f})"
        return text


def segment_series(
    series: MeterSeries, *, confidence: float, least_minutes: float, depth: int | None, bins: int | None, seed: int
) -> Segmentation:
    times, watts = _by_the_minute(series)
    interval = float(np.median(np.diff(times))) if len(times) > 1 else 60.0
    least = max(ceil(least_minutes * 60 / interval), 1)
    splits = segment(watts, confidence=confidence, least_length=least, greatest_depth=depth, bins=bins)
    symbols, edges = quantise(watts, bins)
    parts = np.split(symbols, [split.index for split in splits])
    distributions = np.array([np.bincount(part, minlength=len(edges) - 1) / len(part) for part in parts])
    return Segmentation(
        series.meter, times, watts, edges, splits, distributions, cluster(distributions, seed), interval
    )


def _by_the_minute(series: MeterSeries) -> tuple[Floats, Floats]:
    """Faster readings are averaged. Slower ones are not repeated, which would count each many times."""
    parts, count = [], 0
    for times, watts, lengths in series.intervals():
        weights = np.clip(np.nan_to_num(lengths, nan=60), 1e-6, 60)
        parts.append(_sum_by(times // 60, watts * weights, weights))
        if (count := count + len(parts[-1][0])) > MAX_SAMPLES:
            raise InputError(f"segment takes at most {MAX_SAMPLES:,} minutes; narrow them with --since and --until")
    minutes, energy, seconds = _sum_by(*map(np.concatenate, zip(*parts, strict=True)))
    return 60 * minutes, (energy / seconds).round(9)


def _sum_by(keys: Floats, first: Floats, second: Floats) -> tuple[Floats, Floats, Floats]:
    starts = np.flatnonzero(np.diff(keys, prepend=-1))
    return keys[starts], np.add.reduceat(first, starts), np.add.reduceat(second, starts)


def _stamp(time: float) -> str:
    return f"{datetime.fromtimestamp(time, UTC):%Y-%m-%dT%H:%M:%SZ}"
