"""`EventDetector` on synthetic waveforms, whose switchings are known exactly."""

import copy
import inspect
import pickle
from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
import pytest

from edge_agent import EventDetector, InputError, __version__
from edge_agent.detectors.waveform.settings import WaveformSettings
from tests.support.signals import Mains


def detect(mains, **settings):
    detector = EventDetector(mains.rate, **settings)
    return detector.extend(*mains.samples) + detector.flush()


def found(mains, **settings):
    """Return the time and watts of each event."""
    return [(event.offset_s, event.delta_w) for event in detect(mains, **settings)]


def step(time, watts):
    """Return what `found` should give for a step: its time within a mains cycle, and its size within 3%."""
    return pytest.approx(time, abs=0.02), pytest.approx(watts, rel=0.03, abs=2)


@pytest.mark.parametrize("watts", [10, 100, 1000, 10_000])
@pytest.mark.parametrize(("rate", "hz"), [(12_000, 50), (12_000, 60), (4000, 50), (50_000, 60)])
def test_steps_are_placed_and_sized(watts, rate, hz):
    assert found(Mains(8, rate, hz).add(60).add(watts, 2.503, 5.507)) == [step(2.503, watts), step(5.507, -watts)]


def test_a_small_load_on_a_large_one():
    assert found(Mains().add(3000).add(25, on=3)) == [step(3, 25)]


def test_events_half_a_second_apart_stay_two():
    assert found(Mains().add(500, on=3).add(80, on=3.5)) == [step(3, 500), step(3.5, 80)]


def test_an_inrush_is_one_event_with_its_peak():
    mains = Mains()
    inrush = 1 + 6 * np.exp(-np.abs(mains.time - 3) / 0.08)
    (event,) = detect(mains.add(150, on=3, lag=0.6, envelope=inrush))
    assert (event.offset_s, event.delta_w) == step(3, 150)
    assert event.peak_w > 700
    assert event.delta_var == pytest.approx(150 * np.tan(0.6), rel=0.05)
    assert (event.detected_at - event.end_time).total_seconds() <= 1


def test_a_ramp_is_one_event():
    mains = Mains(8)
    (event,) = detect(mains.add(800, envelope=np.clip((mains.time - 3) / 2, 0, 1)))
    assert event.delta_w == pytest.approx(800, rel=0.03)


def test_a_swap_at_equal_watts_has_its_own_type():
    mains = Mains(8).add(100, off=3).add(100, on=3, harmonics=(0.7, 0.5, 0.3))
    (message,) = detect(mains, all_messages=True)
    assert (message.type, message.kind, message.offset_s) == ("active_section", "swap", pytest.approx(3, abs=0.04))
    assert message.delta_harmonics_a[1] == pytest.approx(0.7 * 100 / 230, rel=0.03)
    assert not detect(mains)


def test_a_fluctuating_load_is_an_active_section():
    mains = Mains(20)
    wobble = 1 + 0.4 * np.sin(2 * np.pi * 3 * mains.time) * (np.abs(mains.time - 9) < 4)
    messages = detect(mains.add(400, envelope=wobble), all_messages=True)
    assert [(message.type, message.kind) for message in messages] == [("active_section", "fluctuation")]


def test_no_event_from_wandering_frequency_or_dc():
    mains = Mains(20, wander=0.5).add(2000, harmonics=(0.3, 0.2, 0.1, 0.1, 0.05))
    mains.amps += 3 * (mains.time > 7)
    mains.volts += 20
    assert not detect(mains, all_messages=True)


@pytest.mark.parametrize("current_follows", [1.03, 1, 1 / 1.03], ids=["heater", "constant current", "constant power"])
def test_no_event_from_a_voltage_step(current_follows):
    mains = Mains().add(3000, harmonics=(0.1,))
    mains.volts[mains.time > 3] *= 1.03
    mains.amps[mains.time > 3] *= current_follows
    assert not detect(mains)


def test_clipping_is_reported():
    mains = Mains().add(3000)
    mains.amps = np.clip(mains.amps, -12, 12)
    assert [message.code for message in detect(mains, all_messages=True)] == ["current_clipped"]


def test_a_reversed_clamp_is_reported_and_a_setting_corrects_it():
    mains = Mains().add(-300).add(-500, on=4)
    assert detect(mains, all_messages=True)[0].code == "reversed_clamp"
    assert found(mains, polarity=-1, current_scale=2, all_messages=True) == [step(4, 1000)]


@pytest.mark.parametrize("voltages", [1, 3])
def test_three_phases(voltages):
    phases = [Mains(seed=k) for k in range(3)]
    for k, mains in enumerate(phases):
        mains.angle -= 2 * np.pi / 3 * k
        mains.volts = 325.27 * np.sin(mains.angle)
        mains.add(100).add(400 * (k + 1), on=2 + k)
    volts = np.column_stack([mains.samples[0] for mains in phases])
    amps = np.column_stack([mains.samples[1] for mains in phases])
    events = EventDetector().extend(volts[:, :voltages], amps)
    assert [event.phase for event in events] == [1, 2, 3]
    assert [(event.offset_s, event.delta_w) for event in events] == [step(2, 400), step(3, 800), step(4, 1200)]


@pytest.mark.parametrize("method", ["adaptive", "slides"])
@pytest.mark.parametrize("seed", range(3))
def test_any_chunks_and_the_portable_build_give_the_same_events(method, seed):
    mains = Mains(10, hz=50.1, seed=seed).add(700, 2, 7, harmonics=(0.2,)).add(300, 4)
    expected = detect(mains, method=method)
    detector = EventDetector(method=method, vector_instructions=False)
    cuts = np.sort(np.random.default_rng(seed).integers(len(mains.time), size=200))
    volts, amps = mains.samples
    events = []
    for volts_chunk, amps_chunk in zip(np.split(volts, cuts), np.split(amps, cuts), strict=True):
        events += detector.extend(volts_chunk, amps_chunk)
    assert len(expected) == 3
    assert events + detector.flush() == expected


def test_appliances_of_equal_watts_are_distinguished_and_paired():
    mains = Mains(22).add(200, 2, 10).add(200, 4, 8, lag=0.7).add(200, 14, 18, lag=0.7)
    heater_on, motor_on, motor_off, heater_off, again, _ = detect(mains)
    assert heater_on.appliance == heater_off.appliance
    assert motor_on.appliance == motor_off.appliance == again.appliance
    assert heater_on.appliance != motor_on.appliance
    assert (heater_off.on_id, motor_off.on_id) == (heater_on.id, motor_on.id)
    assert (heater_off.run_s, heater_off.energy_wh) == pytest.approx((8, 200 * 8 / 3600), rel=0.02)


def test_samples_that_are_not_numbers_cause_no_event():
    mains = Mains().add(500)
    mains.amps[30_000:30_100] = np.nan
    mains.volts[50_000] = np.inf
    assert not detect(mains)


@pytest.mark.parametrize("shapes", [((10,), (11,)), ((10, 2), (10, 3)), ((10,), (10, 4)), ((2, 2, 2), (2, 2, 2))])
def test_wrong_shapes_are_refused(shapes):
    with pytest.raises(ValueError, match=r"samples|currents"):
        EventDetector().extend(*map(np.zeros, shapes))


def test_a_bad_setting_is_named():
    with pytest.raises(InputError, match="least_step_w"):
        EventDetector(least_step_w=-1)


def test_a_clamp_on_the_measured_leg_has_the_right_peak():
    mains = Mains().add(400, on=2, lag=0.3, harmonics=(0.3,))
    volts, amps = mains.samples
    (alone,) = EventDetector().extend(volts, amps)
    (event,) = EventDetector().extend(volts, np.column_stack([Mains().samples[1], amps]))
    assert (event.phase, event.offset_s) == (2, pytest.approx(2, abs=0.001))
    assert (event.delta_w, event.peak_w, event.delta_var) == pytest.approx((400, 400, alone.delta_var), rel=0.01)


def fluctuating_home(seed):
    """Return a home in which every filter has work, with switchings at random times."""
    random = np.random.default_rng(seed)
    mains = Mains(30, 4000, hz=50.2, seed=seed)
    mains.add(1, envelope=300 + 30 * mains.time).add(700, on=3, envelope=mains.angle / (2 * np.pi) % 7 < 2)
    mains.add(1500, envelope=(mains.time % 2 < 1) & (mains.time > 8))
    for on in random.uniform(1, 25, 4):
        mains.add(random.uniform(30, 900), on, on + random.uniform(2, 10), lag=random.uniform(0, 0.8))
    return mains


@pytest.mark.parametrize("method", ["adaptive", "slides"])
@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_continues_alike_and_apart(method, duplicate):
    mains = fluctuating_home(0)
    expected = detect(mains, method=method, all_messages=True)
    detector = EventDetector(mains.rate, method=method, all_messages=True)
    cuts = np.sort(np.random.default_rng(0).integers(len(mains.time), size=12))
    messages = []
    for volts, amps in zip(*(np.split(samples, cuts) for samples in mains.samples), strict=True):
        original = detector
        detector = duplicate(original)
        original.extend(volts, 2 * amps)
        messages += detector.extend(volts, amps)
    assert len(expected) > 3
    assert messages + detector.flush() == expected


def test_a_pickle_from_another_release_is_refused():
    pickled = pickle.dumps(EventDetector()).replace(__version__.encode(), b"0.0.0")
    with pytest.raises(InputError, match=r"pickled by edge-agent 0\.0\.0"):
        pickle.loads(pickled)


@pytest.mark.parametrize("seed", range(1, 7))
def test_events_stay_in_order_among_fluctuating_loads(seed):
    times = [event.offset_s for event in detect(fluctuating_home(seed))]
    assert len(times) > 3
    assert times == sorted(times)


def test_masked_samples_are_missing():
    volts, amps = Mains().add(500).add(3000, 2, 3).samples
    assert len(EventDetector().extend(volts, amps)) == 2
    is_hidden = (np.arange(len(amps)) > 23_000) & (np.arange(len(amps)) < 37_000)
    assert not EventDetector().extend(volts, np.ma.masked_where(is_hidden, amps))


def test_a_time_index_dates_the_events_unless_start_is_given():
    mains = Mains().add(500, on=3)
    index = pd.Timestamp("2026-03-01 12:00", tz="Europe/Paris") + pd.to_timedelta(mains.time, unit="s")
    volts, amps = (pd.Series(samples, index) for samples in mains.samples)
    (event,) = EventDetector().extend(volts, amps)
    assert event.time == pytest.approx(datetime(2026, 3, 1, 11, 0, 3, tzinfo=UTC), abs=timedelta(milliseconds=1))
    (event,) = EventDetector(start=datetime(2020, 1, 1, tzinfo=UTC)).extend(volts, amps)
    assert event.time == pytest.approx(datetime(2020, 1, 1, 0, 0, 3, tzinfo=UTC), abs=timedelta(milliseconds=1))
    with pytest.warns(UserWarning, match="shows 12,000 samples a second, but sample_rate is 13,000"):
        EventDetector(13_000).extend(volts, amps)


def test_the_trace_has_the_statistic_of_each_event():
    mains = Mains(8).add(500, 2, 5)
    table = pd.DataFrame(EventDetector().trace(*mains.samples))
    assert table[["offset_s", "delta_w", "statistic"]].to_numpy() == pytest.approx(
        np.array([(event.offset_s, event.delta_w, event.statistic) for event in detect(mains)]), abs=0.01
    )
    assert (table.statistic > table.threshold).all()


def test_the_trace_of_the_slides_has_every_cycle():
    table = pd.DataFrame(EventDetector(method="slides").trace(*Mains().add(500, on=3).samples))
    assert np.diff(table.offset_s) == pytest.approx(0.02, abs=2e-4)
    assert table.offset_s[table.statistic > table.threshold].between(3, 3.8).all()
    assert (table.statistic > table.threshold).sum() > 16


def test_the_keywords_are_the_settings_and_show_in_the_repr():
    assert set(WaveformSettings.model_fields) < set(inspect.signature(EventDetector).parameters)
    detector = EventDetector(8000, least_step_w=20, slides={"beta": 1})
    assert repr(detector) == (
        "EventDetector(sample_rate=8000, mains_hz=50, meter='meter', least_step_w=20.0, slides={'beta': 1.0})"
    )
    with pytest.raises(InputError, match="least_step"):
        EventDetector(least_step=20)


@pytest.mark.parametrize("rate", [4000, 48_000])
def test_a_wrong_sample_rate_is_warned_of(rate):
    with pytest.warns(UserWarning, match="no 45-65 Hz voltage"):
        assert not EventDetector(rate).extend(*Mains().add(500, on=3).samples)
