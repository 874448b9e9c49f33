"""The fleet analyses on London homes: how well they rank, and how they scale."""

import json
import subprocess
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas
from scipy.stats import spearmanr
from sklearn.ensemble import RandomForestRegressor
from sklearn.metrics import roc_auc_score

from benchmarks.common import measured, run, status
from edge_agent.analysis.fleet.customers import Period
from edge_agent.analysis.fleet.weather import read_weather
from edge_agent.formats.files.options import ReadOptions
from tests.support.data import london, swap_half, tamper, write_wide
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
    for first, last in (("2013-02-04", "2013-03-31"), ("2013-06-03", "2013-07-28"), ("2013-10-07", "2013-12-01")):
        stamps, names, table = london(shared, first, last)
        print(first, "unchanged:", fleet("changes", stamps, names, table)["flagged"].sum(), "of", len(names), "flagged")
        for seed in (11, 12, 13):
            changed, chosen = swap_half(table, 28 * 48, seed)
            print(" ", judge(fleet("changes", stamps, names, changed), chosen, "score", "si", "dd", "cps"))


def profiles(shared):
    summary = FILE.with_name("summary.json")
    fleet("profiles", *london(shared), "--summary", summary)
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


def tampering(shared):
    stamps, names, table = london(shared)
    for seed, kind in enumerate(
        ("flat", "flat", "noisy flat", "nights zeroed", "scaled 0.3", "scaled 0.5", "scaled 0.8"), 11
    ):
        changed, chosen = tamper(table, kind, seed)
        rows = fleet("anomalies", stamps, names, changed, "--weather", weather(shared), "--fast")
        print(f"{kind}: {judge(rows, chosen, 'score', 'lof')}; LOF > 2 finds {rows['lof_flagged'][chosen].sum()}")


def forests(shared):
    stamps, names, table = london(shared)
    table, chosen = tamper(table, "flat", 11)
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
    results = {}
    for name, more in (("default", []), ("fast", ["--fast"])):
        with FILE.with_name("rows").open("w+") as output:
            used = measured([*command, *more], output)[1]
        results[name] = pandas.read_json(output.name, lines=True).set_index("meter").loc[names].reset_index()
        print(f"{name}: {used:.0f} s of CPU; {judge(results[name], chosen, 'score', 'lof')}")
        print(
            "  LOF > 2 finds",
            results[name]["lof_flagged"][chosen].sum(),
            "and",
            results[name]["lof_flagged"].drop(chosen).sum(),
            "others",
        )
    print(f"plain scikit-learn loop: {plain_loop(shared, table):.0f} s of CPU")
    thinned = np.where(np.random.default_rng(0).random(table.shape) < 0.3, np.nan, table)
    results["30% removed"] = fleet("anomalies", stamps, names, thinned, "--weather", weather(shared))
    for name in ("fast", "30% removed"):
        agreement = spearmanr(results[name]["score"], results["default"]["score"])[0]
        flags = (results[name]["flagged"] != results["default"]["flagged"]).sum()
        print(
            f"{name}: {judge(results[name], chosen, 'score')}; rank correlation {agreement:.3f}, {flags} flags differ"
        )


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


def scaling(shared):
    stamps, _, table = london(shared)
    for count in (100, 1000):
        noisy = table[:, np.arange(count) % table.shape[1]] * np.random.default_rng(0).lognormal(
            0, 0.1, (len(table), count)
        )
        write_wide(FILE, stamps, [f"m{number}" for number in range(count)], noisy)
        for command in (["changes"], ["profiles"], ["anomalies", "--fast", "--weather", weather(shared)]):
            began, own, worker = time.monotonic(), 0, 0
            process = subprocess.Popen(
                [*COMMAND, "fleet", *command, FILE], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
            )
            while process.poll() is None:
                with suppress(OSError):
                    lists = Path(f"/proc/{process.pid}/task").glob("*/children")
                    own = max(own, status(process.pid))
                    worker = max(
                        [
                            worker,
                            *(
                                status(child)
                                for each in lists
                                for child in each.read_text().split()
                                if is_worker(child)
                            ),
                        ]
                    )
                time.sleep(0.2)
            assert process.returncode == 0
            print(
                f"{count} meters, {command[0]}: {time.monotonic() - began:.0f} s; main process {own:.0f} MB, "
                f"a worker {worker:.0f} MB"
            )


def is_worker(pid):
    return b"LokyProcess" in Path(f"/proc/{pid}/cmdline").read_bytes()


if __name__ == "__main__":
    run(changes, profiles, tampering, forests, scaling)
