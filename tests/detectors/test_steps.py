"""The sizes of steps in power readings whose switchings take several readings."""

from dataclasses import replace

import numpy as np
import pytest

from edge_agent.detectors.steps import StepDetector
from edge_agent.model.readings import EndOfRecording, Readings
from edge_agent.pipeline.meter import Meter
from edge_agent.pipeline.settings import DetectionSettings
from edge_agent.pipeline.stored import StoredMeter
from edge_agent.runtime.codec import pack, unpack
from tests.support.signals import T0

# The share of its change that a switching has reached, by the share of its duration that has passed.
COURSES = {
    "ramp": lambda share: np.minimum(share, 1),
    "decay": lambda share: 1 - np.exp(-4 * share),
    "two stages": lambda share: 0.7 * (share > 0) + 0.3 * (share > 0.6),
    "overshoot": lambda share: (share > 0) * (1 + np.exp(-4 * share)),
}


def readings(watts, interval_s):
    return Readings(T0 + interval_s * np.arange(len(watts)), np.array(watts, float))


def sizes_in(messages):
    return [message.delta_w for message in messages if message.type == "appliance_event"]


def sizes(watts, interval_s):
    meter = Meter("m", DetectionSettings())
    return sizes_in([*meter.process(readings(watts, interval_s)), *meter.process(EndOfRecording())])


@pytest.mark.parametrize("interval_s", [0.02, 0.1])
@pytest.mark.parametrize("course", COURSES)
def test_a_switching_in_sub_second_readings_is_one_step_of_its_whole_size(course, interval_s):
    random = np.random.default_rng(0)
    time = np.arange(-5, 10, interval_s)
    for watts in np.geomspace(14, 2500, 8):
        share = COURSES[course](np.maximum(time, 0) / random.uniform(0.2, 0.8))
        noise = random.normal(0, 0.3, len(time))
        assert sizes(60 + watts * share + noise, interval_s) == [pytest.approx(watts, rel=0.03, abs=1.5)]
        if course != "overshoot":
            assert sizes(60 + watts * (1 - share) + noise, interval_s) == [pytest.approx(-watts, rel=0.03, abs=1.5)]


def test_a_small_step_soon_after_a_large_one_stays_separate_in_one_second_readings():
    assert sizes([0] * 30 + [600, 1000, 1000] + [1060] * 30, 1) == [1000, 60]


def test_switchings_close_together_and_a_short_pulse_stay_separate():
    assert sizes([50] * 50 + [350] * 8 + [450] * 50, 0.1) == [300, 100]
    assert sizes([50] * 50 + [2050] * 3 + [50] * 50, 0.1) == [2000, -2000]


def test_a_restart_at_any_reading_of_a_switching_changes_nothing():
    whole = readings([62] * 40 + [57, 44, 44, 42] + [38] * 30, 0.1)
    for cut in range(39, 58):
        meter = StoredMeter("m", DetectionSettings())
        messages = list(meter.process(Readings(whole.times[:cut], whole.watts[:cut])))
        snapshot = [replace(part, fields=unpack(pack(part.fields))) for part in meter.snapshot()]
        meter = StoredMeter.restored("m", DetectionSettings(), snapshot, pytest.fail)
        messages += meter.process(Readings(whole.times[cut:], whole.watts[cut:]))
        assert sizes_in(messages) == [pytest.approx(-24, abs=0.1)], cut


def test_of_three_slow_jumps_after_a_reversal_the_first_is_the_partial_step(monkeypatch):
    steps = []
    on_event = StepDetector.on_event
    monkeypatch.setattr(StepDetector, "on_event", lambda self, step: steps.append(step) or on_event(self, step))
    # The level of 2,500 W is read only once, so the steps on both sides of it may be too small. The last is whole.
    sizes([3000] * 20 + [2500, 2800, 3400] + [5400] * 20, 60)
    assert [(step.watts, step.is_partial) for step in steps] == [(-500, True), (300, True), (2600, False)]
