"""Live waveforms from a simulated sound card: timestamps, the queue for the broker, `capture` and `calibrate`."""

import subprocess
import time
from datetime import datetime

import numpy as np
import pytest
import soundfile

from edge_agent.app.capture.clock import CardClock
from edge_agent.app.capture.publisher import PayloadQueue
from edge_agent.formats.native.frames import decode_frame, pack_frame
from edge_agent.model.readings import Frame
from tests.support.clients import OUTPUTS, Peer
from tests.support.processes import COMMAND, wait_for
from tests.support.signals import Mains

RATE_HZ = 4000
BLOCK_SAMPLES = 400
BLOCK_S = BLOCK_SAMPLES / RATE_HZ


def silent_frame(block_number):
    silence = np.zeros((1, BLOCK_SAMPLES), np.float32)
    return Frame(time=0, index=BLOCK_SAMPLES * block_number, rate=RATE_HZ, volts=silence, amps=silence)


@pytest.mark.parametrize("seed", range(4))
def test_the_clock_follows_drift_and_distinguishes_a_delay_from_an_overrun(seed):
    random = np.random.default_rng(seed)
    block_numbers = np.arange(6000)
    drift = random.choice([-1, 1]) * 2e-3
    lost_s = 0.7
    first_after_loss = 4000
    true_times = BLOCK_S * (1 + drift) * block_numbers + lost_s * (block_numbers >= first_after_loss)
    arrivals = true_times + BLOCK_S + random.exponential(0.005, len(block_numbers))
    arrivals[0] += 0.5
    arrivals[2000] += 5
    arrivals = np.maximum.accumulate(arrivals)  # a delayed block holds up those behind it

    losses = []
    frames = []
    clock = CardClock(losses.append)
    for block_number, arrival in enumerate(arrivals):
        frames += clock.add(silent_frame(block_number), arrival)
    frames += clock.flush()

    assert [frame.time for frame in frames] == pytest.approx(true_times, abs=0.02)
    skipped_samples = np.diff([frame.index for frame in frames]) - BLOCK_SAMPLES
    assert np.flatnonzero(skipped_samples).tolist() == [first_after_loss - 1]
    assert losses == pytest.approx([lost_s], abs=0.02)


def test_a_full_queue_drops_the_oldest_frames_and_reports_it_once():
    overflows = []
    queue = PayloadQueue(max_bytes=40_000, on_overflow=lambda: overflows.append("overflow"))
    for block_number in range(100):
        queue.put(pack_frame(silent_frame(block_number)))
    kept = [decode_frame(payload).index // BLOCK_SAMPLES for payload in iter(queue.pop, None)]
    assert kept == list(range(88, 100))
    assert len(overflows) == 1


@pytest.mark.realtime
def test_capture_survives_an_overrun_and_a_restart_of_the_broker(mosquitto, start_agent, enter):
    agent = start_agent(mosquitto.url)
    peer = enter(Peer(mosquitto.port, OUTPUTS))
    mains = Mains(17, RATE_HZ).add(100).add(1000, on=4, off=15)
    samples = (np.column_stack([mains.amps / -30, mains.volts / 400]) * 32768).astype("<i2")
    lost_blocks = range(60, 68)
    restart_at_block = 100
    options = f"--broker {mosquitto.url} --rate {RATE_HZ} --channels i,v --voltage-scale 400 --current-scale -30"
    capture = enter(subprocess.Popen([*COMMAND, "capture", *options.split()], stdin=subprocess.PIPE, bufsize=0))
    start_time = time.time()
    try:
        for block_number, block in enumerate(np.split(samples, len(samples) // BLOCK_SAMPLES)):
            due_time = start_time + (block_number + 1) * BLOCK_S
            time.sleep(max(due_time - time.time(), 0))
            if block_number not in lost_blocks:
                capture.stdin.write(block.tobytes())
            if block_number == restart_at_block:
                mosquitto.restart()
        capture.stdin.close()
        assert capture.wait(30) == 0
    finally:
        capture.kill()

    wait_for(lambda: len({event["id"] for event in peer.messages("appliance_event")}) == 2)
    switch_on, *_duplicates, switch_off = peer.messages("appliance_event")
    assert switch_on["delta_w"] == pytest.approx(1000, rel=0.01)
    assert switch_off["delta_w"] == pytest.approx(-1000, rel=0.01)
    offsets_s = [datetime.fromisoformat(event["time"]).timestamp() - start_time for event in (switch_on, switch_off)]
    assert offsets_s == pytest.approx([4, 15], abs=0.3)
    assert peer.messages("gap")[0]["duration_s"] == pytest.approx(len(lost_blocks) * BLOCK_S, abs=0.1)
    health_status, _ = agent.health()
    assert health_status == 200


@pytest.mark.parametrize("roles", ["vi", "iv", "-iv", "i"])
@pytest.mark.parametrize(("polarity", "on_s", "off_s"), [(1, 2, 9), (-1, -1, 2), (-1, 1.5, 3.5)])
def test_calibrate_prints_options_with_which_detect_measures_the_load(cli, tmp_path, roles, polarity, on_s, off_s):
    mains = Mains(5, RATE_HZ).add(150, lag=0.3).add(2200, on_s, off_s)
    dc_offset = 0.01
    channels = {"v": mains.volts / 517 + dc_offset, "i": polarity * mains.amps / 83, "-": np.zeros_like(mains.volts)}
    path = tmp_path / "kettle.wav"
    soundfile.write(path, np.column_stack([channels[role] for role in roles]), RATE_HZ)

    options = cli("calibrate", path, "--watts", 2200).out.split()
    assert options[0] == f"--channels={','.join(roles)}"
    current_scale = float(options[-1])
    assert abs(current_scale) == pytest.approx(83, rel=0.01)
    first_event = cli("detect", path, *options).of_type("appliance_event")[0]
    assert first_event["delta_w"] == pytest.approx(2200 if on_s > 0 else -2200, rel=0.01)


@pytest.mark.parametrize(
    ("load", "expected_error"), [({"watts": 0}, "no load"), ({"watts": 900, "lag": 1}, "not resistive")]
)
def test_calibrate_refuses_a_recording_without_a_resistive_load(cli, tmp_path, load, expected_error):
    mains = Mains(4).add(99).add(on=2, **load)
    path = tmp_path / "load.wav"
    soundfile.write(path, np.column_stack(mains.samples), 12_000, "FLOAT")
    assert expected_error in cli("calibrate", path, "--watts", 900).error


def test_calibrate_finds_the_load_beside_a_noisy_unused_channel(cli, tmp_path):
    mains = Mains(5, RATE_HZ).add(150).add(2200, 2, 9)
    times = np.arange(len(mains.volts)) / RATE_HZ
    crackle = 0.5 * np.sin(2 * np.pi * 700 * times) * (times % 0.2 < 0.1)
    path = tmp_path / "kettle.wav"
    soundfile.write(path, np.column_stack([mains.volts / 517, mains.amps / 83, crackle]), RATE_HZ)

    options = cli("calibrate", path, "--watts", 2200).out.split()
    assert options[0] == "--channels=v,i,-"
    assert float(options[-1]) == pytest.approx(83, rel=0.01)
