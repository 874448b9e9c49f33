"""The time and memory that `detect` takes on large files, beside pandas reading the same file."""

import gzip
import json
import sys
import tempfile
from itertools import islice
from pathlib import Path

import numpy as np

from benchmarks.common import measured, run, sized
from tests.support.data import uci_path
from tests.support.processes import COMMAND

PANDAS = """
import sys, pandas
table = pandas.read_csv(sys.argv[1], sep=";", na_values="?")
pandas.to_datetime(table["Date"] + " " + table["Time"], format="%d/%m/%Y %H:%M:%S")
"""


def _best_of_three(*command):
    return min((measured(command) for _ in range(sized(3, 1))), key=lambda cost: cost.wall_s)


def whole_file(shared):
    """Print the cost of `detect` on the four UCI years. Its memory on one year shows that memory does not grow."""
    lines = sized(520_000, 100_000)
    with tempfile.TemporaryDirectory() as folder, gzip.open(uci_path(shared)) as file:
        beginning = Path(folder) / "beginning.txt"
        beginning.write_bytes(b"".join(islice(file, lines)))
        print(f"its first {lines:,} lines: {measured([*COMMAND, 'detect', beginning]).peak_mb:.0f} MB")
        path = sized(uci_path(shared), beginning)
        default = _best_of_three(*COMMAND, "detect", path)
        without_appliances = _best_of_three(*COMMAND, "detect", path, "--set=power.events=false")
        pandas = _best_of_three(sys.executable, "-c", PANDAS, path)
    print(
        f"detect {default.wall_s:.1f} s and {default.peak_mb:.0f} MB; "
        f"pandas {pandas.wall_s:.1f} s and {pandas.peak_mb:.0f} MB; "
        f"without appliances {without_appliances.wall_s:.1f} s"
    )


def _half_hours(days):
    return np.datetime64("2010-01-01T00:00") + np.arange(48 * days) * np.timedelta64(30, "m")


def _green_button(days):
    readings = []
    for time in _half_hours(days):
        period = f"<timePeriod><duration>1800</duration><start>{60 * time.astype(int)}</start></timePeriod>"
        readings.append(f"<IntervalReading>{period}<value>250</value></IntervalReading>")
    return f"<feed><ReadingType><uom>72</uom></ReadingType><IntervalBlock>{''.join(readings)}</IntervalBlock></feed>"


def _nem12(days):
    rows = [f"300,{day.item():%Y%m%d},{'0.25,' * 48}A\n" for day in _half_hours(days)[::48]]
    return "200,1,E1,E1,E1,,1,kWh,30,\n" + "".join(rows)


def _nested_json(days):
    return json.dumps({"a": {"b": [{"at": str(time), "kwh": 0.25} for time in _half_hours(days)]}})


def _column_for_each_time(days):
    times = _half_hours(days // 2)
    return f"meter,{','.join(map(str, times))}\na{',0.25kWh' * len(times)}\n"


FORMATS = {
    "Green Button": _green_button,
    "NEM12": _nem12,
    "nested JSON": _nested_json,
    "a column for each time, for half as long": _column_for_each_time,
}


def export_formats(_):
    """Print the cost of `detect` on one year and on ten years of half hours, in several formats."""
    for name, make_content in FORMATS.items():
        for days in sized((365, 3650), (365,)):
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder) / "export"
                path.write_text(make_content(days))
                cost = measured([*COMMAND, "detect", path])
                print(f"{name}, {path.stat().st_size / 1e6:.1f} MB: {cost.wall_s:.1f} s and {cost.peak_mb:.0f} MB")


if __name__ == "__main__":
    run(whole_file, export_formats)
