"""State that release 168e691 stored opens whole, and settings can change after a crash."""

import asyncio
import json
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from operator import itemgetter
from unittest.mock import ANY

import pytest

from tests.support import released
from tests.support.bench import Bench, finished
from tests.support.clients import OUTPUTS, Peer
from tests.support.data import RELEASED, ROOT
from tests.support.signals import steps

ADDED_FIELDS = ("apparent", "both_legs")  # That release's messages did not have these.
KILLED_EXIT_CODE = 9
# Opens a state folder, and exits without a rollback at the given statement of the migration.
KILLED_IN_MIGRATION = f"""
import os, sqlite3, sys
from itertools import count
from tests.support.bench import Bench

state, last_statement = sys.argv[1], int(sys.argv[2])
statements = count()
connect = sqlite3.connect

def connect_and_trace(*arguments, **options):
    database = connect(*arguments, **options)
    database.execute("PRAGMA cache_size = 1")  # So that uncommitted pages reach the disk.

    def on_statement(_):
        if database.in_transaction and next(statements) == last_statement:
            os._exit({KILLED_EXIT_CODE})

    database.set_trace_callback(on_statement)
    return database

sqlite3.connect = connect_and_trace
Bench(state=state)
"""


def by_meter(messages):
    """Sort messages by meter. Only each meter's own order is guaranteed, and the sort keeps that."""
    return sorted(messages, key=itemgetter("meter"))


def released_messages(ending, name):
    """Return what the release `published` before its agent ended, or what it `continued` with after a restart."""
    lines = (RELEASED / ending / f"{name}.jsonl").read_text().splitlines()
    return by_meter(map(json.loads, lines))


def copy_state(ending, folder):
    return shutil.copytree(RELEASED / ending / "state", folder / "state")


def is_of_released_kind(message):
    """That release reported no runs, and no appliances from one reading a minute."""
    if message["meter"] == "week":
        return message["type"] == "change_point"
    return message["type"] != "appliance_run"


@pytest.fixture
def continue_from(simulated, start_agent, enter):
    """Return a function that starts an agent on a copied fixture, sends the later data, and gives its new messages."""

    def run(ending, *options):
        peer = enter(Peer(simulated.port, OUTPUTS))
        agent = start_agent(simulated.url, *released.OPTIONS, *options)
        released.afterwards(peer)
        assert "damaged" not in agent.log
        old_ids = {message["id"] for message in released_messages(ending, "published")}
        messages = []
        for message in peer.messages():
            if message["id"] not in old_ids and is_of_released_kind(message):
                messages.append({key: value for key, value in message.items() if key not in ADDED_FIELDS})
        return agent, by_meter(messages)

    return run


@pytest.mark.parametrize(("ending", "has_history"), [("stopped", True), ("killed", True), ("killed", False)])
def test_it_continues_as_the_released_build_did(tmp_path, continue_from, ending, has_history):
    state = copy_state(ending, tmp_path)
    if not has_history:
        with closing(sqlite3.connect(state / "state.sqlite")) as database, database:
            database.execute("DELETE FROM history")
    agent, messages = continue_from(ending)

    expected = released_messages(ending, "continued")
    # The heater was on for 6 s. The agent was down for one of them, whose energy is no longer counted.
    heater_off = next(each for each in expected if each["meter"] == "heater" and each["type"] == "appliance_event")
    heater_off |= {"energy_wh": pytest.approx(1500 * 5 / 3600, abs=0.01), "id": ANY, "summary": ANY}
    released.assert_same_change_points(messages, expected)
    assert [each for each in messages if each["type"] != "change_point"] == [
        each for each in expected if each["type"] != "change_point"
    ]
    counts = {appliance["id"]: appliance["count"] for appliance in agent.view("meter?name=plug")["appliances"]}
    assert counts == {"a1": 2, "a2": 3, "a3": 2, "a4": 1}


def test_an_upgrade_with_other_settings_keeps_ids_names_and_running_loads(tmp_path, continue_from):
    copy_state("killed", tmp_path)
    _, messages = continue_from("killed", "--set=power.least_step_w=500")
    of_plug = [message for message in released_messages("killed", "continued") if message["meter"] == "plug"]
    expected = [message for message in of_plug if abs(message["delta_w"]) > 500]
    assert [message for message in messages if message["meter"] == "plug"] == expected


def contents_of(state):
    """Open a state folder, and return everything that an agent can read from it."""
    bench = Bench(state=state)
    with closing(bench.store):
        contents = {"meters": {}, "history": set(), "clock": bench.sources.save("gateway"), "unsent": bench.published}
        for name in bench.agent.meters():
            overview = finished(bench.agent.overview(name))
            ids = [message.id for message in finished(bench.agent.history(name, 99))]
            contents["meters"][name] = (
                overview.appliances,
                overview.minutes.watts.tolist(),
                overview.summary.newest,
                ids,
            )
            contents["history"].update(ids)
        times, watts = asyncio.run(bench.agent.records.half_hours("week", 0, 1e10))
        contents["half_hours"] = list(zip(times, watts, strict=True))
    return contents


@pytest.mark.parametrize("ending", ["stopped", "killed"])
def test_history_energy_and_device_clocks_are_kept(tmp_path, ending):
    contents = contents_of(copy_state(ending, tmp_path))
    assert contents["history"] == {message["id"] for message in released_messages(ending, "published")}
    assert len(contents["half_hours"]) == (released.WEEK_ENDS_AT - 1) // 30
    assert contents["clock"]["offset"] > 1e8


def test_a_kill_during_the_migration_loses_nothing(tmp_path):
    expected = contents_of(copy_state("killed", tmp_path / "undisturbed"))
    kills = 0
    for statement in range(0, 1000, 7):
        state = copy_state("killed", tmp_path / str(statement))
        process = subprocess.run([sys.executable, "-c", KILLED_IN_MIGRATION, state, str(statement)], cwd=ROOT)
        assert contents_of(state) == expected
        if process.returncode == 0:  # The migration has fewer statements than this.
            break
        assert process.returncode == KILLED_EXIT_CODE
        kills += 1
    assert kills >= 3


def test_names_stay_with_their_loads_after_a_kill_and_another_threshold(mosquitto, start_agent, enter):
    times, watts = steps([100, 130, 100, 2100, 100, 900, 100, 2100, 100], 30)
    agent = start_agent(mosquitto.url, http=False)
    peer = enter(Peer(mosquitto.port, OUTPUTS))
    peer.send_readings("m", times[:170], watts[:170])
    peer.sync()
    agent.kill()

    start_agent(mosquitto.url, "--set=power.least_step_w=50", "--set=meters.m.appliances.a2=kettle", http=False)
    peer.send_readings("m", times[170:], watts[170:])
    peer.sync()
    without_repeats = {message["id"]: message for message in peer.messages("appliance_event")}
    *_, on, off, kettle_on, _ = without_repeats.values()
    assert (off["on_id"], off["appliance"], off["appliance_name"]) == (on["id"], "a3", None)
    assert (kettle_on["appliance_name"], round(kettle_on["delta_w"], -2)) == ("kettle", 2000)
