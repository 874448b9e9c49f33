"""One meter's pipeline: its rules about time, steps in power readings, waveform frames and saved state."""

import numpy as np
import pytest

from edge_agent.detectors.alerts.base import AlertSettings
from edge_agent.model.errors import RefusedError
from edge_agent.model.readings import EndOfRecording, Frame, Readings
from edge_agent.pipeline.settings import DetectionSettings
from edge_agent.pipeline.stored import StoredMeter
from edge_agent.runtime.codec import pack, unpack_checkpoints
from tests.support.data import APRIL_WEEK, epoch, uci
from tests.support.signals import DAY, T0, Mains, planted, stationary, steps

NO_ALERTS = dict.fromkeys(AlertSettings.model_fields, 0)


def new_meter(**settings):
    return StoredMeter("m", DetectionSettings(alerts=NO_ALERTS, **settings))


def reopened(meter, **settings):
    """Return a new meter that is restored from this one's snapshot, as after a restart."""
    snapshot = unpack_checkpoints(pack(meter.snapshot()))
    return StoredMeter.restored("m", DetectionSettings(alerts=NO_ALERTS, **settings), snapshot, pytest.fail)


def detect(times, watts, **settings):
    """Return the messages that a whole recording gives."""
    meter = new_meter(**settings)
    messages = meter.process(Readings(np.array(times, float), np.array(watts, float)))
    return messages + meter.process(EndOfRecording())


def of_type(messages, *types):
    return [message for message in messages if message.type in types]


def frames_of(mains, size=1200):
    volts, amps = mains.samples
    whole = Frame(T0, 0, mains.rate, volts[None], amps[None], last=True)
    return [whole.part(start, start + size) for start in range(0, len(whole), size)]


def process_all(meter, frames):
    return [message for frame in frames for message in meter.process(frame)]


def test_readings_are_averaged_over_time():
    meter = new_meter()
    meter.process(Readings([T0, T0 + 50, T0 + 70, T0 + 120], [100, 700, 400, 0]))
    assert meter.recorder.last_day().watts[-2:].tolist() == [200, 450]


def test_missing_time_is_a_gap_and_never_a_change():
    minutes = np.concatenate([np.arange(600), 1200 + np.arange(600)])
    (gap,) = detect(T0 + 60 * minutes, np.full(1200, 300))
    assert (gap.type, gap.offset_s, gap.duration_s) == ("gap", 600 * 60, 600 * 60)


def test_no_step_is_found_across_a_gap():
    times, watts = steps([100, 2000])
    times[watts > 1000] += 600
    assert [message.type for message in detect(times, watts)] == ["gap"]


def test_late_and_repeated_readings_change_nothing():
    times, watts = uci(APRIL_WEEK)
    order = []
    for start in range(0, 11_000, 500):
        order += range(start, start + 500)
        order += range(start + 100, start + 400)
    expected = detect(times[:11_000], watts[:11_000])
    assert expected
    assert detect(times[order], watts[order]) == expected


@pytest.mark.parametrize("wrong_time", [epoch("1985-01-01"), epoch("2099-01-01")])
def test_one_wrong_timestamp_changes_nothing(wrong_time):
    times, watts = uci(APRIL_WEEK)
    assert detect(np.insert(times, 3000, wrong_time), np.insert(watts, 3000, 5000)) == detect(times, watts)


def test_a_wrong_first_timestamp_does_not_silence_the_meter():
    times, watts = uci(APRIL_WEEK)
    found = of_type(detect(np.append(epoch("2099-01-01"), times), np.append(1, watts)), "change_point")
    expected = of_type(detect(times, watts), "change_point")
    assert [change.time for change in found] == [change.time for change in expected]


@pytest.mark.parametrize(("jump_days", "notice"), [(3650, "gap"), (-3650, "warning"), (-2, "warning")])
def test_a_clock_jump_is_followed(jump_days, notice):
    times, watts = uci(APRIL_WEEK)
    is_after_jump = np.arange(len(times)) > 5000
    messages = detect(times + 86_400 * jump_days * is_after_jump, watts)
    assert [message.type for message in of_type(messages, "gap", "warning")] == [notice]
    assert len(of_type(messages, "change_point")) > 28


@pytest.mark.parametrize("minutes", [5, 15, 30])
def test_lasting_changes_are_found_on_slow_meters(minutes):
    def lasting_changes(watts):
        means = watts.reshape(-1, minutes).mean(axis=1)
        return detect(T0 + 60 * minutes * np.arange(len(means)), means, hours={"enabled": False})

    false_alarms = sum(len(lasting_changes(stationary("ar 0.97", 100 * DAY, seed))) for seed in range(10))
    assert false_alarms <= 10
    (change,) = lasting_changes(planted("ar 0.9", 1))
    assert change.offset_s == pytest.approx(20 * 86_400, abs=6 * 3600)


def test_steps_in_power_readings_are_named_and_paired():
    on, off, run = detect(*steps([100, 2100, 100]), meters={"m": {"appliances": {"a1": "kettle"}}})
    assert (on.source, on.offset_s, on.delta_w) == ("power", 20, pytest.approx(2000, abs=5))
    assert (off.on_id, off.run_s, off.appliance_name) == (on.id, 20, "kettle")
    assert run.summary == "kettle ran for 20 s and used 11 Wh"


def test_one_outlier_is_not_an_event():
    times, watts = steps([300], 100)
    watts[50] = 8000
    assert not detect(times, watts)


def test_the_last_step_is_decided_when_the_recording_ends():
    times, watts = steps([100, 900])
    (event,) = detect(times[:21], watts[:21])
    assert event.delta_w == pytest.approx(800, abs=5)


@pytest.mark.parametrize("noise", [2, 30])
def test_noise_is_not_an_event(noise):
    assert not of_type(detect(*steps([1000], 20_000, noise)), "appliance_event")


def test_slow_meters_give_no_appliance_events():
    times, watts = uci(APRIL_WEEK)
    assert {message.type for message in detect(times[::5], watts[::5])} == {"change_point"}


@pytest.mark.parametrize("seed", range(4))
def test_saving_and_restoring_anywhere_changes_nothing(seed):
    random = np.random.default_rng(seed)
    times, watts = uci(APRIL_WEEK) if seed % 2 else steps(random.choice([100, 300, 2100], 400), 7)
    cuts = np.sort(random.integers(len(times), size=30))
    meter = new_meter()
    messages = []
    for batch in np.split(np.arange(len(times)), cuts):
        messages += meter.process(Readings(times[batch], watts[batch]))
        meter = reopened(meter)
    messages += meter.process(EndOfRecording())
    assert messages
    assert messages == detect(times, watts)


def test_changed_settings_keep_the_window():
    watts = planted("ar 0.9", 0)
    times = T0 + 60.0 * np.arange(len(watts))
    meter = new_meter()
    meter.process(Readings(times[: 20 * DAY], watts[: 20 * DAY]))
    meter = reopened(meter, hours={"range_w": (0, 9000)}, lasting={"window_days": 10})
    changes = of_type(meter.process(Readings(times[20 * DAY :], watts[20 * DAY :])), "change_point")
    (lasting,) = [change for change in changes if change.scale == "lasting"]
    assert lasting.before.duration_s > 7 * 86_400


def test_a_lost_frame_is_a_gap_and_never_an_event():
    frames = frames_of(Mains().add(500).add(900, on=3.05))
    del frames[30]
    (gap,) = process_all(new_meter(), frames)
    assert (gap.type, gap.source, gap.offset_s, gap.duration_s) == ("gap", "waveform", 3, 0.1)


def test_a_repeated_frame_is_refused():
    meter = new_meter()
    frames = frames_of(Mains(1))
    process_all(meter, frames[:5])
    with pytest.raises(RefusedError, match="repeat"):
        meter.process(frames[3])
    assert not meter.process(frames[5])


def test_a_waveforms_power_reaches_the_change_point_detector():
    meter = new_meter(hours={"least_minutes": 4, "confidence": 0.5})
    frames = frames_of(Mains(60 * 14, 4000).add(100).add(1500, on=420), 100_000)
    event, change = process_all(meter, frames)
    assert (event.source, change.scale, change.offset_s) == ("waveform", "hours", 420)
    assert (change.before.mean_w, change.after.mean_w) == pytest.approx((100, 1600), rel=0.01)
