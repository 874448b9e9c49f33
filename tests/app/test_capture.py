import subprocess
import time

import numpy as np
import pytest
import soundfile

from edge_agent.app.capture import publisher
from edge_agent.app.capture.clock import CardClock
from edge_agent.formats.native.frames import decode_frame
from edge_agent.model.readings import Frame
from tests.support.clients import OUTPUTS, Peer
from tests.support.processes import COMMAND, wait_for
from tests.support.signals import Mains

RATE, BLOCK = 4000, 400
SILENCE = np.zeros((1, BLOCK), np.float32)


@pytest.mark.parametrize("seed", range(4))
def test_the_clock_follows_drift_and_tells_a_delay_from_an_overrun(seed):
    random, losses, frames, count = np.random.default_rng(seed), [], [], 6000
    clock, index = CardClock(losses.append), np.arange(count)
    taken = 0.1 * (1 + random.choice([-1, 1]) * 2e-3) * index + 0.7 * (index >= 4000)
    arrivals = taken + 0.1 + random.exponential(0.005, count)
    arrivals[[0, 2000]] += [0.5, 5]
    for k, arrival in enumerate(np.maximum.accumulate(arrivals)):
        frames += clock.take(Frame(0, BLOCK * k, RATE, SILENCE, SILENCE), arrival)
    frames += clock.flush()
    assert [frame.time for frame in frames] == pytest.approx(taken, abs=0.02)
    skipped = np.diff([frame.index for frame in frames]) - BLOCK
    assert np.flatnonzero(skipped).tolist() == [3999] and losses == pytest.approx([0.7], abs=0.02)


def test_what_waits_for_the_broker_is_bounded(monkeypatch):
    monkeypatch.setattr(publisher, "MAX_WAITING_BYTES", 40_000)
    said = []
    sender = publisher.Publisher([], "topic", said.append)
    sender._queue([Frame(time.monotonic(), BLOCK * k, RATE, SILENCE, SILENCE) for k in range(100)])  # noqa: SLF001
    kept = [decode_frame(payload).index // BLOCK for payload in sender._waiting]  # noqa: SLF001
    assert kept == list(range(88, 100)) and len(said) == 1


def test_a_sound_card_through_an_overrun_and_a_restart_of_the_broker(mosquitto, start_agent, enter):
    agent, peer = start_agent(mosquitto.url), enter(Peer(mosquitto.port, OUTPUTS))
    mains = Mains(17, RATE).add(100).add(1000, 4, 15)
    raw = (np.column_stack([mains.amps / -30, mains.volts / 400]) * 32768).astype("<i2")
    options = f"--broker {mosquitto.url} --rate {RATE} --channels i,v --voltage-scale 400 --current-scale -30"
    card = enter(subprocess.Popen([*COMMAND, "capture", *options.split()], stdin=subprocess.PIPE, bufsize=0))
    began = time.time()
    try:
        for k, block in enumerate(np.split(raw, len(raw) // BLOCK)):
            time.sleep(max(began + (k + 1) / 10 - time.time(), 0))
            if not 60 <= k < 68:
                card.stdin.write(block.tobytes())
            if k == 100:
                mosquitto.restart()
        card.stdin.close()
        assert card.wait(30) == 0
    finally:
        card.kill()
    wait_for(lambda: len({each["id"] for each in peer.messages("appliance_event")}) == 2)
    on, *_, off = peer.messages("appliance_event")
    assert (on["delta_w"], off["delta_w"]) == pytest.approx((1000, -1000), rel=0.01) and agent.health()[0] == 200
    times = [np.datetime64(each["time"][:-1], "ms").astype(float) / 1000 - began for each in (on, off)]
    assert times == pytest.approx([4, 15], abs=0.3)
    assert peer.messages("gap")[0]["duration_s"] == pytest.approx(0.8, abs=0.1)


@pytest.mark.parametrize("order", ["vi", "iv", "-iv", "i"])
@pytest.mark.parametrize(("sign", "on", "off"), [(1, 2, 9), (-1, -1, 2), (-1, 1.5, 3.5)])
def test_calibration_gives_options_that_work(cli, tmp_path, order, sign, on, off):
    mains = Mains(5, RATE).add(150, lag=0.3).add(2200, on, off)
    channels = {"v": mains.volts / 517 + 0.01, "i": sign * mains.amps / 83, "-": mains.volts * 0}
    soundfile.write(path := tmp_path / "a.wav", np.column_stack([channels[role] for role in order]), RATE)
    options = cli("calibrate", path, "--watts", 2200).out.split()
    assert options[0] == f"--channels={','.join(order)}"
    assert abs(float(options[-1])) == pytest.approx(83, rel=0.01)
    first = cli("detect", path, *options).of_type("appliance_event")[0]
    assert first["delta_w"] == pytest.approx(2200 if on > 0 else -2200, rel=0.01)


@pytest.mark.parametrize(("load", "cause"), [({"watts": 0}, "no load"), ({"watts": 900, "lag": 1}, "no kettle")])
def test_calibration_refuses_what_would_mislead(cli, tmp_path, load, cause):
    soundfile.write(tmp_path / "a.wav", np.column_stack(Mains(4).add(99).add(on=2, **load).samples), 12_000, "FLOAT")
    assert cause in cli("calibrate", tmp_path / "a.wav", "--watts", 900).error
