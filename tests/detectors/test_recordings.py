"""The event detectors on real recordings, mostly through the `detect` command."""

import subprocess
import sys

import pytest
import soundfile

from edge_agent import EventDetector
from tests.support.data import make_scene
from tests.support.recordings import FOLDER, judge, load_cases

# The sample rate and scales of E. Tabanelli's recordings, which are ADC counts with no header.
TABANELLI = ("--rate", 10_000, "--voltage-scale", 0.0563, "--current-scale", -0.00103)


def test_uk_dale(cli, shared):
    folder = shared / "data/waveform/recorded"
    (event,) = cli("detect", folder / "ukdale_cooking_event.wav").of_type("appliance_event")
    assert (event["direction"], event["offset_s"]) == ("off", pytest.approx(4.4, abs=0.05))
    assert event["delta_w"] == pytest.approx(-2820, rel=0.02)
    assert not cli("detect", folder / "ukdale_dishwasher_event.wav").of_type("appliance_event")
    evening = cli("detect", folder / "ukdale_baseline_evening.wav")
    assert not evening.of_type("appliance_event")
    assert [warning["code"] for warning in evening.of_type("warning")] == ["reversed_clamp"]


@pytest.mark.parametrize("name", ["baseline_evening", "dishwasher_event"])
def test_no_event_wherever_a_steady_recording_starts(shared, name):
    samples, rate = soundfile.read(shared / f"data/waveform/recorded/ukdale_{name}.wav", dtype="float32")
    for start in range(0, 5 * rate, 331):
        detector = EventDetector(rate)
        assert not detector.extend(*samples[start:].T) + detector.flush(), start


# Model-labelled from each recording's power trace.
@pytest.mark.parametrize(
    ("name", "steps"),
    [
        ("Nothing_1", []),
        ("ElectricMoka", [(15.2, 365)]),
        ("Fan1", [(15.9, 29)]),
        ("Laptop", [(17.3, 24)]),
        ("LightBulb", [(15.8, 23)]),
        ("Monitor", [(15.6, 23)]),
        ("Microwave1", [(14.9, 36), (17.1, 138), (19.3, 851), (22.8, -983)]),
    ],
)
def test_single_appliances(cli, shared, name, steps):
    events = cli("detect", shared / f"data/waveform/recorded/{name}.txt.gz", *TABANELLI).of_type("appliance_event")
    expected = [(pytest.approx(time, abs=0.2), pytest.approx(watts, rel=0.1, abs=4)) for time, watts in steps]
    assert [(event["offset_s"], event["delta_w"]) for event in events] == expected


@pytest.mark.parametrize(
    ("kind", "seed", "min_f1"), [("quiet", 100, 0.995), ("quiet", 101, 0.995), ("busy", 100, 0.96), ("busy", 101, 0.96)]
)
def test_scenes_score_the_same_here_and_with_the_outside_scorer(cli, shared, tmp_path, write, kind, seed, min_f1):
    recording, labels = make_scene(shared, tmp_path, kind, seed, minutes=6)
    events = write(cli("detect", recording).out, "events.jsonl")
    report = subprocess.check_output([sys.executable, "-B", shared / "tools/score.py", labels, events], text=True)
    their_counts = [int(word) for word in report.split() if word.isdecimal()]
    ours = cli("evaluate", recording, "--labels", labels).rows[-1]
    assert [ours["hits"], ours["false_alarms"], ours["misses"]] == their_counts
    assert cli("evaluate", events, labels).rows[-1] == ours
    assert ours["f1"] >= min_f1


STEADY_APPLIANCES = ["fridge", "rice_cooker", "washer", "induction_cooker", "air_conditioner", "laptop", "television"]


@pytest.mark.parametrize("prefix", [*STEADY_APPLIANCES, "five_loads", "generator_fault", "dated_samples"])
def test_outside_recordings(cli, shared, prefix):
    cases = [case for case in load_cases(shared) if case["file"].startswith(prefix)]
    assert cases
    for case in cases:
        result = cli("detect", shared / FOLDER / case["file"], *case["flags"])
        verdict = judge(case, result.rows, result.err)
        assert verdict.is_right, (case["file"], verdict.reason)
