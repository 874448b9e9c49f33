"""Plain signs of a meter that does not show what is used. Each is scaled so that 1 is worth a look."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from edge_agent.analysis.fleet.customers import Period, as_date
from edge_agent.formats.files.cells import Floats

LEAST_SLOTS_A_DAY = 12
LONG_DAYS = 45  # longer than a holiday
FLAT_VARIATION = 0.115  # a fridge alone varies more
ZERO_SHARE, IN_USE_W = 0.125, 100
DROP_DAYS, DROP_TO = 56, 0.39


@dataclass(frozen=True)
class Sign:
    strength: float
    words: str


@dataclass(frozen=True)
class Days:
    """One value a day; NaN for a day with too few readings."""

    mean: Floats
    base: Floats
    peak: Floats
    variation: Floats
    zeros: Floats

    @classmethod
    def of(cls, table: Floats) -> "Days":
        counts = np.isfinite(table).sum(axis=1)
        table = np.where(counts[:, None] >= LEAST_SLOTS_A_DAY, table, np.nan)
        size = np.maximum(np.nanmean(np.abs(table), axis=1), 1e-9)
        # One day copied over and over varies within itself, but not from the day before.
        from_yesterday = np.append(np.nan, np.nanstd(np.diff(table, axis=0), axis=1))
        ordered, rows = np.sort(table, axis=1), np.arange(len(table))
        base, peak = (ordered[rows, (share * (counts - 1)).round().astype(int)] for share in (0.1, 0.9))
        variation = np.fmin(np.nanstd(table, axis=1), 2 * from_yesterday) / size
        return cls(np.nanmean(table, axis=1), base, peak, variation, (table == 0).sum(axis=1) / np.maximum(counts, 1))


def _long(days: Days) -> int:
    return max(min(LONG_DAYS, int(np.isfinite(days.mean).sum()) // 3), 1)


def _between(chosen: np.ndarray, period: Period) -> str:
    first, last = np.flatnonzero(chosen)[[0, -1]]
    return f"on {chosen.sum()} days between {as_date(period.first + first)} and {as_date(period.first + last)}"


def flatness(days: Days, period: Period) -> Sign:
    level = np.sort(days.variation)[_long(days) - 1]
    flat = days.variation <= max(level, FLAT_VARIATION)
    if not flat.any():
        return Sign(0, "")
    state = (
        "reads nothing" if np.median(days.mean[flat]) == 0 else f"is flat, near {np.median(days.mean[flat]):,.0f} W,"
    )
    return Sign((FLAT_VARIATION + 0.02) / (level + 0.02), f"power {state} {_between(flat, period)}")


def zeroed_hours(days: Days, period: Period) -> Sign:
    """A home in use never draws nothing for hours."""
    zeroed = (days.zeros >= ZERO_SHARE) & (days.mean / np.maximum(1 - days.zeros, 0.01) > IN_USE_W)
    if not zeroed.any():
        return Sign(0, "")
    hours = 24 * np.median(days.zeros[zeroed])
    return Sign(
        np.sqrt(zeroed.sum() / _long(days)),
        f"it reads 0 for about {hours:.0f} h a day, though in use, {_between(zeroed, period)}",
    )


def relative_levels(days: Days) -> Floats:
    """Base load and peaks, as logarithms about their own medians."""
    levels = np.log(np.maximum([days.base, days.peak], 0) + 4)
    centred: Floats = levels - np.nanmedian(levels, axis=1, keepdims=True)
    return centred


def lasting_drop(levels: Floats, period: Period) -> Sign:
    """Base load and peaks fall together when readings are scaled; an absence leaves the base load."""
    width = min(DROP_DAYS, levels.shape[1] // 3)
    if width < 7:
        return Sign(0, "")
    windows = np.sort(sliding_window_view(levels, width, axis=1), axis=2)
    counts = np.isfinite(windows).sum(axis=2)
    medians = np.where(
        counts > width / 3, np.take_along_axis(windows, counts[..., None] // 2 % width, 2)[..., 0], np.nan
    )
    drops = np.nan_to_num((medians[:, :-width] - medians[:, width:]).min(axis=0))
    if (drop := drops.max()) <= 0:
        return Sign(0, "")
    day = as_date(period.first + width + int(np.median(np.flatnonzero(drops >= 0.8 * drop))))
    words = f"base load and peaks both fell to {np.exp(-drop):.0%} or less around {day}, beyond what the fleet did"
    return Sign(drop / -np.log(DROP_TO), words)
