"""`fleet changes`: ranks customers by how much their consumption pattern changed between two periods.

Each day is described by four groups of features: timing, variability, base load and amount. For every feature, the
shift between the periods is corrected for the season (the fleet's median shift), and divided by the customer's own
day-to-day spread. The first three groups give the shape score and the last gives the amount score. Either flags the
meter when it reaches 1. The periods are compared both as wholes and in blocks of consecutive days.

The fleet is all the customers. A profile is the mean watts in each half hour (slot) of the day, and normalising it
scales it to a mean magnitude of 1. Profiles are used to describe a change, and not to score it.
The rows also give the indices of Kojury-Naftchali et al. (2021), which do not count in the score.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import jensenshannon

from edge_agent.analysis.fleet import plots
from edge_agent.analysis.fleet.clustering import fit_clusters
from edge_agent.analysis.fleet.customers import Customer, Fleet
from edge_agent.analysis.fleet.load_profiles import has_enough_readings, mean_profile, normalise
from edge_agent.analysis.fleet.periods import Period
from edge_agent.analysis.fleet.results import FleetResult, Row, rounded
from edge_agent.analysis.fleet.workers import UnusableCustomerError, WorkerPool
from edge_agent.model.errors import InputError
from edge_agent.model.readings import Floats

DEFAULT_DAYS = 28  # the length of each period, if neither is given
MIN_DAYS = 3  # a meter needs readings on this many days of each period, and on a quarter of them
MIN_FLEET_SIZE = 5  # with fewer meters than this, their median shift is not taken to be the season
MIN_BLOCK_DAYS = 6  # a period is also cut into blocks of about a week, which have at least this many days
MAX_BLOCKS = 4  # a longer period gets longer blocks

# The columns of a day's features, in the order in which `_daily_features` stacks them.
TIMING = slice(0, 24)  # log power in each hour, less the day's mean
VARIABILITY = slice(24, 31)  # how much power changes over each of DAY_LAGS and NIGHT_LAGS
BASE_LOAD = slice(31, 34)  # log power at each of BASE_LOAD_QUANTILES, and its median over the night
AMOUNT = slice(34, 35)  # the day's mean power, on a logarithmic scale

NIGHT_SLOTS = slice(2, 12)  # 01:00 to 06:00
# The lags, in half hours, at which variability is measured over the whole day and over the night. It differs between
# sets of appliances.
DAY_LAGS = (1, 2, 3, 4)
NIGHT_LAGS = (1, 2, 3)
LINEAR_SHARE = 0.05  # the logarithmic scale of power becomes linear below this share of the home's mean power
AMOUNT_LINEAR_W = 10  # the logarithmic scale of a day's mean power becomes linear below this
VARIABILITY_OFFSET = 0.02  # gives a perfectly flat day a finite logarithm
BASE_LOAD_QUANTILES = (0.02, 0.1)  # the quantiles of each day's power that are base load features
REPORTED_BASE_QUANTILE = 0.05  # the quantile of a whole period's power that `reason` gives as the base load

# These two are added to a customer's variance, so that a very regular customer does not get huge effect sizes.
FLEET_VARIANCE_SHARE = 0.1  # this share of the fleet's median variance is added
VARIANCE_OFFSET = 1e-4
# A shift of this many standard deviations is normal over any period, as days in a row are correlated.
NORMAL_DRIFT = 0.5
TIMING_ALONE_DIVISOR = 2.5  # timing must change this many times as much if it is the only group that changes
# The shape score is a weighted geometric mean of two effects: between the most similar blocks, and between the whole
# periods. This is the exponent of the first.
BLOCK_EXPONENT = 0.75
# The effect sizes that score 1. About one London home in fifteen passes either from one month to the next.
SHAPE_THRESHOLD = 0.75
AMOUNT_THRESHOLD = 3
BASE_LOAD_THRESHOLD = 1  # the effect size from which `reason` mentions the base load


@dataclass(frozen=True)
class BlockStatistics:
    """The daily features of a period, summarised in blocks of consecutive days."""

    means: Floats
    """A row per block and a column per feature."""
    variance: Floats
    """Each feature's variance from day to day within a block."""
    days_per_block: int

    @classmethod
    def from_features(cls, features: Floats, block_count: int) -> "BlockStatistics":
        blocks = np.array_split(features, block_count)
        means = np.array([np.nanmean(block, axis=0) for block in blocks])
        variance = np.nanmean([np.nanvar(block, axis=0) for block in blocks], axis=0)
        return cls(means, np.nan_to_num(variance), len(blocks[-1]))


@dataclass(frozen=True)
class PeriodUsage:
    """One customer's use in one of the two periods."""

    profile: Floats
    """The mean watts in each half hour of the day."""
    base_w: float
    whole: BlockStatistics
    """The period as a single block."""
    blocks: BlockStatistics
    """The period in blocks of about a week."""

    @property
    def kwh_per_day(self) -> float:
        return float(self.profile.mean() * 24 / 1000)


class EffectSizes(NamedTuple):
    """How far each group of features moved. Each array has a value per pair of an earlier and a later block."""

    timing: Floats
    variability: Floats
    base_load: Floats
    amount: Floats


class ChangeScores(NamedTuple):
    """One customer's scores, each scaled so that 1 is the threshold."""

    shape: float
    amount: float
    base_load: float
    """This does not flag a meter. It only decides whether `reason` mentions the base load."""

    @property
    def overall(self) -> float:
        return max(self.shape, self.amount)


class SimilarityIndices(NamedTuple):
    """The indices by which Kojury-Naftchali et al. (2021) compare two daily profiles."""

    cps: float
    """Consumption pattern string: the share of the slopes between half hours that changed sign."""
    dd: float
    """Distance distribution: the standard deviation of the profiles' difference, in kWh per half hour."""
    si: float
    """Similarity index: DD / CPS, or NaN if CPS is 0."""


def choose_periods(before: str | None, after: str | None, available: Period) -> tuple[Period, Period]:
    """Return the two periods to compare, given the text of `--before` and `--after`.

    A period that is not given is next to the other and equally long. If neither is given, the later one is the last
    four weeks that are available.
    """
    earlier = Period.parse(before, "--before") if before else None
    if after:
        later = Period.parse(after, "--after")
    elif earlier is not None:
        later = Period(earlier.last_day + 1, earlier.last_day + len(earlier))
    else:
        later = Period(available.last_day - DEFAULT_DAYS + 1, available.last_day)
    if earlier is None:
        earlier = Period(later.first_day - len(later), later.first_day - 1)
    if earlier.overlaps(later):
        raise InputError("--before and --after overlap; each includes both its first and its last date")
    return earlier, later


def find_changes(fleet: Fleet, before: Period, after: Period, workers: WorkerPool, seed: int) -> FleetResult:
    """Score every meter's change from one period to the other. `seed` affects only the cluster numbers."""
    usage = workers.map_customers(fleet, _summarise_periods, before, after)
    pairs = list(usage.values())
    season = _seasonal_shift(pairs)
    fleet_change = float(np.expm1(season[AMOUNT][0]))  # as a share, since the amount is on a logarithmic scale
    whole_effects = _effect_sizes([(earlier.whole, later.whole) for earlier, later in pairs], season)
    block_effects = _effect_sizes([(earlier.blocks, later.blocks) for earlier, later in pairs], season)

    normalised_profiles = normalise(np.array([period.profile for pair in pairs for period in pair]))
    clustering = fit_clusters(normalised_profiles, np.random.default_rng(seed))
    cluster_numbers = clustering.assign(normalised_profiles).reshape(-1, 2) + 1

    rows = []
    for index, (meter, (earlier, later)) in enumerate(usage.items()):
        scores = _scores(whole_effects[index], block_effects[index])
        row = _row(meter, earlier, later, scores, fleet_change)
        row["cluster_before"], row["cluster_after"] = cluster_numbers[index].tolist()
        rows.append(row)

    flagged = sum(row["flagged"] for row in rows)
    note = (
        f"{flagged} of {len(rows):,} meters changed from {before} to {after}; "
        f"the fleet's use moved by {fleet_change:+.0%}."
    )
    summary = {"before": str(before), "after": str(after), "flagged": flagged, "fleet_change": rounded(fleet_change)}
    profiles = {meter: (earlier.profile, later.profile) for meter, (earlier, later) in usage.items()}
    return FleetResult(
        command="changes",
        period=after,
        rows=rows,
        left_out=fleet.left_out,
        notes=[note],
        summary=summary,
        draw_cards=lambda ranked_rows: plots.change_cards(ranked_rows, profiles),
    )


def similarity_indices(before: Floats, after: Floats) -> SimilarityIndices:
    """Compare two profiles in watts by equations 12 to 15 of Kojury-Naftchali et al. (2021).

    CPS = mean(sign(Δbefore) ≠ sign(Δafter)),  DD = std(before - after),  SI = DD / CPS
    """
    rises_before = np.diff(before) >= 0
    rises_after = np.diff(after) >= 0
    cps = float((rises_before != rises_after).mean())
    dd = float(np.std(before - after)) / 2000  # 2,000 W for half an hour is 1 kWh
    return SimilarityIndices(cps, dd, dd / cps if cps else np.nan)


def _summarise_periods(customer: Customer, before: Period, after: Period) -> tuple[PeriodUsage, PeriodUsage]:
    """Summarise one customer's use in both periods. This runs in a worker process."""
    return _summarise_period(customer, before), _summarise_period(customer, after)


def _summarise_period(customer: Customer, period: Period) -> PeriodUsage:
    table = customer.watts_by_day(period)
    table = table[has_enough_readings(table)]
    needed = max(MIN_DAYS, len(period) // 4)
    if len(table) < needed:
        raise UnusableCustomerError(f"it has readings on {len(table)} days of {period}, and {needed} are needed")
    features = _daily_features(table)
    block_count = min(max(len(table) // MIN_BLOCK_DAYS, 1), MAX_BLOCKS)
    return PeriodUsage(
        profile=mean_profile(table),
        base_w=float(np.nanquantile(table, REPORTED_BASE_QUANTILE)),
        whole=BlockStatistics.from_features(features, 1),
        blocks=BlockStatistics.from_features(features, block_count),
    )


def _daily_features(table: Floats) -> Floats:
    """Return a row of features per day, given watts with a row per day and a column per half hour."""
    mean_w = max(float(np.nanmean(np.abs(table))), 1.0)
    # Power relative to the period's mean, on a scale that is logarithmic but is also defined for zero and for export.
    relative_log = np.sign(table) * np.log1p(np.abs(table) / (LINEAR_SHARE * mean_w))
    night = relative_log[:, NIGHT_SLOTS]

    hourly = np.nanmean(relative_log.reshape(len(table), 24, 2), axis=2)
    timing = hourly - np.nanmean(hourly, axis=1, keepdims=True)
    variability = [_variability(relative_log, lag) for lag in DAY_LAGS]
    variability += [_variability(night, lag) for lag in NIGHT_LAGS]
    relative_base_load = [*np.nanquantile(relative_log, BASE_LOAD_QUANTILES, axis=1), np.nanmedian(night, axis=1)]
    # The two periods have different means. For P watts this gives log(P / LINEAR_SHARE + mean_w), which hardly depends
    # on the mean as long as P is well above LINEAR_SHARE of it.
    base_load = np.array(relative_base_load) + np.log(mean_w)
    amount = np.arcsinh(np.nanmean(table, axis=1) / AMOUNT_LINEAR_W)
    return np.column_stack([timing, *variability, *base_load, amount])


def _variability(log_power: Floats, lag: int) -> Floats:
    """Return the logarithm of each day's mean absolute change over `lag` half hours."""
    changes = np.abs(log_power[:, lag:] - log_power[:, :-lag])
    return np.asarray(np.log(np.nanmean(changes, axis=1) + VARIABILITY_OFFSET))


def _seasonal_shift(pairs: list[tuple[PeriodUsage, PeriodUsage]]) -> Floats:
    """Return the fleet's median shift in each feature, or zeros for a very small fleet."""
    shifts = np.nan_to_num([later.whole.means[0] - earlier.whole.means[0] for earlier, later in pairs])
    if len(pairs) < MIN_FLEET_SIZE:
        return np.zeros(shifts.shape[1])
    return np.asarray(np.median(shifts, axis=0))


def _effect_sizes(pairs: list[tuple[BlockStatistics, BlockStatistics]], season: Floats) -> list[EffectSizes]:
    """Return each customer's effect sizes. A group's effect size is the root mean square over its features of

        (mean_after - mean_before - season) / spread / (NORMAL_DRIFT + √(1/n_before + 1/n_after))

    where the spread is the customer's day-to-day standard deviation, and n is the number of days in a block.
    """
    variances = np.array([(before.variance + after.variance) / 2 for before, after in pairs])
    spreads = np.sqrt(variances + FLEET_VARIANCE_SHARE * np.median(variances, axis=0) + VARIANCE_OFFSET)
    effects = []
    for (before, after), spread in zip(pairs, spreads, strict=True):
        # There is a row for every pair of a later and an earlier block.
        shifts = np.nan_to_num(after.means[:, None] - before.means - season).reshape(-1, len(season))
        normal_shift = NORMAL_DRIFT + np.sqrt(1 / before.days_per_block + 1 / after.days_per_block)
        squares = (shifts / spread / normal_shift) ** 2
        groups = [np.sqrt(squares[:, group].mean(axis=1)) for group in (TIMING, VARIABILITY, BASE_LOAD, AMOUNT)]
        effects.append(EffectSizes(*groups))
    return effects


def _shape_effect(effects: EffectSizes) -> float:
    """Return the change of shape between the two blocks that are most alike.

    It is a geometric mean, in which timing counts twice. That is large only if all three groups changed, as they do
    with a new household but not with a cold spell. A very large change of timing also counts by itself.
    """
    combined = (effects.timing**2 * effects.variability * effects.base_load) ** 0.25
    return float(np.maximum(combined, effects.timing / TIMING_ALONE_DIVISOR).min())


def _scores(whole: EffectSizes, blocks: EffectSizes) -> ChangeScores:
    # The blocks count most, because a holiday moves a period's mean but leaves some of its blocks as they were.
    shape = _shape_effect(blocks) ** BLOCK_EXPONENT * _shape_effect(whole) ** (1 - BLOCK_EXPONENT)
    return ChangeScores(
        shape=shape / SHAPE_THRESHOLD,
        amount=float(whole.amount[0]) / AMOUNT_THRESHOLD,
        base_load=float(whole.base_load[0]) / BASE_LOAD_THRESHOLD,
    )


def _row(meter: str, before: PeriodUsage, after: PeriodUsage, scores: ChangeScores, fleet_change: float) -> Row:
    """Return a meter's output. The keys are a released interface."""
    indices = similarity_indices(before.profile, after.profile)
    amount_change = rounded(after.kwh_per_day / before.kwh_per_day - 1) if before.kwh_per_day > 0 else None
    return {
        "meter": meter,
        "score": rounded(scores.overall),
        "flagged": scores.overall >= 1,
        "reason": _reason(before, after, scores, fleet_change),
        "shape_score": rounded(scores.shape),
        "amount_score": rounded(scores.amount),
        "kwh_a_day_before": rounded(before.kwh_per_day),
        "kwh_a_day_after": rounded(after.kwh_per_day),
        "amount_change": amount_change,
        "shape_change": rounded(_divergence_bits(before.profile, after.profile), 5),  # not part of shape_score
        "cps": rounded(indices.cps),
        "dd": rounded(indices.dd, 5),
        "si": rounded(indices.si, 5),
    }


def _divergence_bits(before: Floats, after: Floats) -> float:
    """Return the Jensen-Shannon divergence between two profiles, each taken as a distribution over the day."""
    normalised_before, normalised_after = np.abs(normalise(np.array([before, after]))) + 1e-12
    distance = jensenshannon(normalised_before, normalised_after, base=2)  # NaN if rounding makes its square negative
    return float(np.nan_to_num(distance) ** 2)


def _reason(before: PeriodUsage, after: PeriodUsage, scores: ChangeScores, fleet_change: float) -> str:
    """Explain a meter's score, with the larger change first."""
    energy = f"{before.kwh_per_day:,.1f} to {after.kwh_per_day:,.1f} kWh a day"
    if scores.overall < 1:
        return f"no clear change against its own day-to-day variation ({energy})"
    clauses = [f"use went from {energy}, while the fleet's moved by {fleet_change:+.0%}"]
    if scores.shape >= 1:
        position = 1 if scores.amount > scores.shape else 0
        clauses.insert(position, _describe_shape_change(before.profile, after.profile))
    if scores.base_load >= 1 and round(before.base_w) != round(after.base_w):
        clauses.append(f"base load went from {before.base_w:,.0f} to {after.base_w:,.0f} W")
    return "; ".join(clauses)


def _describe_shape_change(before: Floats, after: Floats) -> str:
    normalised_before, normalised_after = normalise(np.array([before, after]))
    hourly_gains = (normalised_after - normalised_before).reshape(24, 2).sum(axis=1)
    more = hourly_gains.argmax()
    less = hourly_gains.argmin()
    return f"its day has another shape, with more around {more:02}:00 and less around {less:02}:00"
