"""A stored meter's checkpoints and recovery, including those of the example detector in docs/development.md."""

import re
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

from edge_agent.model.readings import Readings
from edge_agent.pipeline.meter import Meter
from edge_agent.pipeline.settings import DetectionSettings
from edge_agent.pipeline.stored import Checkpoint, StoredMeter
from edge_agent.runtime.codec import pack_entries, unpack_entries
from edge_agent.runtime.interfaces import JournalEntry
from tests.support.data import APRIL_WEEK, ROOT, uci
from tests.support.signals import steps

DEFAULTS = DetectionSettings()
# Three appliances, with 30 readings at each level. At reading 170 the third is on for the first time.
PLUG = steps([100, 130, 100, 2100, 100, 900, 100, 900, 100], 30)


def readings(series, start, stop=None):
    times, watts = series
    return Readings(times[start:stop].tolist(), watts[start:stop].tolist())


def recovered(journal, settings):
    """Return a meter that is recovered from a journal alone, as after a crash."""
    stored = pack_entries([JournalEntry("m", entry) for entry in journal])
    meter = StoredMeter("m", settings)
    for _, entry in unpack_entries(stored):
        meter.replay(entry)
    meter.end_replay(pytest.fail)
    return meter


def take_checkpoints(meter):
    """Take the meter's journal, and return its checkpoints by the name of their part."""
    return {entry.part: entry for entry in meter.take_journal() if isinstance(entry, Checkpoint)}


def of_type(messages, message_type):
    return [message for message in messages if message.type == message_type]


@pytest.mark.parametrize(("damage", "reported"), [(None, []), ({"fields": {}}, ["hours"]), ({"version": 9}, ["hours"])])
def test_a_missing_damaged_or_newer_part_harms_no_other(damage, reported):
    meter = StoredMeter("m", DEFAULTS)
    on = meter.process(readings(PLUG, 0, 170))[-1]
    snapshot = {checkpoint.part: checkpoint for checkpoint in meter.snapshot()}
    hours = snapshot.pop("hours")
    if damage:
        snapshot["hours"] = replace(hours, **damage)
    snapshot["unknown"] = Checkpoint("unknown", 1, {})

    faults = []
    meter = StoredMeter.restored("m", DEFAULTS, list(snapshot.values()), faults.append)
    assert meter.process(readings(PLUG, 170))[0].on_id == on.id
    assert [fault.checkpoint.part for fault in faults] == reported


@pytest.mark.parametrize("issued", [-1, 2**70])
def test_an_impossible_appliance_number_is_reported_on_restoring_and_not_at_the_next_new_appliance(issued):
    snapshot = {checkpoint.part: checkpoint for checkpoint in StoredMeter("m", DEFAULTS).snapshot()}
    snapshot["appliances"].fields["issued"] = issued

    faults = []
    meter = StoredMeter.restored("m", DEFAULTS, list(snapshot.values()), faults.append)
    assert [fault.checkpoint.part for fault in faults] == ["appliances"]
    assert meter.process(readings(PLUG, 0, 170)) == StoredMeter("m", DEFAULTS).process(readings(PLUG, 0, 170))


@pytest.mark.parametrize(("before_w", "after_w"), [(8, 50), (50, 8)])
def test_recovery_under_other_settings_keeps_the_stored_decisions(before_w, after_w):
    meter = StoredMeter("m", DetectionSettings(power={"least_step_w": before_w}))
    journal = []
    for start in range(0, 170, 10):
        for message in meter.process(readings(PLUG, start, start + 10)):
            last_on = message
        journal += meter.take_journal()

    meter = recovered(journal, DetectionSettings(power={"least_step_w": after_w}))
    off, next_on, _ = of_type(meter.process(readings(PLUG, 170)), "appliance_event")
    assert off.on_id == last_on.id
    assert off.appliance == next_on.appliance == last_on.appliance


def test_a_change_point_is_not_found_again_under_other_settings():
    week = uci(APRIL_WEEK)
    meter = StoredMeter("m", DEFAULTS)
    last = of_type(meter.process(readings(week, 0, 3000)), "change_point")[-1]
    meter = recovered(meter.take_journal(), DetectionSettings(hours={"least_minutes": 600}))
    following = of_type(meter.process(readings(week, 3000)), "change_point")[0]
    assert following.time.timestamp() - following.before.duration_s >= last.time.timestamp()


def test_only_parts_that_decided_something_get_a_checkpoint():
    meter = StoredMeter("m", DEFAULTS)
    meter.process(readings(PLUG, 0, 170))
    assert {"origin", "steps", "appliances"} <= take_checkpoints(meter).keys()
    meter.process(readings(PLUG, 170, 175))
    assert take_checkpoints(meter) == {}
    meter.process(readings(PLUG, 175, 200))
    checkpoints = take_checkpoints(meter)
    assert {"steps", "appliances"} <= checkpoints.keys()
    assert not {"origin", "hours", "lasting", "waveform"} & checkpoints.keys()


def test_a_later_checkpoint_holds_only_the_appliances_that_changed():
    def groups_in(checkpoint):
        return [key for key in checkpoint.fields if key.startswith("group")]

    meter = StoredMeter("m", DEFAULTS)
    meter.process(readings(PLUG, 0, 170))
    first = take_checkpoints(meter)["appliances"]
    assert first.is_full
    assert groups_in(first) == ["group 1", "group 2", "group 3"]

    meter.process(readings(PLUG, 170, 200))
    later = take_checkpoints(meter)["appliances"]
    assert not later.is_full
    assert groups_in(later) == ["group 3"]


@pytest.fixture
def settings_with_example():
    """Return settings that add the detector which docs/development.md shows."""
    manual = (ROOT / "docs/development.md").read_text()
    example = {"__name__": __name__}
    exec(re.search(r"```python\n(.*?)```", manual, re.DOTALL)[1], example)

    class ExtendedSettings(DetectionSettings):
        def create_parts(self, context):
            yield from super().create_parts(context)
            yield example["PeakDetector"](context, example["PeakSettings"]())

    return ExtendedSettings()


@pytest.mark.parametrize("seed", range(3))
def test_the_manuals_detector_gets_minutes_and_survives_crashes(settings_with_example, seed):
    week = times, watts = uci(APRIL_WEEK)
    expected = Meter("m", settings_with_example).process(Readings(times, watts))
    highest_so_far = np.maximum.accumulate(np.append(5000, watts[:-1]))
    assert [peak.watts for peak in of_type(expected, "peak")] == pytest.approx(np.unique(highest_so_far)[1:])

    crashes = np.sort(np.random.default_rng(seed).integers(len(times), size=8))
    meter = StoredMeter("m", settings_with_example)
    journal = []
    messages = []
    for start, stop in pairwise([0, *crashes, None]):
        messages += meter.process(readings(week, start, stop))
        journal += meter.take_journal()
        meter = recovered(journal, settings_with_example)
    assert messages == expected
