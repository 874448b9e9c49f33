"""`fleet profiles`: clusters customers by their daily load profiles, and scores how unusual each one's profile is.

The fleet is all the customers, each of whom has one meter. A profile is the mean power in each half hour of the day,
and a shape is a profile scaled to a mean of 1. Each half of the year (a season) is treated separately:

1. Worker processes reduce each customer's days in the season to a few profiles (`SeasonProfiles`).
2. `study_season` clusters the meters' shapes, and finds how few half hours describe a day. Its result, a `SeasonStudy`,
   formats its own figures for the terminal and for the `--summary` file.
3. This module scores each meter: the distance of its shape from the fleet's median shape, divided by the median of
   those distances. Distances of 1, 2 and 6 give scores of 0.5, 1 and 3.
"""

import numpy as np

from edge_agent.analysis.fleet import plots
from edge_agent.analysis.fleet.customers import Customer, Fleet
from edge_agent.analysis.fleet.load_profiles import has_enough_readings
from edge_agent.analysis.fleet.periods import Period, as_date
from edge_agent.analysis.fleet.results import FleetResult, Row, rounded
from edge_agent.analysis.fleet.season_study import SeasonStudy
from edge_agent.analysis.fleet.seasons import MIN_DAYS_IN_SEASON, SeasonProfiles, study_season
from edge_agent.analysis.fleet.workers import UnusableCustomerError, WorkerPool, customer_random
from edge_agent.model.errors import InputError

SEASON_MONTHS = {
    "march_to_august": (3, 4, 5, 6, 7, 8),
    "september_to_february": (9, 10, 11, 12, 1, 2),
}
MIN_METERS = 3  # a season with fewer meters is not studied


def find_profiles(fleet: Fleet, workers: WorkerPool, seed: int) -> FleetResult:
    """Study each season that has enough meters, and return every meter's clusters and score.

    `seed` makes the random parts repeatable, such as the clusters' starting points.
    """
    # A customer for which the function raises UnusableCustomerError goes into `fleet.left_out`, with that reason.
    by_meter = workers.map_customers(fleet, _profiles_by_season, fleet.period, seed)
    random = np.random.default_rng(seed)
    studies = []
    for season in SEASON_MONTHS:
        profiles = {meter: seasons[season] for meter, seasons in by_meter.items() if season in seasons}
        if len(profiles) >= MIN_METERS:
            studies.append(study_season(season, profiles, random))
    if not studies:
        raise InputError(
            f"clustering needs {MIN_METERS} or more meters with {MIN_DAYS_IN_SEASON} days of readings in a season"
        )

    rows = _rows_by_meter(studies)
    for meter in by_meter.keys() - rows.keys():
        fleet.leave_out(meter, "too few other meters have readings in its season")
    notes = [
        f"{len(rows):,} meters in {fleet.period}. "
        "The score is how far a meter's daily shape is from the fleet's median shape; a typical meter scores 1."
    ]
    for study in studies:
        notes += study.terminal_lines()
    return FleetResult(
        command="profiles",
        period=fleet.period,
        rows=list(rows.values()),
        left_out=fleet.left_out,
        notes=notes,
        summary={study.name: study.summary() for study in studies},
        draw_cards=lambda _ranked_rows: plots.profile_cards(studies),  # the report's plots do not use the rows
    )


def _profiles_by_season(customer: Customer, period: Period, seed: int) -> dict[str, SeasonProfiles]:
    """Return one customer's profiles for each season in which it has enough readings. This runs in a worker process."""
    watts = customer.watts_by_day(period)  # a row per day and a column per half hour, with NaN for no reading
    random = customer_random(seed, customer.name)
    month_of_day = np.array([as_date(period.first_day + day).month for day in range(len(period))])
    profiles = {}
    for season, season_months in SEASON_MONTHS.items():
        days = watts[np.isin(month_of_day, season_months) & has_enough_readings(watts)]
        if len(days) >= MIN_DAYS_IN_SEASON and np.nanmax(np.abs(days)) > 0:
            profiles[season] = SeasonProfiles.from_days(days, random)
    if not profiles:
        raise UnusableCustomerError(f"neither season has {MIN_DAYS_IN_SEASON} days of readings that are not all zero")
    return profiles


def _rows_by_meter(studies: list[SeasonStudy]) -> dict[str, Row]:
    """Return the output rows. `score` is the higher seasonal score, and `cluster` is from the season studied first."""
    rows: dict[str, Row] = {}
    for study in studies:
        # `shapes` has a row per meter and a column per half hour.
        distances = np.linalg.norm(study.shapes - np.median(study.shapes, axis=0), axis=1)
        median_distance = max(float(np.median(distances)), 1e-9)
        descriptions = study.describe_clusters()
        for meter, cluster, distance in zip(study.meters, study.cluster_of_meter.tolist(), distances, strict=True):
            score = rounded(distance / median_distance) or 0.0  # `rounded` gives None for NaN.
            if meter in rows:
                rows[meter]["score"] = max(rows[meter]["score"], score)
                rows[meter]["reason"] += f"; {descriptions[cluster]}"
            else:
                rows[meter] = {"meter": meter, "score": score, "reason": descriptions[cluster], "cluster": cluster + 1}
            rows[meter][f"cluster_{study.name}"] = cluster + 1
    return rows
