"""Tests of text waveforms whose samples have times: as dates or as numbers, exact or coarse, and with jumps."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from edge_agent import InputError
from edge_agent.analysis import read_power, read_waveform
from tests.support.signals import Mains

RATE_HZ = 4000
START = datetime(2024, 3, 21, 22, 15, 7, 400_000, UTC)


def table(format_row, header="", seconds=0.1, rate=RATE_HZ, start=START):
    """Return a file's text and its amperes. `format_row` is given a sample's time, its volts and its amperes."""
    mains = Mains(seconds, rate).add(1000)
    volts, amps = mains.volts.round(2), mains.amps.round(3)
    rows = [
        format_row(start + timedelta(seconds=index / rate), *pair)
        for index, pair in enumerate(zip(volts, amps, strict=True))
    ]
    return "\n".join([header, *rows]).lstrip("\n") + "\n", amps


def assert_read(waveform, amps, start=START, rate=RATE_HZ):
    assert waveform.sample_rate == rate
    assert abs(waveform.start - start) <= timedelta(seconds=1.01 / rate)
    assert np.nanmax(waveform.volts) == pytest.approx(325, abs=2)
    np.testing.assert_allclose(waveform.amps, amps, rtol=1e-6)


HOUR = timedelta(hours=1)
FORMS = {
    "iso": ("time,v,i", lambda t, v, i: f"{t:%Y-%m-%dT%H:%M:%S.%f}Z,{v},{i}"),
    "no header": ("", lambda t, v, i: f"{t:%Y-%m-%d %H:%M:%S.%f},{v},{i}"),
    "offset": ("time,CH1,CH2", lambda t, v, i: f"{t + HOUR:%Y-%m-%d %H:%M:%S.%f}+01:00,{v},{i}"),
    "zone's name": ("", lambda t, v, i: f"{t - 5 * HOUR:%Y/%m/%d %H:%M:%S.%f} EST,{v},{i}"),
    "zone in header": ("Time (UTC+1),Ia,Va", lambda t, v, i: f"{t + HOUR:%Y-%m-%d %H:%M:%S.%f},{i},{v}"),
    "two columns": ("Date,Time,Current,Voltage", lambda t, v, i: f"{t:%d/%m/%Y,%H:%M:%S.%f},{i},{v}"),
    "two columns, no header": ("", lambda t, v, i: f"{t:%Y-%m-%d\t%H:%M:%S.%f}\t{v}\t{i}"),
    "spaces": ("date time i v", lambda t, v, i: f"{t:%Y-%m-%d %H:%M:%S.%f} {i} {v}"),
    "german": ("Zeit;U;I", lambda t, v, i: f"{t:%d.%m.%Y %H:%M:%S,%f};" + f"{v};{i}".replace(".", ",")),
    "american": ("", lambda t, v, i: f'"{t:%m/%d/%Y %I:%M:%S.%f %p}","{v}","{i}"'),
    "month's name": ("", lambda t, v, i: f"{t:%d-%b-%Y %H:%M:%S.%f},{v},{i}"),
    "compact": ("", lambda t, v, i: f"{t:%Y%m%dT%H%M%S.%f},{v},{i}"),
    "after a label": ("id,time,a1,a2", lambda t, v, i: f"scope,{t:%Y-%m-%d %H:%M:%S.%f},{v},{i}"),
    "last": ("v,i,time", lambda t, v, i: f"{v},{i},{t:%Y-%m-%d %H:%M:%S.%f}"),
    "title": ("Exported 2025-01-02 03:04:05\n\ntime,v,i", lambda t, v, i: f"{t:%Y-%m-%d %H:%M:%S.%f},{v},{i}"),
    "whole seconds unpadded": ("", lambda t, v, i: f"{t.isoformat()},{v},{i}"),
    "milliseconds": ("", lambda t, v, i: f"{t.isoformat(timespec='milliseconds')},{v},{i}"),
    "epoch": ("time,v,i", lambda t, v, i: f"{t.timestamp():.6f},{v},{i}"),
    "epoch nanoseconds": ("", lambda t, v, i: f"{round(t.timestamp() * 1e6)}000,{v},{i}"),
    "epoch, not first": ("current,voltage,time", lambda t, v, i: f"{i},{v},{t.timestamp():.6f}"),
    "units": ("time,U (kV),I (mA)", lambda t, v, i: f"{t:%Y-%m-%d %H:%M:%S.%f},{v / 1000},{i * 1000}"),
}


@pytest.mark.parametrize("rate", [None, RATE_HZ])
@pytest.mark.parametrize("form", FORMS)
def test_the_times_give_the_rate_and_the_start(write, form, rate):
    header, format_row = FORMS[form]
    text, amps = table(format_row, header)
    assert_read(read_waveform(write(text), rate=rate), amps)


@pytest.mark.parametrize("channels", ["v,i", "-,v,i", "-,-,v,i"])
def test_channels_may_count_the_columns_of_the_stamp_or_not(write, channels):
    text, amps = table(FORMS["two columns, no header"][1])
    assert_read(read_waveform(write(text), channels=channels), amps)


@pytest.mark.parametrize("format_time", [lambda t: f"{t:%Y-%m-%d %H:%M:%S}", lambda t: int(t.timestamp())])
def test_whole_seconds_give_the_rate_and_a_start_between_two_of_them(write, format_time):
    text, amps = table(lambda t, v, i: f"{format_time(t)},{v},{i}", seconds=2, rate=6400)
    assert_read(read_waveform(write(text)), amps, rate=6400)


def test_times_that_wander_by_a_few_samples_give_the_rate(write):
    def format_row(time, volts, amps):
        delay_s = 0.001 * np.sin(50 * (time - START).total_seconds())
        return f"{(time + timedelta(seconds=delay_s)).isoformat()},{volts},{amps}"

    text, amps = table(format_row, seconds=0.5)
    assert_read(read_waveform(write(text)), amps)


def test_times_that_never_change_need_the_rate(write):
    text, amps = table(lambda t, v, i: f"{t:%Y-%m-%d %H:%M},{v},{i}")
    with pytest.raises(InputError, match=r"too coarse.*`rate`"):
        read_waveform(write(text))
    assert_read(read_waveform(write(text), rate=RATE_HZ), amps, start=START.replace(second=0, microsecond=0))


def test_many_meters_that_share_each_time_are_not_a_waveform(write):
    random = np.random.default_rng(0)
    rows = [f"2024-03-21 10:00:0{second},{id},{random.integers(900)}" for second in range(3) for id in range(1500)]
    assert len(read_power(write("\n".join(["time,meter_id,watts", *rows])), meter="7").watts) == 3


def test_times_of_day_may_pass_midnight(write):
    start = START.replace(hour=23, minute=59, second=59, microsecond=950_000)
    text, amps = table(lambda t, v, i: f"{t:%H:%M:%S.%f},{v},{i}", start=start)
    assert_read(read_waveform(write(text)), amps, start=datetime.fromtimestamp(0, UTC))


def test_a_local_date_that_fits_either_order_is_reported_and_can_be_corrected(write):
    start = START.replace(day=4)
    path = write(table(lambda t, v, i: f"{t:%m/%d/%Y %H:%M:%S.%f},{v},{i}", start=start)[0])
    assert "the day is assumed to come first in 03/04/2024" in read_waveform(path).description
    assert read_waveform(path, date_order="mdy", timezone="Europe/Berlin").start == start - HOUR


@pytest.mark.parametrize("jump_s", [5, -5])
@pytest.mark.parametrize("after_s", [0.001, 0.05, 1.1])
@pytest.mark.parametrize("format_time", [lambda t: t.isoformat(), lambda t: f"{(t - START).total_seconds():.5f}"])
def test_a_jump_is_refused_or_with_a_rate_ignored(write, format_time, after_s, jump_s):
    def format_row(time, volts, amps):
        has_jumped = (time - START).total_seconds() > after_s
        return f"{format_time(time + timedelta(seconds=jump_s * has_jumped))},{volts},{amps}"

    text, amps = table(format_row, seconds=after_s + 0.1)
    path = write(text)
    with pytest.raises(InputError, match="the times jump after"):
        read_waveform(path)
    waveform = read_waveform(path, rate=RATE_HZ)
    assert waveform.volts.max() == pytest.approx(325, abs=2)
    np.testing.assert_allclose(waveform.amps, amps, rtol=1e-6)


def test_a_column_that_counts_the_samples_is_not_the_voltage(write):
    text, amps = table(lambda t, v, i: f"{round((t - START).total_seconds() * RATE_HZ)},{v},{i}")
    assert_read(read_waveform(write(text), rate=RATE_HZ, start=START), amps)


@pytest.mark.parametrize("cell", ["", "n/a", "#N/A", "NaN"])
def test_a_missing_cell_is_a_gap_and_does_not_shift_the_columns(write, cell):
    text, amps = table(lambda t, v, i: f"{t.isoformat()},{v},{i},99")
    lines = text.splitlines()
    time, _, current, spare = lines[100].split(",")
    lines[100] = ",".join([time, cell, current, spare])
    amps[100] = np.nan
    assert_read(read_waveform(write("\n".join(lines))), amps)
