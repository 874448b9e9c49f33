"""Versioned parts, checkpoints, and a detector added as the manual says."""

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
PLUG = steps([100, 130, 100, 2100, 100, 900, 100, 900, 100], 30)


def part_of(series, start, stop=None):
    return Readings(*(values[start:stop].tolist() for values in series))


def recovered(journal, settings):
    meter = StoredMeter("m", settings)
    for _, entry in unpack_entries(pack_entries([JournalEntry("m", entry) for entry in journal])):
        meter.replay(entry)
    meter.end_replay(pytest.fail)
    return meter


@pytest.mark.parametrize("change", ["missing", "damaged", "newer"])
def test_one_part_starts_afresh_alone(change):
    meter, faults = StoredMeter("m", DEFAULTS), []
    *_, on = meter.process(part_of(PLUG, 0, 170))
    snapshot = {part.part: part for part in meter.snapshot()}
    spoiled = {"damaged": [replace(snapshot["hours"], fields={})], "newer": [replace(snapshot["hours"], version=9)]}
    parts = [*(part for part in snapshot.values() if part.part != "hours"), *spoiled.get(change, [])]
    meter = StoredMeter.restored("m", DEFAULTS, [*parts, Checkpoint("retired", 1, {})], faults.append)
    assert meter.process(part_of(PLUG, 170))[0].on_id == on.id
    assert [fault.checkpoint.part for fault in faults] == ["hours"] * (change != "missing")


@pytest.mark.parametrize(("before", "after"), [(8, 50), (50, 8)])
def test_other_settings_decide_nothing_again(before, after):
    meter, journal, sent = StoredMeter("m", DetectionSettings(power={"least_step_w": before})), [], []
    for start in range(0, 170, 10):
        sent += meter.process(part_of(PLUG, start, start + 10))
        journal += meter.take_journal()
    meter = recovered(journal, DetectionSettings(power={"least_step_w": after}))
    off, on, _ = [message for message in meter.process(part_of(PLUG, 170)) if message.type == "appliance_event"]
    assert (off.on_id, off.appliance, on.appliance) == (sent[-1].id, sent[-1].appliance, sent[-1].appliance)


def test_a_change_point_is_not_found_again_under_other_settings():
    meter, week = StoredMeter("m", DEFAULTS), uci(APRIL_WEEK)
    sent = [message for message in meter.process(part_of(week, 0, 3000)) if message.type == "change_point"]
    meter = recovered(meter.take_journal(), DetectionSettings(hours={"least_minutes": 600}))
    first = next(message for message in meter.process(part_of(week, 3000)) if message.type == "change_point")
    assert first.time.timestamp() - first.before.duration_s >= sent[-1].time.timestamp()


def test_a_checkpoint_holds_only_what_changed():
    meter = StoredMeter("m", DEFAULTS)
    meter.process(part_of(PLUG, 0, 170))
    (whole,) = [entry for entry in meter.take_journal() if getattr(entry, "part", "") == "appliances"]
    meter.process(part_of(PLUG, 170, 200))
    (later,) = [entry for entry in meter.take_journal() if getattr(entry, "part", "") == "appliances"]
    assert whole.is_whole and not later.is_whole
    assert [[key for key in each.fields if "group" in key] for each in (whole, later)] == [
        ["group 1", "group 2", "group 3"],
        ["group 3"],
    ]


@pytest.fixture
def with_example():
    """Settings with the detector that docs/development.md shows."""
    names = {"__name__": __name__}
    exec(re.search(r"```python\n(.*?)```", (ROOT / "docs/development.md").read_text(), re.DOTALL)[1], names)

    class Extended(DetectionSettings):
        def detectors(self, site):
            yield from super().detectors(site)
            yield names["Peaks"](site, names["PeakSettings"]())

    return Extended()


@pytest.mark.parametrize("seed", range(3))
def test_a_new_detector_hears_minutes_and_survives_kills(with_example, seed):
    week, random = uci(APRIL_WEEK), np.random.default_rng(seed)
    expected = Meter("m", with_example).process(Readings(*week))
    records = np.maximum.accumulate(np.append(5000, week[1][:-1]))
    assert [m.watts for m in expected if m.type == "peak"] == pytest.approx(np.unique(records)[1:])
    meter, journal, sent = StoredMeter("m", with_example), [], []
    cuts = [0, *np.sort(random.integers(len(week[0]), size=8)), None]
    for start, stop in pairwise(cuts):
        sent += meter.process(part_of(week, start, stop))
        journal += meter.take_journal()
        meter = recovered(journal, with_example)
    assert sent == expected
