"""`read_power` and `read_waveform` return a file's content as arrays and tables."""

import numpy as np
import pandas as pd
import pytest
import soundfile

from edge_agent import InputError
from edge_agent.analysis import read_power, read_waveform
from tests.support.data import DATA
from tests.support.signals import Mains

WEEK = DATA / "uci_2008_april_week.txt.gz"


def test_power_equals_what_pandas_reads():
    table = pd.read_csv(WEEK, sep=";", na_values="?").dropna()
    frame = read_power(WEEK).to_frame()
    times = pd.to_datetime(table["Date"] + " " + table["Time"], dayfirst=True, utc=True)
    assert frame.index.tolist() == times.tolist()
    np.testing.assert_allclose(frame["watts"], 1000 * table["Global_active_power"])
    assert set(frame["duration_s"]) == {60}


def test_one_of_several_meters_must_be_selected(write):
    rows = [
        f"2024-03-21 10:0{minute},{home},{watts}" for minute in range(5) for home, watts in [("a", 100), ("b", 200)]
    ]
    path = write("\n".join(["time,meter_id,watts", *rows]))
    with pytest.raises(InputError, match="select one of 'a', 'b'"):
        read_power(path)
    assert read_power(path, "b").watts.tolist() == [200] * 5


def test_a_waveform_keeps_its_phases_and_its_gaps(tmp_path):
    volts, amps = Mains(0.5).add(1000).samples
    samples = np.column_stack([volts, amps, -2 * amps])
    samples[100:200] = np.nan
    path = tmp_path / "a.wav"
    soundfile.write(path, samples, 12_000, "FLOAT")
    frame = read_waveform(path).to_frame()
    assert frame.columns.tolist() == ["volts", "amps_1", "amps_2"]
    np.testing.assert_array_equal(frame, samples)

    part = read_waveform(path, channels="-,i", start="2024-03-01", since="2024-03-01T00:00:00.25")
    assert (part.volts, part.start.microsecond) == (None, 250_000)
    np.testing.assert_array_equal(part.amps, amps[3000:])
    with pytest.raises(InputError, match="use read_waveform"):
        read_power(path)


def test_power_is_not_a_waveform():
    with pytest.raises(InputError, match="use read_power"):
        read_waveform(WEEK)
