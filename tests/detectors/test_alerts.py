"""Made-up homes in which one known thing changes."""

import json
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

from edge_agent.model.readings import Readings
from edge_agent.pipeline.settings import DetectionSettings
from edge_agent.pipeline.stored import StoredMeter
from edge_agent.runtime.codec import pack, pack_entries, unpack_checkpoints, unpack_entries
from edge_agent.runtime.interfaces import JournalEntry
from tests.support.bench import Bench
from tests.support.homes import MIDNIGHT, Home

DAY, DAYS = 48, 50
AT = 30 * DAY + 20  # ten in the morning


def lived_in(seed=0):
    """Half hours: a base of 120 W, breakfast, and an evening."""
    random, hours = np.random.default_rng(seed), np.arange(DAYS * DAY) % DAY / 2
    is_up = ((hours >= 7) & (hours < 9)) | ((hours >= 17) & (hours < 23))
    return 120 + random.uniform(0, 20, len(hours)) + is_up * random.gamma(3, 220, len(hours))


def settings(**more):
    return DetectionSettings(hours={"enabled": False}, lasting={"enabled": False}, **more)


def alerts_in(watts, times=None, **more):
    times = MIDNIGHT + 1800.0 * np.arange(len(watts)) if times is None else times
    known = ~np.isnan(watts)
    found = StoredMeter("m", settings(**more)).process(Readings(times[known], watts[known]))
    return [message for message in found if message.type.startswith("alert")]


def changed(kind, seed=0):
    watts, days = lived_in(seed), range(DAYS)
    if kind == "always_on":
        watts[AT : AT + 10 * DAY] += 60
    elif kind == "left_on":
        watts[AT : AT + 16] += 1800
    elif kind == "away":
        watts[AT : AT + 7 * DAY] = np.random.default_rng(seed).uniform(80, 100, 7 * DAY)  # with the router off too
    for day in days if kind in ("new_load", "moved_load") else ():
        start = day * DAY + (2 if day > 30 else 28)
        watts[start : start + 4] += 2400 * (day > 30 or kind == "moved_load")
    return watts


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("kind", "evidence", "within_h", "outcome"),
    [
        ("always_on", {"watts": 60, "kwh_per_year": 526}, 72, "over"),
        ("left_on", {"watts": 1800, "duration_s": 18_000}, 6, "over"),
        ("away", {"before_w": 350}, 48, "over"),
        ("new_load", {"watts": 2400, "kwh_per_day": 4.8, "hour": 1, "until_hour": 3}, 72, "now_usual"),
        ("moved_load", {"kwh_per_day": 4.8, "hour": 1, "usual_hour": 14.5}, 72, "now_usual"),
    ],
)
def test_one_cause_gives_one_alert_which_is_cleared(kind, evidence, within_h, outcome, seed):
    alert, cleared = alerts_in(changed(kind, seed))
    assert (alert.kind, cleared.kind, cleared.alert_id, cleared.outcome) == (kind, kind, alert.id, outcome)
    assert {key: getattr(alert, key) for key in evidence} == pytest.approx(evidence, rel=0.2)
    assert abs(alert.offset_s - 1800 * AT) < 16 * 3600
    assert 0 < alert.detected_at.timestamp() - MIDNIGHT - 1800 * AT <= 3600 * within_h
    assert not [each for each in alerts_in(changed(kind, seed), alerts={kind: False}) if each.kind == kind]


@pytest.mark.parametrize("seed", range(5))
def test_a_gap_and_the_coming_of_winter_are_no_absence_or_heater(seed):
    watts = lived_in(seed)
    assert not alerts_in(watts)
    watts[AT : AT + 5 * DAY] = np.nan
    assert not alerts_in(watts)
    cold = np.clip((np.arange(len(watts)) - AT) / (14 * DAY), 0, 1)
    heating = 2500 * cold * np.random.default_rng(seed).uniform(0.5, 1, len(watts))
    assert {alert.kind for alert in alerts_in(lived_in(seed) + heating)} <= {"always_on"}


def test_eagerness_moves_the_bar():
    watts = lived_in()
    watts[AT : AT + 9] += 1800
    assert [len(alerts_in(watts, alerts={"left_on": eagerness})) for eagerness in (1, 1.3)] == [0, 2]


def test_hours_are_the_homes_own_through_a_clock_change():
    zone, watts = ZoneInfo("Europe/London"), lived_in()
    times = datetime(2026, 3, 1, tzinfo=zone).timestamp() + 1800.0 * np.arange(len(watts))
    hours = np.array([datetime.fromtimestamp(time, zone).hour for time in times])
    watts += 3000 * (hours == 3)
    assert not alerts_in(watts, times, timezone="Europe/London") and alerts_in(watts, times)
    watts += 2500 * ((hours == 12) | (hours == 13)) * (np.arange(len(watts)) > 40 * DAY)
    assert [(a.kind, a.hour, a.until_hour) for a in alerts_in(watts, times, timezone="Europe/London")] == [
        ("new_load", 12, 14)
    ]


@pytest.mark.parametrize("kind", ["always_on", "left_on", "away", "moved_load"])
def test_kills_and_stops_change_no_alert(kind):
    watts, random = changed(kind), np.random.default_rng(1)
    meter, snapshot, journal, sent = StoredMeter("m", settings()), [], [], []
    for start in range(0, len(watts), 5):
        sent += meter.process(
            Readings((MIDNIGHT + 1800.0 * np.arange(start, start + 5)).tolist(), watts[start : start + 5].tolist())
        )
        journal += [JournalEntry("m", entry) for entry in meter.take_journal()]
        if (chance := random.random()) < 0.1:
            snapshot, journal = unpack_checkpoints(pack(meter.snapshot())), []
        if chance < 0.3:
            meter = StoredMeter.restored("m", settings(), snapshot, pytest.fail)
            for _, entry in unpack_entries(pack_entries(journal)):
                meter.replay(entry)
            meter.end_replay(pytest.fail)
    assert sent == alerts_in(watts) != []


@pytest.mark.parametrize(("afterwards", "fault"), [(0, "stopped"), (110, "never_stops")])
def test_a_fridge_that_fails_is_told_once_and_cleared(afterwards, fault):
    watts = Home(14 * 86_400).fridge().watts[::10].copy()
    watts[9 * 8640 : 12 * 8640] = 90 + afterwards
    alert, cleared = alerts_in(watts, MIDNIGHT + 10.0 * np.arange(len(watts)))
    assert (alert.kind, alert.fault, alert.appliance_name, cleared.alert_id) == (
        "cold_appliance",
        fault,
        "fridge",
        alert.id,
    )
    assert alert.detected_at.timestamp() - MIDNIGHT - 9 * 86_400 < 8 * 3600


@pytest.mark.parametrize("name", ["redd1", "refit2"])
def test_a_real_fridge_taken_out_of_its_mains(shared, name):
    home = pd.read_csv(shared / f"data/homes/{name}.csv.gz")
    times, mains, fridge = (home[key].to_numpy(float) for key in ("time", "mains", "fridge"))
    cut = len(times) // 2
    untouched, broken = (
        [each for each in alerts_in(watts, times) if each.kind == "cold_appliance"]
        for watts in (mains, mains - fridge * (np.arange(len(times)) >= cut))
    )
    assert not untouched and 0 < broken[0].detected_at.timestamp() - times[cut] <= 12 * 3600


def told(bench):
    return [(message.type, message.kind) for message in bench.messages if message.type.startswith("alert")]


@pytest.mark.parametrize("is_put_away", [False, True])
def test_silence_is_told_while_it_lasts(tmp_path, is_put_away):
    bench = Bench(state=tmp_path)
    for _ in range(30):
        bench.send("meters/m/power", 100, after=2)
    bench.wait(5)
    for _ in range(3 * is_put_away):
        bench.table.evict_idle(bench.now + 8000)
        bench.commit()
    bench.wait(170)
    assert told(bench) == [] and bool(bench.table.evicted) == is_put_away
    bench.wait(600)
    assert told(bench) == [("alert", "silent")]
    bench.commit()
    bench.store.close()
    now, bench = bench.now, Bench(state=tmp_path)
    bench.now = now
    bench.wait(600)
    bench.send("meters/m/power", 100)
    assert told(bench) == [("alert_cleared", "silent")]


def test_a_slow_meter_and_a_recordings_end_are_not_silence():
    bench = Bench()
    for index in range(6):
        bench.send("meters/slow/power", 100, after=900)
        bench.send("meters/old/power", json.dumps({"time": 1.6e9 + index, "watts": 1}))
    bench.wait(3500)
    assert told(bench) == []
    bench.wait(200)
    assert [message.meter for message in bench.messages] == ["slow"]
