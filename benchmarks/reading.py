"""`detect` on the whole UCI file, beside pandas reading it and parsing its dates."""

import gzip
import sys
import tempfile
from itertools import islice
from pathlib import Path

from benchmarks.common import measured, run
from tests.support.data import uci_path
from tests.support.processes import COMMAND

PANDAS = """
import sys, pandas
table = pandas.read_csv(sys.argv[1], sep=";", na_values="?")
pandas.to_datetime(table["Date"] + " " + table["Time"], format="%d/%m/%Y %H:%M:%S")
"""


def whole_file(shared):
    path = uci_path(shared)
    ours, peer = (
        min(measured(command) for _ in range(3))
        for command in ([*COMMAND, "detect", path], [sys.executable, "-c", PANDAS, path])
    )
    print(
        f"detect {ours[0]:.1f} s and {ours[2]:.0f} MB; pandas {peer[0]:.1f} s and {peer[2]:.0f} MB; "
        f"{ours[0] / peer[0]:.2f} times as long"
    )
    with tempfile.TemporaryDirectory() as folder, gzip.open(path) as file:
        (part := Path(folder) / "quarter.txt").write_bytes(b"".join(islice(file, 520_000)))
        print(f"a quarter of the file: {measured([*COMMAND, 'detect', part])[2]:.0f} MB")


if __name__ == "__main__":
    run(whole_file)
