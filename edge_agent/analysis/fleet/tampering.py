"""Plain signs, for a meter that was always wrong, and so has no past to compare with. 1 is worth a look."""

from dataclasses import dataclass

import numpy as np

from edge_agent.analysis.fleet.customers import Period, as_date
from edge_agent.model.readings import Floats

MIN_SLOTS_A_DAY = 12
LONG_DAYS = 45  # longer than a holiday
FLAT_VARIATION = 0.115  # a fridge alone varies more
ZERO_SHARE, IN_USE_W = 0.125, 100
THROUGHOUT_SHARE = 0.8


@dataclass(frozen=True)
class Sign:
    strength: float
    words: str
    is_throughout: bool = False


@dataclass(frozen=True)
class Days:
    """One value a day; NaN for a day with too few readings."""

    mean: Floats
    variation: Floats
    zeros: Floats

    @classmethod
    def of(cls, table: Floats) -> "Days":
        counts = np.isfinite(table).sum(axis=1)
        table = np.where(counts[:, None] >= MIN_SLOTS_A_DAY, table, np.nan)
        size = np.maximum(np.nanmean(np.abs(table), axis=1), 1e-9)
        # One day copied over and over varies within itself, but not from the day before.
        from_yesterday = np.append(np.nan, np.nanstd(np.diff(table, axis=0), axis=1))
        variation = np.fmin(np.nanstd(table, axis=1), 2 * from_yesterday) / size
        return cls(np.nanmean(table, axis=1), variation, (table == 0).sum(axis=1) / np.maximum(counts, 1))


def _long(days: Days) -> int:
    return max(min(LONG_DAYS, int(np.isfinite(days.mean).sum()) // 3), 1)


def _is_throughout(chosen: np.ndarray, days: Days) -> bool:
    """A meter that never reads anything is an empty building's."""
    return bool(
        chosen.sum() >= THROUGHOUT_SHARE * np.isfinite(days.mean).sum() and np.nanmedian(days.mean) > IN_USE_W / 2
    )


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
    return Sign(
        (FLAT_VARIATION + 0.02) / (level + 0.02), f"power {state} {_between(flat, period)}", _is_throughout(flat, days)
    )


def zeroed_hours(days: Days, period: Period) -> Sign:
    """A home in use never draws nothing for hours."""
    zeroed = (days.zeros >= ZERO_SHARE) & (days.mean / np.maximum(1 - days.zeros, 0.01) > IN_USE_W)
    if not zeroed.any():
        return Sign(0, "")
    hours = 24 * np.median(days.zeros[zeroed])
    return Sign(
        np.sqrt(zeroed.sum() / _long(days)),
        f"it reads 0 for about {hours:.0f} h a day, though in use, {_between(zeroed, period)}",
        _is_throughout(zeroed, days),
    )
