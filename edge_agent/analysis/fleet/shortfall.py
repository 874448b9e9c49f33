"""Tests whether a home's readings fell, from some date on, below what its past, the weather and the fleet predict.

One test serves for every kind of tampering. Each day is described by several traits. The level traits, such as base
load and peak, say how much is used. The pattern traits say whether the readings look like a home's: spread is the
variation within a day, continuity the correlation of neighbouring half hours, and timing the correlation with the
fleet's typical day. Each trait y is fitted by ridge regression, with a step on a candidate date s:

    y(t) - fleet_deviation(t) = a + b·x(t) + step·[t ≥ s] + residual(t)

Here fleet_deviation(t) is how far that trait is from its usual value across the fleet, mostly because of the season.
The covariates x(t) are the fleet's use and the heating demand. A downward step is measured in standard deviations of
the residual, and the date with the most evidence is chosen.

The fleet is all the homes being analysed. The module `traits` supplies `HomeDays` (one home's watts by day and half
hour, its traits by day, and its occupied days) and `FleetBaseline` (what the homes have in common).
All traits but the two correlations are natural logarithms, so a step in them is a relative change. The trait MEAN is
log(the day's mean watts + LOG_OFFSET_W). A day is occupied if it has enough readings and the home does not seem empty.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter

from edge_agent.analysis.fleet.traits import (
    LEVEL_TRAITS,
    LOG_OFFSET_W,
    MEAN,
    PATTERN_TRAITS,
    FleetBaseline,
    HomeDays,
    mean_shape,
)
from edge_agent.model.readings import Floats

MIN_DAYS = 28  # a home with fewer occupied days is not tested
MIN_DAYS_EACH_SIDE = 42  # a candidate date needs this many occupied days on each side, or a third of a shorter record
MEDIAN_DAYS = 7  # the width of the running median around which unusual days are clipped
CLIP_LIMIT = 1.5  # the furthest that a day may lie from that median, in median day-to-day changes
RIDGE = 0.02  # the penalty on the covariates' slopes, per day fitted
SCATTER_OFFSET = 0.05  # added to the residual's standard deviation, so that a very regular home has finite evidence

# The fall, in standard deviations, at which each kind of evidence alone is flagged. Together these thresholds flag
# about 3% of the homes in the London data set.
LEVEL_THRESHOLD = 1.8
SPREAD_THRESHOLD = 4.0
CONTINUITY_THRESHOLD = 2.1
TIMING_THRESHOLD = 1.55

# New occupants also lower the readings, but they change the daily shape as well, so that lowers the level evidence.
HABIT_DAYS = 56  # the shapes of this many occupied days on each side of the date are correlated
SAME_HABITS_CORRELATION = 0.85  # at or above this, the level evidence counts in full
NEW_HABITS_CORRELATION = 0.5  # at or below this, it is multiplied by NEW_HABITS_WEIGHT
NEW_HABITS_WEIGHT = 0.3
MENTION_HABITS_BELOW = 0.7  # the weight below which the result says that the habits changed
VACATED_WEIGHT = 0.25  # multiplies all evidence if the home was empty on most days after the date

# Missing energy is estimated only if one of these two shows that the daily mean fell.
MIN_MEAN_FALL = 0.5  # the mean fell if its step is over this many standard deviations
MAX_ENERGY_SHARE = 0.8  # the mean fell if less than this share of the expected energy was measured


@dataclass(frozen=True)
class Shortfall:
    """The most likely lasting fall in a home's readings. Evidence is scaled so that 1 is the threshold for a flag."""

    days_into_period: int
    """The first day after the fall, counted from the start of the period analysed."""
    level_evidence: float
    pattern_evidence: Floats
    """For spread, continuity and timing, in that order."""
    energy_share: float
    """The energy measured since that day, as a share of the energy expected."""
    missing_kwh: float
    has_new_habits: bool

    @property
    def strength(self) -> float:
        """All the evidence combined, as its Euclidean norm."""
        return float(np.sqrt(self.level_evidence**2 + (self.pattern_evidence**2).sum()))


@dataclass(frozen=True)
class StepFits:
    """The regression for every candidate date. Each array has a row per trait and a column per date."""

    falls: Floats
    """The size of the step, positive if it is downward."""
    scatters: Floats
    """The standard deviation of the residual, plus SCATTER_OFFSET."""
    means_after: Floats
    """The trait's mean from the date on."""


def find_shortfall(home: HomeDays, baseline: FleetBaseline) -> Shortfall | None:
    """Return the date with the most evidence of a fall, however weak, or None if too few days were occupied."""
    days = home.occupied_days
    if len(days) < MIN_DAYS:
        return None
    values = _clip_unusual_days((home.traits - baseline.fleet_deviation)[:, days])
    margin = min(MIN_DAYS_EACH_SIDE, len(days) // 3)
    splits = np.arange(margin, len(days) - margin + 1)  # each is a number of occupied days before the step
    fits = fit_steps(values, baseline.covariates[days], splits)

    level_evidence = _level_evidence(fits)
    pattern_evidence = _pattern_evidence(fits, baseline)
    best = int(np.argmax(level_evidence**2 + (pattern_evidence**2).sum(axis=0)))
    split = int(splits[best])
    day = int(days[split])

    energy_share, missing_kwh = _compare_energy(home, baseline, split)
    mean_fell = fits.falls[MEAN, best] > MIN_MEAN_FALL * fits.scatters[MEAN, best] or energy_share < MAX_ENERGY_SHARE
    habit_weight = _habit_weight(home, split)
    empty_days_after = home.is_empty_day[day:].sum()
    occupied_days_after = len(days) - split
    was_vacated = empty_days_after > occupied_days_after
    occupancy_weight = VACATED_WEIGHT if was_vacated else 1
    return Shortfall(
        days_into_period=day,
        level_evidence=habit_weight * level_evidence[best] * occupancy_weight,
        pattern_evidence=pattern_evidence[:, best] * occupancy_weight,
        energy_share=energy_share,
        missing_kwh=missing_kwh if mean_fell else 0.0,
        has_new_habits=habit_weight < MENTION_HABITS_BELOW,
    )


def fit_steps(values: Floats, covariates: Floats, splits: NDArray[np.intp]) -> StepFits:
    """Fit each row of `values` as a constant, plus the covariates, plus a step, for every split at once.

    `values` has a column per day, and `covariates` a row per day. A split is the number of days before the step.

    With the covariates X, the values y and the step's indicator u all centred, and A = (XᵀX + RIDGE·n·I)⁻¹, the
    covariates can be partialled out (the Frisch-Waugh-Lovell theorem):

        w    = uᵀu - uᵀX A Xᵀu
        step = (uᵀy - yᵀX A Xᵀu) / w
        RSS  = yᵀy - yᵀX A Xᵀy - step²·w

    uᵀX and uᵀy are sums over the days after the split, so one cumulative sum gives them for all splits.
    """
    day_count = values.shape[1]
    means = values.mean(axis=1, keepdims=True)
    x = covariates - covariates.mean(axis=0)
    y = values - means
    inverse = np.linalg.inv(x.T @ x + RIDGE * day_count * np.eye(x.shape[1]))
    slopes_without_step = y @ x @ inverse
    rss_without_step = (y**2).sum(axis=1) - (slopes_without_step * (y @ x)).sum(axis=1)

    # Centred values sum to zero, so the sum after a split is minus the sum before it.
    x_after = -np.cumsum(x, axis=0)[splits - 1]
    y_after = -np.cumsum(y, axis=1)[:, splits - 1]
    days_after = day_count - splits
    w = splits * days_after / day_count - (x_after @ inverse * x_after).sum(axis=1)
    steps = (y_after - slopes_without_step @ x_after.T) / w
    rss = rss_without_step[:, None] - steps**2 * w
    return StepFits(
        falls=-steps,
        scatters=np.sqrt(np.maximum(rss, 0) / day_count) + SCATTER_OFFSET,
        means_after=means + y_after / days_after,
    )


def expected_watts(home: HomeDays, baseline: FleetBaseline, step_day: int) -> Floats:
    """Return the mean power that each day would have had without the step on `step_day`.

    The daily mean is fitted with the step, which is then left out. The result is scaled so that it matches the energy
    measured before the step.
    """
    days = home.occupied_days
    log_means = home.traits[MEAN]
    is_after = days >= step_day
    inputs = np.column_stack([baseline.covariates[days], is_after])
    inputs -= inputs.mean(axis=0)
    covariate_penalties = [RIDGE * len(days)] * baseline.covariates.shape[1]
    penalty = np.diag([*covariate_penalties, 0])  # the step itself is not penalised
    deseasonalised = (log_means - baseline.fleet_deviation[MEAN])[days]
    coefficients = np.linalg.solve(inputs.T @ inputs + penalty, inputs.T @ deseasonalised)

    unscaled = np.exp(baseline.fleet_deviation[MEAN] + baseline.covariates @ coefficients[:-1])
    days_before = days[~is_after]
    expected: Floats = unscaled * np.exp(log_means[days_before]).sum() / unscaled[days_before].sum() - LOG_OFFSET_W
    return expected


def _clip_unusual_days(values: Floats) -> Floats:
    """Pull each row towards its running median, so that a few unusual days do not dominate the least squares."""
    running_median = median_filter(values, (1, MEDIAN_DAYS))
    limit = CLIP_LIMIT * np.median(np.abs(np.diff(values)), axis=1, keepdims=True)
    clipped: Floats = running_median + np.clip(values - running_median, -limit, limit)
    return clipped


def _level_evidence(fits: StepFits) -> Floats:
    """Return, for each date, the mean fall of the level traits relative to its threshold.

    The mean is used because a tampered meter shows less of everything, whereas people who save keep their base load.
    """
    mean_fall = (fits.falls / fits.scatters)[LEVEL_TRAITS].mean(axis=0)
    evidence: Floats = np.maximum(mean_fall, 0) / LEVEL_THRESHOLD
    return evidence


def _pattern_evidence(fits: StepFits, baseline: FleetBaseline) -> Floats:
    """Return the fall of each pattern trait (rows) on each date (columns), relative to its threshold.

    Only the part of a fall that ends below `pattern_floor`, the lower edge of the fleet's normal range for each trait,
    counts. New occupants have a different pattern, but it is still that of a home.
    """
    below_normal = baseline.pattern_floor - fits.means_after[PATTERN_TRAITS]
    abnormal_falls = np.minimum(fits.falls[PATTERN_TRAITS], below_normal)
    thresholds = np.array([[SPREAD_THRESHOLD], [CONTINUITY_THRESHOLD], [TIMING_THRESHOLD]])
    evidence: Floats = np.maximum(abnormal_falls / fits.scatters[PATTERN_TRAITS], 0) / thresholds
    return evidence


def _habit_weight(home: HomeDays, split: int) -> float:
    """Return 1 if the daily shape is the same on both sides of the split, and as little as NEW_HABITS_WEIGHT if not."""
    days_before = home.occupied_days[max(split - HABIT_DAYS, 0) : split]
    days_after = home.occupied_days[split : split + HABIT_DAYS]
    shape_before = mean_shape(home.half_hour_watts[days_before])
    shape_after = mean_shape(home.half_hour_watts[days_after])
    correlation = float(shape_before @ shape_after)  # both have mean 0 and length 1
    return float(np.interp(correlation, (NEW_HABITS_CORRELATION, SAME_HABITS_CORRELATION), (NEW_HABITS_WEIGHT, 1)))


def _compare_energy(home: HomeDays, baseline: FleetBaseline, split: int) -> tuple[float, float]:
    """Return the share of the expected energy that was measured after the split, and the kWh that are missing."""
    days_after = home.occupied_days[split:]
    measured_w = np.nanmean(home.half_hour_watts, axis=1)[days_after]
    expected_w = expected_watts(home, baseline, int(days_after[0]))[days_after]
    share = max(measured_w.sum(), 0) / max(expected_w.sum(), 1e-9)
    missing_kwh = max((expected_w - measured_w).sum(), 0) * 24 / 1000
    return float(share), float(missing_kwh)
