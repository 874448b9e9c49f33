import json
import subprocess
import sys
from datetime import UTC, datetime

import numpy as np
import pytest
from sklearn.metrics import roc_auc_score

from edge_agent.formats.native.power import encode_power
from tests.support.bench import Bench
from tests.support.clients import OUTPUTS, Peer
from tests.support.data import epoch, london
from tests.support.fleets import alter, swap_half, write_wide
from tests.support.processes import COMMAND, wait_for

DAYS, HOMES = 56, 12
TIMES = epoch("2024-04-01") + 1800 * np.arange(48 * DAYS)
STAMPS = [f"{datetime.fromtimestamp(time, UTC):%Y-%m-%d %H:%M}" for time in TIMES]
NAMES = [f"home{number:02}" for number in range(HOMES)]


@pytest.fixture
def kwh():
    """Morning people and evening people. From half way, the first turns round, the second is flat, and all use more."""
    busy = np.arange(48 * DAYS)[:, None] % 48 // 8 == np.where(np.arange(HOMES) % 2, 2, 5)
    busy[48 * 28 :, 0] = busy[48 * 28 :, 1]
    table = (0.1 + 0.5 * busy) * np.random.default_rng(0).lognormal(0, 0.4, busy.shape)
    table[48 * 28 :] *= 1.5
    table[48 * 28 :, 1] = 0.3
    table[200:, -1] = np.nan
    return table


@pytest.fixture
def wide(tmp_path, kwh):
    return write_wide(tmp_path / "wide.csv", STAMPS, NAMES, kwh)


@pytest.fixture
def weather(write):
    rows = [f"{stamp},{np.sin(hour / 40):.2f},{hour % 7},9" for hour, stamp in enumerate(STAMPS[::2])]
    return write("\n".join(["time,temperature,Wind speed (m/s),apparentTemperature", *reversed(rows)]), "weather.csv")


def flagged(rows):
    return {row["meter"] for row in rows if row["flagged"]}


def test_changes_discount_the_season_and_list_who_is_left_out(cli, wide, tmp_path, simulated, enter):
    peer = enter(Peer(simulated.port, OUTPUTS))
    rows = cli(
        "fleet", "changes", wide, "--jobs", 1, "--report", tmp_path / "r.html", "--publish", "--broker", simulated.url
    ).rows
    assert flagged(rows) == {"home00", "home01"}
    turned = next(row for row in rows if row["meter"] == "home00")
    assert turned["cluster_before"] != turned["cluster_after"] and "another shape" in turned["reason"]
    assert (rows[-1]["meter"], rows[-1]["score"]) == ("home11", None) and "4 days" in rows[-1]["reason"]
    assert "<img" in (tmp_path / "r.html").read_text()
    wait_for(lambda: len(peer.received) == 11)
    assert peer.received[0].topic == f"edge-agent/meters/{rows[0]['meter']}/fleet/changes"
    assert peer.messages()[0].items() >= rows[0].items()


def test_wide_long_quarter_hourly_and_stored_readings_agree(cli, wide, kwh, write, tmp_path):
    def scores(path):
        return {
            row["meter"]: row["score"] and pytest.approx(row["score"], abs=0.03)
            for row in cli("fleet", "changes", path, "--jobs", 1).rows
        }

    bench, lines = Bench(state=tmp_path / "state"), ["meter,time,Wh"]
    for name, column in zip(NAMES, kwh.round(4).T, strict=True):
        known = np.isfinite(column)
        bench.send(f"meters/{name}/power", encode_power(TIMES[known].tolist(), (2000 * column[known]).tolist()))
        lines += [
            f"{name},{time + late:.0f},{500 * value}"
            for time, value in zip(TIMES[known], column[known], strict=True)
            for late in (0, 900)
        ]
    bench.commit()
    expected = {row["meter"]: row["score"] for row in cli("fleet", "changes", wide, "--jobs", 1).rows}
    assert scores(write("\n".join(lines))) == expected == scores(tmp_path / "state")


def test_anomalies_drop_revised_records(cli, kwh, write, weather, tmp_path):
    lines = ["meter,time,kWh,quality"] + [
        f"{name},{stamp},{value:.3f},{'revised' if name == 'home02' and row > 1000 else 'valid'}"
        for row, stamp in enumerate(STAMPS)
        for name, value in zip(NAMES[:7], kwh[row], strict=False)
    ]
    rows = cli(
        "fleet", "anomalies", write("\n".join(lines)), "--weather", weather, "--report", tmp_path / "r.html"
    ).rows
    assert flagged(rows) == {"home01"} and "flat, near 600 W, on 28 days" in rows[0]["reason"]
    assert list(rows[0]["importances"]) == ["temperature", "wind_speed"]
    assert rows[-1]["meter"] == "home02" and "only 37%" in rows[-1]["reason"]
    assert "not proof of theft" in (tmp_path / "r.html").read_text()


def test_profiles(cli, wide, tmp_path):
    rows = cli(
        "fleet", "profiles", wide, "--jobs", 1, "--summary", tmp_path / "s.json", "--report", tmp_path / "r.html"
    ).rows
    cluster = {row["meter"]: row.get("cluster") for row in rows}
    assert len({cluster[name] for name in NAMES[2:11:2]}) == len({cluster[name] for name in NAMES[3:11:2]}) == 1
    assert cluster["home02"] != cluster["home03"]
    summary = json.loads((tmp_path / "s.json").read_text())["march_to_august"]
    assert summary["accuracy_by_slots"][len(summary["slots"]) - 1] >= 95 and len(summary["errors"]) == 12


@pytest.mark.parametrize(
    ("options", "named"), [(["--before", "March"], "--before"), (["--after", "2030-01-01..2030-02-01"], "every meter")]
)
def test_bad_periods_are_named(cli, wide, options, named):
    assert named in cli("fleet", "changes", wide, "--jobs", 1, *options).error


def test_swapped_london_homes_are_found(cli, shared, tmp_path):
    stamps, names, table = london(shared, "2013-02-04", "2013-03-31")
    changed, chosen = swap_half(table, 28 * 48, seed=7)
    rows = cli("fleet", "changes", write_wide(tmp_path / "l.csv", stamps, names, changed), "--jobs", 1).rows
    assert roc_auc_score([names.index(row["meter"]) in chosen for row in rows], [row["score"] for row in rows]) >= 0.95


def test_theft_in_london_is_dated_sized_and_ranked_above_holidays(cli, shared, tmp_path):
    stamps, names, table = london(shared)
    changed, truth = alter(table := table[:, :40], ["halved"] * 5 + ["holiday"] * 5, seed=7)
    path, weather = (
        write_wide(tmp_path / "l.csv", stamps, names[:40], changed),
        shared / "data/london/weather_hourly.csv.gz",
    )
    rows = cli("fleet", "anomalies", path, "--weather", weather, "--fast").rows
    thefts, holidays = (
        [next(r for r in rows if r["meter"] == names[k]) for k, _ in part] for part in (truth[:5], truth[5:])
    )
    assert len(flagged(thefts)) >= 4 and len(flagged(rows) - flagged(thefts)) <= 3
    assert np.median([row["score"] for row in holidays]) < min(row["score"] for row in thefts)
    found = [(row, home, first) for row, (home, first) in zip(thefts, truth, strict=False) if row["flagged"]]
    assert (
        np.median([abs(epoch(row["since"]) - epoch(stamps[48 * first][:10])) for row, _, first in found]) <= 3 * 86_400
    )
    shares = [row["missing_kwh"] / np.nansum((table - changed)[:, home]) for row, home, _ in found]
    assert np.median(shares) == pytest.approx(1, abs=0.25)
    assert cli("fleet", "anomalies", path, "--weather", weather, "--fast", "--visits", 3).rows == rows[:3]


def test_a_meter_that_was_always_flat_is_flagged_and_one_that_reads_nothing_is_not(cli, kwh, weather, tmp_path):
    kwh[:, :2] = 0.3, 0
    rows = cli(
        "fleet", "anomalies", write_wide(tmp_path / "flat.csv", STAMPS, NAMES, kwh), "--weather", weather, "--jobs", 1
    ).rows
    assert flagged(rows) == {"home00"} and "reads nothing" in next(r["reason"] for r in rows if r["meter"] == "home01")


def test_a_dask_cluster_gives_the_same_rows_though_a_worker_is_killed(cli, wide, weather, enter):
    from distributed import Client, LocalCluster

    cluster = enter(LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0"))
    address, client = cluster.scheduler_address, enter(Client(cluster))
    worker = [
        sys.executable,
        "-m",
        "distributed.cli.dask_worker",
        address,
        "--no-nanny",
        "--nthreads=1",
        "--no-dashboard",
    ]
    worker += ["--host=127.0.0.1", "--dashboard-address=127.0.0.1:0"]
    arguments = ["fleet", "anomalies", str(wide), "--weather", str(weather), "--seed", "3"]
    processes = [subprocess.Popen([*worker, f"--name=w{number}"]) for number in range(2)]
    try:
        client.wait_for_workers(2, timeout=90)
        processes.append(
            subprocess.Popen([*COMMAND, *arguments, "--scheduler", address], stdout=subprocess.PIPE, text=True)
        )

        def busy_workers():  # the scheduler may give all of so few partitions to one
            workers = list(cluster.scheduler.workers.values())
            return [w.name for w in workers if any("work_on_partition" in str(task.key) for task in list(w.processing))]

        processes[int(wait_for(busy_workers, 90, 0.005)[0].removeprefix("w"))].kill()
        assert processes[2].communicate(timeout=120)[0] == cli(*arguments).out != ""
    finally:
        for process in processes:
            process.kill()
            process.wait()
