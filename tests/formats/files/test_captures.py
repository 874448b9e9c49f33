"""Tests of waveforms as instruments capture them.

They cover oscilloscope exports, COMTRADE, pipes, a current clamp without a voltage, split-phase supplies and clipping.
"""

import json
import struct
import subprocess

import numpy as np
import pytest
import soundfile

from edge_agent import EventDetector
from tests.support.processes import COMMAND
from tests.support.signals import Mains

KETTLE_RATE_HZ = 4000
NO_LIMIT = 9e9


def steps(result):
    """Return the rounded offset in seconds and the rounded change in watts of each appliance event."""
    return [(round(event["offset_s"], 1), round(event["delta_w"], -1)) for event in result.of_type("appliance_event")]


def kettle():
    """Return 4 s of mains in which 1,000 W is switched on after 2 s."""
    return Mains(4, KETTLE_RATE_HZ).add(100).add(1000, on=2)


def test_captures_from_the_field_give_their_expected_event(cli, shared):
    folder = shared / "data/waveform/field"
    for case in json.loads((folder / "expected.json").read_text())["files"]:
        result = cli("detect", folder / case["file"], *case["flags"])
        (event,) = result.of_type("appliance_event")
        (expected,) = case["events"]
        is_clipped = "clipped" in case["file"]
        assert event["offset_s"] == pytest.approx(expected["offset_s"], abs=0.03), case
        assert event["delta_w"] == pytest.approx(expected["delta_w"], rel=0.06 if is_clipped else 0.01), case
        warnings = [warning["code"] for warning in result.of_type("warning")]
        assert warnings == (["voltage_clipped"] if is_clipped else []), case
        assert event["apparent"] == ("current_only" in case["file"])
        start_minute = case.get("start", "1970")[: len("2024-01-15T10:00:")]
        assert event["time"].startswith(start_minute)


@pytest.mark.parametrize(
    ("header", "format_time", "rate", "options"),
    [
        ("Source,CH1,CH2\nSecond,Volt,Volt", lambda t: f"{t - 2:.6f}", 12_000, []),
        ("Source,CH1,CH2\nSecond,Volt,Volt", lambda t: f"{t - 2:.6f}", 4000, ["--rate", 4000, "--channels", "v,i"]),
        ("Time,Channel A,Channel B\n(ms),(V),(V)\n", lambda t: f"{1000 * t:.4f}", 4000, []),
        ("Model,X\nSample Interval,4e-06\n\nTIME,CH1,CH2", lambda t: f"{t:.6e}", 250_000, []),
        ("X,CH1,CH2,Start,Increment,\nSequence,Volt,Volt,-2e0,2.5e-04", lambda t: f"{4000 * t:.0f}", 4000, []),
    ],
)
def test_oscilloscope_exports(cli, write, header, format_time, rate, options):
    mains = Mains(1.6, rate).add(100).add(1000, on=1)
    samples = zip(mains.time, mains.volts, mains.amps, strict=True)
    rows = [f"{format_time(time)},{volts:.2f},{amps:.3f}" for time, volts, amps in samples]
    result = cli("detect", write("\n".join([header, *rows])), *options)
    assert steps(result) == [(1, 1000)]
    assert f"{rate:,} Hz" in result.err


def comtrade_record(data_format):
    """Return the config text and the data bytes of the kettle, in a record that needs each kind of scaling."""
    mains = kettle()
    counts = np.column_stack([mains.amps * 0, mains.amps * 1000, mains.volts * 50]).round().astype(int)
    config = (
        "Bench,1,2013\n"
        "4,3A,1D\n"
        "1,IN,N,,A,1,0,0,-32767,32767,1,1,P\n"  # a neutral current, which must be left out
        "2,IA,A,,A,0.00001,0,0,-32767,32767,100,1,S\n"  # a current on the secondary side of a 100:1 transformer
        "3,VA,A,,kV,0.00002,0,0,-32767,32767,1,1,P\n"
        "1,Trip,,,0\n"
        f"50\n1\n{KETTLE_RATE_HZ},{len(counts)}\n"
        f"15/01/2024,10:00:00.000000\n15/01/2024,10:00:02.000000\n{data_format}\n1\n0,0\n0,0\n"
    )
    # Each row has a sample number, a time in microseconds, the analog channels and the status channel.
    rows = [(index + 1, 250 * index, *analog, 0) for index, analog in enumerate(counts.tolist())]
    if data_format == "ASCII":
        return config, "".join(",".join(map(str, row)) + "\r\n" for row in rows).encode()
    row_format = "<II3hH" if data_format == "BINARY" else "<II3fH"
    return config, b"".join(struct.pack(row_format, *row) for row in rows)


@pytest.mark.parametrize("data_format", ["ASCII", "BINARY", "FLOAT32"])
def test_comtrade(cli, write, data_format):
    config, data = comtrade_record(data_format)
    combined = f"--- file type: CFG ---\n{config}--- file type: DAT {data_format} ---\n".encode() + data
    paths = [write(config, "a.cfg"), write(data, "a.dat"), write(combined, "b.cff")]
    for path in paths:
        assert steps(cli("detect", path)) == [(2, 1000)], path
    with_too_many_samples = config.replace(",16000", ",9999999999")
    assert "data is shorter" in cli("detect", write(with_too_many_samples, "a.cfg")).error
    assert "COMTRADE" in cli("detect", write("junk", "a.cfg")).error


def test_standard_input_takes_wav_raw_samples_and_tables(tmp_path):
    samples = np.column_stack(kettle().samples) / [400, 30]
    scales = ["--voltage-scale=400", "--current-scale=30"]
    rate = f"--rate={KETTLE_RATE_HZ}"
    soundfile.write(tmp_path / "a.wav", samples, KETTLE_RATE_HZ, "PCM_24", format="WAVEX")
    wav = (tmp_path / "a.wav").read_bytes()
    size_position = wav.index(b"data") + 4
    wav_of_unknown_length = wav[:size_position] + b"\xff" * 4 + wav[size_position + 4 :]
    rows = [f"{1_700_000_000 + second},{1100 if second > 20 else 100}\n" for second in range(40)]
    cases = [
        ("detect", wav_of_unknown_length, scales),
        ("replay", (samples * 32768).astype("<i2").tobytes(), [*scales, rate]),
        ("detect", samples.astype("<f4").tobytes(), [*scales, rate, "--sample-format=FLOAT_LE"]),
        ("detect", "".join(["time,watts\n", *rows]).encode(), []),
    ]
    for command, content, options in cases:
        process = subprocess.run([*COMMAND, command, "-", *options], input=content, capture_output=True, check=True)
        assert [round(json.loads(line)["delta_w"], -1) for line in process.stdout.splitlines()] == [1000]


@pytest.mark.parametrize(("hz", "assumed_volts"), [(50, 230), (60, 120), (49.3, 230)])
@pytest.mark.parametrize("base_load_w", [0, 150])
def test_current_without_voltage_gives_apparent_power(hz, assumed_volts, base_load_w):
    mains = Mains(9, hz=hz, wander=0.05).add(base_load_w, lag=0.6).add(1000, on=2, off=7)
    mains.add(60, on=4, off=5.5, lag=0.2)
    detector = EventDetector()
    events = detector.extend(None, mains.amps) + detector.flush()
    assert [event.offset_s for event in events] == pytest.approx([2, 4, 5.5, 7], abs=0.15)
    watts_at_230_v = [event.delta_w * 230 / assumed_volts for event in events]
    assert watts_at_230_v == pytest.approx([1000, 60, -60, -1000], rel=0.04)
    for event in events:
        assert event.apparent
        assert event.delta_var is None
        assert "apparent" in event.summary


@pytest.mark.parametrize("voltage_channels", [2, 1])
def test_a_load_across_both_legs_is_one_appliance(cli, tmp_path, voltage_channels):
    leg_a = Mains(12, hz=60).add(100).add(2000, on=2, off=9).add(700, on=4, off=11)
    leg_b = Mains(12, hz=60, seed=1).add(50).add(1800, on=2, off=9).add(700, on=4.5, off=7)
    voltages = [leg_a.volts, -leg_b.volts][:voltage_channels]
    path = tmp_path / "a.wav"
    soundfile.write(path, np.column_stack([*voltages, leg_a.amps, -leg_b.amps]), 12_000, "FLOAT")

    result = cli("detect", path)
    assert steps(result) == [(2, 3800), (4, 700), (4.5, 700), (7, -700), (9, -3800), (11, -700)]
    events = result.of_type("appliance_event")
    both_legs_on = events[0]
    both_legs_off = events[4]
    assert both_legs_off["on_id"] == both_legs_on["id"]
    assert both_legs_off["appliance"] == both_legs_on["appliance"]
    assert both_legs_off["both_legs"] is True
    assert [event["energy_wh"] for event in events[3:]] == pytest.approx([0.486, 7.39, 1.361], rel=0.02)

    replayed = cli("replay", path, "--frame-samples", 700).of_type("appliance_event")
    assert [event["id"] for event in replayed] == [event["id"] for event in events]


@pytest.mark.parametrize("channel", ["voltage", "current"])
@pytest.mark.parametrize(
    ("offset", "low", "high"), [(0, -32768, 32767), (0, -32768, NO_LIMIT), (0, -NO_LIMIT, 32767), (32768, 0, NO_LIMIT)]
)
def test_clipping_at_either_limit_gives_a_warning(channel, offset, low, high):
    mains = Mains(3).add(1000)
    samples = {"voltage": mains.volts, "current": mains.amps}
    peak = samples[channel].max()
    peak_counts = 36_000  # beyond the range of 16 bits
    samples[channel] = np.clip((samples[channel] / peak * peak_counts).round() + offset, low, high)
    detector = EventDetector(all_messages=True, **{f"{channel}_scale": peak / peak_counts})
    messages = detector.extend(samples["voltage"], samples["current"])
    assert [message.code for message in messages] == [f"{channel}_clipped"]


def test_a_half_wave_load_is_not_clipping():
    volts = Mains(3).volts
    assert EventDetector(all_messages=True).extend(volts, np.maximum(volts / 50, 0)) == []


def test_a_record_dated_out_of_range_is_blamed_on_the_file(cli, write):
    config, data = comtrade_record("BINARY")
    write(data, "a.dat")
    path = write(config.replace("/2024", "/2424"), "a.cfg")
    assert "a.cfg states a start" in cli("detect", path).error
