"""`fleet profiles`: clusters customers by their daily load profiles, and finds how few half hours describe a day.

The fleet is all the customers, each of whom has one meter. A profile is the mean power in each half hour (slot) of the
day, and a shape is a profile scaled to a mean of 1. A meter's score is the distance of its shape from the fleet's
median shape, divided by the median of those distances.

As in Kojury-Naftchali et al. (2021), each half of the year (a season) is studied separately. The study clusters the
shapes on some of the half hours, called the features. It then chooses the reconstruction slots: the fewest half hours
that must be measured to estimate the rest of a profile. The seed makes the random parts, such as the clusters' starting
points, repeatable.
"""

import numpy as np

from edge_agent.analysis.fleet import plots
from edge_agent.analysis.fleet.customers import Customer, Fleet
from edge_agent.analysis.fleet.load_profiles import usable_days
from edge_agent.analysis.fleet.periods import Period, as_date, slot_name
from edge_agent.analysis.fleet.reconstruction import TARGET_ACCURACY
from edge_agent.analysis.fleet.results import FleetResult, Row, rounded
from edge_agent.analysis.fleet.seasons import SeasonProfiles, SeasonStudy, study_season
from edge_agent.analysis.fleet.workers import UnusableCustomerError, WorkerPool, customer_random
from edge_agent.model.errors import InputError

SEASON_MONTHS = {
    "march_to_august": (3, 4, 5, 6, 7, 8),
    "september_to_february": (9, 10, 11, 12, 1, 2),
}
# `SeasonProfiles` cuts a meter's days in a season into three parts for training and one for testing.
# Each part needs two days.
MIN_DAYS = 8
MIN_METERS = 3  # a season with fewer meters is not studied


def find_profiles(fleet: Fleet, workers: WorkerPool, seed: int) -> FleetResult:
    """Study each season that has enough meters, and return every meter's clusters and score."""
    by_meter = workers.map_customers(fleet, _profiles_by_season, fleet.period, seed)
    random = np.random.default_rng(seed)
    studies = []
    for season in SEASON_MONTHS:
        profiles = {meter: seasons[season] for meter, seasons in by_meter.items() if season in seasons}
        if len(profiles) >= MIN_METERS:
            studies.append(study_season(season, profiles, random))
    if not studies:
        raise InputError(f"clustering needs {MIN_METERS} or more meters with {MIN_DAYS} days of readings in a season")

    rows = _rows_by_meter(studies)
    for meter in by_meter.keys() - rows.keys():
        fleet.leave_out(meter, "too few other meters have readings in its season")
    notes = [
        f"{len(rows):,} meters in {fleet.period}. "
        "The score is how far a meter's daily shape is from the fleet's median shape; a typical meter scores 1."
    ]
    for study in studies:
        notes += _describe_study(study)
    return FleetResult(
        command="profiles",
        period=fleet.period,
        rows=list(rows.values()),
        left_out=fleet.left_out,
        notes=notes,
        summary={study.name: study.summary for study in studies},
        draw_cards=lambda _ranked_rows: plots.profile_cards(studies),  # the report's plots do not use the rows
    )


def _profiles_by_season(customer: Customer, period: Period, seed: int) -> dict[str, SeasonProfiles]:
    """Return one customer's profiles for each season in which it has enough readings. This runs in a worker process."""
    table = customer.table(period)
    random = customer_random(seed, customer.name)
    months = np.array([as_date(period.first_day + day).month for day in range(len(period))])
    profiles = {}
    for season, season_months in SEASON_MONTHS.items():
        days = table[np.isin(months, season_months) & usable_days(table)]
        if len(days) >= MIN_DAYS and np.nanmax(np.abs(days)) > 0:
            profiles[season] = SeasonProfiles.from_days(days, random)
    if not profiles:
        raise UnusableCustomerError(f"neither season has {MIN_DAYS} days of readings that are not all zero")
    return profiles


def _rows_by_meter(studies: list[SeasonStudy]) -> dict[str, Row]:
    """Return the output rows. `score` is the higher seasonal score, and `cluster` is from the season studied first."""
    rows: dict[str, Row] = {}
    for study in studies:
        distances = np.linalg.norm(study.shapes - np.median(study.shapes, axis=0), axis=1)
        median_distance = max(float(np.median(distances)), 1e-9)
        descriptions = _describe_clusters(study)
        for meter, label, distance in zip(study.meters, study.labels.tolist(), distances, strict=True):
            score = rounded(distance / median_distance) or 0.0  # `rounded` gives None for NaN.
            if meter in rows:
                rows[meter]["score"] = max(rows[meter]["score"], score)
                rows[meter]["reason"] += f"; {descriptions[label]}"
            else:
                rows[meter] = {"meter": meter, "score": score, "reason": descriptions[label], "cluster": label + 1}
            rows[meter][f"cluster_{study.name}"] = label + 1
    return rows


def _describe_clusters(study: SeasonStudy) -> list[str]:
    """Return a description of each cluster, for the `reason` of its members."""
    descriptions = []
    for label, centre in enumerate(study.centres):
        size = np.count_nonzero(study.labels == label)
        busiest = slot_name(int(centre.argmax()))
        descriptions.append(f"{study.title}: cluster {label + 1} ({size} of {len(study.meters)}), busiest at {busiest}")
    return descriptions


def _describe_study(study: SeasonStudy) -> list[str]:
    """Return lines for the terminal: a season's main figures, and a table of each model's reconstruction errors.

    `summary["fca"]` has the clustering's adequacy after each feature was added, where lower is better.

    A model is a method of estimating a profile from the reconstruction slots. A row of the table starts like this:

        mean of held-out days  gaussian_kernel      12

    That is the target (what was estimated), the model and the number of slots. The paper's three errors follow: the
    mean absolute percentage error (MAPE), the normalised mean square error (NMSE) and the relative error percentage
    (REP). `total` is their plain mean, although NMSE is a ratio and not a percentage. Accuracy is 100 less the total.
    """
    summary = study.summary
    reconstruction_slots = summary["slots"]
    lines = [
        f"{study.title}: clusters {summary['clusters']}, "
        f"features {len(summary['features'])} (fuzzy clustering adequacy {summary['fca'][-1]}), "
        f"{len(reconstruction_slots)} of 48 slots needed for {TARGET_ACCURACY}% accuracy",
        f"  {'':22} {'model':17} slots  MAPE %   NMSE   REP %  total %",
    ]
    previous_target = None
    for row in summary["errors"]:
        target = "" if row["target"] == previous_target else row["target"]
        previous_target = row["target"]
        lines.append(
            f"  {target:22} {row['model']:17} {row['slots']:5} "
            f"{row['mape']:7.1f} {row['nmse']:6.2f} {row['rep']:7.1f} {row['total']:8.1f}"
        )
    return lines
