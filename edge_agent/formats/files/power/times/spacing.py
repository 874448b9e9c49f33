"""What the spacing of the stamps shows: whether they start or end their intervals, and how long a reading holds."""

from typing import NamedTuple

import numpy as np

from edge_agent.formats.files.options import ReadOptions
from edge_agent.formats.files.power.columns.layout import Layout
from edge_agent.formats.files.power.quantities import Sample
from edge_agent.formats.files.power.stamps import DAY
from edge_agent.formats.files.power.vocabulary import END, START, words

SHORTEST_INTERVAL_S, LONGEST_QUIET_S, SLOWEST_LOGGER_S = 300, 6 * 3600, 60
MIN_PAUSES, MIN_PAUSED_ROWS, MIN_PAUSED_TIME, MAX_UNCHANGED = 5, 0.02, 0.2, 0.1


class Verdict(NamedTuple):
    is_so: bool
    note: str = ""


def are_ends(layout: Layout, options: ReadOptions, walls: tuple[float, float], interval: float) -> Verdict:
    """`walls` are the first and last stamp by the home's clock."""
    if options.stamps:
        return Verdict(options.stamps == "end")
    said = frozenset().union(*(words(layout.names[c]) for c in (layout.time, layout.clock) if c is not None))
    if layout.slots is not None or said & START:
        return Verdict(False)
    if said & END:
        return Verdict(True, "stamps are the ends of intervals, as their name says")
    if SHORTEST_INTERVAL_S <= interval < DAY and walls[0] % DAY == interval and walls[1] % DAY == 0:
        return Verdict(True, "stamps are the ends of intervals, as the days end with midnight (--stamps start)")
    return Verdict(False)


def is_on_change(sample: Sample) -> bool:
    """Every row has news, and pauses are many and fill much of the time. Outages are few, or short."""
    steps, usual = (
        np.diff(sample.times),
        float(np.quantile(np.diff(sample.times), 0.25)) if len(sample.times) > 1 else 0,
    )
    pauses = steps[(steps > 2.5 * usual) & (steps <= LONGEST_QUIET_S)]
    return bool(
        0 < usual <= SLOWEST_LOGGER_S
        and len(pauses) >= max(MIN_PAUSES, MIN_PAUSED_ROWS * len(steps))
        and pauses.sum() >= MIN_PAUSED_TIME * steps[steps <= LONGEST_QUIET_S].sum()
        and np.mean(np.diff(sample.values) == 0) <= MAX_UNCHANGED
    )
