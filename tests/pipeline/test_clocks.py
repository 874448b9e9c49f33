"""The pipeline copes with a meter whose clock jumps, stops or is set back, and with readings that are sent twice."""

import asyncio
import json
import time

import numpy as np
import pytest

from edge_agent.adapters.web.legacy_api import legacy_meter_view
from edge_agent.model.readings import Continuity, Delivery, Readings
from tests.support.bench import Bench
from tests.support.data import epoch
from tests.support.homes import MIDNIGHT, Home
from tests.support.meter_runs import new_meter, play_recording
from tests.support.signals import DAY, T0, stationary, steps

JUMPS_S = [-7e8, -200 * 86_400, -86_400, -3600, 1500, 43_200, 30 * 86_400, 3e8]


def busy_home(random, interval_s, count=6000):
    """Return the times and watts of a home whose power may step every 20 readings."""
    watts = np.repeat(random.choice([100, 300, 900, 2100], count // 20), 20) + random.normal(0, 1, count)
    return T0 + interval_s * np.arange(count, dtype=float), watts


def with_clock_glitches(times, interval_s, random):
    """Return the times with a brief glitch every 700 readings, in which the clock stops or is off by a jump."""
    wrong = times.copy()
    for start in range(300, len(times) - 600, 700):
        glitch = slice(start, start + random.integers(1, max(6, 500 // interval_s)))
        if random.random() < 0.25:
            wrong[glitch] = times[start - 1]
        else:
            wrong[glitch] += random.choice(JUMPS_S)
    return wrong


def with_redeliveries(times, watts, random):
    """Yield the readings as a broker sends them to an agent that is often killed.

    After each kill, some readings that were stored come again. They and some new ones are flagged as redelivered.
    """
    stored = 0
    while stored < len(times):
        first = max(stored - random.integers(900), 0)
        first_unflagged, stop = np.sort(stored + random.integers(1, 400, 2))
        yield Readings(times[first:first_unflagged], watts[first:first_unflagged], redelivered=True)
        yield Readings(times[first_unflagged:stop], watts[first_unflagged:stop])
        stored = stop


def of_type(messages, *types):
    return [message for message in messages if message.type in types]


@pytest.mark.parametrize("interval_s", [1, 10, 60])
@pytest.mark.parametrize("seed", range(20))
def test_brief_clock_glitches_change_no_message(seed, interval_s):
    random = np.random.default_rng(seed)
    times, watts = busy_home(random, interval_s)
    wrong_times = with_clock_glitches(times, interval_s, random)
    expected = play_recording([Readings(times, watts)])
    assert expected != []
    assert play_recording([Readings(wrong_times, watts)]) == expected
    assert play_recording(with_redeliveries(wrong_times, watts, random)) == expected


@pytest.mark.parametrize("interval_s", [1, 60])
@pytest.mark.parametrize("jump_s", [-420, *JUMPS_S])
def test_a_lasting_clock_jump_is_followed_and_reported_within_twelve_minutes(jump_s, interval_s):
    random = np.random.default_rng(3)
    times, watts = busy_home(random, interval_s)
    jump_at = 3010
    times[jump_at:] += jump_s
    meter = new_meter()

    reported_by = jump_at + 720 // interval_s
    messages = meter.process(Readings(times[:reported_by], watts[:reported_by]))
    expected_type = "gap" if jump_s > 0 else "warning"
    assert [message.type for message in of_type(messages, "gap", "warning")] == [expected_type]

    messages += play_recording([Readings(times[reported_by:], watts[reported_by:])], meter)
    step_count = (abs(np.diff(watts)) > 100).sum()
    assert len(of_type(messages, "appliance_event")) >= step_count - 2
    assert play_recording(with_redeliveries(times, watts, random)) == messages


@pytest.mark.parametrize("wrong_count", [3, 40])
def test_a_clock_that_briefly_resets_does_not_erase_the_change_point_window(wrong_count):
    watts = np.concatenate((stationary("ar 0.9", 20 * DAY, 1), stationary("ar 0.9", 5 * DAY, 2) / 4))
    times = T0 + 60.0 * np.arange(len(watts))
    reset_at = 20 * DAY + 100
    times[reset_at : reset_at + wrong_count] = epoch("2000-01-01") + 60 * np.arange(wrong_count)
    changes = of_type(play_recording([Readings(times, watts)]), "change_point")
    lasting_offsets = [change.offset_s for change in changes if change.scale == "lasting"]
    assert lasting_offsets == [pytest.approx(20 * 86_400, abs=6 * 3600)]


def test_a_fridge_is_still_recognised_after_the_clock_is_set_back():
    watts = Home(4 * 86_400).fridge().watts[::10].copy()
    times = MIDNIGHT + 10.0 * np.arange(len(watts))
    times[len(times) // 2 :] -= 400 * 86_400
    runs = of_type(play_recording([Readings(times, watts)]), "appliance_run")
    runs_after_set_back = [run for run in runs if run.time.timestamp() < MIDNIGHT]
    assert len(runs_after_set_back) >= 38
    assert {run.kind for run in runs_after_set_back} == {"fridge"}


def test_a_long_recording_that_is_sent_twice_counts_once():
    count = 144 * 200  # 200 days of ten-minute readings
    recording = Readings(T0 + 600.0 * np.arange(count), stationary("ar 0.9", count, 4))
    expected = play_recording([recording])
    assert expected != []
    assert play_recording([recording, recording]) == expected


def test_a_live_gap_is_reported_at_once_and_a_timestamp_from_the_future_is_not():
    bench = Bench(alerts={"silent": 0})
    for index in range(30):
        bench.wait(3600 if index == 29 else 60)
        clock_error_s = 43_200 if index == 20 else 0
        bench.send("meters/m/power", json.dumps({"time": bench.now + clock_error_s, "watts": 100}))
    assert [(message.type, message.duration_s) for message in bench.messages] == [("gap", 3540)]


@pytest.mark.parametrize("offsets_s", [[0], [0, 2, 9, 13, 22]], ids=["one reading", "reports on change"])
def test_a_reconnection_within_one_usual_interval_gives_no_gap_and_counts_no_time_twice(offsets_s):
    before = Readings([MIDNIGHT + float(offset_s) for offset_s in offsets_s], [100.0 + s for s in offsets_s])
    after = Readings([before.times[-1] + 4], [200.0], continuity=Continuity.RESUMED)
    meter = new_meter()

    assert of_type(play_recording([before, after], meter), "gap") == []
    assert meter.timeline.save()["minute_covered"] == offsets_s[-1] + 4


def test_live_readings_are_dated_on_arrival_if_the_clock_stays_stopped():
    bench = Bench()
    _, watts = steps([100, 2100] * 6, 40)
    stops_at = 100
    for index, power in enumerate(watts.tolist()):
        bench.send("meters/m/power", json.dumps({"time": T0 + 1 + min(index, stops_at), "watts": power}), after=1)
    bench.wait(5)
    offsets = [message.offset_s for message in of_type(bench.messages, "appliance_event", "gap")]
    assert offsets == pytest.approx(list(range(40, 480, 40)), abs=1)


@pytest.mark.realtime
@pytest.mark.parametrize("future_count", [4, 12])
def test_half_hours_from_the_future_do_not_stay_in_the_store(future_count):
    bench = Bench()
    this_half_hour = time.time() // 1800 * 1800
    times = this_half_hour - 1800.0 * np.arange(48 * 30, 0, -1)
    times[1000 : 1000 + future_count] += 3650 * 86_400
    bench.agent.take(Delivery("m", Readings(times, np.full(len(times), 500.0)), T0))
    bench.wait(1)
    bench.commit(with_messages=True)

    month = asyncio.run(legacy_meter_view(bench.agent, "m", "month"))
    assert len(month["series"]["times"]) >= len(times) - future_count - 2
    stored = asyncio.run(bench.agent.records.half_hours("m", 0, 1e10))
    assert stored.times.max() < time.time()
