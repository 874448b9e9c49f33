"""Scores detected appliance events against labels, with the metrics of Wild, Barsim and Yang (2015).

A label is one true switching, which lasts from its `start` to its `end`. One that is not `required` may be missed.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from edge_agent.analysis.labels import EventLabel


@dataclass(frozen=True)
class Score:
    """Counts of hits (true positives, TP), false alarms (false positives, FP) and misses (false negatives, FN)."""

    hits: int = 0
    false_alarms: int = 0
    misses: int = 0

    def __add__(self, other: "Score") -> "Score":
        return Score(self.hits + other.hits, self.false_alarms + other.false_alarms, self.misses + other.misses)

    @property
    def f1(self) -> float:
        """The harmonic mean of precision and recall: 2 TP / (2 TP + FP + FN)."""
        return 2 * self.hits / max(2 * self.hits + self.false_alarms + self.misses, 1)

    def row(self) -> dict[str, Any]:
        """Return the counts and the metrics, as `evaluate` prints them.

        precision = TP / (TP + FP),  recall = TP / (TP + FN),  false positive percentage = 100 FP / (TP + FN)
        """
        labelled = self.hits + self.misses
        detected = self.hits + self.false_alarms
        return {
            "labels": labelled,
            "hits": self.hits,
            "false_alarms": self.false_alarms,
            "misses": self.misses,
            "precision": round(self.hits / max(detected, 1), 4),
            "recall": round(self.hits / max(labelled, 1), 4),
            "f1": round(self.f1, 4),
            "false_positive_percentage": round(100 * self.false_alarms / labelled, 2) if labelled else None,
        }


def score(labels: Sequence[EventLabel], times: Sequence[float], tolerance: float) -> Score:
    """Match the times of detected events to labels, one to one. Times and the tolerance are in seconds.

    An event hits the earliest required label that lies within the tolerance and is not yet matched. If there is none,
    the event is a false alarm, unless an optional label lies within the tolerance.
    """
    ordered = sorted(labels, key=lambda label: label.start)
    starts = [label.start for label in ordered]
    longest = max((label.end - label.start for label in ordered), default=0)
    matched: set[int] = set()
    false_alarms = 0
    for time in sorted(times):
        first = bisect_left(starts, time - tolerance - longest)
        stop = bisect_right(starts, time + tolerance)
        nearby = [index for index in range(first, stop) if time <= ordered[index].end + tolerance]
        unmatched = [index for index in nearby if ordered[index].required and index not in matched]
        has_optional_nearby = any(not ordered[index].required for index in nearby)
        if unmatched:
            matched.add(unmatched[0])
        elif not has_optional_nearby:
            false_alarms += 1
    required = sum(label.required for label in ordered)
    return Score(hits=len(matched), false_alarms=false_alarms, misses=required - len(matched))
