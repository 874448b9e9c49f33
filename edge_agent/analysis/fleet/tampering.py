"""Two direct signs of tampering: power that hardly varies, and hours that read zero in an occupied home.

Neither compares a meter with its own past, so they also find a meter that has been wrong from the start.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from edge_agent.analysis.fleet.periods import Period, as_date
from edge_agent.model.readings import Floats

MIN_SLOTS_PER_DAY = 12  # a day with fewer half hours of readings is ignored
SUSTAINED_DAYS = 45  # a sign must appear on this many days to be flagged, which is longer than a holiday
FLAT_VARIATION = 0.115  # a day is flat below this coefficient of variation; even a fridge alone varies more
DAY_TO_DAY_FACTOR = 2  # multiplies the variation from the day before, which makes that test of flatness stricter
VARIATION_OFFSET = 0.02  # keeps the strength finite for power that is perfectly flat
MIN_ZERO_SHARE = 0.125  # a day counts as zeroed if at least this share of its readings (3 hours) is zero
OCCUPIED_W = 100  # a home is occupied on a day when its readings other than zero average more than this
MIN_MEDIAN_W = 50  # a meter whose median day is no higher is taken to be in an empty building
THROUGHOUT_SHARE = 0.8  # a sign on this share of the days counts as present throughout the record


@dataclass(frozen=True)
class TamperingSign:
    """How strongly a meter shows one sign of tampering."""

    strength: float
    """Scaled so that 1 is the threshold for a flag."""
    description: str
    is_throughout: bool = False
    """Whether the sign is present on nearly every day, in a building that is in use."""


NO_SIGN = TamperingSign(strength=0, description="")


@dataclass(frozen=True)
class DailyStatistics:
    """The statistics from which the signs are found, with one value per day."""

    mean_w: Floats
    """NaN on a day with too few readings."""
    variation: Floats
    """The standard deviation of power as a share of its mean size.

    If it is smaller, DAY_TO_DAY_FACTOR times the standard deviation of the change from the day before is used instead.
    """
    zero_share: Floats
    """The share of the readings that are exactly zero."""

    @classmethod
    def from_table(cls, table: Floats) -> "DailyStatistics":
        """Summarise watts that have a row per day and a column per half hour."""
        counts = np.isfinite(table).sum(axis=1)
        table = np.where(counts[:, None] >= MIN_SLOTS_PER_DAY, table, np.nan)
        size = np.maximum(np.nanmean(np.abs(table), axis=1), 1e-9)
        within_day = np.nanstd(table, axis=1)
        # A day that is copied over and over varies within itself, but does not differ from the day before.
        from_day_before = np.append(np.nan, np.nanstd(np.diff(table, axis=0), axis=1))
        return cls(
            mean_w=np.nanmean(table, axis=1),
            variation=np.fmin(within_day, DAY_TO_DAY_FACTOR * from_day_before) / size,
            zero_share=(table == 0).sum(axis=1) / np.maximum(counts, 1),
        )

    @property
    def valid_days(self) -> int:
        return int(np.isfinite(self.mean_w).sum())

    @property
    def sustained_days(self) -> int:
        """The number of days on which a sign must appear: SUSTAINED_DAYS, or a third of a shorter record."""
        return max(min(SUSTAINED_DAYS, self.valid_days // 3), 1)

    def is_throughout(self, has_sign: NDArray[np.bool_]) -> bool:
        """Return whether the marked days are nearly all the days, in a building that is in use."""
        is_in_use = np.nanmedian(self.mean_w) > MIN_MEDIAN_W
        return bool(is_in_use and has_sign.sum() >= THROUGHOUT_SHARE * self.valid_days)


def flatness(days: DailyStatistics, period: Period) -> TamperingSign:
    """Measure how flat the power is on the flattest `sustained_days` days.

    With v as the largest variation among those days, strength = (FLAT_VARIATION + offset) / (v + offset).
    """
    sustained_variation = np.sort(days.variation)[days.sustained_days - 1]
    # The flattest days are marked even if they are above the threshold, so that a weak sign still gets a strength.
    is_flat = days.variation <= max(sustained_variation, FLAT_VARIATION)
    if not is_flat.any():
        return NO_SIGN
    flat_w = np.median(days.mean_w[is_flat])
    state = "reads nothing" if flat_w == 0 else f"is flat, near {flat_w:,.0f} W,"
    return TamperingSign(
        strength=(FLAT_VARIATION + VARIATION_OFFSET) / (sustained_variation + VARIATION_OFFSET),
        description=f"power {state} {_describe_days(is_flat, period)}",
        is_throughout=days.is_throughout(is_flat),
    )


def zeroed_hours(days: DailyStatistics, period: Period) -> TamperingSign:
    """Measure how often an occupied home reads zero for hours, which no real home does.

    With n as the number of such days, strength = √(n / sustained_days).
    """
    nonzero_mean_w = days.mean_w / np.maximum(1 - days.zero_share, 0.01)
    is_zeroed = (days.zero_share >= MIN_ZERO_SHARE) & (nonzero_mean_w > OCCUPIED_W)
    if not is_zeroed.any():
        return NO_SIGN
    hours = 24 * np.median(days.zero_share[is_zeroed])
    return TamperingSign(
        strength=np.sqrt(is_zeroed.sum() / days.sustained_days),
        description=f"it reads 0 for about {hours:.0f} h a day, though in use, {_describe_days(is_zeroed, period)}",
        is_throughout=days.is_throughout(is_zeroed),
    )


def _describe_days(has_sign: NDArray[np.bool_], period: Period) -> str:
    days = period.first_day + np.flatnonzero(has_sign)
    return f"on {len(days)} days between {as_date(days[0])} and {as_date(days[-1])}"
