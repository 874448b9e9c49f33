"""The fleet analyses on London homes: how well they rank, and how they scale."""

import json
import os
import shlex
import subprocess
import tempfile
import time
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas
from distributed import LocalCluster
from sklearn.ensemble import RandomForestRegressor
from sklearn.metrics import roc_auc_score

from benchmarks.common import measured, memory_mb, run, sized
from benchmarks.homes import scorer_and_homes
from edge_agent.analysis.fleet import rebuilding
from edge_agent.analysis.fleet.clustering import cluster, shapes_of
from edge_agent.analysis.fleet.customers import Period
from edge_agent.analysis.fleet.profiles import SEASONS
from edge_agent.analysis.fleet.weather import read_weather
from edge_agent.formats.files.options import ReadOptions
from tests.support.data import london
from tests.support.fleets import ALTERATIONS, alter, swap_half, write_wide
from tests.support.processes import COMMAND

SCRATCH = tempfile.TemporaryDirectory()
FILE = Path(SCRATCH.name) / "readings.csv"


def weather(shared):
    return shared / "data/london/weather_hourly.csv.gz"


def fleet(command, stamps, names, table, *options):
    """A row a meter, in the order of `names`."""
    arguments = [*COMMAND, "fleet", command, write_wide(FILE, stamps, names, table), *map(str, options)]
    rows = subprocess.run(arguments, capture_output=True, check=True, text=True).stdout.splitlines()
    return pandas.DataFrame(map(json.loads, rows)).set_index("meter").loc[names].reset_index()


def judge(rows, chosen, *keys):
    truth, flagged = np.isin(rows.index, chosen), rows["flagged"].to_numpy(bool)
    areas = ", ".join(f"{key} {roc_auc_score(truth, rows[key].fillna(0)):.3f}" for key in keys)
    return f"AUC {areas}; flagged {flagged[truth].sum()} of {truth.sum()}, and {flagged[~truth].sum()} others"


def changes(shared):
    periods = ("2013-02-04", "2013-03-31"), ("2013-06-03", "2013-07-28"), ("2013-10-07", "2013-12-01")
    for first, last in periods[: sized(3, 1)]:
        stamps, names, table = london(shared, first, last)
        print(first, "unchanged:", fleet("changes", stamps, names, table)["flagged"].sum(), "of", len(names), "flagged")
        for seed in sized((11, 12, 13), (11,)):
            changed, chosen = swap_half(table, 28 * 48, seed)
            print(" ", judge(fleet("changes", stamps, names, changed), chosen, "score", "si", "dd", "cps"))


def profiles(shared):
    summary, (stamps, names, table) = FILE.with_name("summary.json"), london(shared)
    fleet("profiles", stamps, names[: sized(None, 12)], table[:, : sized(None, 12)], "--summary", summary)
    for season, figures in json.loads(summary.read_text()).items():
        print(
            season,
            figures["clusters"],
            "clusters,",
            len(figures["features"]),
            "features,",
            len(figures["slots"]),
            "slots",
        )
        print(pandas.DataFrame(figures["errors"]).to_string(index=False))


def homes_averaged(shared):
    """A held-out mean day of so many homes together. No home is in both the library and the groups that are scored."""
    stamps, _, table = london(shared)
    days, months = 2000 * table.T.reshape(table.shape[1], -1, 48), np.array([int(stamp[5:7]) for stamp in stamps[::48]])
    random = np.random.default_rng(0)
    for season, own in SEASONS.items():
        quarters = np.array(
            [np.nanmean(part, axis=1) for part in np.array_split(days[:, np.isin(months, own)], 4, axis=1)]
        )
        shapes = shapes_of(quarters[:3].mean(axis=0))
        labels = cluster(shapes, random).assign(shapes)
        ranked = np.argsort([-rebuilding.mutual_information(column, labels) for column in shapes.T])
        for size in (1, 2, 4, 8, 16, 32):
            found = []
            for _ in range(sized(20, 2)):
                library, scored = (
                    np.stack(
                        [quarters[:, random.choice(half, size, replace=False)].mean(axis=1) for _ in range(100)], 1
                    )
                    for half in np.array_split(random.permutation(len(shapes)), 2)
                )
                known = rebuilding.difference(library[:3], library[1:]).reshape(-1, 48)
                guesses = (
                    rebuilding.rebuild(rebuilding.gaussian_kernel, known, slots, *scored[2:])
                    for slots in (ranked[:12], np.arange(1, 48, 4))
                )
                found.append(
                    [
                        [errors[key] for key in ("mape", "total")]
                        for errors in (rebuilding.errors(scored[3], each) for each in guesses)
                    ]
                )
            print(
                f"{season}, {size} homes; MAPE and total by the paper's 12 slots, then by every fourth:",
                np.mean(found, axis=0).round(1).ravel(),
            )


def theft(shared):
    """The seeds were not used for tuning, but the homes were."""
    scorer_and_homes(shared)
    os.environ["EDGE_CLI"], tool, rows = shlex.join(map(str, COMMAND)), import_module("tamper"), []
    periods = ("2013-01-01", "2013-12-31"), ("2012-09-01", "2013-08-31"), ("2013-05-01", "2014-01-31")
    for number, period in enumerate(periods[: sized(3, 1)]):
        homes = tool.read_homes(shared / "data/london/halfhourly_kwh_wide.csv.gz", *period).iloc[:, : sized(None, 24)]
        for seed in range(201 + 3 * number, 201 + 3 * number + sized(3, 1)):
            table, truth = tool.tamper(homes, each=sized(4, 1), seed=seed)
            table.to_csv(FILE)
            found = tool.anomalies(FILE, "--weather", weather(shared), "--jobs", "2").join(
                truth.rename(columns={"since": "since_truly"})
            )
            honest = found[found.pattern.isna()]
            found["auc"] = [np.mean(score > honest.score) for score in found.score]
            found["lof_auc"] = [np.mean(score > honest.lof) for score in found.lof]
            found["dated"] = (pandas.to_datetime(found.since) - found.since_truly).abs() <= pandas.Timedelta("7D")
            found["kwh_error"] = (found.missing_kwh / (homes - table).sum().where(lambda kwh: kwh > 20) - 1).abs()
            rows.append(found.fillna({"pattern": "honest"}))
            print(period, seed, f"honest homes flagged: {honest.flagged.sum()} of {len(honest)}")
    figures = dict.fromkeys(("auc", "lof_auc", "flagged", "dated"), "mean") | {"kwh_error": "median"}
    print(pandas.concat(rows).groupby("pattern").agg(figures).round(3))


def other_changes(shared):
    (stamps, names, table), rows = london(shared), []
    names, table = names[: sized(None, 24)], table[:, : sized(None, 24)]
    for seed in range(101, sized(105, 102)):
        changed, truth = alter(table, kinds := [*ALTERATIONS] * sized(4, 1), seed)
        found = fleet("anomalies", stamps, names, changed, "--weather", weather(shared), "--fast")
        found.loc[[home for home, _ in truth], "kind"] = kinds
        found["auc"] = [np.mean(score > found.score[found.kind.isna()]) for score in found.score]
        rows.append(found.fillna({"kind": "untouched"}))
    print(pandas.concat(rows).groupby("kind").agg({"auc": "mean", "flagged": "mean", "score": "median"}).round(3))


def forests(shared):
    stamps, names, table = london(shared)
    names, table = names[: sized(48, 1)], table[:, : sized(48, 1)]
    command = [
        *COMMAND,
        "fleet",
        "anomalies",
        write_wide(FILE, stamps, names, table),
        "--weather",
        weather(shared),
        "--jobs",
        1,
    ]
    own, fast, peer = measured(command)[1], measured([*command, "--fast"])[1], plain_loop(shared, table)
    print(f"CPU seconds: {own:.0f}, with --fast {fast:.0f}; a scikit-learn loop {peer:.0f}, {peer / own:.1f}x")


def plain_loop(shared, table):
    inputs = read_weather(weather(shared), ReadOptions(), Period.parse("2013-01-01..2013-12-31", "")).values
    random, began = np.random.default_rng(0), time.process_time()
    for column in table.T:
        known = np.isfinite(column) & np.isfinite(inputs).all(axis=1)
        x, y = inputs[known], column[known]
        forest = RandomForestRegressor(100, min_samples_leaf=5, max_features=1 / 3).fit(x, y)
        for tree, bag in zip(forest.estimators_, forest.estimators_samples_, strict=True):
            unseen = np.bincount(bag, minlength=len(y)) == 0
            for variable in range(-1, 6):
                trial = x[unseen]
                if variable >= 0:
                    trial[:, variable] = random.permutation(trial[:, variable])
                np.mean((tree.predict(trial) - y[unseen]) ** 2)
    return time.process_time() - began


def on_dask(shared):
    """London replicated with noise, on a scheduler with two worker processes."""
    stamps, _, table = london(shared, "2013-01-01", sized("2013-04-30", "2013-02-28"))
    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as dask:
        for count in sized((1000, 10_000), (20,)):
            noise = np.random.default_rng(0).lognormal(0, 0.1, (len(table), count))
            write_wide(
                FILE, stamps, [f"m{k}" for k in range(count)], table[:, np.arange(count) % table.shape[1]] * noise
            )
            options = "--fast", "--weather", weather(shared), "--scheduler", dask.scheduler_address
            seconds, _, own = measured([*COMMAND, "fleet", "anomalies", FILE, *options])
            worker = max(memory_mb(nanny.pid, "VmHWM") for nanny in dask.workers.values())
            print(
                f"{count:,} meters: {seconds:.0f} s; at most {own:.0f} MB in the command, {worker:.0f} MB in a worker"
            )


if __name__ == "__main__":
    run(changes, profiles, homes_averaged, theft, other_changes, forests, on_dask)
