"""Reads real data for tests and benchmarks, independently of the product's own file readers."""

import csv
import gzip
import subprocess
import sys
from datetime import UTC, datetime
from functools import cache
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parents[2]
SHARED = ROOT.parent / "shared"
DATA = ROOT / "tests" / "data"
RELEASED = DATA / "released_168e691"
APRIL_WEEK = DATA / "uci_2008_april_week.txt.gz"
# Model-labelled from plots: every stretch of four days or more in which the UCI home stood empty.
ABSENCES = [
    ("2007-02-24T09:47", "2007-03-03T18:56"),
    ("2007-04-11T10:46", "2007-04-15T15:20"),
    ("2008-02-24T08:22", "2008-02-29T09:51"),
    ("2008-08-05T09:20", "2008-08-31T14:22"),
    ("2009-08-01T17:59", "2009-08-09T17:22"),
    ("2010-07-28T02:25", "2010-08-15T14:35"),
]


def epoch(text):
    """Convert an ISO time in UTC to epoch seconds."""
    return datetime.fromisoformat(text).replace(tzinfo=UTC).timestamp()


def uci_path(shared):
    """Return the path of the whole UCI household file."""
    return shared / "data/uci/household_power_consumption.txt.gz"


@cache
def uci(path, column=2):
    """Return the times of a UCI file, and one column times 1,000 (by default, watts). A missing value is NaN."""
    with gzip.open(path, "rt") as file:
        next(file)
        first = next(file).split(";")
        cells = [first[column], *(line.split(";", column + 1)[column] for line in file)]
    start = datetime.strptime(f"{first[0]} {first[1]} +0000", "%d/%m/%Y %H:%M:%S %z").timestamp()
    values = np.array([float(cell) if cell.strip("?\n") else np.nan for cell in cells])
    return start + 60.0 * np.arange(len(values)), values * 1000


def uci_between(shared, first, last, column=2):
    """Return the known values of a UCI column from the day `first` to the end of the day `last`."""
    times, values = uci(uci_path(shared), column)
    chosen = values[(times >= epoch(first)) & (times < epoch(last) + 86_400)]
    return chosen[~np.isnan(chosen)]


# The pairs of UCI spans that Pinter et al. join to make a known change, as (first day, last day, column).
SPLICES = [
    (("2007-01-11", "2007-01-14", 2), ("2007-07-11", "2007-07-14", 2)),
    (("2008-01-01", "2008-01-14", 2), ("2008-07-15", "2008-07-31", 2)),
    (("2007-01-15", "2007-01-22", 6), ("2007-01-15", "2007-01-22", 8)),
    (("2009-04-15", "2009-04-22", 6), ("2009-04-15", "2009-04-22", 8)),
    (("2010-09-15", "2010-09-22", 6), ("2010-09-15", "2010-09-22", 8)),
]


def make_scene(shared, folder, kind, seed, minutes=10):
    """Mix a scene from real appliance recordings, and return its WAV and label files. Odd seeds are at 60 Hz."""
    path = Path(folder) / f"{kind}-{seed}-{minutes}.wav"
    if not path.exists():
        options = [f"--kind={kind}", f"--seed={seed}", f"--mains={60 if seed % 2 else 50}", f"--minutes={minutes}"]
        subprocess.run([sys.executable, "-B", shared / "tools/scene.py", path, *options], check=True)
    return path, path.with_suffix(".labels.csv")


def read_rows(path):
    """Return the rows of a CSV file as dictionaries."""
    with path.open(newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


@cache
def london(shared, first="2013-01-01", last="2013-12-31"):
    """Return the London timestamps, the names of the nearly complete homes, and their kWh, with a column for each."""
    with gzip.open(shared / "data/london/halfhourly_kwh_wide.csv.gz", "rt") as file:
        reader = csv.reader(file)
        header = next(reader)
        rows = [row for row in reader if first <= row[0][:10] <= last]
    table = np.array([[float(cell or "nan") for cell in row[1:]] for row in rows])
    whole = np.isfinite(table).mean(axis=0) >= 0.95
    return [row[0] for row in rows], np.array(header[1:])[whole].tolist(), table[:, whole]
