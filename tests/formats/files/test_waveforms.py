import numpy as np
import pytest
import soundfile

from tests.support.signals import Mains

VOLTS, AMPS = Mains(4).add(100).add(1000, on=2).samples
BLUED_PREAMBLE = (
    "LabVIEW Measurement,\r\nSamples,9,9,9\r\nDate,2011/10/02\r\nTime,11:58:32.5\r\n***End_of_Header***,\r\n"
)


def steps(result):
    return [
        (round(event["offset_s"], 1), round(event["delta_w"], -1), event["phase"])
        for event in result.of_type("appliance_event")
    ]


def test_flac_needs_its_scales(cli, tmp_path):
    soundfile.write(path := tmp_path / "a.flac", np.column_stack([VOLTS / 400, AMPS / 50]), 12_000, "PCM_24")
    assert "--voltage-scale" in cli("detect", path).error
    assert steps(cli("detect", path, "--voltage-scale", 400, "--current-scale", 50)) == [(2, 1000, 1)]


@pytest.mark.parametrize(
    ("separator", "mark", "header"), [(" ", ".", ""), (",", ".", "i,n,v\n"), (";", ",", ""), ("\t", ",", "")]
)
def test_columns_of_text(cli, write, separator, mark, header):
    rows = (
        separator.join(f"{cell:.3f}".replace(".", mark) for cell in (amps, 0, volts))
        for volts, amps in zip(VOLTS, AMPS, strict=True)
    )
    path = write(header + "\r\n".join(rows), "a.txt")
    assert steps(cli("detect", path, "--rate", 12_000, "--channels", "i,-,v")) == [(2, 1000, 1)]


def test_a_header_gives_the_order_of_the_columns(cli, write):
    rows = (f"{index},{amps},{volts},ok" for index, (volts, amps) in enumerate(zip(VOLTS, AMPS, strict=True)))
    path = write("\n".join(["timestamp,Current (A),Voltage (V),note", *rows]))
    assert steps(cli("detect", path, "--rate", 12_000)) == [(2, 1000, 1)]


def test_a_bad_line_is_named(cli, write):
    assert "line 3001" in cli("detect", write("300 1\n" * 3000 + "300 x\n300 1\n"), "--rate", 12_000).error


def test_samples_that_are_not_numbers_are_a_gap(cli, tmp_path):
    samples = np.column_stack([VOLTS, AMPS])
    samples[6000:7200] = np.nan
    soundfile.write(path := tmp_path / "a.wav", samples, 12_000, "FLOAT")
    result = cli("detect", path, "--start", "2026-02-10T07:15")
    assert [(gap["time"], gap["duration_s"]) for gap in result.of_type("gap")] == [("2026-02-10T07:15:00.500000Z", 0.1)]
    assert steps(result) == [(2, 1000, 1)]


def test_a_mono_or_damaged_wav_is_refused(cli, tmp_path, write):
    soundfile.write(tmp_path / "mono.wav", VOLTS, 12_000, "FLOAT")
    assert "0 current channels" in cli("detect", tmp_path / "mono.wav").error
    assert "no readable WAV" in cli("detect", write(b"RIFF" + bytes(99), "a.wav")).error


def test_blued_files_are_scored_with_one_command(cli, tmp_path, write):
    a, b = Mains(6, hz=60).add(100).add(600, on=2), Mains(6, hz=60).add(100).add(300, 3, 5)
    rows = [f"{t:.6f},{i:.4f},{-j:.4f},{v:.3f}\r\n" for t, i, j, v in zip(a.time, a.amps, b.amps, a.volts, strict=True)]
    for number, part in ((9, rows[:36_100]), (10, rows[36_100:])):
        write(
            BLUED_PREAMBLE + "X_Value,Current A,Current B,VoltageA,Comment\r\n" + "".join(part),
            f"location_001_ivdata_{number}.txt",
        )
    seconds = ["34.55,1,A", "35.45,2,B", "36.5,3,B", "59.0,4,A"]
    labels = write(
        "Timestamp,Label,Phase\n" + "".join(f"10/02/2011 11:58:{row}\n" for row in seconds),
        "location_001_eventslist.txt",
    )
    assert steps(cli("detect", tmp_path)) == [(2, 600, 1), (3, 300, 2), (5, -300, 2)]
    phase_a, phase_b, both = cli("evaluate", tmp_path, "--labels", labels).rows
    assert (phase_a["f1"], phase_b["precision"], phase_b["recall"], phase_b["false_positive_percentage"]) == (
        1,
        0.5,
        0.5,
        50,
    )
    assert (both["labels"], both["f1"]) == (3, pytest.approx(2 / 3, abs=1e-3))


def test_a_bad_label_is_named(cli, write):
    events = write('{"type": "appliance_event", "offset_s": 2}\n', "events.jsonl")
    assert cli("evaluate", events, write("1.9\n7\n")).rows[0]["recall"] == 0.5
    assert cli("evaluate", events, write("from_s,to_s,required\ns,s,\n1.9,2,1.0\n7,8,0\n")).rows[0]["recall"] == 1
    assert "day number" in cli("evaluate", events, write("timestamp\n40836.498982\n")).error
    assert "line 3" in cli("evaluate", events, write("time\n1.9\nsoon\n")).error
