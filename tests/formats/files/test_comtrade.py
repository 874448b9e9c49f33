"""Tests of COMTRADE records of each revision and data type, with status channels."""

import struct
from datetime import UTC, datetime
from math import ceil

import numpy as np
import pytest

from edge_agent import InputError
from edge_agent.analysis import read_waveform

RATE_HZ = 5760
# The current is so small that it often has the value -1, which the 1991 revision reserves for missing samples.
COUNTS = np.round(np.outer(np.sin(2 * np.pi * 60 * np.arange(400) / RATE_HZ), [17_000, 5])).astype(int)
VALUE_CODES = {"BINARY": "h", "BINARY32": "i", "FLOAT32": "f"}
START = datetime(2004, 3, 1, 10, 0, 0, 250_000, UTC)


def record(year, data_type, status_count, declared_rate=RATE_HZ, counts=COUNTS):
    """Return the config text and the data bytes of a record that starts at `START`."""
    ratios = "" if year == 1991 else ",1,1,P"
    start = {1991: "03/01/04,10:00:00.25", 1999: "01/03/2004,10:00:00.25", 2013: "01/03/2004,04:30:00.25"}[year]
    lines = [
        "Bench,1" if year == 1991 else f"Bench,1,{year}",
        f"{2 + status_count},2A,{status_count}D",
        f"1,VA,A,,kV,0.00001,0,0,-32767,32767{ratios}",
        f"2,IA,A,,A,0.5,0.25,0,-32767,32767{ratios}",
        *(f"{n + 1},S{n},0" if year == 1991 else f"{n + 1},S{n},,,0" for n in range(status_count)),
        *["60", "1" if declared_rate else "0", f"{declared_rate},{len(counts)}", start, start, data_type],
        *{1991: [], 1999: ["1"], 2013: ["1", "-5h30,-5h30", "0,0"]}[year],
    ]
    rows = [(index + 1, round(index * 1e6 / RATE_HZ), *values) for index, values in enumerate(counts.tolist())]
    if data_type == "ASCII":
        data = "".join(",".join(map(str, [*row, *[1] * status_count])) + "\r\n" for row in rows).encode()
    else:
        status = b"\xff\xff" * ceil(status_count / 16)
        data = b"".join(struct.pack(f"<II2{VALUE_CODES[data_type]}", *row) + status for row in rows)
    return "\r\n".join(lines) + "\r\n", data


def assert_read(waveform):
    assert (waveform.sample_rate, waveform.start) == (RATE_HZ, START)
    np.testing.assert_allclose(waveform.volts, COUNTS[:, 0] / 100, rtol=1e-6)
    np.testing.assert_allclose(waveform.amps, COUNTS[:, 1] / 2 + 0.25)


@pytest.mark.parametrize("status_count", [0, 13, 16, 17, 200])
@pytest.mark.parametrize("data_type", ["ASCII", *VALUE_CODES])
@pytest.mark.parametrize("year", [1991, 1999, 2013])
def test_each_revision_and_data_type(write, year, data_type, status_count):
    config, data = record(year, data_type, status_count)
    write(data, "a.dat")
    assert_read(read_waveform(write(config, "a.cfg")))

    other_sections = "--- file type: INF ---\r\n--- file type: HDR ---\r\nA note\r\n"
    heading = f"--- file type: DAT {data_type}: {len(data)} ---\r\n"
    assert_read(
        read_waveform(write(f"--- file type: CFG ---\r\n{config}{other_sections}{heading}".encode() + data, "b.cff"))
    )


@pytest.mark.parametrize("data_type", ["ASCII", "BINARY"])
def test_the_timestamps_give_a_rate_that_is_not_declared(write, data_type):
    config, data = record(1999, data_type, 3, declared_rate=0)
    write(data, "a.dat")
    assert_read(read_waveform(write(config, "a.cfg")))


def test_a_missing_sample_is_a_gap(write):
    counts = COUNTS.copy()
    counts[100, 1] = -32768
    config, data = record(1999, "BINARY", 3, counts=counts)
    write(data, "a.dat")
    assert np.flatnonzero(np.isnan(read_waveform(write(config, "a.cfg")).amps)).tolist() == [100]


def test_data_that_lacks_one_byte_is_refused(write):
    config, data = record(1999, "BINARY", 17)
    write(data[:-1], "a.dat")
    with pytest.raises(InputError, match="declares 400 samples, but its data is shorter"):
        read_waveform(write(config, "a.cfg"))
