"""`fleet profiles`: which customers behave alike, and how few time slots describe a day."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from edge_agent.analysis.fleet import plots, rebuilding
from edge_agent.analysis.fleet.changes import MIN_SLOTS_A_DAY, filled_profile
from edge_agent.analysis.fleet.clustering import Season, cluster, shapes_of
from edge_agent.analysis.fleet.customers import Customer, Fleet, Period, as_date
from edge_agent.analysis.fleet.findings import FleetResult, Row, rounded
from edge_agent.analysis.fleet.workers import LeftOut, Workers, own_random
from edge_agent.model.errors import InputError
from edge_agent.model.readings import Floats

SEASONS = {"march_to_august": range(3, 9), "september_to_february": (9, 10, 11, 12, 1, 2)}
MIN_DAYS, MIN_METERS = 8, 3
MAX_IN_LIBRARY, MAX_COMPARED = 2000, 100
PAPER_SLOTS = 12


@dataclass(frozen=True)
class History:
    """A customer's days in one season, in four quarters by date. The last is held out."""

    quarters: Floats
    single_days: Floats
    """One from each quarter but the first."""


def summarise(customer: Customer, period: Period, seed: int) -> dict[str, History]:
    table, random = customer.days(period), own_random(seed, customer.name)
    months = np.array([as_date(period.first + day).month for day in range(len(period))])
    found = {}
    for season, its_months in SEASONS.items():
        days = table[np.isin(months, its_months) & (np.isfinite(table).sum(axis=1) >= MIN_SLOTS_A_DAY)]
        if len(days) >= MIN_DAYS and np.nanmax(np.abs(days)) > 0:
            quarters = np.array_split(days, 4)
            single = [filled_profile(quarter[[random.integers(len(quarter))]]) for quarter in quarters[1:]]
            found[season] = History(np.array([filled_profile(quarter) for quarter in quarters]), np.array(single))
    if not found:
        raise LeftOut(f"it has under {MIN_DAYS} days of readings in either season, or only zeros")
    return found


def slot_name(slot: int) -> str:
    return f"{slot // 2:02}:{slot % 2 * 30:02}"


def study_season(name: str, histories: dict[str, History], random: np.random.Generator) -> Season:
    quarters = np.array([history.quarters for history in histories.values()]).swapaxes(0, 1)
    singles = np.array([history.single_days for history in histories.values()]).swapaxes(0, 1)
    shapes = shapes_of(quarters[:3].mean(axis=0))
    clustering = cluster(shapes, random)
    labels, some = clustering.assign(shapes), random.permutation(len(shapes))[:MAX_IN_LIBRARY]
    information = np.array([rebuilding.mutual_information(column, labels[some]) for column in shapes[some].T])
    ranked = np.argsort(-information, kind="stable")
    quarters, singles = quarters[:, some], singles[:, some]
    slots, accuracies = rebuilding.choose_slots(ranked, rebuilding.difference(*quarters[:2]), quarters[1], quarters[2])
    trials = [("mean of held-out days", quarters[1:], used) for used in (slots, ranked[:PAPER_SLOTS])]
    trials.append(("single held-out days", singles, ranked[:PAPER_SLOTS]))
    summary = {
        "meters": len(shapes),
        "clusters": len(clustering.centres),
        "clustering_error": rounded(clustering.error),
        "features": [slot_name(slot) for slot in clustering.features],
        "fca": [rounded(value, 4) for value in clustering.fca],
        "mutual_information": [rounded(value, 4) for value in information],
        "slots": [slot_name(slot) for slot in slots],
        "accuracy_by_slots": [rounded(value, 2) for value in accuracies],
        "errors": [row for target, later, used in trials for row in _compare(target, quarters[:3], later, used)],
    }
    return Season(name, list(histories), shapes, clustering.centres, labels, summary)


def _compare(target: str, earlier: Floats, later: Floats, slots: NDArray[np.intp]) -> list[Row]:
    library = rebuilding.difference(earlier[:2], later[:2]).reshape(-1, earlier.shape[2])
    known, held_out = earlier[2, :MAX_COMPARED], later[2, :MAX_COMPARED]
    guesses = {
        name: rebuilding.rebuild(model, library, slots, known, held_out) for name, model in rebuilding.MODELS.items()
    }
    return [
        {"target": target, "slots": 0 if guess is known else len(slots), "model": name}
        | {key: rounded(value) for key, value in rebuilding.errors(held_out, guess).items()}
        for name, guess in (guesses | {"same_as_before": known}).items()
    ]


def find_profiles(fleet: Fleet, workers: Workers, seed: int) -> FleetResult:
    found = workers.each(fleet, summarise, fleet.period, seed)
    by_season = {name: {meter: own[name] for meter, own in found.items() if name in own} for name in SEASONS}
    random = np.random.default_rng(seed)
    seasons = [
        study_season(name, histories, random) for name, histories in by_season.items() if len(histories) >= MIN_METERS
    ]
    if not seasons:
        raise InputError(f"clusters need {MIN_METERS} or more meters with {MIN_DAYS} days of readings in a season")
    rows: dict[str, Row] = {}
    for season in seasons:
        distances = np.linalg.norm(season.shapes - np.median(season.shapes, axis=0), axis=1)
        sizes, usual = np.bincount(season.labels), max(float(np.median(distances)), 1e-9)
        for meter, label, distance in zip(season.meters, season.labels, distances, strict=True):
            row = rows.setdefault(meter, {"meter": meter, "score": 0.0, "reason": "", "cluster": int(label) + 1})
            row["score"] = max(row["score"], rounded(distance / usual) or 0.0)
            words = f"{season.title}: cluster {label + 1} ({sizes[label]} of {len(season.meters)}), "
            words += f"busiest at {slot_name(int(season.centres[label].argmax()))}"
            row["reason"] = f"{row['reason']}; {words}".removeprefix("; ")
            row[f"cluster_{season.name}"] = int(label) + 1
    fleet.left_out |= dict.fromkeys(found.keys() - rows.keys(), "too few other meters have readings in its season")
    notes = [
        f"{len(rows):,} meters in {fleet.period}. "
        "The score says how unlike the fleet's typical day a meter's is; 1 is usual."
    ]
    notes += [line for season in seasons for line in _notes(season)]
    summary = {season.name: season.summary for season in seasons}
    return FleetResult(
        "profiles", fleet.period, list(rows.values()), fleet.left_out, notes, lambda: plots.profiles(seasons), summary
    )


def _notes(season: Season) -> list[str]:
    summary = season.summary
    lines = [
        f"{season.title}: {summary['clusters']} clusters, "
        f"{len(summary['features'])} features (FCA {summary['fca'][-1]}), "
        f"{len(summary['slots'])} of 48 slots for {rebuilding.ACCURACY}% accuracy",
        f"  {'':22} {'model':17} slots  MAPE %   NMSE   REP %  total %",
    ]
    rows: list[Row] = [{}, *summary["errors"]]
    for earlier, row in pairwise(rows):
        target = row["target"] if row["target"] != earlier.get("target") else ""
        lines.append(
            f"  {target:22} {row['model']:17} {row['slots']:5} "
            f"{row['mape']:7.1f} {row['nmse']:6.2f} {row['rep']:7.1f} {row['total']:8.1f}"
        )
    return lines
