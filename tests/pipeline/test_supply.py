"""Solar, batteries, and homes that export."""

import json
import subprocess
import sys

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

from edge_agent.model.readings import EndOfRecording, HoldTimeout, Readings
from edge_agent.pipeline.settings import DetectionSettings
from edge_agent.pipeline.stored import StoredMeter
from edge_agent.runtime.codec import pack, pack_entries, unpack_checkpoints, unpack_entries
from edge_agent.runtime.interfaces import JournalEntry
from tests.support.bench import Bench
from tests.support.signals import T0

DEFAULTS, MIDNIGHT = DetectionSettings(), T0 // 86_400 * 86_400
SWITCHINGS = {300: 2000, 480: -2000, 900: 800, 1500: -800}


def scene(seed, lag=2):
    """Half an hour: the grid each second, and the inverter every 5 s."""
    random, times = np.random.default_rng(seed), T0 + np.arange(1800.0)
    house = 200 + random.normal(0, 2, 1800) + sum(watts * (times >= T0 + at) for at, watts in SWITCHINGS.items())
    sun = 2500 + 5000 * gaussian_filter1d(random.normal(size=1800), 12)
    return house, (times, house - sun), (times[::5] + lag, sun[::5])


def as_sent(grid, solar, batch, solar_late_s=0):
    """In the order in which messages of `batch` seconds would arrive."""
    pieces = [
        (start + late, Readings(times[own].tolist(), watts[own].tolist(), role=role))
        for role, (times, watts), late in (("solar", solar, solar_late_s), ("grid", grid, 0))
        for start in np.arange(T0, T0 + 1810, batch)
        if (own := (start <= times) & (times < start + batch)).any()
    ]
    first = pieces.pop(0)[1]
    return [first, *(piece for _, piece in sorted(pieces, key=lambda each: each[0]))]


def played(contents):
    meter = StoredMeter("m", DEFAULTS)
    return meter, [message for content in (*contents, EndOfRecording()) for message in meter.process(content)]


def steps(messages):
    return {round(m.offset_s): m.delta_w for m in messages if m.type == "appliance_event"}


@pytest.mark.parametrize("lag", [-1, 0, 2, 5])
def test_only_the_house_is_told_and_the_flows_are_kept_apart(lag):
    house, grid, solar = scene(lag + 1, lag)
    meter, messages = played(as_sent(grid, solar, 60))
    assert steps(messages) == pytest.approx(SWITCHINGS, rel=0.05)
    meter.timeline.finish()
    today, net = meter.recorder.today(), grid[1]
    sums = [house, np.maximum(net, 0), np.maximum(-net, 0), house - net]
    found = [today.wh, today.import_wh, today.export_wh, today.solar_wh]
    assert found == pytest.approx([each.sum() / 3600 for each in sums], abs=5)
    assert not [message for message in messages if message.type == "warning"]


@pytest.mark.parametrize(("batch", "late_s"), [(1, 0), (1, 8), (30, 1), (300, 1)])
def test_how_the_streams_arrive_changes_nothing(batch, late_s):
    _, grid, solar = scene(5)
    assert played(as_sent(grid, solar, batch, late_s))[1] == played(as_sent(grid, solar, 2000))[1]


@pytest.mark.parametrize("seed", range(6))
def test_the_join_survives_kills_and_stops(seed):
    _, grid, (times, watts) = scene(seed)
    kept = (times < T0 + 1000) | (times > T0 + 1200)  # the inverter is away for a while
    contents, random = as_sent(grid, (times[kept], watts[kept]), 1), np.random.default_rng(seed)
    contents.insert(700, HoldTimeout())
    meter, snapshot, journal, sent = StoredMeter("m", DEFAULTS), [], [], []
    for content in contents:
        sent += meter.process(content)
        journal += [JournalEntry("m", entry) for entry in meter.take_journal()]
        if (chance := random.random()) < 0.01:
            snapshot, journal = unpack_checkpoints(pack(meter.snapshot())), []
        if chance < 0.03:
            meter = StoredMeter.restored("m", DEFAULTS, snapshot, pytest.fail)
            for _, entry in unpack_entries(pack_entries(journal)):
                meter.replay(entry)
            meter.end_replay(pytest.fail)
    assert sent + meter.process(EndOfRecording()) == played(contents)[1]
    assert steps(sent) == pytest.approx(SWITCHINGS, rel=0.05)
    assert [message.code for message in sent if message.type == "warning"] == ["source_silent"]


def test_a_stamp_from_the_future_does_not_deafen_a_stream():
    _, grid, solar = scene(1)
    contents = as_sent(grid, solar, 1)
    contents.insert(200, Readings([T0 + 1e8], [100.0], role="solar"))
    meter, messages = played(contents)
    assert steps(messages) == pytest.approx(SWITCHINGS, rel=0.05) and meter.recorder.today().solar_wh > 1000


@pytest.mark.parametrize("every", [10, 60, 1800])
def test_a_home_that_exports_unmeasured_is_told_once_and_no_sunrise_is_a_change(every):
    times = MIDNIGHT + np.arange(0, 12 * 86_400, every, dtype=float)
    brightness = np.array([1, 0.9, 0.04, 1, 0.5, 0.03, 1, 1, 0.2, 1, 0.7, 1])[
        ((times - MIDNIGHT) // 86_400).astype(int)
    ]
    sun = 4000 * brightness * np.maximum(-np.cos((times - MIDNIGHT) * 2 * np.pi / 86_400), 0)
    meter, messages = played([Readings(times, 300 - sun)])
    assert [(message.type, message.code) for message in messages] == [("warning", "unmeasured_supply")]
    assert [day.always_on_wh / 24 for day in meter.recorder.days[1:]] == pytest.approx([300] * 10, rel=0.01)
    assert min(day.wh for day in meter.recorder.days) > 0


def test_one_wild_negative_reading_is_not_export():
    watts = np.full(3000, 300.0)
    watts[100], watts[2000:] = -5000, 315
    assert [message.delta_w for message in played([Readings(T0 + np.arange(3000.0), watts)])[1]] == [15]


@pytest.mark.parametrize("native", [True, False])
def test_live_topics_and_sources_with_roles(native):
    _, (times, grid), (_, solar) = scene(3, 0)
    topics = ("meters/m/power", "meters/m/solar") if native else ("mains", "roof")
    bench = Bench(sources=[] if native else [{"topic": "mains"}, {"topic": "roof", "role": "solar"}])
    for second in range(len(times)):
        bench.send(topics[0], round(grid[second], 1), after=1)
        if second % 5 == 0:
            bench.send(topics[1], round(solar[second // 5], 1))
    assert bench.steps() == pytest.approx(list(SWITCHINGS.values()), rel=0.05) and len(bench.table) == 1
    assert not bench.table.active[topics[0][:5] if not native else "m"].meter.house_load.silence_timeout_s


@pytest.mark.parametrize("roles", [[], ["solar"], ["solar", "battery"]])
def test_real_clouds_in_files_and_through_a_broker(shared, tmp_path, cli, roles):
    make = [sys.executable, "-B", shared / "tools/solar_day.py", tmp_path, "--seed=77"]
    subprocess.run(make + ["--battery"] * ("battery" in roles), check=True)
    given = [tmp_path / "grid.csv", *(part for role in roles for part in (f"--{role}", tmp_path / f"{role}.csv"))]
    detected = cli("detect", *given)
    labels = np.loadtxt(tmp_path / "labels.csv", delimiter=",", skiprows=1, usecols=0)
    found = np.array([message["offset_s"] for message in detected.of_type("appliance_event")])
    hits = (abs(found[:, None] - labels) <= 3).any(axis=0).sum()
    assert 2 * hits / (len(found) + len(labels)) >= 0.85 and detected.err.rstrip().endswith("in total")
    assert json.dumps(cli("replay", *given, "--batch", 50).rows) == json.dumps(detected.rows)
