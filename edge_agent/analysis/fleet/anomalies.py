"""`fleet anomalies`: ranks customers by the evidence that their meter shows less than they use.

The score is the largest of three strengths: that of a shortfall (a persistent fall below the expected use), and those
of two signs of tampering (power that is flat, and hours that read zero). Each is scaled so that 1 is flagged.

A shortfall's strength is the Euclidean norm of its evidence. The level evidence says how far the base load, the peaks
and the power between them fell. The pattern evidence says how far three marks of a real home fell: the spread of power
within a day, its continuity from one half hour to the next, and its timing (its likeness to the fleet's typical day).

The rows also give the method of Zhang et al. (2019), which ranks theft too poorly to count in the score. A random
forest predicts each meter's power from the weather, and a variable's importance is how much the forest's errors grow
when that variable is shuffled. The local outlier factor (LOF) then compares each meter's importances with the other
meters'. It is about 1 for an ordinary meter, and larger for an unusual one.

The fleet is all the customers. Its baseline is what they have in common, such as the typical day and the seasons.
A `table` holds one customer's watts, with a row per day and a column per half hour.
"""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from edge_agent.analysis.fleet import plots
from edge_agent.analysis.fleet.customers import Customer, Fleet
from edge_agent.analysis.fleet.periods import Period, as_date
from edge_agent.analysis.fleet.results import FleetResult, Row, ranked, rounded
from edge_agent.analysis.fleet.sensitivity import importances, out_of_bag_errors, outlier_factors
from edge_agent.analysis.fleet.shortfall import Shortfall, expected_watts, find_shortfall
from edge_agent.analysis.fleet.tampering import DailyStatistics, TamperingSign, flatness, zeroed_hours
from edge_agent.analysis.fleet.traits import (
    FleetBaseline,
    HomeDays,
    daily_traits,
    fit_baseline,
    mean_shape,
    median_shape,
)
from edge_agent.analysis.fleet.weather import Weather
from edge_agent.analysis.fleet.workers import UnusableCustomerError, WorkerPool, customer_random
from edge_agent.model.readings import Floats

MIN_VALID_SHARE = 0.5  # this share of a meter's half hours must have a reading, as in Zhang et al.
MIN_READINGS = 96  # a meter needs this many half hours (two days) with both a reading and known weather
MAX_BASELINE_METERS = 300  # the baseline is learnt from a sample, to limit the time and memory

LOF_THRESHOLD = 2  # Zhang et al. flag a local outlier factor (LOF) above this
LOG_LOF_THRESHOLD = 4  # the LOF of the importances' logarithms at which `weather_score` is 1; an LOF of 1 scores 0
IMPORTANCE_OFFSET = 1e-3  # gives an importance of 0 a logarithm

# A sign of tampering is partial if it appears on only some days, and not throughout the record. The test for a
# shortfall judges that case better, so such a sign is weighted down and capped below the threshold for a flag:
# a strength of 0.6 scores 0.3, and a strength of 3 scores 0.5.
PARTIAL_SIGN_WEIGHT = 0.5
MAX_PARTIAL_SIGN_SCORE = 0.5

MIN_DESCRIBED_STRENGTH = 0.75  # a weaker shortfall gets no date, missing energy or description
MIN_DESCRIBED_KWH = 1  # less missing energy is described as none
MIN_DESCRIBED_EMPTY_SHARE = 0.25  # days with nobody home are mentioned if they are at least this share of the period


@dataclass(frozen=True)
class MeterEvidence:
    """What was measured for one meter, before it is compared with the others."""

    shortfall: Shortfall | None
    flat: TamperingSign
    zeroed: TamperingSign
    importances: Floats
    """The importance of each weather variable in the random forest that predicts the meter's power."""
    valid_share: float
    """The share of the period's half hours that have a reading."""
    empty_days: int
    """The number of days on which nobody seemed to be home."""

    @property
    def score(self) -> float:
        scores = [self.shortfall.strength if self.shortfall else 0]
        for sign in (self.flat, self.zeroed):
            if sign.is_throughout:
                scores.append(sign.strength)
            else:
                scores.append(min(PARTIAL_SIGN_WEIGHT * sign.strength, MAX_PARTIAL_SIGN_SCORE))
        return max(scores)

    @property
    def notable_shortfall(self) -> Shortfall | None:
        """The shortfall, if it is strong enough to be described."""
        if self.shortfall and self.shortfall.strength >= MIN_DESCRIBED_STRENGTH:
            return self.shortfall
        return None


def find_anomalies(
    fleet: Fleet, weather: Weather, workers: WorkerPool, seed: int, fast: bool, max_rows: int | None
) -> FleetResult:
    """Score every meter over the weather's period.

    `fast` fits each tree of the random forests on a small sample. `max_rows` limits the number of meters listed.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # means over days with no readings are NaN, as intended
        baseline = _learn_baseline(fleet, weather)
        # A customer for which `_examine` raises UnusableCustomerError goes into `fleet.left_out`, with that reason.
        evidence = workers.map_customers(fleet, _examine, weather, baseline, seed, fast)
        rows = _rows(evidence, weather)
        plotted = [row["meter"] for row in ranked(rows)[: plots.MAX_METERS]]
        daily_power = {meter: _daily_power(fleet.read_customer(meter), weather.period, baseline) for meter in plotted}

    flagged = sum(row["flagged"] for row in rows)
    lof_flagged = sum(row["lof_flagged"] for row in rows)
    notes = [
        f"{flagged} of {len(rows):,} meters flagged in {weather.period}. "
        "A flag is a reason to look, not proof of theft.",
        f"Weather variables: {', '.join(weather.names)}.",
        f"The rule of Zhang et al. (2019), a local outlier factor above {LOF_THRESHOLD}, would flag {lof_flagged}.",
    ]
    summary = {"period": str(weather.period), "weather": weather.names, "flagged": flagged, "lof_flagged": lof_flagged}
    return FleetResult(
        command="anomalies",
        period=weather.period,
        rows=rows,
        left_out=fleet.left_out,
        notes=notes,
        summary=summary,
        draw_cards=lambda ranked_rows: plots.anomaly_cards(ranked_rows, daily_power, weather),
        max_rows=max_rows,
    )


def _learn_baseline(fleet: Fleet, weather: Weather) -> FleetBaseline:
    """Estimate what the homes have in common, from a sample that is spread evenly through the fleet."""

    def sampled_tables() -> Iterator[Floats]:
        for customer in fleet.read_sample(MAX_BASELINE_METERS):
            yield customer.watts_by_day(weather.period)

    typical_day = median_shape([mean_shape(table) for table in sampled_tables()])
    # Traits are figures that describe each day, such as its base load and its peak.
    traits = np.array([daily_traits(table, typical_day) for table in sampled_tables()])
    return fit_baseline(traits, typical_day, weather.daily_temperatures())


def _examine(customer: Customer, weather: Weather, baseline: FleetBaseline, seed: int, fast: bool) -> MeterEvidence:
    """Run every test on one customer. This runs in a worker process."""
    period = weather.period
    table = customer.watts_by_day(period)
    watts = table.ravel()
    valid_share = float(np.isfinite(watts).mean())
    if valid_share < MIN_VALID_SHARE:
        percent = int(100 * valid_share)
        raise UnusableCustomerError(f"only {percent}% of its records in {period} are valid, and half are needed")
    known = np.isfinite(watts) & np.isfinite(weather.values).all(axis=1)
    if known.sum() < MIN_READINGS:
        raise UnusableCustomerError("it has under two days of readings for which the weather is known")

    errors = out_of_bag_errors(weather.values[known], watts[known], customer_random(seed, customer.name), fast=fast)
    statistics = DailyStatistics.from_table(table)
    home = HomeDays.from_table(table, baseline)
    return MeterEvidence(
        shortfall=find_shortfall(home, baseline),
        flat=flatness(statistics, period),
        zeroed=zeroed_hours(statistics, period),
        importances=importances(errors),
        valid_share=valid_share,
        empty_days=int(home.is_empty_day.sum()),
    )


def _daily_power(customer: Customer, period: Period, baseline: FleetBaseline) -> plots.DailyPower:
    home = HomeDays.from_table(customer.watts_by_day(period), baseline)
    shortfall = find_shortfall(home, baseline)
    return plots.DailyPower(
        measured_w=np.nanmean(home.half_hour_watts, axis=1),
        expected_w=expected_watts(home, baseline, shortfall.days_into_period) if shortfall else None,
    )


def _rows(evidence: dict[str, MeterEvidence], weather: Weather) -> list[Row]:
    """Compare the meters' sensitivities to the weather, and return each meter's output row."""
    sensitivities = np.array([each.importances for each in evidence.values()])
    lofs = outlier_factors(sensitivities)
    log_lofs = outlier_factors(np.log(sensitivities + IMPORTANCE_OFFSET))
    return [
        _row(meter, evidence[meter], weather, lof, log_lof)
        for meter, lof, log_lof in zip(evidence, lofs, log_lofs, strict=True)
    ]


def _row(meter: str, evidence: MeterEvidence, weather: Weather, lof: float, log_lof: float) -> Row:
    """Return a meter's output. The keys are a released interface, so some differ from the names in the code."""
    shortfall = evidence.shortfall
    notable = evidence.notable_shortfall
    weather_score = max(np.nan_to_num(log_lof) - 1, 0) / (LOG_LOF_THRESHOLD - 1)
    named_importances = zip(weather.names, evidence.importances, strict=True)
    return {
        "meter": meter,
        "score": rounded(evidence.score),
        "flagged": bool(evidence.score >= 1),
        "since": str(as_date(weather.period.first_day + notable.days_into_period)) if notable else None,
        "missing_kwh": rounded(notable.missing_kwh, 0) if notable else None,
        "reason": _reason(evidence, weather.period),
        "change_score": rounded(shortfall.strength if shortfall else 0),
        "drop_score": rounded(shortfall.level_evidence if shortfall else 0),
        "flat_score": rounded(evidence.flat.strength),
        "zeroed_score": rounded(evidence.zeroed.strength),
        "weather_score": rounded(weather_score),
        "empty_days": evidence.empty_days,
        "lof": rounded(lof),
        "lof_flagged": bool(lof > LOF_THRESHOLD),
        "importances": {name: rounded(value, 4) for name, value in named_importances},
        "valid_share": rounded(evidence.valid_share),
    }


def _reason(evidence: MeterEvidence, period: Period) -> str:
    """Explain a meter's score to an inspector."""
    clauses = []
    if evidence.notable_shortfall:
        clauses += _describe_shortfall(evidence.notable_shortfall, period)
    for sign in (evidence.flat, evidence.zeroed):
        if sign.strength >= 1:
            clauses.append(sign.description)
    if clauses and evidence.score < 1:
        clauses[0] = f"not flagged; at most, {clauses[0]}"
    if evidence.empty_days >= MIN_DESCRIBED_EMPTY_SHARE * len(period):
        clauses.append(f"it looks empty on {evidence.empty_days} days, which are not counted")
    return "; ".join(clauses) or "nothing unusual"


def _describe_shortfall(shortfall: Shortfall, period: Period) -> list[str]:
    """Return one or more clauses about the missing energy, and about the evidence that is half the strength or more.

    For example: ["since 2013-06-01, it shows 50% of the energy expected, so about 830 kWh seem to be missing",
    "base load and peaks fell alike"].
    """
    min_evidence = shortfall.strength / 2
    pattern_clauses = _describe_pattern(shortfall, min_evidence)
    clauses = list(pattern_clauses)
    if not pattern_clauses and shortfall.level_evidence >= min_evidence:
        clauses.append("base load and peaks fell alike")

    if shortfall.missing_kwh >= MIN_DESCRIBED_KWH:
        clauses.insert(0, _describe_missing_energy(shortfall))
    else:
        clauses.append("no energy seems to be missing, but the readings may not be real")

    if not pattern_clauses and shortfall.has_new_habits:  # the shape of its days changed on the same date
        clauses.append("its habits changed too, as after a move")
    clauses[0] = f"since {as_date(period.first_day + shortfall.days_into_period)}, {clauses[0]}"
    return clauses


def _describe_missing_energy(shortfall: Shortfall) -> str:
    kwh = float(f"{shortfall.missing_kwh:.2g}")  # two significant digits
    return f"it shows {shortfall.energy_share:.0%} of the energy expected, so about {kwh:,.0f} kWh seem to be missing"


def _describe_pattern(shortfall: Shortfall, min_evidence: float) -> list[str]:
    """Return clauses about the ways in which the daily pattern stopped looking like a home's."""
    spread, continuity, timing = shortfall.pattern_evidence
    if spread >= min_evidence:
        # A flat day has neither continuity nor timing, so mentioning those would add nothing.
        return ["its days are far flatter than they were, and than other homes'"]
    clauses = []
    if continuity >= min_evidence:
        clauses.append("its readings no longer follow on from one half hour to the next")
    if timing >= min_evidence:
        clauses.append("its use no longer falls at the hours at which it did, and at which other homes' does")
    return clauses
