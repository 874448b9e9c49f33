"""`fleet anomalies`: which customers deserve a visit."""

import warnings
from dataclasses import dataclass

import numpy as np

from edge_agent.analysis.fleet import plots, tampering
from edge_agent.analysis.fleet.customers import Customer, Fleet
from edge_agent.analysis.fleet.findings import Findings, rounded
from edge_agent.analysis.fleet.sensitivity import importances, out_of_bag_errors, outlier_factors
from edge_agent.analysis.fleet.tampering import Days, Sign
from edge_agent.analysis.fleet.weather import Weather
from edge_agent.analysis.fleet.workers import LeftOut, Workers, own_random
from edge_agent.formats.files.cells import Floats

LEAST_VALID_SHARE, LEAST_READINGS = 0.5, 96
PAPER_THRESHOLD = 2
LOF_THRESHOLD = 4  # of the importances' logarithms, as their own spread is too wide to act on
LEAST_FLEET_FOR_SEASON = 5


@dataclass(frozen=True)
class Evidence:
    importances: Floats
    valid_share: float
    signs: tuple[Sign, Sign]
    levels: Floats
    daily_watts: Floats


def examine(customer: Customer, weather: Weather, seed: int, fast: bool) -> Evidence:
    table = customer.days(weather.period)
    watts = table.ravel()
    if (share := float(np.isfinite(watts).mean())) < LEAST_VALID_SHARE:
        raise LeftOut(f"only {int(100 * share)}% of its records in {weather.period} are valid, and half are needed")
    known = np.isfinite(watts) & np.isfinite(weather.values).all(axis=1)
    if known.sum() < LEAST_READINGS:
        raise LeftOut("it has under two days of readings for which the weather is known")
    errors = out_of_bag_errors(weather.values[known], watts[known], own_random(seed, customer.name), fast=fast)
    days = Days.of(table)
    signs = tampering.flatness(days, weather.period), tampering.zeroed_hours(days, weather.period)
    return Evidence(importances(errors), share, signs, tampering.relative_levels(days), days.mean)


def find_anomalies(fleet: Fleet, weather: Weather, workers: Workers, seed: int, fast: bool) -> Findings:
    found = workers.each(fleet, examine, weather, seed, fast)
    sensitivities = np.array([evidence.importances for evidence in found.values()])
    factors, log_factors = outlier_factors(sensitivities), outlier_factors(np.log(sensitivities + 1e-3))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # days on which no meter has readings
        season = np.nanmedian([each.levels for each in found.values()], axis=0) * (len(found) >= LEAST_FLEET_FOR_SEASON)
    rows = []
    for (meter, evidence), factor, log_factor in zip(found.items(), factors, log_factors, strict=True):
        flat, zeroed = evidence.signs
        signs = {
            "flat": flat,
            "zeroed": zeroed,
            "drop": tampering.lasting_drop(evidence.levels - season, weather.period),
            "weather": Sign(
                max(np.nan_to_num(log_factor) - 1, 0) / (LOF_THRESHOLD - 1),
                "it answers to the weather unlike any other meter",
            ),
        }
        ranked = sorted(signs.values(), key=lambda sign: -sign.strength)
        score = ranked[0].strength
        mild = f"not flagged; at most, {ranked[0].words}" if score >= 0.75 else "nothing unusual"
        rows.append(
            {
                "meter": meter,
                "score": rounded(score),
                "flagged": bool(score >= 1),
                "reason": "; ".join(sign.words for sign in ranked if sign.strength >= 1) or mild,
                **{f"{name}_score": rounded(sign.strength) for name, sign in signs.items()},
                "lof": rounded(factor),
                "lof_flagged": bool(factor > PAPER_THRESHOLD),
                "importances": {
                    name: rounded(value, 4) for name, value in zip(weather.names, evidence.importances, strict=True)
                },
                "valid_share": rounded(evidence.valid_share),
            }
        )
    flagged, by_paper = (sum(bool(row[key]) for row in rows) for key in ("flagged", "lof_flagged"))
    notes = [
        f"{flagged} of {len(rows):,} meters flagged in {weather.period}. "
        "A flag is a reason to look, not proof of theft.",
        f"weather: {', '.join(weather.names)}; the paper's rule alone (LOF > {PAPER_THRESHOLD}) flags {by_paper}",
    ]
    daily = {meter: evidence.daily_watts for meter, evidence in found.items()}
    summary = {"period": str(weather.period), "weather": weather.names, "flagged": flagged, "lof_flagged": by_paper}
    return Findings(
        "anomalies", weather.period, rows, fleet.left_out, notes, lambda: plots.anomalies(rows, daily, weather), summary
    )
