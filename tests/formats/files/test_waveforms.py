"""Tests of reading waveforms from audio files, columns of text and BLUED files, and of scoring them against labels."""

import numpy as np
import pytest
import soundfile

from tests.support.signals import Mains

RATE_HZ = 12_000
VOLTS, AMPS = Mains(4).add(100).add(1000, on=2).samples
KETTLE_STEP = [(2, 1000, 1)]  # what `steps` must give for those samples
BLUED_HEADER = (
    "LabVIEW Measurement,\r\nSamples,9,9,9\r\nDate,2011/10/02\r\nTime,11:58:32.5\r\n***End_of_Header***,\r\n"
    "X_Value,Current A,Current B,VoltageA,Comment\r\n"
)


def steps(result):
    """Return the rounded offset in seconds, the rounded change in watts, and the phase of each appliance event."""
    events = result.of_type("appliance_event")
    return [(round(event["offset_s"], 1), round(event["delta_w"], -1), event["phase"]) for event in events]


def test_flac_needs_its_scales(cli, tmp_path):
    path = tmp_path / "a.flac"
    soundfile.write(path, np.column_stack([VOLTS / 400, AMPS / 50]), RATE_HZ, "PCM_24")
    assert "--voltage-scale" in cli("detect", path).error
    assert steps(cli("detect", path, "--voltage-scale", 400, "--current-scale", 50)) == KETTLE_STEP


@pytest.mark.parametrize(
    ("separator", "decimal_mark", "header"), [(" ", ".", ""), (",", ".", "i,n,v\n"), (";", ",", ""), ("\t", ",", "")]
)
def test_columns_of_text(cli, write, separator, decimal_mark, header):
    rows = []
    for volts, amps in zip(VOLTS, AMPS, strict=True):
        cells = [f"{value:.3f}".replace(".", decimal_mark) for value in (amps, 0, volts)]
        rows.append(separator.join(cells))
    path = write(header + "\r\n".join(rows), "a.txt")
    assert steps(cli("detect", path, "--rate", RATE_HZ, "--channels", "i,-,v")) == KETTLE_STEP


def test_a_header_gives_the_order_of_the_columns(cli, write):
    rows = [f"{index},{amps},{volts},ok" for index, (volts, amps) in enumerate(zip(VOLTS, AMPS, strict=True))]
    path = write("\n".join(["timestamp,Current (A),Voltage (V),note", *rows]))
    assert steps(cli("detect", path, "--rate", RATE_HZ)) == KETTLE_STEP


def test_the_error_for_a_bad_line_gives_its_number(cli, write):
    path = write("300 1\n" * 3000 + "300 x\n300 1\n")
    assert "line 3001" in cli("detect", path, "--rate", RATE_HZ).error


def test_samples_that_are_not_numbers_are_a_gap(cli, tmp_path):
    samples = np.column_stack([VOLTS, AMPS])
    samples[6000:7200] = np.nan
    path = tmp_path / "a.wav"
    soundfile.write(path, samples, RATE_HZ, "FLOAT")
    result = cli("detect", path, "--start", "2026-02-10T07:15")
    assert [(gap["time"], gap["duration_s"]) for gap in result.of_type("gap")] == [("2026-02-10T07:15:00.500000Z", 0.1)]
    assert steps(result) == KETTLE_STEP


def test_a_mono_wav_is_refused(cli, tmp_path):
    soundfile.write(tmp_path / "mono.wav", VOLTS, RATE_HZ, "FLOAT")
    assert "0 current channels" in cli("detect", tmp_path / "mono.wav").error


def test_a_damaged_wav_is_refused(cli, write):
    assert "not a readable WAV" in cli("detect", write(b"RIFF" + bytes(99), "a.wav")).error


def test_a_folder_of_blued_files_is_scored_with_one_command(cli, tmp_path, write):
    phase_a = Mains(6, hz=60).add(100).add(600, on=2)
    phase_b = Mains(6, hz=60).add(100).add(300, on=3, off=5)
    samples = zip(phase_a.time, phase_a.amps, -phase_b.amps, phase_a.volts, strict=True)
    rows = [f"{time:.6f},{amps_a:.4f},{amps_b:.4f},{volts:.3f}\r\n" for time, amps_a, amps_b, volts in samples]
    write(BLUED_HEADER + "".join(rows[:36_100]), "location_001_ivdata_9.txt")
    write(BLUED_HEADER + "".join(rows[36_100:]), "location_001_ivdata_10.txt")
    labels = write(
        "Timestamp,Label,Phase\n"
        "10/02/2011 11:58:34.55,1,A\n"
        "10/02/2011 11:58:35.45,2,B\n"
        "10/02/2011 11:58:36.5,3,B\n"  # nothing switches at this time
        "10/02/2011 11:58:59.0,4,A\n",  # this is after the end of the recording
        "location_001_eventslist.txt",
    )
    assert steps(cli("detect", tmp_path)) == [(2, 600, 1), (3, 300, 2), (5, -300, 2)]

    score_a, score_b, total_score = cli("evaluate", tmp_path, "--labels", labels).rows
    assert score_a["f1"] == 1
    assert score_b["precision"] == 0.5
    assert score_b["recall"] == 0.5
    assert score_b["false_positive_percentage"] == 50
    assert total_score["labels"] == 3
    assert total_score["f1"] == pytest.approx(2 / 3, abs=1e-3)


@pytest.fixture
def evaluate(cli, write):
    """Score one event, 2 s into a recording, against the given label file."""
    events = write('{"type": "appliance_event", "offset_s": 2}\n', "events.jsonl")
    return lambda labels: cli("evaluate", events, write(labels))


def test_labels_need_no_header(evaluate):
    assert evaluate("1.9\n7\n").rows[0]["recall"] == 0.5


def test_a_label_that_is_not_required_is_not_a_miss(evaluate):
    assert evaluate("from_s,to_s,required\ns,s,\n1.9,2,1.0\n7,8,0\n").rows[0]["recall"] == 1


def test_the_error_for_a_bad_label_names_the_cause(evaluate):
    assert "day number" in evaluate("timestamp\n40836.498982\n").error
    assert "line 3" in evaluate("time\n1.9\nsoon\n").error
