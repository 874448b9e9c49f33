"""Runs the three `fleet` commands from end to end, on a small synthetic fleet and on real London homes."""

import json
import subprocess
import sys
from datetime import UTC, datetime

import numpy as np
import pytest
from matplotlib.figure import Figure
from sklearn.metrics import roc_auc_score

from edge_agent.formats.native.power import encode_power
from tests.support.bench import Bench
from tests.support.clients import OUTPUTS, Peer
from tests.support.data import epoch, london
from tests.support.fleets import alter, swap_half, write_wide
from tests.support.processes import COMMAND, wait_for

DAYS = 56
HOMES = 12
SLOTS = 48 * DAYS
HALF_WAY = SLOTS // 2
TIMES = epoch("2024-04-01") + 1800 * np.arange(SLOTS)
STAMPS = [f"{datetime.fromtimestamp(time, UTC):%Y-%m-%d %H:%M}" for time in TIMES]
NAMES = [f"home{number:02}" for number in range(HOMES)]


@pytest.fixture
def kwh():
    """Return kWh with a row per half hour and a column per home.

    Odd homes are busy in the morning, and even homes in the evening. From half way on, every home uses 50% more,
    home00 is busy in the morning instead, and home01 is flat. The readings of home11 stop after four days.
    """
    four_hour_block = np.arange(SLOTS)[:, None] % 48 // 8
    busy_block = np.where(np.arange(HOMES) % 2, 2, 5)
    is_busy = four_hour_block == busy_block
    is_busy[HALF_WAY:, 0] = is_busy[HALF_WAY:, 1]
    table = (0.1 + 0.5 * is_busy) * np.random.default_rng(0).lognormal(0, 0.4, is_busy.shape)
    table[HALF_WAY:] *= 1.5
    table[HALF_WAY:, 1] = 0.3
    table[200:, 11] = np.nan
    return table


@pytest.fixture
def wide_file(tmp_path, kwh):
    return write_wide(tmp_path / "wide.csv", STAMPS, NAMES, kwh)


@pytest.fixture
def weather_file(write):
    """Return an hourly weather file in reverse order, with one column that is not a known variable."""
    rows = [f"{stamp},{np.sin(hour / 40):.2f},{hour % 7},9" for hour, stamp in enumerate(STAMPS[::2])]
    return write("\n".join(["time,temperature,Wind speed (m/s),apparentTemperature", *reversed(rows)]), "weather.csv")


@pytest.fixture
def figures(monkeypatch):
    """Return a list that receives each Matplotlib figure as it is saved into a report."""
    saved = []
    savefig = Figure.savefig

    def record_and_save(figure, *arguments, **options):
        saved.append(figure)
        savefig(figure, *arguments, **options)

    monkeypatch.setattr(Figure, "savefig", record_and_save)
    return saved


def flagged(rows):
    return {row["meter"] for row in rows if row["flagged"]}


def by_meter(rows):
    return {row["meter"]: row for row in rows}


def test_changes_discount_the_season_and_list_who_is_left_out(cli, wide_file):
    rows = cli("fleet", "changes", wide_file, "--jobs", 1).rows

    assert flagged(rows) == {"home00", "home01"}
    moved_to_morning = by_meter(rows)["home00"]
    assert moved_to_morning["cluster_before"] != moved_to_morning["cluster_after"]
    assert "another shape" in moved_to_morning["reason"]
    assert rows[-1]["meter"] == "home11"
    assert rows[-1]["score"] is None
    assert "4 days" in rows[-1]["reason"]


def test_scored_rows_are_published(cli, wide_file, simulated, enter):
    peer = enter(Peer(simulated.port, OUTPUTS))
    rows = cli("fleet", "changes", wide_file, "--jobs", 1, "--publish", "--broker", simulated.url).rows

    wait_for(lambda: len(peer.received) == HOMES - 1)
    assert peer.received[0].topic == f"edge-agent/meters/{rows[0]['meter']}/fleet/changes"
    message = peer.messages()[0]
    assert message.items() >= rows[0].items()
    assert message["time"] == "2024-04-29T00:00:00Z"
    assert message["detected_at"] == "2024-05-27T00:00:00Z"


@pytest.mark.parametrize("command", ["changes", "anomalies"])
def test_a_report_draws_the_highest_scores_in_order(cli, kwh, weather_file, figures, tmp_path, command):
    # The columns are reversed, so that the meters that changed come last by name.
    readings = write_wide(tmp_path / "reversed.csv", STAMPS, NAMES, kwh[:, ::-1])
    report = tmp_path / "report.html"
    options = ["--weather", weather_file, "--fast"] if command == "anomalies" else []

    rows = cli("fleet", command, readings, "--jobs", 1, "--report", report, *options).rows

    assert "<img" in report.read_text()
    titles = [axes.get_title() for figure in figures for axes in figure.axes]
    drawn_meters = [title.split()[0] for title in titles if title.startswith("home")]
    assert drawn_meters == [row["meter"] for row in rows[:8]]
    assert "home10" in drawn_meters

    (rank_plot,) = [axes for figure in figures for axes in figure.axes if axes.get_xlabel() == "rank"]
    ranks, scores = rank_plot.collections[0].get_offsets().T.tolist()
    assert ranks == list(range(1, HOMES))
    assert scores == sorted((row["score"] for row in rows if row["score"] is not None), reverse=True)


def test_wide_long_quarter_hourly_and_stored_readings_agree(cli, wide_file, kwh, write, tmp_path):
    def scores(path):
        return {row["meter"]: row["score"] for row in cli("fleet", "changes", path, "--jobs", 1).rows}

    bench = Bench(state=tmp_path / "state")
    long_lines = ["meter,time,Wh"]
    for name, column in zip(NAMES, kwh.round(4).T, strict=True):
        known = np.isfinite(column)
        watts = 2000 * column[known]
        bench.send(f"meters/{name}/power", encode_power(TIMES[known].tolist(), watts.tolist()))
        for time, half_hour_kwh in zip(TIMES[known], column[known], strict=True):
            quarter_hour_wh = 500 * half_hour_kwh
            long_lines.append(f"{name},{time:.0f},{quarter_hour_wh}")
            long_lines.append(f"{name},{time + 900:.0f},{quarter_hour_wh}")
    bench.commit()

    expected = pytest.approx(scores(wide_file), abs=0.03)
    assert scores(write("\n".join(long_lines))) == expected
    assert scores(tmp_path / "state") == expected


def test_anomalies_drop_revised_records(cli, kwh, write, weather_file, tmp_path):
    lines = ["meter,time,kWh,quality"]
    for slot, stamp in enumerate(STAMPS):
        for name, value in zip(NAMES[:7], kwh[slot, :7], strict=True):
            quality = "revised" if name == "home02" and slot > 1000 else "valid"
            lines.append(f"{name},{stamp},{value:.3f},{quality}")
    report = tmp_path / "report.html"

    rows = cli("fleet", "anomalies", write("\n".join(lines)), "--weather", weather_file, "--report", report).rows

    assert flagged(rows) == {"home01"}
    assert "flat, near 600 W, on 28 days" in rows[0]["reason"]
    assert list(rows[0]["importances"]) == ["temperature", "wind_speed"]
    assert rows[-1]["meter"] == "home02"
    assert "only 37%" in rows[-1]["reason"]
    assert "not proof of theft" in report.read_text()


def test_profiles_separate_morning_homes_from_evening_homes(cli, wide_file, tmp_path):
    summary_file = tmp_path / "summary.json"
    report = tmp_path / "report.html"

    rows = by_meter(
        cli("fleet", "profiles", wide_file, "--jobs", 1, "--summary", summary_file, "--report", report).rows
    )

    evening_clusters = {rows[name]["cluster"] for name in NAMES[2:11:2]}
    morning_clusters = {rows[name]["cluster"] for name in NAMES[3:11:2]}
    assert len(evening_clusters) == 1
    assert len(morning_clusters) == 1
    assert evening_clusters != morning_clusters
    summary = json.loads(summary_file.read_text())["march_to_august"]
    assert summary["accuracy_by_slots"][len(summary["slots"]) - 1] >= 95
    assert len(summary["errors"]) == 12


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        (["--before", "March"], "--before"),
        (["--after", "2030-01-01..2030-02-01"], "every meter"),
    ],
)
def test_the_error_for_a_bad_period_names_its_cause(cli, wide_file, options, expected):
    assert expected in cli("fleet", "changes", wide_file, "--jobs", 1, *options).error


@pytest.mark.parametrize("command", [[], ["profiles"], ["changes"], ["anomalies"]])
def test_help_has_an_example_and_no_shortened_summary(cli, command):
    text = cli("fleet", *command, "--help").out
    assert "Example:\n    edge-agent fleet " in text
    assert "..." not in text.partition("Commands:")[2]


def test_swapped_london_homes_are_found(cli, shared, tmp_path):
    stamps, names, table = london(shared, "2013-02-04", "2013-03-31")
    changed, swapped_columns = swap_half(table, 28 * 48, seed=7)
    readings = write_wide(tmp_path / "london.csv", stamps, names, changed)

    rows = cli("fleet", "changes", readings, "--jobs", 1).rows

    was_swapped = [names.index(row["meter"]) in swapped_columns for row in rows]
    assert roc_auc_score(was_swapped, [row["score"] for row in rows]) >= 0.95


def test_theft_in_london_is_dated_sized_and_ranked_above_holidays(cli, shared, tmp_path):
    stamps, names, table = london(shared)
    names = names[:40]
    table = table[:, :40]
    changed, alterations = alter(table, ["halved"] * 5 + ["holiday"] * 5, seed=7)
    readings = write_wide(tmp_path / "london.csv", stamps, names, changed)
    command = ["fleet", "anomalies", readings, "--weather", shared / "data/london/weather_hourly.csv.gz", "--fast"]

    rows = cli(*command).rows

    altered_rows = [by_meter(rows)[names[column]] for column, _ in alterations]
    thefts = altered_rows[:5]
    holidays = altered_rows[5:]
    assert len(flagged(thefts)) >= 4
    assert len(flagged(rows) - flagged(thefts)) <= 3
    assert np.median([row["score"] for row in holidays]) < min(row["score"] for row in thefts)

    date_errors_s = []
    energy_ratios = []
    for row, (column, first_day) in zip(thefts, alterations[:5], strict=True):
        if row["flagged"]:
            true_date = stamps[48 * first_day][:10]
            date_errors_s.append(abs(epoch(row["since"]) - epoch(true_date)))
            stolen_kwh = np.nansum(table[:, column] - changed[:, column])
            energy_ratios.append(row["missing_kwh"] / stolen_kwh)
    assert np.median(date_errors_s) <= 3 * 86_400
    assert np.median(energy_ratios) == pytest.approx(1, abs=0.25)

    assert cli(*command, "--visits", 3).rows == rows[:3]


def test_a_meter_that_was_always_flat_is_flagged_and_one_that_reads_nothing_is_not(cli, kwh, weather_file, tmp_path):
    kwh[:, 0] = 0.3
    kwh[:, 1] = 0
    readings = write_wide(tmp_path / "flat.csv", STAMPS, NAMES, kwh)

    rows = cli("fleet", "anomalies", readings, "--weather", weather_file, "--jobs", 1).rows

    assert flagged(rows) == {"home00"}
    assert "reads nothing" in by_meter(rows)["home01"]["reason"]


def start_dask_worker(scheduler_address, name):
    options = ["--no-nanny", "--nthreads=1", "--no-dashboard", "--host=127.0.0.1", "--dashboard-address=127.0.0.1:0"]
    command = [sys.executable, "-m", "distributed.cli.dask_worker", scheduler_address, f"--name={name}", *options]
    return subprocess.Popen(command)


def find_busy_worker(scheduler):
    """Return the name of a worker that is analysing a partition, or None. One worker may get all of so few."""
    for worker in list(scheduler.workers.values()):
        if any("work_on_partition" in str(task.key) for task in list(worker.processing)):
            return worker.name
    return None


@pytest.mark.realtime
def test_a_dask_cluster_gives_the_same_rows_though_a_worker_is_killed(cli, wide_file, weather_file, enter):
    from distributed import Client, LocalCluster

    cluster = enter(LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0"))
    client = enter(Client(cluster))
    arguments = ["fleet", "anomalies", str(wide_file), "--weather", str(weather_file), "--seed", "3"]
    workers = {name: start_dask_worker(cluster.scheduler_address, name) for name in ("first", "second")}
    processes = list(workers.values())
    try:
        client.wait_for_workers(2, timeout=90)
        command = [*COMMAND, *arguments, "--scheduler", cluster.scheduler_address]
        analysis = subprocess.Popen(command, stdout=subprocess.PIPE, text=True)
        processes.append(analysis)

        busy_worker = wait_for(lambda: find_busy_worker(cluster.scheduler), 90, 0.005)
        workers[busy_worker].kill()

        output, _ = analysis.communicate(timeout=120)
        assert output != ""
        assert output == cli(*arguments).out
    finally:
        for process in processes:
            process.kill()
            process.wait()
