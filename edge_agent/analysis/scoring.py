"""Scores events against labels, with the metrics of Wild, Barsim and Yang's slides."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from edge_agent.analysis.labels import EventLabel


@dataclass(frozen=True)
class Score:
    hits: int = 0
    false_alarms: int = 0
    misses: int = 0

    def __add__(self, other: "Score") -> "Score":
        return Score(self.hits + other.hits, self.false_alarms + other.false_alarms, self.misses + other.misses)

    @property
    def f1(self) -> float:
        return 2 * self.hits / max(2 * self.hits + self.false_alarms + self.misses, 1)

    def row(self) -> dict[str, Any]:
        labelled = self.hits + self.misses
        return {
            "labels": labelled,
            "hits": self.hits,
            "false_alarms": self.false_alarms,
            "misses": self.misses,
            "precision": round(self.hits / max(self.hits + self.false_alarms, 1), 4),
            "recall": round(self.hits / max(labelled, 1), 4),
            "f1": round(self.f1, 4),
            "false_positive_percentage": round(100 * self.false_alarms / labelled, 2) if labelled else None,
        }


def score(labels: Sequence[EventLabel], times: Sequence[float], tolerance: float) -> Score:
    """One event to one label, the earliest that it fits. An event on an optional label counts for nothing."""
    ordered = sorted(labels, key=lambda label: label.start)
    starts = [label.start for label in ordered]
    longest = max((label.end - label.start for label in ordered), default=0)
    found: set[int] = set()
    false_alarms = 0
    for time in sorted(times):
        window = range(bisect_left(starts, time - tolerance - longest), bisect_right(starts, time + tolerance))
        near = [index for index in window if time <= ordered[index].end + tolerance]
        if free := [index for index in near if ordered[index].required and index not in found]:
            found.add(free[0])
        elif all(ordered[index].required for index in near):
            false_alarms += 1
    return Score(len(found), false_alarms, sum(label.required for label in ordered) - len(found))
