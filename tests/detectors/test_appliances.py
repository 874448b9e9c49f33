"""The appliance tracker's runs and kinds, in simulated homes whose truth is known and in real ones."""

import json
import sys
from collections import Counter
from importlib import import_module

import numpy as np
import pytest

from edge_agent import EventDetector
from edge_agent._core.appliances import Group
from edge_agent.detectors.appliances.detector import ApplianceTracker
from edge_agent.detectors.appliances.kinds import name_kinds
from edge_agent.model.readings import EndOfRecording, Frame, Readings
from edge_agent.pipeline.meter import Meter
from edge_agent.pipeline.settings import DetectionSettings
from edge_agent.pipeline.stored import StoredMeter
from edge_agent.runtime.codec import pack, unpack_checkpoints
from tests.support.homes import DAY, HOUR, MIDNIGHT, MINUTE, Home, detect, drifting_heater, family, of_type, span
from tests.support.signals import Mains

# Seconds between readings, and whether each is a mean over that time rather than a sample.
CADENCES = [(1, False), (5, False), (10, True), (30, False), (30, True), (60, False), (60, True)]


def energy_claims(messages):
    """Return two lists of (start, end, Wh): one from the paired switch-offs, and one from the runs."""
    from_events = []
    for event in of_type(messages, "event"):
        if event.energy_wh is not None:
            end = event.time.timestamp() - MIDNIGHT
            from_events.append((end - event.run_s, end, event.energy_wh))
    from_runs = [(*span(run), run.energy_wh) for run in of_type(messages, "run")]
    return from_events, from_runs


def assert_possible(claims, times, carried_wh, slack_wh):
    """Check that the claims between any claim's start and any other's end took no more than the mains carried."""
    starts, ends, wh = np.array(claims).T
    inside = (starts[:, None] <= starts)[:, None, :] & (ends[:, None] >= ends)[None, :, :]
    carried = np.interp(ends, times, carried_wh)[None, :] - np.interp(starts, times, carried_wh)[:, None]
    assert ((inside @ wh) <= np.maximum(carried, 0) * 1.001 + slack_wh).all()


@pytest.mark.parametrize("seed", range(14))
def test_runs_never_claim_more_than_the_mains_carried(seed):
    home = Home(12 * HOUR, seed, base=seed % 3 * 40)
    every, means = CADENCES[seed % 7]
    random = home.random
    for _ in range(60):  # Similar sizes invite wrong pairs, and a slow fade hides a switch-off.
        watts = random.choice([80, 90, 400, 2000, 2100])
        seconds = int(10 ** random.uniform(1.3, 3.5))
        fade = np.linspace(watts, 0, random.choice([1, 1, 900]))
        home.add("load", random.integers(11 * HOUR), (seconds, watts), fade)
    times, watts = home.readings(every, means)
    arrived = np.repeat(random.random(len(times) // 20 + 1) > 0.03, 20)[: len(times)]
    messages = detect(times[arrived], watts[arrived])
    # A reading holds until the next, so that is what the meter says was carried.
    carried = np.append(0, np.cumsum(np.maximum(watts[arrived][:-1], 0) * np.diff(times[arrived]))) / HOUR
    for claims in energy_claims(messages):
        assert len(claims) > 3
        assert_possible(claims, times[arrived] - MIDNIGHT, carried, 0.5)


@pytest.mark.parametrize("seed", range(3))
def test_runs_from_waveforms_never_claim_more_than_the_mains_carried(seed):
    mains = Mains(90, 4000, seed=seed)
    random = np.random.default_rng(seed)
    for on in random.uniform(1, 70, 14):
        fade = np.clip((on + random.uniform(3, 12) - mains.time) / random.choice([1e-3, 1e-3, 15]) + 1, 0, 1)
        mains.add(random.choice([100, 500]), on=on, envelope=fade)
    volts, amps = mains.samples
    meter = Meter("m", DetectionSettings())
    messages = meter.process(Frame(MIDNIGHT, 0, 4000, volts[None], amps[None], last=True))
    messages += meter.process(EndOfRecording())
    carried = np.cumsum(volts * amps, dtype=float) / 4000 / HOUR
    for claims in energy_claims(messages):
        assert_possible(claims, mains.time, carried, 0.01)


@pytest.mark.parametrize("noise", [0, 3])
def test_one_missed_off_spoils_one_run_at_most(noise):
    home = Home(9 * HOUR, base=100, noise=noise)
    for hour in range(9):
        home.add("kettle", hour * HOUR + 600, (180, 2000))
    times, watts = home.readings(2)
    arrived = (times < MIDNIGHT + 720) | (times >= MIDNIGHT + 840)
    messages = detect(times[arrived], watts[arrived])
    expected = [(180, pytest.approx(100, abs=1))] * 8
    assert [(off.run_s, off.energy_wh) for off in of_type(messages, "event") if off.delta_w < -100] == expected
    assert [(span(run)[1] - span(run)[0], run.energy_wh) for run in of_type(messages, "run")] == expected


def test_an_on_that_fades_away_stops_running():
    times, watts = Home(2 * HOUR, noise=0).add("heater", 600, (300, 2000), np.linspace(2000, 0, 3000)).readings(5)
    meter = Meter("m", DetectionSettings())
    running = []
    for part in np.split(np.arange(len(times)), [150]):
        meter.process(Readings(times[part], watts[part]))
        running.append([each.running_since - MIDNIGHT for each in meter.find(ApplianceTracker).running()])
    assert running == [[600], []]


@pytest.mark.parametrize("seed", range(5))
def test_a_three_phase_load_pairs_on_each_phase(seed):
    phases = [Mains(8, seed=3 * seed + k) for k in range(3)]
    for k, phase in enumerate(phases):
        phase.angle = phase.angle - 2 * np.pi * k / 3
        phase.volts = 325 * np.sin(phase.angle)
        phase.add(1500, on=2 + seed / 170, off=5 + seed / 130)
    volts = np.column_stack([phase.samples[0] for phase in phases])
    amps = np.column_stack([phase.samples[1] for phase in phases])
    offs = [event for event in EventDetector().extend(volts, amps) if event.direction == "off"]
    assert [off.run_s for off in offs] == [pytest.approx(3, abs=0.05)] * 3


# How a motor starts, as ramps of watts and (seconds, watts) levels.
STARTS = {
    "inrush": [(2, 900), (1800, 150)],
    "long inrush": [(4, 700), (1800, 150)],
    "ramp and overshoot": [np.linspace(0, 1300, 5), np.linspace(1300, 1000, 3), (1800, 1000)],
}


@pytest.mark.parametrize(("every", "means"), CADENCES)
@pytest.mark.parametrize("start", STARTS)
def test_a_start_is_one_edge(start, every, means):
    for offset in (0, 58):
        home = Home(2 * HOUR).add(start, HOUR + offset, *STARTS[start])
        messages = detect(*home.readings(every, means))
        _, watts = STARTS[start][-1]
        share = 0.25 if means else 0.05  # a mean holds some of the inrush
        assert [event.delta_w for event in of_type(messages, "event")] == pytest.approx([watts, -watts], rel=share)
        assert [run.energy_wh for run in of_type(messages, "run")] in ([], [pytest.approx(watts / 2, rel=0.15)])


@pytest.mark.parametrize(("every", "means"), CADENCES)
def test_a_familys_appliances_are_found_named_and_reported_in_time(every, means):
    home = family(5, seed=every)
    runs = of_type(detect(*home.readings(every, means)), "run")
    kinds = {run.appliance: run.kind for run in runs}
    for kind in ("fridge", "kettle", "dishwasher", "washer"):
        (appliance,) = [key for key, its in kinds.items() if its == kind]
        own = [run for run in runs if run.appliance == appliance]
        uses = [use for use in home.uses if use.kind == kind]
        found = sum(any(abs(span(run)[0] - use.start) < 10 * MINUTE for run in own) for use in uses)
        assert 0.8 * len(uses) <= found
        assert len(own) <= 1.1 * len(uses)
        min_share = 0.65 if kind == "washer" else 0.75  # Only part of a drum's energy is found.
        assert min_share < sum(run.energy_wh for run in own) / sum(use.wh for use in uses) < 1.25
        within = 35 * MINUTE if "washer" in kind else max(2 * MINUTE, 3 * every)
        assert max((run.detected_at - run.end_time).total_seconds() for run in own) <= within
    assert min(span(run)[1] for run in runs if run.kind == "fridge") < DAY
    assert set(kinds.values()) <= {"fridge", "kettle", "dishwasher", "washer", None}
    # No heating phase of a programme is also reported as a run of its own, and few of the drum's 1,500 turns are.
    assert sum(kinds[run.appliance] is None for run in runs) <= 20
    assert sum(run.energy_wh > 250 for run in runs) <= 10


def test_a_lamp_is_no_fridge_and_a_heater_no_dishwasher():
    home = Home(8 * DAY)
    home.daily("lamp", (7, 18, 19.5, 21), lambda: [(home.random.integers(20, 50) * MINUTE, 100)])
    home.daily("heater", (14,), lambda: [(20 * MINUTE, 2000)])
    runs = of_type(detect(*home.readings(10)), "run")
    assert Counter(run.kind for run in runs) == {None: 40}


@pytest.mark.parametrize(
    ("kind", "role", "watts", "minutes", "a_day", "more"),
    [
        ("shower", "plain", 8500, 8, 1, {}),
        ("water_heater", "plain", 3000, 60, 2, {}),
        ("car_charger", "plain", 7200, 240, 0.5, {}),
        ("heat_pump", "plain", 1500, 25, 20, {"sag": 1.15}),
        ("dryer", "cycler", 5300, 50, 0.4, {"duty": 0.7}),
        ("oven", "cycler", 2300, 50, 0.4, {"duty": 0.45}),
        ("microwave", "plain", 1300, 1.5, 3, {}),
        ("microwave", "plain", 1300, 4, 3, {"channel": 1, "signature": [10, 2, 3, 1, *[0] * 6]}),
        ("kettle", "plain", 1300, 4, 3, {"channel": 1, "signature": [10, *[0] * 9]}),
        (None, "plain", 1300, 1.5, 3, {"channel": 1, "signature": [10, *[0] * 9]}),  # a toaster
        (None, "plain", 600, 40, 3, {}),
    ],
)
def test_kinds_follow_the_table(kind, role, watts, minutes, a_day, more):
    fields = {"channel": 0, "signature": [watts], "watts": watts, "role": role, "usual_s": 60 * minutes} | more
    group = Group(1, count=40, runs=40, last_seen=40 / a_day * DAY, **fields)
    name_kinds(group, [group], group.last_seen)
    assert group.kind == kind


def test_groups_that_drift_together_merge_and_the_name_follows():
    messages = detect(*drifting_heater().readings(), meters={"m": {"appliances": {"a2": "urn"}}})
    (change,) = of_type(messages, "change")
    assert change.change == "merged"
    assert {change.appliance, change.into} == {"a1", "a2"}
    later = messages[messages.index(change) + 1 :]
    assert {(each.appliance, each.appliance_name) for each in of_type(later, "run")} == {(change.into, "urn")}


def test_a_home_lists_at_most_25_and_reports_what_it_retires():
    home = Home(2 * DAY, noise=0)
    for turn in range(800):
        home.add("load", 200 * (turn + 1), (100, 20 * 1.11 ** (turn % 80)))
    messages = detect(*home.readings(2))
    retired = {change.appliance for change in of_type(messages, "change")}
    assert retired
    assert 6 <= len({run.appliance for run in of_type(messages, "run")} - retired) <= 25
    assert len({event.appliance for event in of_type(messages, "event")} - retired) <= 64


@pytest.mark.parametrize(("every", "means"), [(8, False), (60, True)])
def test_snapshots_and_journals_anywhere_change_nothing(every, means):
    times, watts = family(3).readings(every, means)
    random = np.random.default_rng(every)
    settings = DetectionSettings()
    meter = StoredMeter("m", settings)
    snapshot = []
    journal = []
    messages = []
    for part in np.array_split(np.arange(len(times)), 400):
        messages += meter.process(Readings(times[part].tolist(), watts[part].tolist()))
        journal += meter.take_journal()
        if random.random() < 0.1:
            snapshot = unpack_checkpoints(pack(meter.snapshot()))
            journal = []
        if random.random() < 0.3:
            meter = StoredMeter.restored("m", settings, snapshot, pytest.fail)
            for entry in journal:
                meter.replay(entry)
            meter.end_replay(pytest.fail)
    assert messages + meter.process(EndOfRecording()) == detect(times, watts)


GROUP_CHANGES = {
    "a field": lambda group: setattr(group, "short_rest_s", 60),
    "a step": lambda group: group.learn_step([110], 110, 5),
    "a run": lambda group: group.learn_run(5, 60, 2),
    "a pulse": lambda group: group.learn_pulse(60),
    "its runs": lambda group: group.set_runs([], []),
    "the clock": lambda group: group.move(60),
}


@pytest.mark.parametrize("change", GROUP_CHANGES)
def test_any_change_marks_an_appliance_for_the_next_checkpoint(change):
    group = Group(1, channel=0, signature=[100], count=1, last_seen=0, watts=100)
    group.is_dirty = False
    group.save()
    assert not group.is_dirty
    GROUP_CHANGES[change](group)
    assert group.is_dirty


def test_real_homes(shared, monkeypatch):
    monkeypatch.syspath_prepend(shared / "tools")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    scorer = import_module("score_homes")
    results = []
    for path in sorted((shared / "data/homes").glob("*.csv.gz")):
        messages = detect(*np.ascontiguousarray(scorer.read_mains(path).to_numpy(float).T))
        results.append(scorer.score(path, [json.loads(message.to_json()) for message in messages]))
    summary = scorer.summarise(results)
    assert summary["mean_f1"] >= 0.72
    assert summary["named_right"] >= 13
    assert summary["wrong_kinds"] <= 1
    assert max(result["ids"] for result in results) <= 25
    assert max(result["claimed_over_mains"] for result in results) < 1
