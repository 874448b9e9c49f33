"""Renaming something in the code must not change the keys under which it is stored."""

import asyncio
import shutil
from contextlib import closing

import numpy as np

from edge_agent.adapters.sqlite.store import SqliteStore
from edge_agent.app.settings import Settings
from edge_agent.pipeline.stored import StoredMeter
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
        np.testing.assert_equal(saved, {checkpoint.part: checkpoint.fields for checkpoint in snapshot})
