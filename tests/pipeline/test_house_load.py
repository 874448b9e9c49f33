"""The detectors see the house's own load in homes with solar panels or a battery, whether or not those are measured."""

import json
import subprocess
import sys
from typing import NamedTuple

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

from edge_agent.model.readings import EndOfRecording, HoldTimeout, PowerSeries, Readings
from edge_agent.pipeline.settings import DetectionSettings
from tests.support.bench import Bench
from tests.support.meter_runs import new_meter, play_recording, play_with_restarts
from tests.support.signals import T0

MIDNIGHT = T0 // 86_400 * 86_400
SCENE_S = 1800
SWITCHINGS = {300: 2000, 480: -2000, 900: 800, 1500: -800}  # watts, by seconds into the scene


class SolarScene(NamedTuple):
    """The true load of a house with solar panels, and what its grid meter and inverter report."""

    house_watts: np.ndarray
    grid: PowerSeries
    solar: PowerSeries


def cloudy_scene(seed, lag_s=2):
    """Return half an hour under passing clouds. The grid reports each second, and the inverter every 5 s with a lag."""
    random = np.random.default_rng(seed)
    times = T0 + np.arange(SCENE_S, dtype=float)
    appliances = sum(watts * (times >= T0 + offset_s) for offset_s, watts in SWITCHINGS.items())
    house = 200 + random.normal(0, 2, SCENE_S) + appliances
    sun = 2500 + 5000 * gaussian_filter1d(random.normal(size=SCENE_S), 12)
    return SolarScene(house, grid=PowerSeries(times, house - sun), solar=PowerSeries(times[::5] + lag_s, sun[::5]))


def batches(series, role, batch_s, delay_s):
    """Return a series as messages that each cover `batch_s` seconds, each with a time that orders their arrival."""
    messages = []
    for start in np.arange(T0, T0 + SCENE_S + 10, batch_s):
        in_batch = (start <= series.times) & (series.times < start + batch_s)
        if in_batch.any():
            readings = Readings(series.times[in_batch].tolist(), series.watts[in_batch].tolist(), role=role)
            messages.append((start + delay_s, readings))
    return messages


def in_arrival_order(grid, solar, batch_s, solar_delay_s=0):
    """Return the messages of both series as they would arrive.

    The first solar message always comes first, so that the meter knows that there is a stream to wait for.
    """
    first, *rest = batches(solar, "solar", batch_s, solar_delay_s) + batches(grid, "grid", batch_s, 0)
    rest.sort(key=lambda message: message[0])
    return [readings for _, readings in (first, *rest)]


def steps_by_offset(messages):
    return {round(message.offset_s): message.delta_w for message in messages if message.type == "appliance_event"}


def warning_codes(messages):
    return [message.code for message in messages if message.type == "warning"]


@pytest.mark.parametrize("lag_s", [-1, 0, 2, 5])
def test_only_appliances_are_reported_and_each_flow_has_its_own_total(lag_s):
    scene = cloudy_scene(seed=lag_s + 1, lag_s=lag_s)
    meter = new_meter()
    messages = play_recording(in_arrival_order(scene.grid, scene.solar, batch_s=60), meter)
    assert steps_by_offset(messages) == pytest.approx(SWITCHINGS, rel=0.05)
    assert warning_codes(messages) == []

    meter.timeline.finish()
    today = meter.recorder.today()
    net_watts = scene.grid.watts
    assert today.wh == pytest.approx(scene.house_watts.sum() / 3600, abs=5)
    assert today.import_wh == pytest.approx(np.maximum(net_watts, 0).sum() / 3600, abs=5)
    assert today.export_wh == pytest.approx(np.maximum(-net_watts, 0).sum() / 3600, abs=5)
    assert today.solar_wh == pytest.approx((scene.house_watts - net_watts).sum() / 3600, abs=5)


@pytest.mark.parametrize(("batch_s", "solar_delay_s"), [(1, 0), (1, 8), (30, 1), (300, 1)])
def test_how_the_streams_arrive_changes_no_message(batch_s, solar_delay_s):
    scene = cloudy_scene(5)
    all_at_once = play_recording(in_arrival_order(scene.grid, scene.solar, batch_s=2000))
    assert play_recording(in_arrival_order(scene.grid, scene.solar, batch_s, solar_delay_s)) == all_at_once


@pytest.mark.parametrize("seed", range(6))
def test_the_join_survives_kills_and_stops(seed):
    scene = cloudy_scene(seed)
    is_inverter_online = (scene.solar.times < T0 + 1000) | (scene.solar.times > T0 + 1200)
    solar = PowerSeries(scene.solar.times[is_inverter_online], scene.solar.watts[is_inverter_online])
    inputs = in_arrival_order(scene.grid, solar, batch_s=1)
    inputs.insert(700, HoldTimeout())

    random = np.random.default_rng(seed)
    meter, messages = play_with_restarts(inputs, DetectionSettings(), random, stop_chance=0.01, restart_chance=0.03)
    assert messages + meter.process(EndOfRecording()) == play_recording(inputs)
    assert steps_by_offset(messages) == pytest.approx(SWITCHINGS, rel=0.05)
    assert warning_codes(messages) == ["source_silent"]


def test_a_solar_timestamp_from_the_future_does_not_block_later_samples():
    scene = cloudy_scene(1)
    inputs = in_arrival_order(scene.grid, scene.solar, batch_s=1)
    inputs.insert(200, Readings([T0 + 1e8], [100.0], role="solar"))
    meter = new_meter()
    messages = play_recording(inputs, meter)
    assert steps_by_offset(messages) == pytest.approx(SWITCHINGS, rel=0.05)
    assert meter.recorder.today().solar_wh > 1000


@pytest.mark.parametrize("interval_s", [10, 60, 1800])
def test_unmeasured_solar_gives_one_warning_and_no_change_points(interval_s):
    daily_brightness = np.array([1, 0.9, 0.04, 1, 0.5, 0.03, 1, 1, 0.2, 1, 0.7, 1])
    seconds = np.arange(0, len(daily_brightness) * 86_400, interval_s)
    sun_height = np.maximum(-np.cos(seconds * 2 * np.pi / 86_400), 0)
    sun = 4000 * daily_brightness[seconds // 86_400] * sun_height
    meter = new_meter()

    messages = play_recording([Readings(MIDNIGHT + seconds.astype(float), 300 - sun)], meter)
    assert [(message.type, message.code) for message in messages] == [("warning", "unmeasured_supply")]
    base_loads = [day.always_on_wh / 24 for day in meter.recorder.days[1:]]
    assert base_loads == pytest.approx([300] * 10, rel=0.01)
    assert min(day.wh for day in meter.recorder.days) > 0


def test_a_brief_export_does_not_shorten_the_time_for_which_a_lost_stream_counts_as_unmeasured():
    seconds = np.arange(0, 3600, 10.0)
    grid_watts = np.where(seconds == 900, -200.0, 500.0)
    meter = new_meter()
    solar = Readings(T0 + seconds[:60], np.full(60, 1000.0), role="solar")  # it stops after ten minutes

    messages = play_recording([solar, Readings(T0 + seconds, grid_watts)], meter)
    assert warning_codes(messages) == ["source_silent"]
    assert meter.recorder.base_load_since(int(T0 + 900) // 60, 1) is None  # no later minute counts as measured


def test_a_day_that_has_only_unmeasured_minutes_takes_its_always_on_load_from_the_day_before():
    seconds = np.arange(-3 * 3600, 3600, 60.0)
    watts = np.where(seconds < -600, 300.0, -1000.0)  # a battery with no meter exports from before midnight
    meter = new_meter()

    play_recording([Readings(MIDNIGHT + seconds, watts)], meter)
    meter.timeline.finish()
    assert meter.recorder.today().always_on_wh == pytest.approx(300)


def test_one_negative_outlier_is_not_export():
    watts = np.full(3000, 300.0)
    watts[100] = -5000
    watts[2000:] = 315  # a step so small that it would be ignored in a home that exports
    messages = play_recording([Readings(T0 + np.arange(3000.0), watts)])
    assert [message.delta_w for message in messages] == [15]


@pytest.mark.parametrize(
    ("sources", "grid_topic", "solar_topic", "meter_name"),
    [
        pytest.param([], "meters/m/power", "meters/m/solar", "m", id="native topics"),
        pytest.param([{"topic": "mains"}, {"topic": "roof", "role": "solar"}], "mains", "roof", "mains", id="sources"),
    ],
)
def test_live_streams_are_joined_into_one_meter(sources, grid_topic, solar_topic, meter_name):
    scene = cloudy_scene(3, lag_s=0)
    bench = Bench(sources=sources)
    for second in range(SCENE_S):
        bench.send(grid_topic, round(scene.grid.watts[second], 1), after=1)
        if second % 5 == 0:
            bench.send(solar_topic, round(scene.solar.watts[second // 5], 1))
    assert bench.steps() == pytest.approx(list(SWITCHINGS.values()), rel=0.05)
    assert len(bench.table) == 1
    assert bench.table.active[meter_name].meter.house_load.silence_timeout_s == 0  # no reading is still queued


@pytest.mark.parametrize("roles", [[], ["solar"], ["solar", "battery"]])
def test_appliances_are_found_under_real_clouds_in_files_and_through_a_broker(shared, tmp_path, cli, roles):
    make_day = [sys.executable, "-B", shared / "tools/solar_day.py", tmp_path, "--seed=77"]
    if "battery" in roles:
        make_day.append("--battery")
    subprocess.run(make_day, check=True)
    arguments = [tmp_path / "grid.csv"]
    for role in roles:
        arguments += [f"--{role}", tmp_path / f"{role}.csv"]

    detected = cli("detect", *arguments)
    true_offsets = np.loadtxt(tmp_path / "labels.csv", delimiter=",", skiprows=1, usecols=0)
    found_offsets = np.array([message["offset_s"] for message in detected.of_type("appliance_event")])
    hits = (abs(found_offsets[:, np.newaxis] - true_offsets) <= 3).any(axis=0).sum()
    f1_score = 2 * hits / (len(found_offsets) + len(true_offsets))
    assert f1_score >= 0.85
    assert detected.err.rstrip().endswith("in total")

    replayed = cli("replay", *arguments, "--batch", 50)
    assert json.dumps(replayed.rows) == json.dumps(detected.rows)
