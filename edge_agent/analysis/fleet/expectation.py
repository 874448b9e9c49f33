"""One test for any tampering: did a home's days, for good, fall short of its own past, the weather and the fleet?

Each day is described by a few traits. Every trait is fitted as the fleet's season, plus the home's own answer to cold
and to that season, plus a step on one date. A step counts in units of what the fit leaves unexplained.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter

from edge_agent.model.readings import Floats

MIN_SLOTS_A_DAY, FLOOR_W = 24, 4
QUANTILES = (0.04, 0.25, 0.5, 0.92)
# After the quantiles, in logarithms: the change between half hours, the mean, and the day's spread.
# Then how alike neighbouring half hours are, and how alike the day is to the fleet's usual one.
BASE, LOW, MEDIAN, PEAK, RIPPLE, MEAN, SPREAD, CONTINUITY, TIMING = range(9)
LEVELS, MANNERS = [BASE, LOW, MEDIAN, PEAK, RIPPLE], [SPREAD, CONTINUITY, TIMING]
MIN_FLEET, MIN_DAYS, DAYS_BEFORE, DAYS_AFTER, NEAR_DAYS = 5, 28, 42, 42, 56
LIVED_IN = 0.8  # the quantile of days that is taken to show the home in use
HEATING_BELOW_C, CLIPPED_AT, RIDGE, MIN_SCATTER = 14, 1.5, 0.02, 0.05
STEADY_SHARE, STEADY_DAYS, EMPTY_FALL, EMPTY_WEIGHT = 0.09, 7, 0.25, 0.25
# Each is the step, in scatters, at which its aspect alone is flagged: about 3% of London's homes are, for any.
AMOUNT_AT, MANNERS_AT = 1.8, np.array([[4.0], [2.1], [1.55]])
HOMELIKE_QUANTILE, SAME_HABITS, OTHER_HABITS_WEIGHT = 0.2, (0.5, 0.85), 0.3


@dataclass(frozen=True)
class Norms:
    """What the fleet does."""

    usual_day: Floats
    season: Floats
    """A row a trait, a column a day."""
    homelike: Floats
    """For each of the manners, what most homes exceed."""
    drivers: Floats
    """A row a day: the cold, and the fleet's use."""


class Change(NamedTuple):
    day: int
    amount: float
    manners: Floats
    """With `amount`, the evidence of each aspect; 1 is worth a look."""
    share: float
    """Of the expected energy, since then."""
    missing_kwh: float
    has_other_habits: bool

    @property
    def strength(self) -> float:
        return float(np.sqrt(self.amount**2 + (self.manners**2).sum()))


def _logs(table: Floats) -> Floats:
    is_known = np.isfinite(table).sum(axis=1, keepdims=True) >= MIN_SLOTS_A_DAY
    return np.where(is_known, np.log(np.maximum(table, 0) + FLOOR_W), np.nan)


def _quantiles(values: Floats, *shares: float) -> list[Floats]:
    ordered, last = np.sort(values, axis=1), np.maximum(np.isfinite(values).sum(axis=1) - 1, 0)
    return [ordered[np.arange(len(values)), (share * last).round().astype(int)] for share in shares]


def _shapes(logs: Floats) -> Floats:
    return np.asarray(np.nan_to_num(logs - np.nanmean(logs, axis=1, keepdims=True)))


def _unit(profile: Floats) -> Floats:
    centred = profile - profile.mean()
    return np.asarray(centred / max(float(np.linalg.norm(centred)), 1e-9))


def mean_shape(table: Floats) -> Floats:
    return _unit(_shapes(_logs(table)).mean(axis=0))


def usual_day_of(shapes: list[Floats]) -> Floats:
    return _unit(np.median(shapes, axis=0))


def traits_of(table: Floats, usual_day: Floats) -> Floats:
    logs = _logs(table)
    levels, shapes = _quantiles(logs, *QUANTILES), _shapes(logs)
    squares = (shapes**2).sum(axis=1) + 0.05
    traits = [
        *levels,
        np.log(np.nan_to_num(_quantiles(np.abs(np.diff(table, axis=1)), 0.35)[0]) + 1),
        np.log(np.maximum(np.nanmean(table, axis=1), 0) + FLOOR_W),
        np.log(squares / table.shape[1]) / 2,
        (shapes[:, 1:] * shapes[:, :-1]).sum(axis=1) / squares,
        shapes @ usual_day / np.sqrt(squares),
    ]
    return np.where(np.isfinite(levels[BASE]), traits, np.nan)


def norms_of(traits: Floats, usual_day: Floats, temperatures: Floats | None) -> Norms:
    """From some homes' traits. Too few have no season in common but the weather."""
    own = np.nanmedian(traits, axis=2, keepdims=True)
    season = np.nan_to_num(np.nanmedian(traits - own, axis=0)) * (len(traits) >= MIN_FLEET)
    homelike = np.nanquantile(own[:, MANNERS], HOMELIKE_QUANTILE, axis=0) if len(traits) >= MIN_FLEET else np.inf
    drivers = [season[MEAN] / 0.15]
    if temperatures is not None and np.isfinite(temperatures).any():
        days, known = np.arange(len(temperatures)), np.isfinite(temperatures)
        filled = np.interp(days, days[known], temperatures[known])
        felt = np.convolve(np.pad(filled, (2, 0), "edge"), [0.5, 0.3, 0.2], "valid")  # walls take days to cool
        drivers.append(np.maximum(HEATING_BELOW_C - _as_celsius(felt), 0) / 5)
    return Norms(usual_day, season, homelike + np.zeros((len(MANNERS), 1)), np.column_stack(drivers))


def _as_celsius(temperatures: Floats) -> Floats:
    """Weather files seldom name their unit. Nowhere has a day's mean above 42 degrees Celsius."""
    highest = temperatures.max()
    return temperatures - 273.15 if highest > 150 else (temperatures - 32) / 1.8 if highest > 42 else temperatures


def _empty_days(traits: Floats) -> NDArray[np.bool_]:
    """With nobody home, little is used, little of it in peaks, and each day is like the last."""
    is_empty: NDArray[np.bool_] = np.isfinite(traits[BASE])
    if is_empty.any():
        means, activity = traits[MEAN, is_empty], (traits[PEAK] - traits[LOW])[is_empty]
        is_steady = median_filter(np.abs(np.diff(means, prepend=means[0])), STEADY_DAYS, mode="nearest") < STEADY_SHARE
        is_low = (means < np.quantile(means, LIVED_IN) - EMPTY_FALL) & (
            activity < np.quantile(activity, LIVED_IN) - EMPTY_FALL
        )
        is_empty[is_empty] = is_steady & is_low
    return is_empty


class Home(NamedTuple):
    table: Floats
    traits: Floats
    is_empty: NDArray[np.bool_]
    days: NDArray[np.intp]
    """Those that show it in use."""

    @classmethod
    def of(cls, table: Floats, norms: Norms) -> "Home":
        traits = traits_of(table, norms.usual_day)
        is_empty = _empty_days(traits)
        return cls(table, traits, is_empty, np.flatnonzero(np.isfinite(traits[BASE]) & ~is_empty))


class Steps(NamedTuple):
    """Each has a row a trait, and a column a date."""

    falls: Floats
    scatters: Floats
    levels_after: Floats


def fit_steps(values: Floats, drivers: Floats, splits: NDArray[np.intp]) -> Steps:
    """Least squares for a step at every split, with the drivers fitted anew for each."""
    count = values.shape[1]
    inputs, outputs = drivers - drivers.mean(axis=0), values - values.mean(axis=1, keepdims=True)
    inverse = np.linalg.inv(inputs.T @ inputs + RIDGE * count * np.eye(inputs.shape[1]))
    later_inputs, later_outputs = -np.cumsum(inputs, axis=0)[splits - 1], -np.cumsum(outputs, axis=1)[:, splits - 1]
    slopes = outputs @ inputs @ inverse
    weights = splits * (count - splits) / count - (later_inputs @ inverse * later_inputs).sum(axis=1)
    steps = (later_outputs - slopes @ later_inputs.T) / weights
    left = ((outputs**2).sum(axis=1) - (slopes * (outputs @ inputs)).sum(axis=1))[:, None] - steps**2 * weights
    after = values.mean(axis=1, keepdims=True) + later_outputs / (count - splits)
    return Steps(-steps, np.sqrt(np.maximum(left, 0) / count) + MIN_SCATTER, after)


def find_change(home: Home, norms: Norms) -> Change | None:
    """The date with most evidence. None if too few days show the home in use."""
    table, traits, is_empty, days = home
    if len(days) < MIN_DAYS:
        return None
    values = (traits - norms.season)[:, days]
    usual, noise = median_filter(values, (1, 7)), np.median(np.abs(np.diff(values)), axis=1, keepdims=True)
    values = usual + np.clip(values - usual, -CLIPPED_AT * noise, CLIPPED_AT * noise)
    splits = np.arange(min(DAYS_BEFORE, len(days) // 3), len(days) - min(DAYS_AFTER, len(days) // 3) + 1)
    falls, scatters, after = fit_steps(values, norms.drivers[days], splits)
    # A meter that shows less shows less of everything, where people who use less keep their fridge.
    amounts = np.maximum((falls / scatters)[LEVELS].mean(axis=0), 0) / AMOUNT_AT
    # Other people have other manners, but still those of a home.
    unlike = np.minimum(falls[MANNERS], norms.homelike - after[MANNERS])
    manners = np.maximum(unlike / scatters[MANNERS], 0) / MANNERS_AT
    best = int(np.argmax(amounts**2 + (manners**2).sum(axis=0)))
    split = int(splits[best])
    earlier, later = days[max(split - NEAR_DAYS, 0) : split], days[split : split + NEAR_DAYS]
    likeness = float(mean_shape(table[earlier]) @ mean_shape(table[later]))
    weight = float(np.interp(likeness, SAME_HABITS, (OTHER_HABITS_WEIGHT, 1)))
    watts, expected = np.nanmean(table, axis=1), expected_watts(home, norms, int(days[split]))
    share = max(watts[days[split:]].sum(), 0) / max(expected[days[split:]].sum(), 1e-9)
    is_less = falls[MEAN, best] > scatters[MEAN, best] / 2 or share < 0.8
    missing = float(max((expected - watts)[days[split:]].sum(), 0) * 24 / 1000 * is_less)
    was_left = is_empty[days[split] :].sum() > len(days) - split
    evidence = np.append(weight * amounts[best], manners[:, best]) * (EMPTY_WEIGHT if was_left else 1)
    return Change(int(days[split]), evidence[0], evidence[1:], share, missing, weight < 0.7)


def expected_watts(home: Home, norms: Norms, since: int) -> Floats:
    """Each day's, had there been no step."""
    days, means, split = home.days, home.traits[MEAN], int(np.searchsorted(home.days, since))
    inputs = np.column_stack([norms.drivers[days], np.arange(len(days)) >= split])
    inputs -= inputs.mean(axis=0)
    ridge = np.diag([RIDGE * len(days)] * norms.drivers.shape[1] + [0])
    slopes = np.linalg.solve(inputs.T @ inputs + ridge, inputs.T @ (means - norms.season[MEAN])[days])
    course = np.exp(norms.season[MEAN] + norms.drivers @ slopes[:-1])
    expected: Floats = course * np.exp(means[days[:split]]).sum() / course[days[:split]].sum() - FLOOR_W
    return expected
