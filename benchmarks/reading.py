"""`detect` on the whole UCI file, beside pandas reading it and parsing its dates."""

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


def whole_file(shared):
    with tempfile.TemporaryDirectory() as folder, gzip.open(uci_path(shared)) as file:
        (part := Path(folder) / "part.txt").write_bytes(b"".join(islice(file, lines := sized(520_000, 100_000))))
        print(f"its first {lines:,} lines: {measured([*COMMAND, 'detect', part])[2]:.0f} MB")
        path = sized(uci_path(shared), part)
        ours, lean, peer = (
            min(measured(command) for _ in range(sized(3, 1)))
            for command in (
                [*COMMAND, "detect", path],
                [*COMMAND, "detect", path, "--set=power.events=false"],
                [sys.executable, "-c", PANDAS, path],
            )
        )
    print(
        f"detect {ours[0]:.1f} s and {ours[2]:.0f} MB; pandas {peer[0]:.1f} s and {peer[2]:.0f} MB; "
        f"without appliances {lean[0]:.1f} s"
    )


def ten_times(shared):
    """A year of half hours in each format, and ten."""

    def stamps(days):
        return np.datetime64("2010-01-01T00:00") + np.arange(48 * days) * np.timedelta64(30, "m")

    def reading(stamp):
        period = f"<duration>1800</duration><start>{60 * stamp.astype(int)}</start>"
        return f"<IntervalReading><timePeriod>{period}</timePeriod><value>250</value></IntervalReading>"

    formats = {
        "Green Button": lambda days: (
            "<feed><ReadingType><uom>72</uom></ReadingType><IntervalBlock>"
            f"{''.join(map(reading, stamps(days)))}</IntervalBlock></feed>"
        ),
        "NEM12": lambda days: (
            "200,1,E1,E1,E1,,1,kWh,30,\n"
            + "".join(f"300,{day.item():%Y%m%d},{'0.25,' * 48}A\n" for day in stamps(days)[::48])
        ),
        "nested JSON": lambda days: json.dumps({"a": {"b": [{"at": str(each), "kwh": 0.25} for each in stamps(days)]}}),
        "a column a time": lambda days: (
            f"meter,{','.join(map(str, stamps(days // 2)))}\n" + f"a{',0.25kWh' * 48 * (days // 2)}\n"
        ),
    }
    for name, content in formats.items():
        with tempfile.TemporaryDirectory() as folder:
            for days in sized((365, 3650), (365,)):
                (path := Path(folder) / "export").write_text(content(days))
                seconds, _, size = measured([*COMMAND, "detect", path])
                print(f"{name}, {path.stat().st_size / 1e6:.1f} MB: {seconds:.1f} s and {size:.0f} MB")


if __name__ == "__main__":
    run(whole_file, ten_times)
