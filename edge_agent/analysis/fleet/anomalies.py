"""`fleet anomalies`: which customers deserve a visit."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from edge_agent.analysis.fleet import expectation, plots, tampering
from edge_agent.analysis.fleet.customers import SLOTS_A_DAY, Customer, Fleet, Period, as_date, read_partition
from edge_agent.analysis.fleet.expectation import Change, Home, Norms
from edge_agent.analysis.fleet.findings import FleetResult, Row, rounded
from edge_agent.analysis.fleet.sensitivity import importances, out_of_bag_errors, outlier_factors
from edge_agent.analysis.fleet.tampering import Days, Sign
from edge_agent.analysis.fleet.weather import Weather
from edge_agent.analysis.fleet.workers import LeftOut, Workers, own_random
from edge_agent.model.readings import Floats

MIN_VALID_SHARE, MIN_READINGS = 0.5, 96
PAPER_THRESHOLD = 2
LOF_THRESHOLD = 4  # of the importances' logarithms
NORM_PARTITIONS = 75
WORTH_WORDS = 0.75
MAX_IF_PASSING = 0.5  # of a sign on only some days, which `expectation` judges better
MANNERS = (
    "its days are far flatter than they were, and than other homes'",
    "its readings no longer follow on from one half hour to the next",
    "its use no longer falls at the hours at which it did, and at which other homes' does",
)


@dataclass(frozen=True)
class Evidence:
    importances: Floats
    valid_share: float
    flat: Sign
    zeroed: Sign
    change: Change | None
    empty_days: int


def learn_norms(fleet: Fleet, weather: Weather) -> Norms:
    """From a few hundred meters, spread through the fleet."""

    def tables() -> Iterator[Floats]:
        for path in fleet.partitions[:: -(-len(fleet.partitions) // NORM_PARTITIONS)]:
            yield from (customer.days(weather.period) for customer in read_partition(path))

    usual_day = expectation.usual_day_of([expectation.mean_shape(table) for table in tables()])
    daily = dict(
        zip(
            weather.names,
            np.nanmean(weather.values.T.reshape(len(weather.names), -1, SLOTS_A_DAY), axis=2),
            strict=True,
        )
    )
    traits = np.array([expectation.traits_of(table, usual_day) for table in tables()])
    return expectation.norms_of(traits, usual_day, daily.get("temperature"))


def examine(customer: Customer, weather: Weather, norms: Norms, seed: int, fast: bool) -> Evidence:
    table = customer.days(weather.period)
    watts = table.ravel()
    if (share := float(np.isfinite(watts).mean())) < MIN_VALID_SHARE:
        raise LeftOut(f"only {int(100 * share)}% of its records in {weather.period} are valid, and half are needed")
    known = np.isfinite(watts) & np.isfinite(weather.values).all(axis=1)
    if known.sum() < MIN_READINGS:
        raise LeftOut("it has under two days of readings for which the weather is known")
    errors = out_of_bag_errors(weather.values[known], watts[known], own_random(seed, customer.name), fast=fast)
    days, home = Days.of(table), Home.of(table, norms)
    signs = tampering.flatness(days, weather.period), tampering.zeroed_hours(days, weather.period)
    return Evidence(importances(errors), share, *signs, expectation.find_change(home, norms), int(home.is_empty.sum()))


def find_anomalies(
    fleet: Fleet, weather: Weather, workers: Workers, seed: int, fast: bool, visits: int | None
) -> FleetResult:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # days on which a meter has no readings
        norms = learn_norms(fleet, weather)
        found = workers.each(fleet, examine, weather, norms, seed, fast)
        sensitivities = np.array([evidence.importances for evidence in found.values()])
        factors = zip(outlier_factors(sensitivities), outlier_factors(np.log(sensitivities + 1e-3)), strict=True)
        rows = [_row(*each, weather, *own) for each, own in zip(found.items(), factors, strict=True)]
        rows.sort(key=lambda row: (-row["score"], row["meter"]))
        courses = {row["meter"]: _course(fleet.customer(row["meter"]), weather, norms) for row in rows[: plots.SHOWN]}
    flagged, by_paper = (sum(bool(row[key]) for row in rows) for key in ("flagged", "lof_flagged"))
    notes = [
        f"{flagged} of {len(rows):,} meters flagged in {weather.period}. "
        "A flag is a reason to look, not proof of theft.",
        f"weather: {', '.join(weather.names)}; the paper's rule alone (LOF > {PAPER_THRESHOLD}) flags {by_paper}",
    ]
    summary = {"period": str(weather.period), "weather": weather.names, "flagged": flagged, "lof_flagged": by_paper}
    return FleetResult(
        "anomalies",
        weather.period,
        rows,
        fleet.left_out,
        notes,
        lambda: plots.anomalies(rows, courses, weather),
        summary,
        visits,
    )


def _course(customer: Customer, weather: Weather, norms: Norms) -> tuple[Floats, Floats | None]:
    """Each day's watts, as read and as expected."""
    home = Home.of(customer.days(weather.period), norms)
    change = expectation.find_change(home, norms)
    return np.nanmean(home.table, axis=1), change and expectation.expected_watts(home, norms, change.day)


def _row(meter: str, evidence: Evidence, weather: Weather, factor: float, log_factor: float) -> Row:
    change, signs = evidence.change, [evidence.flat, evidence.zeroed]
    strength = change.strength if change else 0
    score = max(
        strength, *(sign.strength if sign.is_throughout else min(sign.strength / 2, MAX_IF_PASSING) for sign in signs)
    )
    told = change if strength >= WORTH_WORDS else None
    words = _describe(told, weather.period) if told else []
    words += [sign.words for sign in signs if sign.strength >= 1]
    if words and score < 1:
        words[0] = f"not flagged; at most, {words[0]}"
    if evidence.empty_days >= len(weather.period) / 4:
        words.append(f"it looks empty on {evidence.empty_days} days, which are not counted")
    return {
        "meter": meter,
        "score": rounded(score),
        "flagged": bool(score >= 1),
        "since": told and str(as_date(weather.period.first + told.day)),
        "missing_kwh": told and rounded(told.missing_kwh, 0),
        "reason": "; ".join(words) or "nothing unusual",
        "change_score": rounded(strength),
        "drop_score": rounded(change.amount if change else 0),
        "flat_score": rounded(evidence.flat.strength),
        "zeroed_score": rounded(evidence.zeroed.strength),
        "weather_score": rounded(max(np.nan_to_num(log_factor) - 1, 0) / (LOF_THRESHOLD - 1)),
        "empty_days": evidence.empty_days,
        "lof": rounded(factor),
        "lof_flagged": bool(factor > PAPER_THRESHOLD),
        "importances": {
            name: rounded(value, 4) for name, value in zip(weather.names, evidence.importances, strict=True)
        },
        "valid_share": rounded(evidence.valid_share),
    }


def _describe(change: Change, period: Period) -> list[str]:
    least = change.strength / 2
    # A flat day has no hours and no continuity, which is no further news.
    manners = [MANNERS[0]] if change.manners[0] >= least else [MANNERS[k] for k in (1, 2) if change.manners[k] >= least]
    missing = f"about {float(f'{change.missing_kwh:.2g}'):,.0f} kWh seem to be missing"
    words = [f"it shows {change.share:.0%} of the energy expected, so {missing}"] * (change.missing_kwh >= 1)
    words += ["base load and peaks fell alike"] * bool(change.amount >= least and not manners) + manners
    words += ["no energy seems to be missing, but the readings may not be real"] * (change.missing_kwh < 1)
    words += ["its habits changed too, as after a move"] * (change.has_other_habits and not manners)
    return [f"since {as_date(period.first + change.day)}, {words[0]}", *words[1:]]
