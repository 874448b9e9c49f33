"""Fluctuating loads are each reported once, and other appliances are still found beside them."""

from datetime import UTC, datetime

import numpy as np
import pytest

from edge_agent import EventDetector, encode_frame
from edge_agent.formats.native.frames import decode_frame
from edge_agent.pipeline.meter import Meter
from edge_agent.pipeline.settings import DetectionSettings
from tests.support import awkward_loads
from tests.support.signals import T0, Mains

RATE = 4000
# A lamp and a motor, as (time, watts). Their times fall at different points of each load's pattern.
SWITCHINGS = [(20.71, 40), (25.13, 600), (29.47, -40), (33.92, -600)]


def home(seconds=40, hz=50, seed=0):
    return Mains(seconds, RATE, hz, seed=seed).add(100).add(40, 20.71, 29.47).add(600, 25.13, 33.92, lag=0.5)


def detect(mains, **settings):
    """Return the time and watts of each event, and the active sections."""
    detector = EventDetector(mains.rate, all_messages=True, **settings)
    messages = detector.extend(*mains.samples) + detector.flush()
    events = [(m.offset_s, m.delta_w) for m in messages if m.type == "appliance_event"]
    return events, [m for m in messages if m.type == "active_section"]


def near(events, seconds=0.1, share=0.05):
    return [(pytest.approx(time, abs=seconds), pytest.approx(watts, rel=share, abs=3)) for time, watts in events]


def span(section):
    return section.offset_s, section.end_time.timestamp()


def between(mains, start, stop):
    return (mains.time >= start) & (mains.time < stop)


@pytest.mark.parametrize(("on", "period", "hz"), [(1, 2, 50), (3, 10, 50), (3, 10, 60), (9, 10, 50), (5, 50, 50)])
def test_a_burst_fired_load(on, period, hz):
    mains = home(hz=hz)
    conducts = (mains.angle / (2 * np.pi) % period < on) & between(mains, 4, 37.99)
    events, (section,) = detect(mains.add(1200, envelope=conducts))
    assert events == near(SWITCHINGS)
    assert (section.variation, section.swing_w) == ("bursts", pytest.approx(1200, rel=0.05))
    assert span(section) == pytest.approx(mains.time[conducts][[0, -1]], abs=0.05)


@pytest.mark.parametrize("watts", [30, 95, 140, 190, 400])
@pytest.mark.parametrize("on", [5, 5.01, 5.02, 5.03])
def test_a_step_of_about_the_size_of_the_bursts(watts, on):
    mains = Mains(10, RATE).add(700).add(watts, on, on + 3)
    events, _ = detect(mains.add(90, envelope=mains.angle / (2 * np.pi) % 2 < 1))
    assert events == near([(on, watts), (on + 3, -watts)])


@pytest.mark.parametrize(("watts", "on_s", "period_s"), [(1800, 1, 3), (340, 1.5, 2), (700, 0.5, 1), (30, 1, 2)])
def test_a_pulsing_load(watts, on_s, period_s):
    mains = home()
    is_on = ((mains.time - 2) % period_s < on_s) & between(mains, 2, 38)
    events, (section,) = detect(mains.add(watts, envelope=is_on))
    assert events == near([(2, watts), (2 + on_s, -watts), *SWITCHINGS])
    assert (section.variation, section.pulses) == ("pulses", 36 / period_s)
    assert span(section) == pytest.approx(mains.time[is_on][[0, -1]], abs=0.03)
    assert section.energy_wh == pytest.approx(watts * is_on.sum() / RATE / 3600, rel=0.02)


@pytest.mark.parametrize("delay_s", np.arange(-0.45, 0.5, 0.1).round(2))
def test_a_switching_at_any_distance_from_a_pulse(delay_s):
    mains = Mains(18, RATE).add(50, on=14 + delay_s)
    events, _ = detect(mains.add(1800, envelope=(mains.time - 2) % 3 < 1))
    assert events[2:] == near([(14 + delay_s, 50)])


def test_two_hobs_at_once():
    mains = home()
    mains.add(1800, envelope=((mains.time - 2) % 3 < 1) & (mains.time > 2))
    events, sections = detect(mains.add(1100, envelope=((mains.time - 9.5) % 3 < 1) & (mains.time > 9.5)))
    assert [event for event in events if event[0] > 15] == near(SWITCHINGS)
    assert sorted(round(section.swing_w, -2) for section in sections) == [1100, 1800]


@pytest.mark.parametrize(("uses", "dwell_s"), [(2, 1), (5, 3)])
def test_a_switch_that_is_tried_a_few_times_gives_every_event(uses, dwell_s):
    mains = Mains(2 * uses * dwell_s + 6, RATE)
    edges = [(2 + k * dwell_s, 60 * (-1) ** k) for k in range(2 * uses)]
    for on, _ in edges[::2]:
        mains.add(60, on, on + dwell_s)
    detector = EventDetector(RATE, all_messages=True)
    assert [(m.offset_s, m.delta_w) for m in detector.extend(*mains.samples)] == near(edges)


def test_a_pulsing_load_that_stays_on_is_reported_as_on():
    mains = Mains(34, RATE).add(100)
    is_on = (((mains.time - 2) % 2 < 1) & between(mains, 2, 12)) | between(mains, 12, 30)
    detector = EventDetector(RATE)
    *_, on, off = detector.extend(*mains.add(900, envelope=is_on).samples)
    assert [(on.offset_s, on.delta_w), (off.offset_s, off.delta_w)] == near([(12, 900), (30, -900)])
    assert off.on_id == on.id


def test_a_setting_reports_every_pulse():
    mains = Mains(20, RATE)
    events, sections = detect(mains.add(500, envelope=mains.time % 2 > 1, off=18.5), max_pulse_s=0)
    assert events == near([(time, 500 if time % 2 else -500) for time in range(1, 19)])
    assert not sections


@pytest.mark.parametrize("sign", [1, -1], ids=["drive", "inverter"])
def test_a_ramping_load(sign):
    mains = home()
    watts = np.interp(mains.time, [5, 13, 17, 23, 24, 31, 37], [300, 900, 900, 400, 400, 1100, 950])
    events, (section,) = detect(mains.add(sign, envelope=watts).add(1500))
    assert events == near(SWITCHINGS)
    assert (section.variation, section.swing_w) == ("ramps", pytest.approx(800, rel=0.1))
    assert span(section) == pytest.approx((5, 37), abs=0.5)


def test_a_soft_start_beside_a_ramping_load_is_an_event():
    mains = Mains(20, RATE)
    mains.add(1, envelope=300 + 40 * mains.time)
    events, _ = detect(mains.add(800, lag=0.6, envelope=np.clip((mains.time - 12) / 1.5, 0, 1)))
    assert events == near([(12, 800)], seconds=0.2)


def test_bursts_pulses_and_ramps_together():
    mains = home()
    mains.add(1, envelope=300 + 40 * mains.time)
    mains.add(1200, envelope=mains.angle / (2 * np.pi) % 10 < 3)
    events, sections = detect(mains.add(1800, lag=0.2, envelope=((mains.time - 7) % 3 < 1.5) & (mains.time > 7)))
    assert [event for event in events if event[0] > 10] == near(SWITCHINGS, seconds=0.2, share=0.2)
    assert sorted(section.variation for section in sections) == ["bursts", "pulses", "ramps"]


def hopping_home(seed):
    """Return a home with a heater that hops between three levels, and a lamp that differs from it only in size."""
    mains = Mains(30, RATE, seed=seed).add(100).add(40, 15, 22)
    random = np.random.default_rng(seed)
    watts = awkward_loads.hopping(mains.time, None, random, levels_w=[0, 150, 400], mean_dwell_s=0.12)
    return mains.add(1, envelope=watts)


@pytest.mark.parametrize("seed", range(3))
def test_the_gaussian_kernel_finds_a_lamp_beside_a_hopping_heater(seed):
    events, _ = detect(hopping_home(seed))
    assert [event for event in events if event[0] > 10] == near([(15, 40), (22, -40)], seconds=0.2)


def test_lost_frames_do_not_restart_a_section():
    mains = Mains(40, RATE).add(100)
    volts, amps = mains.add(1800, envelope=(mains.time - 2) % 3 < 1, on=2, off=38).samples
    meter = Meter("home", DetectionSettings())
    messages = []
    for number, first in enumerate(range(0, len(amps), RATE // 10)):
        part = slice(first, first + RATE // 10)
        is_last = part.stop == len(amps)
        time = datetime.fromtimestamp(T0 + first / RATE, UTC)
        payload = encode_frame(volts[part], amps[part], time=time, first_index=first, sample_rate=RATE, last=is_last)
        if number < 100 or number % 40:
            messages += meter.process(decode_frame(payload))
    assert len([m for m in messages if m.type == "gap"]) == 7
    assert len([m for m in messages if m.type == "appliance_event"]) == 2
    (section,) = [m for m in messages if m.type == "active_section"]
    assert section.end_time.timestamp() - T0 == pytest.approx(35, abs=0.1)  # The very last edge was lost.


def test_a_long_section_is_reported_in_parts_that_do_not_overlap():
    mains = Mains(3, RATE)
    volts, amps = mains.add(100).add(1800, 1, 2).samples
    detector = EventDetector(RATE, all_messages=True)
    messages = [message for _ in range(250) for message in detector.extend(volts, amps)] + detector.flush()
    first, second = [m for m in messages if m.type == "active_section"]
    assert (*span(first), *span(second)) == pytest.approx((1, 602, 602, 749), abs=1.1)
    assert first.pulses + second.pulses == 250


@pytest.mark.parametrize("watts", [1900, 2005, 2700, 3000])
@pytest.mark.parametrize("on", [15.505, 16.012, 16.3])
def test_a_larger_appliance_is_not_taken_for_a_pulse(watts, on):
    mains = Mains(20, RATE).add(watts, on=on)
    events, _ = detect(mains.add(1800, on=2, envelope=(mains.time - 2) % 3 < 1))
    assert events[2:] == near([(on, watts)], share=0.01)


def test_the_schedule_of_a_load_that_has_stopped_claims_no_step():
    mains = Mains(26, RATE).add(1200, on=23)
    events, _ = detect(mains.add(2000, on=2, off=19, envelope=(mains.time - 2) % 3 < 1))
    assert events[2:] == near([(23, 1200)])


@pytest.mark.parametrize("watts", [25, 100])
def test_a_small_load_that_is_cut_short_or_changes_its_duty_is_not_left_on(watts):
    mains = Mains(60, RATE)
    is_on = (mains.time - 2) % 3 < np.where(mains.time < 20, 1, 2)
    events, (section,) = detect(mains.add(watts, on=2, off=44.5, envelope=is_on))
    assert len(events) <= 4  # An edge off the schedule may be a lamp, so the first of each change is reported.
    assert events[-1][1] < 0
    assert span(section) == pytest.approx((2, 44.5), abs=0.6)


def test_a_load_that_stays_on_keeps_its_time_and_the_runs_of_others():
    mains = Mains(32, RATE).add(100).add(60, 17, 30)
    is_on = (((mains.time - 2) % 2 < 1) & between(mains, 2, 12)) | between(mains, 12, 25)
    *_, hob, lamp = EventDetector(RATE).extend(*mains.add(900, envelope=is_on).samples)
    assert (hob.run_s, hob.energy_wh, lamp.run_s) == pytest.approx((13, 900 * 13 / 3600, 13), rel=0.01)


def test_a_pulsing_load_on_both_legs_is_one_section():
    mains = Mains(20, RATE).add(100)
    volts, amps = mains.add(900, on=2, envelope=(mains.time - 2) % 3 < 1).samples
    detector = EventDetector(RATE, all_messages=True)
    on, off, section = detector.extend(volts, np.column_stack([amps, -amps])) + detector.flush()
    assert (on.both_legs, off.both_legs, section.both_legs) == (True, True, True)
    assert (section.swing_w, section.pulses, section.energy_wh) == pytest.approx((1800, 6, 3), rel=0.01)


@pytest.mark.parametrize("seconds", [1, 3, 6])
def test_a_steep_ramp_is_a_soft_start(seconds):
    mains = Mains(16, RATE).add(100)
    events, sections = detect(mains.add(7000, envelope=np.clip((mains.time - 3) / seconds, 0, 1)))
    assert events == near([(3, 7000)], seconds=0.2)
    assert not sections


def test_a_soft_start_after_a_load_that_settles_slowly():
    mains = Mains(24, RATE)
    mains.add(120, on=2, envelope=1 + np.exp(-np.abs(mains.time - 2) / 4))
    events, _ = detect(mains.add(800, envelope=np.clip(mains.time - 20, 0, 1)))
    assert events[1:] == near([(20, 800)], seconds=0.2)


@pytest.mark.parametrize(("on", "period"), [(13, 25), (45, 50), (100, 150)])
def test_missing_samples_at_any_point_of_a_pattern_cause_no_event(on, period):
    mains = Mains(60, RATE).add(100)
    mains.add(1200, envelope=mains.angle / (2 * np.pi) % period < on)
    mains.amps[(mains.time > 15) & (mains.time % 4.13 < 0.3)] = np.nan
    events, sections = detect(mains)
    assert not [event for event in events if event[0] > 10]
    assert len(sections) == 1
