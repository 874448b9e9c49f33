"""State that a released build stored, and settings changed after a kill."""

import asyncio
import json
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from unittest.mock import ANY

import pytest

from tests.support import released
from tests.support.bench import Bench, finished
from tests.support.clients import OUTPUTS, Peer
from tests.support.data import RELEASED, ROOT
from tests.support.signals import steps

ADDED_FIELDS = ("apparent", "both_legs")
# Dies at the n-th statement of the migration, with no rollback of its own.
KILLED_AT = """
import os, sqlite3, sys
from itertools import count
from tests.support.bench import Bench
connect, statements, last = sqlite3.connect, count(), int(sys.argv[2])
def traced(*arguments, **options):
    database = connect(*arguments, **options)
    database.execute("PRAGMA cache_size = 1")
    database.set_trace_callback(lambda _: database.in_transaction and next(statements) == last and os._exit(9))
    return database
sqlite3.connect = traced
Bench(state=sys.argv[1])
"""


def lines(ending, name):
    return [json.loads(line) for line in (RELEASED / ending / f"{name}.jsonl").read_text().splitlines()]


def copy_of(ending, tmp_path):
    return shutil.copytree(RELEASED / ending / "state", tmp_path / "state")


def continued(simulated, start_agent, enter, ending, *options):
    peer = enter(Peer(simulated.port, OUTPUTS))
    agent = start_agent(simulated.url, *released.OPTIONS, *options)
    released.afterwards(peer)
    assert "damaged" not in agent.log
    before = {message["id"] for message in lines(ending, "published")}
    # The released build knew no runs, and no appliances from one reading a minute.
    return agent, [
        {key: value for key, value in message.items() if key not in ADDED_FIELDS}
        for message in peer.messages()
        if message["id"] not in before
        and message["type"] != "appliance_run"
        and (message["meter"] != "week" or message["type"] == "change_point")
    ]


@pytest.mark.parametrize("ending", ["stopped", "killed", "killed without history"])
def test_it_carries_on_as_the_released_build_did(tmp_path, simulated, start_agent, enter, ending):
    state = copy_of(ending.split()[0], tmp_path)
    if "without" in ending:
        with closing(sqlite3.connect(state / "state.sqlite")) as database, database:
            database.execute("DELETE FROM history")
    agent, messages = continued(simulated, start_agent, enter, ending.split()[0])
    expected = lines(ending.split()[0], "continued")
    # The heater was on for 6 s, of which one was never heard, and so is not counted.
    expected[1] |= {"energy_wh": pytest.approx(1500 * 5 / 3600, abs=0.01), "id": ANY, "summary": ANY}
    assert messages == expected
    assert {each["id"]: each["count"] for each in agent.view("meter?name=plug")["appliances"]} == {
        "a1": 2,
        "a2": 3,
        "a3": 2,
        "a4": 1,
    }


def test_an_upgrade_with_other_settings_keeps_ids_names_and_ons(tmp_path, simulated, start_agent, enter):
    copy_of("killed", tmp_path)
    _, messages = continued(simulated, start_agent, enter, "killed", "--set=power.least_step_w=500")
    expected = [m for m in lines("killed", "continued") if m["meter"] == "plug" and abs(m["delta_w"]) > 500]
    assert [message for message in messages if message["meter"] == "plug"] == expected


def holdings(state):
    with closing((bench := Bench(state=state)).store):
        half_hours = asyncio.run(bench.agent.records.half_hours("week", 0, 1e10))
        views = {name: finished(bench.agent.overview(name)) for name in bench.agent.meters()}
        return (
            {name: (view.appliances, view.minutes.watts.tolist(), view.summary.newest) for name, view in views.items()},
            {name: [message.id for message in finished(bench.agent.history(name, 99))] for name in views},
            [(time // 1800, watts / 2) for time, watts in zip(*half_hours, strict=True)],
            bench.sources.save("gateway"),
            bench.published,
        )


@pytest.mark.parametrize("ending", ["stopped", "killed"])
def test_history_energy_and_device_clocks_are_kept(tmp_path, ending):
    _, history, energy, clock, _ = holdings(copy_of(ending, tmp_path))
    assert {each for ids in history.values() for each in ids} == {m["id"] for m in lines(ending, "published")}
    assert len(energy) == (released.WEEK_ENDS_AT - 1) // 30 and clock["offset"] > 1e8


def test_a_kill_during_the_migration_loses_nothing(tmp_path):
    expected, kills = holdings(copy_of("killed", tmp_path / "whole")), 0
    for statement in range(0, 1000, 7):
        state = copy_of("killed", tmp_path / str(statement))
        ended = subprocess.run([sys.executable, "-c", KILLED_AT, state, str(statement)], cwd=ROOT)
        assert holdings(state) == expected
        if not ended.returncode:
            break
        kills += ended.returncode == 9
    assert kills >= 3


def test_names_stay_with_their_loads_after_a_kill_and_another_threshold(mosquitto, start_agent, enter):
    times, watts = steps([100, 130, 100, 2100, 100, 900, 100, 2100, 100], 30)
    agent, peer = start_agent(mosquitto.url, http=False), enter(Peer(mosquitto.port, OUTPUTS))
    peer.send_readings("m", times[:170], watts[:170])
    peer.sync()
    agent.kill()
    start_agent(mosquitto.url, "--set=power.least_step_w=50", "--set=meters.m.appliances.a2=kettle", http=False)
    peer.send_readings("m", times[170:], watts[170:])
    peer.sync()
    *_, on, off, kettle, _ = {message["id"]: message for message in peer.messages("appliance_event")}.values()
    assert (off["on_id"], off["appliance"], off["appliance_name"]) == (on["id"], "a3", None)
    assert (kettle["appliance_name"], round(kettle["delta_w"], -2)) == ("kettle", 2000)
