"""The pipeline's rules about time, steps in plain power, frames and saved state."""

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


def meter(**settings):
    return StoredMeter("m", DetectionSettings(alerts=NO_ALERTS, **settings))


def reopened(pipeline, **settings):
    return StoredMeter.restored(
        "m", DetectionSettings(alerts=NO_ALERTS, **settings), unpack_checkpoints(pack(pipeline.snapshot())), pytest.fail
    )


def run(times, watts, **settings):
    pipeline = meter(**settings)
    return pipeline.process(Readings(np.array(times, float), np.array(watts, float))) + pipeline.process(
        EndOfRecording()
    )


def test_readings_are_averaged_over_time():
    pipeline = meter()
    pipeline.process(Readings([T0, T0 + 50, T0 + 70, T0 + 120], [100, 700, 400, 0]))
    assert pipeline.recorder.last_day()[1][-2:].tolist() == [200, 450]


def test_missing_time_is_a_gap_and_never_a_change():
    times = T0 + np.r_[np.arange(600), 1200 + np.arange(600)] * 60.0
    (gap,) = run(times, np.full(1200, 300))
    assert (gap.type, gap.offset_s, gap.duration_s) == ("gap", 600 * 60, 600 * 60)


def test_no_step_is_found_across_a_gap():
    times, watts = steps([100, 2000])
    assert [message.type for message in run(times + 600 * (watts > 1000), watts)] == ["gap"]


def test_late_and_repeated_readings_change_nothing():
    times, watts = uci(APRIL_WEEK)
    order = np.concatenate([np.r_[start : start + 500, start + 100 : start + 400] for start in range(0, 11_000, 500)])
    assert run(times[order], watts[order]) == run(times[:11_000], watts[:11_000]) != []


@pytest.mark.parametrize("wild", [epoch("1985-01-01"), epoch("2099-01-01")])
def test_one_wild_time_changes_nothing(wild):
    times, watts = uci(APRIL_WEEK)
    assert run(np.insert(times, 3000, wild), np.insert(watts, 3000, 5000)) == run(times, watts)


def test_a_wild_first_time_does_not_silence_the_meter():
    times, watts = uci(APRIL_WEEK)
    changes = [
        m.time for m in run(np.append(epoch("2099-01-01"), times), np.append(1, watts)) if m.type == "change_point"
    ]
    assert changes == [m.time for m in run(times, watts) if m.type == "change_point"]


@pytest.mark.parametrize(("jump_days", "notice"), [(3650, "gap"), (-3650, "warning"), (-2, "warning")])
def test_a_clock_jump_is_followed(jump_days, notice):
    times, watts = uci(APRIL_WEEK)
    messages = run(times + 86_400 * jump_days * (np.arange(len(times)) > 5000), watts)
    assert [message.type for message in messages if message.type in ("gap", "warning")] == [notice]
    assert sum(message.type == "change_point" for message in messages) > 28


@pytest.mark.parametrize("minutes", [5, 15, 30])
def test_lasting_works_on_coarse_meters(minutes):
    def lasting(watts):
        means = watts.reshape(-1, minutes).mean(axis=1)
        return run(T0 + 60 * minutes * np.arange(len(means)), means, hours={"enabled": False})

    assert sum(len(lasting(stationary("ar 0.97", 100 * DAY, seed))) for seed in range(10)) <= 10
    assert [change.offset_s for change in lasting(planted("ar 0.9", 1))] == [pytest.approx(20 * 86_400, abs=6 * 3600)]


def test_steps_in_plain_power_are_named_and_paired():
    on, off, use = run(*steps([100, 2100, 100]), meters={"m": {"appliances": {"a1": "kettle"}}})
    assert (on.source, on.offset_s, on.delta_w) == ("power", 20, pytest.approx(2000, abs=5))
    assert (off.on_id, off.run_s, off.appliance_name) == (on.id, 20, "kettle")
    assert use.summary == "kettle ran for 20 s and used 11 Wh"


def test_one_wild_reading_is_no_event():
    times, watts = steps([300], 100)
    watts[50] = 8000
    assert not run(times, watts)


def test_the_last_step_is_settled_at_the_end():
    times, watts = steps([100, 900])
    assert [event.delta_w for event in run(times[:21], watts[:21])] == [pytest.approx(800, abs=5)]


@pytest.mark.parametrize("noise", [2, 30])
def test_noise_is_no_event(noise):
    assert not [message for message in run(*steps([1000], 20_000, noise)) if message.type == "appliance_event"]


def test_slow_meters_give_no_appliance_events():
    assert {message.type for message in run(*(part[::5] for part in uci(APRIL_WEEK)))} == {"change_point"}


@pytest.mark.parametrize("seed", range(4))
def test_saving_and_restoring_anywhere_changes_nothing(seed):
    random = np.random.default_rng(seed)
    times, watts = uci(APRIL_WEEK) if seed % 2 else steps(random.choice([100, 300, 2100], 400), 7)
    pipeline, messages = meter(), []
    for part in np.split(np.arange(len(times)), np.sort(random.integers(len(times), size=30))):
        messages += pipeline.process(Readings(times[part], watts[part]))
        pipeline = reopened(pipeline)
    assert messages + pipeline.process(EndOfRecording()) == run(times, watts) != []


def test_changed_settings_keep_the_window():
    watts, before = planted("ar 0.9", 0), meter()
    times = T0 + 60.0 * np.arange(len(watts))
    before.process(Readings(times[: 20 * DAY], watts[: 20 * DAY]))
    after = reopened(before, hours={"range_w": (0, 9000)}, lasting={"window_days": 10})
    (change,) = [m for m in after.process(Readings(times[20 * DAY :], watts[20 * DAY :])) if m.heading.is_rare]
    assert change.before.duration_s > 7 * 86_400


def frames(mains, size=1200):
    volts, amps = mains.samples
    whole = Frame(T0, 0, mains.rate, volts[None], amps[None], last=True)
    return [whole.part(start, start + size) for start in range(0, len(whole), size)]


def test_a_lost_frame_is_a_gap_and_never_an_event():
    pipeline, sent = meter(), frames(Mains().add(500).add(900, on=3.05))
    del sent[30]
    (gap,) = [message for frame in sent for message in pipeline.process(frame)]
    assert (gap.type, gap.source, gap.offset_s, gap.duration_s) == ("gap", "waveform", 3, 0.1)


def test_a_repeated_frame_is_refused():
    pipeline, sent = meter(), frames(Mains(1))
    for frame in sent[:5]:
        pipeline.process(frame)
    with pytest.raises(RefusedError, match="repeat"):
        pipeline.process(sent[3])
    assert not pipeline.process(sent[5])


def test_waveform_power_feeds_the_power_path():
    pipeline = meter(hours={"least_minutes": 4, "confidence": 0.5})
    sent = frames(Mains(60 * 14, 4000).add(100).add(1500, on=420), 100_000)
    event, change = [message for frame in sent for message in pipeline.process(frame)]
    assert (event.source, change.scale, change.offset_s) == ("waveform", "hours", 420)
    assert (change.before.mean_w, change.after.mean_w) == pytest.approx((100, 1600), rel=0.01)
