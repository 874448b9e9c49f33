"""Each kind of alert is raised once for its cause, with the right figures, and is cleared when the cause ends."""

import json
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

from edge_agent.model.readings import Readings
from tests.support.alerts import CHANGE_AT, DAY, alert_settings, alerts_in, changed, half_hour_times, occupied_home
from tests.support.bench import Bench
from tests.support.homes import MIDNIGHT, Home
from tests.support.meter_runs import play_with_restarts


def of_kind(messages, kind):
    return [message for message in messages if message.kind == kind]


def alerts_sent(bench):
    """Return the type and kind of each alert message that the agent has produced."""
    return [(message.type, message.kind) for message in bench.messages if message.type.startswith("alert")]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("kind", "figures", "within_hours", "outcome"),
    [
        ("always_on", {"watts": 60, "kwh_per_year": 526}, 72, "over"),
        ("left_on", {"watts": 1800, "duration_s": 18_000}, 6, "over"),
        ("away", {"before_w": 350}, 48, "over"),
        ("new_load", {"watts": 2400, "kwh_per_day": 4.8, "hour": 1, "until_hour": 3}, 72, "now_usual"),
        ("moved_load", {"kwh_per_day": 4.8, "hour": 1, "usual_hour": 14.5}, 72, "now_usual"),
    ],
)
def test_one_cause_gives_one_alert_which_is_cleared(kind, figures, within_hours, outcome, seed):
    watts = changed(kind, seed)
    change_s = 1800 * CHANGE_AT

    alert, cleared = alerts_in(watts)
    assert alert.kind == kind
    assert {key: getattr(alert, key) for key in figures} == pytest.approx(figures, rel=0.2)
    assert abs(alert.offset_s - change_s) < 16 * 3600
    delay_s = alert.detected_at.timestamp() - (MIDNIGHT + change_s)
    assert 0 < delay_s <= 3600 * within_hours
    assert cleared.kind == kind
    assert cleared.alert_id == alert.id
    assert cleared.outcome == outcome

    with_kind_turned_off = alerts_in(watts, alerts={kind: False})
    assert of_kind(with_kind_turned_off, kind) == []


@pytest.mark.parametrize("seed", range(5))
def test_an_unchanged_home_gives_no_alert(seed):
    assert alerts_in(occupied_home(seed)) == []


@pytest.mark.parametrize("seed", range(5))
def test_a_data_gap_is_not_an_absence(seed):
    watts = occupied_home(seed)
    watts[CHANGE_AT : CHANGE_AT + 5 * DAY] = np.nan
    assert alerts_in(watts) == []


@pytest.mark.parametrize("seed", range(5))
def test_the_start_of_winter_is_not_a_heater_left_on(seed):
    watts = occupied_home(seed)
    coldness = np.clip((np.arange(len(watts)) - CHANGE_AT) / (14 * DAY), 0, 1)
    heating = 2500 * coldness * np.random.default_rng(seed).uniform(0.5, 1, len(watts))
    assert {alert.kind for alert in alerts_in(watts + heating)} <= {"always_on"}


def test_a_higher_sensitivity_reports_a_shorter_run():
    watts = occupied_home()
    watts[CHANGE_AT : CHANGE_AT + 9] += 1800
    assert alerts_in(watts, alerts={"left_on": 1}) == []
    assert len(alerts_in(watts, alerts={"left_on": 1.3})) == 2


@pytest.mark.parametrize("sensitivity", [0.17, 0.16, 0.1])
def test_a_low_sensitivity_reports_a_very_long_run(sensitivity):
    watts = occupied_home()
    watts[CHANGE_AT : CHANGE_AT + 40] += 12_000
    alert, cleared = [each for each in alerts_in(watts, alerts={"left_on": sensitivity}) if each.kind == "left_on"]
    assert alert.offset_s == 1800 * CHANGE_AT
    assert cleared.alert_id == alert.id


def test_hours_are_local_across_a_daylight_saving_change():
    zone = ZoneInfo("Europe/London")
    watts = occupied_home()
    times = datetime(2026, 3, 1, tzinfo=zone).timestamp() + 1800.0 * np.arange(len(watts))
    local_hours = np.array([datetime.fromtimestamp(time, zone).hour for time in times])

    watts += 3000 * (local_hours == 3)
    assert alerts_in(watts, times, timezone="Europe/London") == []
    assert alerts_in(watts, times, timezone="UTC") != []

    is_after_day_40 = np.arange(len(watts)) > 40 * DAY
    watts += 2500 * np.isin(local_hours, (12, 13)) * is_after_day_40
    alerts = alerts_in(watts, times, timezone="Europe/London")
    assert [(alert.kind, alert.hour, alert.until_hour) for alert in alerts] == [("new_load", 12, 14)]


@pytest.mark.parametrize("kind", ["always_on", "left_on", "away", "moved_load"])
def test_kills_and_stops_change_no_alert(kind):
    watts = changed(kind)
    times = half_hour_times(len(watts))
    batches = [Readings(times[i : i + 5].tolist(), watts[i : i + 5].tolist()) for i in range(0, len(watts), 5)]
    random = np.random.default_rng(1)
    _, messages = play_with_restarts(batches, alert_settings(), random, stop_chance=0.1, restart_chance=0.3)
    assert messages != []
    assert messages == alerts_in(watts)


@pytest.mark.parametrize(("failed_watts", "fault"), [(0, "stopped"), (110, "never_stops")])
def test_a_failed_fridge_is_reported_once_and_cleared(failed_watts, fault):
    interval_s = 10
    readings_a_day = 86_400 // interval_s
    base_watts = 90
    watts = Home(14 * 86_400).fridge().watts[::interval_s].copy()
    watts[9 * readings_a_day : 12 * readings_a_day] = base_watts + failed_watts

    alert, cleared = alerts_in(watts, MIDNIGHT + interval_s * np.arange(len(watts), dtype=float))
    assert alert.kind == "cold_appliance"
    assert alert.fault == fault
    assert alert.appliance_name == "fridge"
    assert alert.detected_at.timestamp() - (MIDNIGHT + 9 * 86_400) < 8 * 3600
    assert cleared.alert_id == alert.id


@pytest.mark.parametrize("name", ["redd1", "refit2"])
def test_a_real_fridge_is_reported_when_it_is_subtracted_from_the_mains(shared, name):
    home = pd.read_csv(shared / f"data/homes/{name}.csv.gz")
    times = home["time"].to_numpy(float)
    mains = home["mains"].to_numpy(float)
    assert of_kind(alerts_in(mains, times), "cold_appliance") == []

    failure = len(times) // 2
    without_fridge = mains.copy()
    without_fridge[failure:] -= home["fridge"].to_numpy(float)[failure:]
    alert = of_kind(alerts_in(without_fridge, times), "cold_appliance")[0]
    assert 0 < alert.detected_at.timestamp() - times[failure] <= 12 * 3600


@pytest.mark.parametrize("is_evicted", [False, True])
def test_a_silent_meter_is_reported_during_the_silence_and_cleared_after_a_restart(tmp_path, is_evicted):
    bench = Bench(state=tmp_path)
    for _ in range(30):
        bench.send("meters/m/power", 100, after=2)
    bench.wait(5)
    if is_evicted:
        for _ in range(3):  # eviction completes only after the meter's state is committed
            bench.table.evict_idle(bench.now + 8000)
            bench.commit()
    bench.wait(170)
    assert alerts_sent(bench) == []
    assert bool(bench.table.evicted) == is_evicted
    bench.wait(600)
    assert alerts_sent(bench) == [("alert", "silent")]
    bench.commit()
    bench.store.close()

    restarted = Bench(state=tmp_path)
    restarted.now = bench.now
    restarted.wait(600)
    restarted.send("meters/m/power", 100)
    assert alerts_sent(restarted) == [("alert_cleared", "silent")]


def test_a_slow_meter_gets_four_intervals_and_the_end_of_a_recording_is_not_silence():
    bench = Bench()
    for index in range(6):
        bench.send("meters/slow/power", 100, after=900)
        bench.send("meters/old/power", json.dumps({"time": 1.6e9 + index, "watts": 1}))
    bench.wait(3500)
    assert alerts_sent(bench) == []
    bench.wait(200)
    assert [message.meter for message in bench.messages] == ["slow"]
