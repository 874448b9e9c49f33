"""Stamps that jump, stop and come back."""

import asyncio
import json
import time

import numpy as np
import pytest

from edge_agent.adapters.web.legacy_api import legacy_meter_view
from edge_agent.model.readings import Delivery, EndOfRecording, Readings
from edge_agent.pipeline.settings import DetectionSettings
from edge_agent.pipeline.stored import StoredMeter
from tests.support.bench import Bench
from tests.support.data import epoch
from tests.support.homes import MIDNIGHT, Home
from tests.support.signals import DAY, T0, stationary, steps

JUMPS = [-7e8, -200 * 86_400, -86_400, -3600, 1500, 43_200, 30 * 86_400, 3e8]


def busy(seed, every, count=6000):
    random = np.random.default_rng(seed)
    watts = np.repeat(random.choice([100, 300, 900, 2100], count // 20), 20) + random.normal(0, 1, count)
    return T0 + every * np.arange(count, dtype=float), watts, random


def played(*contents):
    meter = StoredMeter("m", DetectionSettings())
    return [message for content in (*contents, EndOfRecording()) for message in meter.process(content)]


def with_spells(times, every, random):
    wrong = times.copy()
    for start in range(300, len(times) - 600, 700):
        spell = slice(start, start + random.integers(1, max(6, 500 // every)))
        wrong[spell] = times[start - 1] if random.random() < 0.25 else times[spell] + random.choice(JUMPS)
    return wrong


def redelivered(times, watts, random):
    """As after kills: some that were stored come again, and some that were not come flagged."""
    stored = 0
    while stored < len(times):
        first, flagged, stop = max(stored - random.integers(900), 0), *np.sort(stored + random.integers(1, 400, 2))
        yield Readings(times[first:flagged], watts[first:flagged], redelivered=True)
        yield Readings(times[flagged:stop], watts[flagged:stop])
        stored = stop


@pytest.mark.parametrize("every", [1, 10, 60])
@pytest.mark.parametrize("seed", range(20))
def test_short_spells_of_a_wrong_clock_leave_no_trace(seed, every):
    times, watts, random = busy(seed, every)
    wrong, expected = with_spells(times, every, random), played(Readings(times, watts))
    assert played(Readings(wrong, watts)) == expected != []
    assert played(*redelivered(wrong, watts, random)) == expected


@pytest.mark.parametrize("every", [1, 60])
@pytest.mark.parametrize("jump", [-420, *JUMPS])
def test_a_clock_that_moved_is_followed_and_reported(jump, every):
    times, watts, random = busy(3, every)
    times[3010:] += jump
    meter = StoredMeter("m", DetectionSettings())
    soon = 3010 + 720 // every
    messages = meter.process(Readings(times[:soon], watts[:soon]))
    assert [m.type for m in messages if m.type in ("gap", "warning")] == ["gap" if jump > 0 else "warning"]
    messages += meter.process(Readings(times[soon:], watts[soon:])) + meter.process(EndOfRecording())
    assert sum(m.type == "appliance_event" for m in messages) >= (abs(np.diff(watts)) > 100).sum() - 2
    assert played(*redelivered(times, watts, random)) == messages


@pytest.mark.parametrize("count", [3, 40])
def test_a_reset_clock_erases_no_window(count):
    watts = np.r_[stationary("ar 0.9", 20 * DAY, 1), stationary("ar 0.9", 5 * DAY, 2) / 4]
    times = T0 + 60.0 * np.arange(len(watts))
    times[20 * DAY + 100 : 20 * DAY + 100 + count] = epoch("2000-01-01") + 60 * np.arange(count)
    changes = [m for m in played(Readings(times, watts)) if m.type == "change_point" and m.scale == "lasting"]
    assert [change.offset_s for change in changes] == [pytest.approx(20 * 86_400, abs=6 * 3600)]


def test_a_fridge_is_still_told_after_the_clock_went_back():
    watts = Home(4 * 86_400).fridge().watts[::10].copy()
    times = MIDNIGHT + 10.0 * np.arange(len(watts))
    times[len(times) // 2 :] -= 400 * 86_400
    runs = [m for m in played(Readings(times, watts)) if m.type == "appliance_run" and m.time.timestamp() < MIDNIGHT]
    assert len(runs) >= 38 and {run.kind for run in runs} == {"fridge"}


def test_a_long_recording_sent_twice_counts_once():
    times, watts = T0 + 600.0 * np.arange(144 * 200), stationary("ar 0.9", 144 * 200, 4)
    assert played(Readings(times, watts), Readings(times, watts)) == played(Readings(times, watts)) != []


def test_live_a_real_gap_is_told_at_once_and_a_stamp_from_the_future_never():
    bench = Bench(alerts={"silent": 0})
    for index in range(30):
        bench.wait(3600 if index == 29 else 60)
        bench.send("meters/m/power", json.dumps({"time": bench.now + 43_200 * (index == 20), "watts": 100}))
    assert [(message.type, message.duration_s) for message in bench.messages] == [("gap", 3540)]


def test_live_a_clock_that_stays_stopped_gives_way_to_arrival():
    bench, (_, watts) = Bench(), steps([100, 2100] * 6, 40)
    for index, power in enumerate(watts.tolist()):
        bench.send("meters/m/power", json.dumps({"time": T0 + 1 + min(index, 100), "watts": power}), after=1)
    bench.wait(5)
    offsets = [message.offset_s for message in bench.messages if message.type in ("appliance_event", "gap")]
    assert offsets == pytest.approx(list(range(40, 480, 40)), abs=1)


@pytest.mark.parametrize("count", [4, 12])
def test_half_hours_from_the_future_do_not_stay_in_the_record(count):
    bench, times = Bench(), time.time() // 1800 * 1800 - 1800.0 * np.arange(48 * 30, 0, -1)
    times[1000 : 1000 + count] += 3650 * 86_400
    bench.agent.take(Delivery("m", Readings(times, np.full(len(times), 500.0)), T0))
    bench.wait(1)
    bench.commit(with_messages=True)
    assert len(asyncio.run(legacy_meter_view(bench.agent, "m", "month"))["series"]["times"]) >= len(times) - count - 2
    assert asyncio.run(bench.agent.records.half_hours("m", 0, 1e10)).times.max() < time.time()
