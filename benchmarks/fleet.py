"""Measures the fleet analyses on London homes: how well they rank simulated changes, and how they scale.

Each part takes the folder of real data. Tables of readings hold kWh, with a row per half hour and a column per home.
`sized(full, quick)` chooses the amount of work, depending on `--quick`.
"""

import json
import os
import shlex
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas
from distributed import LocalCluster
from sklearn.metrics import roc_auc_score

from benchmarks.common import cpu_seconds, measured, memory_mb, run, shared_tool, sized
from edge_agent.analysis.fleet import reconstruction
from edge_agent.analysis.fleet.clustering import fit_clusters
from edge_agent.analysis.fleet.load_profiles import normalise
from edge_agent.analysis.fleet.profiles import SEASON_MONTHS
from tests.support.data import london
from tests.support.fleets import ALTERATIONS, alter, swap_half, write_wide
from tests.support.processes import COMMAND

SCRATCH = tempfile.TemporaryDirectory()
READINGS_FILE = Path(SCRATCH.name) / "readings.csv"

# Eight weeks each, so that the default periods of `fleet changes` are their two halves.
CHANGE_PERIODS = (("2013-02-04", "2013-03-31"), ("2013-06-03", "2013-07-28"), ("2013-10-07", "2013-12-01"))
THEFT_PERIODS = (("2013-01-01", "2013-12-31"), ("2012-09-01", "2013-08-31"), ("2013-05-01", "2014-01-31"))
FIRST_THEFT_SEED = 201  # the seeds from here on were not used for tuning
MIN_STOLEN_KWH = 20  # the relative error of `missing_kwh` is measured only for larger thefts
GROUPS_PER_HALF = 100  # groups of homes that are drawn for the training library, and again for scoring


def weather_file(shared):
    """Return the path of London's hourly weather."""
    return shared / "data/london/weather_hourly.csv.gz"


def first_homes(shared, count):
    """Return the timestamps, names and table of the first `count` London homes in 2013, or of all for None."""
    stamps, names, table = london(shared)
    return stamps, names[:count], table[:, :count]


def run_fleet(command, stamps, names, table, *options):
    """Run a fleet command on a table, and return a data frame with a row per meter, in the order of `names`."""
    readings = write_wide(READINGS_FILE, stamps, names, table)
    arguments = [*COMMAND, "fleet", command, readings, *map(str, options)]
    output = subprocess.run(arguments, capture_output=True, check=True, text=True).stdout
    rows = pandas.DataFrame(map(json.loads, output.splitlines()))
    return rows.set_index("meter").loc[names].reset_index()


def describe_ranking(rows, changed_positions, *keys):
    """Return a line with the area under the ROC curve (AUC) of each key, and the numbers of homes flagged."""
    is_changed = np.isin(rows.index, changed_positions)
    is_flagged = rows["flagged"].to_numpy(bool)
    areas = ", ".join(f"{key} {roc_auc_score(is_changed, rows[key].fillna(0)):.3f}" for key in keys)
    hits = is_flagged[is_changed].sum()
    false_alarms = is_flagged[~is_changed].sum()
    return f"AUC {areas}; flagged {hits} of {is_changed.sum()}, and {false_alarms} others"


def share_outscored(scores, reference_scores):
    """Return, for each score, the share of the reference scores below it. The mean of these is the AUC."""
    return [np.mean(score > reference_scores) for score in scores]


def changes(shared):
    """Print how well `fleet changes` finds homes whose last four weeks were swapped with another home's."""
    for first, last in CHANGE_PERIODS[: sized(3, 1)]:
        stamps, names, table = london(shared, first, last)
        flagged = run_fleet("changes", stamps, names, table)["flagged"].sum()
        print(f"{first} unchanged: {flagged} of {len(names)} flagged")
        for seed in sized((11, 12, 13), (11,)):
            swapped_table, swapped_positions = swap_half(table, 28 * 48, seed)
            rows = run_fleet("changes", stamps, names, swapped_table)
            print(" ", describe_ranking(rows, swapped_positions, "score", "si", "dd", "cps"))


def profiles(shared):
    """Print the numbers of clusters, features and slots that `fleet profiles` chooses, and each model's errors."""
    summary_file = READINGS_FILE.with_name("summary.json")
    run_fleet("profiles", *first_homes(shared, sized(None, 12)), "--summary", summary_file)
    for season, summary in json.loads(summary_file.read_text()).items():
        features = len(summary["features"])
        slots = len(summary["slots"])
        print(f"{season} {summary['clusters']} clusters, {features} features, {slots} slots")
        print(pandas.DataFrame(summary["errors"]).to_string(index=False))


def homes_averaged(shared):
    """Print the error of reconstructing a held-out mean day from 12 slots, for the mean of 1 to 32 homes."""
    stamps, _, table = london(shared)
    watts = 2000 * table.T.reshape(table.shape[1], -1, 48)  # indexed by home, day and slot
    months = np.array([int(stamp[5:7]) for stamp in stamps[::48]])
    random = np.random.default_rng(0)
    for season, season_months in SEASON_MONTHS.items():
        quarters = np.array_split(watts[:, np.isin(months, season_months)], 4, axis=1)
        quarter_means = np.array([np.nanmean(quarter, axis=1) for quarter in quarters])
        shapes = normalise(quarter_means[:3].mean(axis=0))
        labels = fit_clusters(shapes, random).assign(shapes)
        ranked_slots = np.argsort([-reconstruction.mutual_information(slot, labels) for slot in shapes.T])
        slot_choices = (ranked_slots[:12], np.arange(1, 48, 4))
        for size in (1, 2, 4, 8, 16, 32):
            trials = [_group_errors(quarter_means, size, slot_choices, random) for _ in range(sized(20, 2))]
            print(
                f"{season}, groups of {size}; MAPE and total from the 12 best-ranked slots, then from every fourth:",
                np.mean(trials, axis=0).round(1),
            )


def _group_errors(quarter_means, size, slot_choices, random):
    """Return the MAPE and the total error for each choice of slots. No home is both trained on and scored."""
    training_homes, scored_homes = np.array_split(random.permutation(quarter_means.shape[1]), 2)
    training = _draw_groups(quarter_means, training_homes, size, random)
    _, _, known, held_out = _draw_groups(quarter_means, scored_homes, size, random)
    library = reconstruction.log_change(training[:3], training[1:]).reshape(-1, 48)
    figures = []
    for slots in slot_choices:
        estimate = reconstruction.reconstruct(reconstruction.gaussian_kernel, library, slots, known, held_out)
        errors = reconstruction.errors(held_out, estimate)
        figures += [errors["mape"], errors["total"]]
    return figures


def _draw_groups(quarter_means, homes, size, random):
    """Return the mean profiles of random groups of `size` homes, indexed by quarter, group and slot."""
    groups = [random.choice(homes, size, replace=False) for _ in range(GROUPS_PER_HALF)]
    return np.stack([quarter_means[:, group].mean(axis=1) for group in groups], axis=1)


def theft(shared):
    """Print how well `fleet anomalies` finds, dates and sizes simulated thefts. The homes were used for tuning."""
    tamper = shared_tool(shared, "tamper")
    os.environ["EDGE_CLI"] = shlex.join(map(str, COMMAND))  # the command that `tamper` runs
    results = []
    for number, period in enumerate(THEFT_PERIODS[: sized(3, 1)]):
        homes = tamper.read_homes(shared / "data/london/halfhourly_kwh_wide.csv.gz", *period)
        homes = homes.iloc[:, : sized(None, 24)]
        first_seed = FIRST_THEFT_SEED + 3 * number
        for seed in range(first_seed, first_seed + sized(3, 1)):
            rows = _score_thefts(shared, tamper, homes, seed)
            honest = rows[rows.pattern == "honest"]
            print(period, seed, f"honest homes flagged: {honest.flagged.sum()} of {len(honest)}")
            results.append(rows)
    figures = {"auc": "mean", "lof_auc": "mean", "flagged": "mean", "dated": "mean", "kwh_error": "median"}
    print(pandas.concat(results).groupby("pattern").agg(figures).round(3))


def _score_thefts(shared, tamper, homes, seed):
    """Simulate theft in some homes, and return the rows of `fleet anomalies` with columns that judge each one."""
    tampered, labels = tamper.tamper(homes, each=sized(4, 1), seed=seed)
    tampered.to_csv(READINGS_FILE)
    rows = tamper.anomalies(READINGS_FILE, "--weather", weather_file(shared), "--jobs", "2")
    rows = rows.join(labels.rename(columns={"since": "true_since"}))
    honest = rows[rows.pattern.isna()]
    stolen_kwh = (homes - tampered).sum()
    rows["auc"] = share_outscored(rows.score, honest.score)
    rows["lof_auc"] = share_outscored(rows.lof, honest.lof)
    rows["dated"] = (pandas.to_datetime(rows.since) - rows.true_since).abs() <= pandas.Timedelta("7D")
    rows["kwh_error"] = (rows.missing_kwh / stolen_kwh.where(stolen_kwh > MIN_STOLEN_KWH) - 1).abs()
    return rows.fillna({"pattern": "honest"})


def other_changes(shared):
    """Print how `fleet anomalies` scores thefts that it was not tuned on, and innocent changes such as holidays."""
    stamps, names, table = first_homes(shared, sized(None, 24))
    kinds = list(ALTERATIONS) * sized(4, 1)
    results = []
    for seed in sized((101, 102, 103, 104), (101,)):
        altered_table, alterations = alter(table, kinds, seed)
        rows = run_fleet("anomalies", stamps, names, altered_table, "--weather", weather_file(shared), "--fast")
        altered_positions = [position for position, _ in alterations]
        rows.loc[altered_positions, "kind"] = kinds
        rows["auc"] = share_outscored(rows.score, rows.score[rows.kind.isna()])
        results.append(rows.fillna({"kind": "untouched"}))
    figures = {"auc": "mean", "flagged": "mean", "score": "median"}
    print(pandas.concat(results).groupby("kind").agg(figures).round(3))


def forests(shared):
    """Print the CPU time of `fleet anomalies`, most of which goes on its random forests."""
    stamps, names, table = first_homes(shared, sized(48, 1))
    readings = write_wide(READINGS_FILE, stamps, names, table)
    command = [*COMMAND, "fleet", "anomalies", readings, "--weather", weather_file(shared), "--jobs", 1]
    _, default_cpu_s, _ = measured(command)
    _, fast_cpu_s, _ = measured([*command, "--fast"])
    print(f"CPU seconds: {default_cpu_s:.0f}, and with --fast {fast_cpu_s:.0f}")


def on_dask(shared):
    """Print the cost of `fleet anomalies` on two Dask workers, for London homes replicated with noise."""
    count = sized(1000, 20)
    stamps, _, table = london(shared, "2013-01-01", sized("2013-04-30", "2013-02-28"))
    replicated = table[:, np.arange(count) % table.shape[1]]
    noise = np.random.default_rng(0).lognormal(0, 0.1, replicated.shape)
    readings = write_wide(READINGS_FILE, stamps, [f"m{number}" for number in range(count)], replicated * noise)

    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as dask:
        options = ["--fast", "--weather", weather_file(shared), "--scheduler", dask.scheduler_address]
        cost = measured([*COMMAND, "fleet", "anomalies", readings, *options])
        worker_mb = max(memory_mb(nanny.pid, "VmHWM") for nanny in dask.workers.values())
        worker_cpu_s = sum(cpu_seconds(nanny.pid) for nanny in dask.workers.values())
    print(
        f"{count:,} meters: {worker_cpu_s:.0f} s of CPU in the workers; "
        f"at most {cost.peak_mb:.0f} MB in the command, {worker_mb:.0f} MB in a worker"
    )


if __name__ == "__main__":
    run(changes, profiles, homes_averaged, theft, other_changes, forests, on_dask)
