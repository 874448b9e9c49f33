import json
import struct
import subprocess

import numpy as np
import pytest
import soundfile

from edge_agent import EventDetector
from tests.support.processes import COMMAND
from tests.support.signals import Mains


def steps(result):
    return [(round(each["offset_s"], 1), round(each["delta_w"], -1)) for each in result.of_type("appliance_event")]


def kettle(rate=4000, **more):
    return Mains(4, rate, **more).add(100).add(1000, on=2)


def test_captures_from_the_field(cli, shared):
    folder = shared / "data/waveform/field"
    for case in json.loads((folder / "expected.json").read_text())["files"]:
        result = cli("detect", folder / case["file"], *case["flags"])
        (event,), (wanted,) = result.of_type("appliance_event"), case["events"]
        is_clipped = "clipped" in case["file"]
        assert event["offset_s"] == pytest.approx(wanted["offset_s"], abs=0.03), case
        assert event["delta_w"] == pytest.approx(wanted["delta_w"], rel=0.06 if is_clipped else 0.01), case
        assert [each["code"] for each in result.of_type("warning")] == ["voltage_clipped"] * is_clipped, case
        assert event["apparent"] == ("current_only" in case["file"])
        assert event["time"].startswith(case.get("start", "1970")[:17])


@pytest.mark.parametrize(
    ("header", "first", "rate", "options"),
    [
        ("Source,CH1,CH2\nSecond,Volt,Volt", lambda t: f"{t - 2:.6f}", 12_000, []),
        ("Source,CH1,CH2\nSecond,Volt,Volt", lambda t: f"{t - 2:.6f}", 4000, ["--rate", 4000, "--channels", "v,i"]),
        ("Time,Channel A,Channel B\n(ms),(V),(V)\n", lambda t: f"{1000 * t:.4f}", 4000, []),
        ("Model,X\nSample Interval,4e-06\n\nTIME,CH1,CH2", lambda t: f"{t:.6e}", 250_000, []),
        ("X,CH1,CH2,Start,Increment,\nSequence,Volt,Volt,-2e0,2.5e-04", lambda t: f"{4000 * t:.0f}", 4000, []),
    ],
)
def test_oscilloscopes(cli, write, header, first, rate, options):
    mains = Mains(1.6, rate).add(100).add(1000, on=1)
    rows = (f"{first(t)},{v:.2f},{i:.3f}" for t, v, i in zip(mains.time, mains.volts, mains.amps, strict=True))
    result = cli("detect", write("\n".join([header, *rows])), *options)
    assert steps(result) == [(1, 1000)] and f"{rate:,} Hz" in result.err


@pytest.mark.parametrize("form", ["ASCII", "BINARY", "FLOAT32"])
def test_comtrade(cli, write, form):
    mains = kettle()
    counts = np.column_stack([mains.amps * 0, mains.amps * 1000, mains.volts * 50]).round()
    config = (
        "Bench,1,2013\n4,3A,1D\n1,IN,N,,A,1,0,0,-32767,32767,1,1,P\n2,IA,A,,A,0.00001,0,0,-32767,32767,100,1,S\n"
        f"3,VA,A,,kV,0.00002,0,0,-32767,32767,1,1,P\n1,Trip,,,0\n50\n1\n4000,{len(counts)}\n"
        f"15/01/2024,10:00:00.000000\n15/01/2024,10:00:02.000000\n{form}\n1\n0,0\n0,0\n"
    )
    if form == "ASCII":
        data = "".join(
            f"{n + 1},{250 * n},{a:.0f},{b:.0f},{c:.0f},0\r\n" for n, (a, b, c) in enumerate(counts)
        ).encode()
    else:
        layout = "<II3hH" if form == "BINARY" else "<II3fH"
        data = b"".join(struct.pack(layout, n + 1, 250 * n, *map(int, row), 0) for n, row in enumerate(counts))
    pair = write(config, "a.cfg"), write(data, "a.dat")
    both = write(f"--- file type: CFG ---\n{config}--- file type: DAT {form} ---\n".encode() + data, "b.cff")
    assert [steps(cli("detect", path)) for path in (*pair, both)] == [[(2, 1000)]] * 3
    assert "data is shorter" in cli("detect", write(config.replace(",16000", ",9999999999"), "a.cfg")).error
    assert "COMTRADE" in cli("detect", write("junk", "a.cfg")).error


def test_pipes(tmp_path):
    samples = np.column_stack(kettle().samples) / [400, 30]
    soundfile.write(tmp_path / "a.wav", samples, 4000, "PCM_24", format="WAVEX")
    wav, scales = (tmp_path / "a.wav").read_bytes(), ["--voltage-scale=400", "--current-scale=30"]
    size = wav.index(b"data") + 4
    table = "time,watts\n" + "".join(f"{1_700_000_000 + k},{100 + 1000 * (k > 20)}\n" for k in range(40))
    for command, content, options in [
        ("detect", wav[:size] + b"\xff" * 4 + wav[size + 4 :], scales),
        ("replay", (samples * 32768).astype("<i2").tobytes(), [*scales, "--rate=4000"]),
        ("detect", samples.astype("<f4").tobytes(), [*scales, "--rate=4000", "--sample-format=FLOAT_LE"]),
        ("detect", table.encode(), []),
    ]:
        done = subprocess.run([*COMMAND, command, "-", *options], input=content, capture_output=True, check=True)
        assert [round(json.loads(line)["delta_w"], -1) for line in done.stdout.splitlines()] == [1000]


@pytest.mark.parametrize(("hz", "volts"), [(50, 230), (60, 120), (49.3, 230)])
@pytest.mark.parametrize("standing", [0, 150])
def test_current_alone(hz, volts, standing):
    mains = Mains(9, hz=hz, wander=0.05).add(standing, lag=0.6).add(1000, 2, 7).add(60, 4, 5.5, lag=0.2)
    detector = EventDetector()
    events = detector.extend(None, mains.amps) + detector.flush()
    assert [event.offset_s for event in events] == pytest.approx([2, 4, 5.5, 7], abs=0.15)
    assert [event.delta_w * 230 / volts for event in events] == pytest.approx([1000, 60, -60, -1000], rel=0.04)
    assert all(event.apparent and event.delta_var is None and "apparent" in event.summary for event in events)


@pytest.mark.parametrize("channels", ["vvii", "vii"])
def test_a_load_across_both_legs_is_one_appliance(cli, tmp_path, channels):
    a = Mains(12, hz=60).add(100).add(2000, 2, 9).add(700, 4, 11)
    b = Mains(12, hz=60, seed=1).add(50).add(1800, 2, 9).add(700, 4.5, 7)
    samples = np.column_stack([*[a.volts, -b.volts][: channels.count("v")], a.amps, -b.amps])
    soundfile.write(tmp_path / "a.wav", samples, 12_000, "FLOAT")
    result = cli("detect", tmp_path / "a.wav")
    assert steps(result) == [(2, 3800), (4, 700), (4.5, 700), (7, -700), (9, -3800), (11, -700)]
    on, *_, off, _ = events = result.of_type("appliance_event")
    assert (off["on_id"], off["appliance"], off["both_legs"]) == (on["id"], on["appliance"], True)
    assert [each["energy_wh"] for each in events[3:]] == pytest.approx([0.486, 7.39, 1.361], rel=0.02)
    in_frames = cli("replay", tmp_path / "a.wav", "--frame-samples", 700).of_type("appliance_event")
    assert [each["id"] for each in in_frames] == [each["id"] for each in events]


@pytest.mark.parametrize("channel", ["voltage", "current"])
@pytest.mark.parametrize(
    ("offset", "low", "high"), [(0, -32768, 32767), (0, -32768, 9e9), (0, -9e9, 32767), (32768, 0, 9e9)]
)
def test_clipping_at_either_limit(channel, offset, low, high):
    mains = Mains(3).add(1000)
    samples = {"voltage": mains.volts, "current": mains.amps}
    counts = np.clip((samples[channel] / samples[channel].max() * 36_000).round() + offset, low, high)
    detector = EventDetector(all_messages=True, **{f"{channel}_scale": samples[channel].max() / 36_000})
    assert [each.code for each in detector.extend(*(samples | {channel: counts}).values())] == [f"{channel}_clipped"]


def test_a_half_wave_load_is_not_clipping():
    volts = Mains(3).volts
    assert EventDetector(all_messages=True).extend(volts, np.maximum(volts / 50, 0)) == []
