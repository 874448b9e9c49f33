"""Describes each day of a home by nine numbers (traits), and learns how those traits vary across the fleet.

The fleet is all the homes being analysed, and `fleet anomalies` looks for a persistent fall in one home's traits.
For that, the module `shortfall` predicts each trait from the covariates found here, by ridge regression.
A `table` holds one home's watts, with a row per day and a column per half hour, and NaN where a reading is missing.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter

from edge_agent.model.readings import Floats

# The rows of an array of traits, which has a column per day. The first seven are logarithms.
BASE = 0  # the base load
LOW = 1  # the lower quartile of power
MEDIAN = 2
PEAK = 3
RIPPLE = 4  # the typical change from one half hour to the next
MEAN = 5
SPREAD = 6  # the standard deviation of log power within the day
CONTINUITY = 7  # the correlation between neighbouring half hours
TIMING = 8  # the correlation with the fleet's typical day

LEVEL_TRAITS = [BASE, LOW, MEDIAN, PEAK, RIPPLE]  # these fall when a meter shows less
PATTERN_TRAITS = [SPREAD, CONTINUITY, TIMING]  # these fall when the readings stop looking like a home's

POWER_QUANTILES = (0.04, 0.25, 0.5, 0.92)  # the quantiles of a day that give BASE, LOW, MEDIAN and PEAK
RIPPLE_QUANTILE = 0.35  # the quantile of a day's half-hourly changes that gives RIPPLE
MIN_SLOTS_PER_DAY = 24  # a day with fewer half hours of readings has no traits
LOG_OFFSET_W = 4  # added to power, so that 0 W has a logarithm
RIPPLE_OFFSET_W = 1  # added to a change in power, so that a change of 0 W has a logarithm
SQUARES_OFFSET = 0.05  # added to a day's sum of squares, so that a perfectly flat day has finite traits

MIN_FLEET_SIZE = 5  # fewer homes than this are not enough to estimate what a fleet has in common
NORMAL_PATTERN_QUANTILE = 0.2  # a pattern trait is normal above this quantile of the fleet's homes
HEATING_BELOW_C = 14  # heating demand is taken to grow linearly below this temperature
# The weights of a day's temperature and of the two days before, because walls take days to cool.
TEMPERATURE_WEIGHTS = (0.5, 0.3, 0.2)
# These two bring the covariates to a similar size, because ridge regression penalises their slopes equally.
FLEET_USE_SCALE = 0.15  # in log watts
HEATING_SCALE_C = 5
MAX_CELSIUS = 42  # a higher daily mean must be in Fahrenheit
MAX_FAHRENHEIT = 150  # a higher daily mean must be in kelvins

OCCUPIED_QUANTILE = 0.8  # this quantile of a home's days is taken to show it occupied
# An empty day's mean, and the height of its peaks, are both this far below an occupied day's, in log watts (about 22%).
EMPTY_FALL = 0.25
STEADY_CHANGE = 0.09  # an empty home's daily mean changes by less than this from day to day, in log watts
STEADY_DAYS = 7  # the width of the median filter over the day-to-day changes


@dataclass(frozen=True)
class FleetBaseline:
    """What the homes of a fleet have in common."""

    typical_day: Floats
    """The median daily shape, as 48 values with mean 0 and length 1."""
    fleet_deviation: Floats
    """How far the median home is from its own usual value, with a row per trait and a column per day."""
    pattern_floor: Floats
    """The lower edge of each pattern trait's normal range, with shape (3, 1). Only a fall below it is suspicious.

    A very small fleet has no known range, so its floor is infinite and every fall counts in full.
    """
    covariates: Floats
    """What may explain a home's use, with a row per day: the fleet's use and, if known, the heating demand."""


@dataclass(frozen=True)
class HomeDays:
    """One home's readings and daily traits, and the days on which it was occupied."""

    half_hour_watts: Floats
    """A row per day and a column per half hour."""
    traits: Floats
    is_empty_day: NDArray[np.bool_]
    """For each day, whether nobody seems to be home."""
    occupied_days: NDArray[np.intp]
    """The indices of the days that have traits and are not empty."""

    @classmethod
    def from_table(cls, table: Floats, baseline: FleetBaseline) -> "HomeDays":
        traits = daily_traits(table, baseline.typical_day)
        is_empty = _find_empty_days(traits)
        occupied_days = np.flatnonzero(np.isfinite(traits[BASE]) & ~is_empty)
        return cls(table, traits, is_empty, occupied_days)


def mean_shape(table: Floats) -> Floats:
    """Return a home's mean daily shape in log power, as 48 values with mean 0 and length 1.

    The dot product of two such shapes is their correlation.
    """
    return _standardise(_centre_days(_log_power(table)).mean(axis=0))


def median_shape(shapes: list[Floats]) -> Floats:
    """Return the fleet's typical day, given each home's `mean_shape`."""
    return _standardise(np.median(shapes, axis=0))


def daily_traits(table: Floats, typical_day: Floats) -> Floats:
    """Return a row per trait and a column per day. A day with too few readings is NaN."""
    log_power = _log_power(table)
    base, low, median, peak = _row_quantiles(log_power, *POWER_QUANTILES)
    (ripple_w,) = _row_quantiles(np.abs(np.diff(table, axis=1)), RIPPLE_QUANTILE)
    ripple = np.log(np.nan_to_num(ripple_w) + RIPPLE_OFFSET_W)
    mean = np.log(np.maximum(np.nanmean(table, axis=1), 0) + LOG_OFFSET_W)

    shapes = _centre_days(log_power)
    sum_of_squares = (shapes**2).sum(axis=1) + SQUARES_OFFSET
    spread = np.log(sum_of_squares / table.shape[1]) / 2
    continuity = (shapes[:, 1:] * shapes[:, :-1]).sum(axis=1) / sum_of_squares
    timing = shapes @ typical_day / np.sqrt(sum_of_squares)

    traits = [base, low, median, peak, ripple, mean, spread, continuity, timing]
    return np.where(np.isfinite(base), traits, np.nan)


def fit_baseline(traits: Floats, typical_day: Floats, temperatures: Floats | None) -> FleetBaseline:
    """Estimate the baseline from traits indexed by home, trait and day, and from each day's mean temperature."""
    if len(traits) >= MIN_FLEET_SIZE:
        home_medians = np.nanmedian(traits, axis=2, keepdims=True)
        fleet_deviation = np.nan_to_num(np.nanmedian(traits - home_medians, axis=0))
        pattern_floor = np.nanquantile(home_medians[:, PATTERN_TRAITS], NORMAL_PATTERN_QUANTILE, axis=0)
    else:
        fleet_deviation = np.zeros(traits.shape[1:])
        pattern_floor = np.full((len(PATTERN_TRAITS), 1), np.inf)

    covariates = [fleet_deviation[MEAN] / FLEET_USE_SCALE]
    if temperatures is not None and np.isfinite(temperatures).any():
        covariates.append(_heating_degrees(temperatures) / HEATING_SCALE_C)
    return FleetBaseline(typical_day, fleet_deviation, pattern_floor, np.column_stack(covariates))


def _heating_degrees(temperatures: Floats) -> Floats:
    """Return how far each day's smoothed temperature is below HEATING_BELOW_C. Missing days are interpolated."""
    days = np.arange(len(temperatures))
    known = np.isfinite(temperatures)
    filled = np.interp(days, days[known], temperatures[known])
    padded = np.pad(filled, (len(TEMPERATURE_WEIGHTS) - 1, 0), "edge")
    smoothed = np.convolve(padded, TEMPERATURE_WEIGHTS, "valid")
    return np.maximum(HEATING_BELOW_C - _as_celsius(smoothed), 0)


def _as_celsius(temperatures: Floats) -> Floats:
    """Convert daily means to degrees Celsius. The unit is inferred, because weather files seldom name it.

    A record in Fahrenheit is mistaken for Celsius if it is so cold that no day exceeds MAX_CELSIUS.
    """
    highest = temperatures.max()
    if highest > MAX_FAHRENHEIT:
        return temperatures - 273.15
    if highest > MAX_CELSIUS:
        return (temperatures - 32) / 1.8
    return temperatures


def _find_empty_days(traits: Floats) -> NDArray[np.bool_]:
    """Mark the days on which nobody seems to be home: use is low, has no peaks, and hardly changes from day to day."""
    has_traits = np.isfinite(traits[BASE])
    is_empty = np.zeros(len(has_traits), bool)
    if not has_traits.any():
        return is_empty
    means = traits[MEAN, has_traits]
    peak_heights = (traits[PEAK] - traits[LOW])[has_traits]
    changes = np.abs(np.diff(means, prepend=means[0]))

    is_low = means < np.quantile(means, OCCUPIED_QUANTILE) - EMPTY_FALL
    lacks_peaks = peak_heights < np.quantile(peak_heights, OCCUPIED_QUANTILE) - EMPTY_FALL
    is_steady = median_filter(changes, STEADY_DAYS, mode="nearest") < STEADY_CHANGE
    is_empty[has_traits] = is_low & lacks_peaks & is_steady
    return is_empty


def _log_power(table: Floats) -> Floats:
    """Return the logarithm of each reading. Export counts as 0 W, and a day with too few readings is all NaN."""
    has_enough = np.isfinite(table).sum(axis=1, keepdims=True) >= MIN_SLOTS_PER_DAY
    return np.where(has_enough, np.log(np.maximum(table, 0) + LOG_OFFSET_W), np.nan)


def _row_quantiles(values: Floats, *quantiles: float) -> list[Floats]:
    """Return each quantile of every row by nearest rank, ignoring NaN."""
    ordered = np.sort(values, axis=1)  # NaN sorts last
    last_rank = np.maximum(np.isfinite(values).sum(axis=1) - 1, 0)
    rows = np.arange(len(values))
    return [ordered[rows, (quantile * last_rank).round().astype(int)] for quantile in quantiles]


def _centre_days(log_power: Floats) -> Floats:
    """Subtract each day's own mean. Missing readings become 0."""
    return np.asarray(np.nan_to_num(log_power - np.nanmean(log_power, axis=1, keepdims=True)))


def _standardise(profile: Floats) -> Floats:
    """Shift and scale a vector to mean 0 and length 1."""
    centred = profile - profile.mean()
    return np.asarray(centred / max(float(np.linalg.norm(centred)), 1e-9))
