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


@pytest.mark.parametrize(
    ("start", "header", "row", "options"),
    [
        ("2024-03-04 23:59:58.5Z", "time,voltage,current", "{t:%m/%d/%Y %T.%f},{v},{i}", {}),
        ("2024-03-04 23:59:58.5Z", "time,voltage,current", "{t:%d/%m/%Y %I:%M:%S.%f %p},{v},{i}", {}),
        ("2024-10-27 00:59:58.5Z", "time,voltage,current", "{t:%F %T.%f},{v},{i}", {"timezone": "Europe/Berlin"}),
        ("2024-03-31 00:59:58.5Z", "time,voltage,current", "{t:%F %T.%f},{v},{i}", {"timezone": "Europe/Berlin"}),
        ("2024-03-14 07:15Z", "voltage,time,current", "{v},{t:%F %T.%f},{i}", {}),
        ("2024-03-14 07:15Z", "current;date;time;voltage", "{i};{t:%F;%T.%f};{v}", {}),
        ("2024-03-14 07:15Z", "", "{v},{t:%F %T.%f},{i}", {"channels": "v,-,i"}),
        ("2024-03-14 07:15Z", "", "7,{t:%F,%T.%f},{v},{i}", {}),
    ],
)
def test_stamps_may_cross_midnight_or_a_clock_change_or_lie_between_channels(tmp_path, start, header, row, options):
    times = pd.date_range(start, periods=8000, freq="250us").tz_convert(options.get("timezone", "UTC"))
    volts = np.round(325 * np.sin(2 * np.pi * np.arange(8000) / 80)).astype(int)
    rows = [row.format(t=t, v=v, i=v // 10) for t, v in zip(times.to_pydatetime(), volts, strict=True)]
    path = tmp_path / "samples.csv"
    path.write_text("\n".join([header, *rows, ""]))
    waveform = read_waveform(path, **options)
    assert (waveform.start, waveform.sample_rate) == (pd.Timestamp(start), 4000)
    assert np.array_equal(waveform.volts.ravel(), volts)
    assert np.array_equal(waveform.amps.ravel(), volts // 10)
