"""Feeds seeded mutations of valid input to every parser, and checks that nothing crashes or gives nonsense.

`make fuzz` runs many more seeds, with the core under sanitizers.
"""

import asyncio
import json
import os
import random
import struct
from contextlib import suppress
from unittest.mock import Mock

import numpy as np
import pytest

from edge_agent import ChangeDetector, EventDetector, InputError
from edge_agent.app.simulation.broker.server import BrokerState, ClientConnection
from edge_agent.app.simulation.demo.signals import kitchen
from edge_agent.formats.files.options import ReadOptions
from edge_agent.formats.files.recording import open_recording
from edge_agent.formats.native.frames import pack_frame
from edge_agent.model.catalogue import parse_message
from edge_agent.model.readings import Readings
from edge_agent.pipeline.settings import DetectionSettings
from edge_agent.pipeline.stored import INVALID_STATE_ERRORS, StoredMeter
from edge_agent.runtime.codec import decode_checkpoint, pack, unpack
from tests.support.bench import Bench
from tests.support.data import APRIL_WEEK, uci
from tests.support.exports import LAYOUTS, PORTALS, nem12
from tests.support.gateway_cases import CASES
from tests.support.signals import T0, Mains, steps

ODD_BYTES = [
    b"\xff\xff\xff\x7f",
    b"\x00" * 4,
    b"1e308",
    b"-",
    b"[",
    b'"',
    b"null",
    b"9" * 20,
    b"\n",
    b",",
    struct.pack("<f", 3e38),
]
ODD_VALUES = [None, -1, 0, 1, 2**31, 2**52, 2**70, 1e300, -1e300, float("nan"), "", "x", [], {}, [1] * 99, True]
FRAME_HEADER_BYTES = 48


@pytest.fixture(params=range(int(os.environ.get("FUZZ_SEEDS", "2"))))
def chance(request):
    """Return a random generator for each seed."""
    return random.Random(request.param)


def mutated(data, chance, within=None):
    """Return the data with up to three random insertions or replacements, optionally `within` its first bytes."""
    data = bytearray(data)
    for _ in range(chance.randrange(4)):
        position = chance.randrange((within or len(data)) + 1)
        inserted = chance.choice([*ODD_BYTES, chance.randbytes(1), b""])
        removed = chance.choice([len(inserted), len(inserted), 0, 3])
        data[position : position + removed] = inserted
    return bytes(data)


def assert_valid(messages, *, checks_order=True):
    """Check that each message is strict JSON that reads back as itself, and that its figures are possible."""
    for message in messages:
        fields = json.loads(message.to_json(), parse_constant=pytest.fail)
        assert parse_message(message.to_json()) == message
        assert "nan" not in fields["summary"].split()
        if checks_order:
            assert message.time <= message.detected_at
        if message.type == "appliance_event":
            assert (message.delta_w > 0) == (message.direction == "on")
            assert (message.energy_wh or 0) >= 0
        if message.type == "change_point":
            assert 0 <= message.jsd <= 1
            assert sum(message.after.distribution) == pytest.approx(1, abs=0.01)


def assert_unharmed(bench):
    """Check that an agent refused some input, had no internal error, and can still store its state."""
    assert bench.counters.refusals
    assert "internal_error" not in bench.counters.refusals
    assert_valid(bench.messages)
    bench.agent.snapshots.schedule_compaction()
    bench.commit()


def test_power_payloads(chance):
    bench = Bench()
    for second in range(3000):
        reading = {"time": T0 + second, "watts": chance.choice([100, 100, 100, 900])}
        payload = json.dumps(chance.choice([reading, [reading], 5.5])).encode()
        bench.send("meters/m/power", mutated(payload, chance))
    assert_unharmed(bench)


def test_gateway_payloads(chance):
    presets = {case["gateway"] for case in CASES}
    benches = {preset: Bench(sources=[{"preset": preset, "topic": "#"}]) for preset in presets}
    for case in chance.choices(CASES, k=3000):
        payload = mutated(case["payload"].encode(), chance)
        benches[case["gateway"]].send(case["topic"], payload, after=chance.choice([0, 1]))
    for bench in benches.values():
        assert_unharmed(bench)


def test_frames(chance):
    bench = Bench()
    for frame in kitchen(T0, 40):
        payload = pack_frame(frame)
        if chance.random() < 0.4:
            payload = mutated(payload, chance, within=chance.choice([FRAME_HEADER_BYTES, None]))
        bench.send("meters/m/waveform", payload)
    assert_unharmed(bench)


@pytest.mark.parametrize("method", ["adaptive", "slides"])
def test_extreme_waveform_samples(chance, method):
    generator = np.random.default_rng(chance.getrandbits(32))
    rate = chance.choice([4000, 12_000, 50_000])
    detector = EventDetector(rate, method=method, all_messages=True)
    for _ in range(30):
        mains = Mains(seconds=chance.uniform(0, 1), rate=rate, hz=chance.uniform(40, 70))
        volts, amps = mains.add(10 ** chance.uniform(0, 6)).samples
        for samples in (volts, amps):
            samples *= chance.choice([1, 1, 1, 0, -1, 1e-30, 1e20])
            is_replaced = generator.random(len(samples)) < chance.choice([0, 0, 0.01])
            samples[is_replaced] = chance.choice([np.nan, np.inf, 3e38])
        assert_valid(detector.extend(volts, amps) + detector.flush())


def test_extreme_watts(chance):
    generator = np.random.default_rng(chance.getrandbits(32))
    levels = generator.choice([np.nan, np.inf, -1e9, 1e9, 0, 1e-320, 5], 300)
    watts = levels.repeat(generator.integers(1, 900, 300))
    changes = ChangeDetector("hours").extend(watts) + ChangeDetector("lasting").extend(watts)
    assert changes
    assert_valid(changes)


def corrupt_one_value(state, chance):
    """Replace one value, usually deep inside nested dictionaries and lists, with an odd one."""
    key = chance.choice(list(state) if isinstance(state, dict) else range(len(state)))
    value = state[key]
    if isinstance(value, dict | list) and value and chance.random() < 0.9:
        corrupt_one_value(value, chance)
    elif isinstance(value, np.ndarray) and chance.random() < 0.8:
        noise = np.frombuffer(chance.randbytes(value.nbytes), value.dtype)
        state[key] = noise[: chance.choice([None, 3])]
    else:
        state[key] = chance.choice(ODD_VALUES)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_stored_state(chance):
    times, watts = uci(APRIL_WEEK)
    _, fast_watts = steps([100, 900, 300, 900, 100], 30)
    meter = StoredMeter("m", DetectionSettings())
    meter.process(Readings(times[:4000], watts[:4000]))
    meter.process(Readings(times[4000] + np.arange(91.0), fast_watts[:91]))  # This leaves a step undecided.
    saved = pack(meter.snapshot())

    restored = 0
    for turn in range(400):
        try:
            state = unpack(mutated(saved, chance) if turn % 4 == 0 else saved)
            corrupt_one_value(state, chance)
            snapshot = [decode_checkpoint(part) for part in state]
        except INVALID_STATE_ERRORS:
            continue
        meter = StoredMeter.restored("m", DetectionSettings(), snapshot, on_damage=lambda _: None)
        restored += 1
        messages = meter.process(Readings(times[4002] + np.arange(59.0), fast_watts[91:]))
        messages += meter.process(Readings(times[4004:6000], watts[4004:6000]))
        assert_valid(messages, checks_order=False)
    assert restored > 100


CONNECT_BODY = b"\x00\x04MQTT\x05\x06\x00\x00\x05\x11\x00\x00\x00\x09\x00\x01c\x00\x00\x01w\x00\x01x"
CONNECT = b"\x10" + bytes([len(CONNECT_BODY)]) + CONNECT_BODY
OTHER_PACKETS = [
    b"\x82\x09\x00\x01\x00\x00\x03a/#\x01",  # SUBSCRIBE
    b"\x33\x0b\x00\x03a/b\x00\x07\x02\x01\x01z",  # PUBLISH
    b"\x40\x02\x00\x01",  # PUBACK
    b"\xa2\x08\x00\x02\x00\x00\x03a/#",  # UNSUBSCRIBE
    b"\xc0\x00",  # PINGREQ
]


def test_packets_to_the_simulated_broker(chance):
    async def count_replies():
        broker = BrokerState()
        replies = 0
        for _ in range(1000):
            transport = Mock(**{"is_closing.return_value": False, "is_reading.return_value": True})
            connection = ClientConnection(broker)
            connection.connection_made(transport)
            data = mutated(b"".join([CONNECT, *chance.choices(OTHER_PACKETS, k=5)]), chance)
            cut = chance.randrange(len(data))
            connection.data_received(data[:cut])
            connection.data_received(data[cut:])
            connection.connection_lost(None)
            replies += transport.write.call_count
        return replies

    assert asyncio.run(count_replies()) > 1000


def test_files(chance, write):
    series_read = 0
    for content in chance.choices([*LAYOUTS.values(), *PORTALS.values(), nem12()], k=200):
        data = content if isinstance(content, bytes) else content.encode()
        path = write(mutated(data, chance, within=chance.choice([80, None])))
        with suppress(InputError):
            series_read += len(open_recording([path], ReadOptions(), lambda note: None))
    assert series_read > 100
