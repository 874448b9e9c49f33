"""Renaming something in the code must not change the keys under which it is stored."""

import asyncio
import shutil
from contextlib import closing

import numpy as np

from edge_agent.adapters.sqlite.store import SqliteStore
from edge_agent.app.settings import Settings
from edge_agent.detectors.appliances.state import STATE_ADAPTER
from edge_agent.pipeline.stored import Checkpoint, StoredMeter
from edge_agent.runtime.codec import pack, unpack
from tests.support.data import DATA
from tests.support.release_47d25f8 import METERS


def test_released_snapshots_are_saved_again_with_the_same_keys_and_values(tmp_path):
    state = shutil.copytree(DATA / "released_47d25f8/stopped/state", tmp_path / "state")
    settings = Settings(timezone="Europe/Berlin")
    with closing(SqliteStore(state, settings.record, settings)) as store:
        snapshots = {name: asyncio.run(store.load(name)) for name in METERS}

    for name, snapshot in snapshots.items():
        damage = []
        meter = StoredMeter.restored(name, settings, snapshot, damage.append)
        assert damage == []
        saved = {checkpoint.part: unpack(pack(checkpoint.fields)) for checkpoint in meter.snapshot()}
        expected = {checkpoint.part: checkpoint.fields for checkpoint in snapshot}
        # The default bins have gained 25 at the lower end and 19 at the upper, and none was divided.
        for scale in ("hours", "lasting"):
            expected[scale] |= {"bins": [-1e9, 1e9, 109], "divided": []}
        for pattern in expected["hours"]["patterns"]["rows"]:
            pattern["symbols"] = [symbol + 25 for symbol in pattern["symbols"]]
        np.testing.assert_equal(saved, expected)


def keys_by_class(schema):
    definitions = {schema["title"]: schema, **schema["$defs"]}
    return sorted(" ".join(definition["properties"]) for definition in definitions.values())


def test_the_appliance_trackers_stored_keys_are_the_released_ones():
    # The fixtures cannot show them all, because a field that has its default value is not stored.
    assert keys_by_class(STATE_ADAPTER.json_schema()) == [
        "channel first blur heats energy drum_energy drum_end watts due pulses is_washing",
        "group signature watts since event_id is_vague outlives idle",
        "issued circuits paused programmes",
        "ons lapsed ledger steps day lows level unseen_s",
        "pulse until due resumed",
        "start end watts energy group signature",
        "times spare",
    ]


def test_an_unknown_stored_key_is_reported_instead_of_dropped():
    fields = {"issued": 0, "circuits": {"0": {"running": []}}}
    damage = []
    StoredMeter.restored("m", Settings(), [Checkpoint("appliances", 2, fields)], damage.append)
    assert ["running" in str(report.error) for report in damage] == [True]
