"""Seeded mutations of good input. `make fuzz` runs many more, with the core under sanitizers."""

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
from edge_agent.app.simulation.broker.server import Broker, Connection
from edge_agent.app.simulation.demo.signals import kitchen
from edge_agent.formats.files.options import ReadOptions
from edge_agent.formats.files.recording import open_recording
from edge_agent.formats.native.frames import pack_frame
from edge_agent.model.catalogue import parse_message
from edge_agent.model.readings import Readings
from edge_agent.pipeline.settings import DetectionSettings
from edge_agent.pipeline.stored import INVALID_STATE_ERRORS, Checkpoint, StoredMeter
from edge_agent.runtime.codec import pack, unpack
from tests.formats.gateways.test_cases import CASES
from tests.support.bench import Bench
from tests.support.data import APRIL_WEEK, uci
from tests.support.exports import LAYOUTS, PORTALS, nem12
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


@pytest.fixture(params=range(int(os.environ.get("FUZZ_SEEDS", "2"))))
def chance(request):
    return random.Random(request.param)


def mutated(data, chance, within=None):
    data = bytearray(data)
    for _ in range(chance.randrange(4)):
        at, odd = chance.randrange((within or len(data)) + 1), chance.choice([*ODD_BYTES, chance.randbytes(1), b""])
        data[at : at + chance.choice([len(odd), len(odd), 0, 3])] = odd
    return bytes(data)


def assert_sound(messages, in_order=True):
    """Each is strict JSON that reads back as itself, and makes sense."""
    for message in messages:
        fields = json.loads(message.to_json(), parse_constant=pytest.fail)
        assert parse_message(message.to_json()) == message and "nan" not in fields["summary"].split()
        assert not in_order or message.time <= message.detected_at
        if message.type == "appliance_event":
            assert (message.delta_w > 0) == (message.direction == "on") and (message.energy_wh or 0) >= 0
        if message.type == "change_point":
            assert 0 <= message.jsd <= 1 and sum(message.after.distribution) == pytest.approx(1, abs=0.01)


def assert_unharmed(bench):
    assert "internal_error" not in bench.counters.refusals and bench.counters.refusals
    assert_sound(bench.messages)
    bench.table.save_all()
    bench.commit()


def test_power_payloads(chance):
    bench = Bench()
    for second in range(3000):
        reading = {"time": T0 + second, "watts": chance.choice([100, 100, 100, 900])}
        bench.send("meters/m/power", mutated(json.dumps(chance.choice([reading, [reading], 5.5])).encode(), chance))
    assert_unharmed(bench)


def test_gateway_payloads(chance):
    presets = {case["gateway"] for case in CASES}
    benches = {preset: Bench(sources=[{"preset": preset, "topic": "#"}]) for preset in presets}
    for case in chance.choices(CASES, k=3000):
        benches[case["gateway"]].send(
            case["topic"], mutated(case["payload"].encode(), chance), after=chance.choice([0, 1])
        )
    for bench in benches.values():
        assert_unharmed(bench)


def test_frames(chance):
    bench = Bench()
    for frame in kitchen(T0, 40):
        payload = pack_frame(frame)
        bench.send(
            "meters/m/waveform",
            mutated(payload, chance, chance.choice([48, None])) if chance.random() < 0.4 else payload,
        )
    assert_unharmed(bench)


def test_wild_samples(chance):
    generator = np.random.default_rng(chance.getrandbits(32))
    for method in ("adaptive", "slides"):
        detector = EventDetector(rate := chance.choice([4000, 12_000, 50_000]), method=method, all_messages=True)
        for _ in range(30):
            volts, amps = (
                Mains(chance.uniform(0, 1), rate, chance.uniform(40, 70)).add(10 ** chance.uniform(0, 6)).samples
            )
            for samples in (volts, amps):
                samples *= chance.choice([1, 1, 1, 0, -1, 1e-30, 1e20])
                samples[generator.random(len(samples)) < chance.choice([0, 0, 0.01])] = chance.choice(
                    [np.nan, np.inf, 3e38]
                )
            assert_sound(detector.extend(volts, amps) + detector.flush())
    watts = generator.choice([np.nan, np.inf, -1e9, 1e9, 0, 1e-320, 5], 300).repeat(generator.integers(1, 900, 300))
    assert_sound([change for scale in ("hours", "lasting") for change in ChangeDetector(scale).extend(watts)])


def spoil(state, chance):
    key = chance.choice(list(state) if isinstance(state, dict) else range(len(state)))
    if isinstance(state[key], dict | list) and state[key] and chance.random() < 0.9:
        spoil(state[key], chance)
    elif isinstance(state[key], np.ndarray) and chance.random() < 0.8:
        state[key] = np.frombuffer(chance.randbytes(state[key].nbytes), state[key].dtype)[: chance.choice([None, 3])]
    else:
        state[key] = chance.choice(ODD_VALUES)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_state(chance):
    times, watts = uci(APRIL_WEEK)
    meter, restored = StoredMeter("m", DetectionSettings()), 0
    meter.process(Readings(times[:4000], watts[:4000]))
    quick = steps([100, 900, 300, 900, 100], 30)[1]
    meter.process(Readings(times[4000] + np.arange(91.0), quick[:91]))
    saved = pack(meter.snapshot())
    for turn in range(400):
        try:
            state = unpack(mutated(saved, chance) if turn % 4 == 0 else saved)
            spoil(state, chance)
            parts = [Checkpoint(**part) for part in state]
        except INVALID_STATE_ERRORS:
            continue
        meter = StoredMeter.restored("m", DetectionSettings(), parts, lambda _: None)
        restored += 1
        later = meter.process(Readings(times[4002] + np.arange(59.0), quick[91:])) + meter.process(
            Readings(times[4004:6000], watts[4004:6000])
        )
        assert_sound(later, in_order=False)
    assert restored


def test_broker_packets(chance):
    packets = [
        b"\x10\x1c\x00\x04MQTT\x05\x06\x00\x00\x05\x11\x00\x00\x00\x09\x00\x01c\x00\x00\x01w\x00\x01x",
        b"\x82\x09\x00\x01\x00\x00\x03a/#\x01",
        b"\x33\x0b\x00\x03a/b\x00\x07\x02\x01\x01z",
        b"\x40\x02\x00\x01",
        b"\xa2\x08\x00\x02\x00\x00\x03a/#",
        b"\xc0\x00",
    ]
    packets[0] = packets[0][:1] + bytes([len(packets[0]) - 2]) + packets[0][2:]

    async def feed():
        broker, written = Broker(), 0
        for _ in range(1000):
            connection, transport = (
                Connection(broker),
                Mock(**{"is_closing.return_value": False, "is_reading.return_value": True}),
            )
            connection.connection_made(transport)
            data = mutated(b"".join([packets[0], *chance.choices(packets[1:], k=5)]), chance)
            cut = chance.randrange(len(data))
            connection.data_received(data[:cut])
            connection.data_received(data[cut:])
            connection.connection_lost(None)
            written += transport.write.call_count
        return written

    assert asyncio.run(feed()) > 1000


def test_files(chance, write):
    read = 0
    for content in chance.choices([*LAYOUTS.values(), *PORTALS.values(), nem12()], k=200):
        with suppress(InputError):
            read += len(
                open_recording(
                    [
                        write(
                            mutated(
                                content if isinstance(content, bytes) else content.encode(),
                                chance,
                                chance.choice([80, None]),
                            )
                        )
                    ],
                    ReadOptions(),
                    len,
                )
            )
    assert read > 100
