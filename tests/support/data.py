"""Real data, read without the product's own readers."""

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
    return datetime.fromisoformat(text).replace(tzinfo=UTC).timestamp()


def uci_path(shared):
    return shared / "data/uci/household_power_consumption.txt.gz"


@cache
def uci(path, column=2):
    """Times, and the column times 1,000; NaN where missing. The rows are consecutive minutes."""
    with gzip.open(path, "rt") as file:
        next(file)
        first = next(file).split(";")
        cells = [first[column], *(line.split(";", column + 1)[column] for line in file)]
    start = datetime.strptime(f"{first[0]} {first[1]} +0000", "%d/%m/%Y %H:%M:%S %z").timestamp()
    values = np.array([float(cell) if cell.strip("?\n") else np.nan for cell in cells])
    return start + 60.0 * np.arange(len(values)), values * 1000


def uci_between(shared, first, last, column=2):
    times, values = uci(uci_path(shared), column)
    chosen = values[(times >= epoch(first)) & (times < epoch(last) + 86_400)]
    return chosen[~np.isnan(chosen)]


SPLICES = [
    (("2007-01-11", "2007-01-14", 2), ("2007-07-11", "2007-07-14", 2)),
    (("2008-01-01", "2008-01-14", 2), ("2008-07-15", "2008-07-31", 2)),
    (("2007-01-15", "2007-01-22", 6), ("2007-01-15", "2007-01-22", 8)),
    (("2009-04-15", "2009-04-22", 6), ("2009-04-15", "2009-04-22", 8)),
    (("2010-09-15", "2010-09-22", 6), ("2010-09-15", "2010-09-22", 8)),
]


def make_scene(shared, folder, kind, seed, minutes=10):
    """A recording mixed from real appliance recordings, and its labels. Odd seeds are at 60 Hz."""
    path = Path(folder) / f"{kind}-{seed}-{minutes}.wav"
    if not path.exists():
        options = ["--kind", kind, "--seed", str(seed), "--mains", str(50 + seed % 2 * 10), "--minutes", str(minutes)]
        subprocess.run([sys.executable, "-B", shared / "tools/scene.py", path, *options], check=True)
    return path, path.with_suffix(".labels.csv")


def read_rows(path):
    with path.open(newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


@cache
def london(shared, first="2013-01-01", last="2013-12-31"):
    """Stamps, the names of the nearly whole homes, and kWh with a column for each."""
    with gzip.open(shared / "data/london/halfhourly_kwh_wide.csv.gz", "rt") as file:
        header, *rows = (row for row in csv.reader(file) if row[0] == "timestamp" or first <= row[0][:10] <= last)
    table = np.array([[float(cell or "nan") for cell in row[1:]] for row in rows])
    whole = np.isfinite(table).mean(axis=0) >= 0.95
    return [row[0] for row in rows], np.array(header[1:])[whole].tolist(), table[:, whole]


def write_wide(path, stamps, names, table):
    with path.open("w") as file:
        print("timestamp", *names, sep=",", file=file)
        for stamp, row in zip(stamps, table.round(4).tolist(), strict=True):
            print(stamp, ",".join(map(str, row)).replace("nan", ""), sep=",", file=file)
    return path


def swap_half(table, start, seed):
    """From row `start`, a random half of the homes get another's readings, scaled to their own energy."""
    random, changed = np.random.default_rng(seed), table.copy()
    chosen = random.permutation(np.flatnonzero(np.nansum(table[start:], axis=0) > 0))[: table.shape[1] // 2]
    for home, other in zip(chosen, np.roll(chosen, 1), strict=True):
        changed[start:, home] = (
            table[start:, other] * np.nanmean(table[start:, home]) / np.nanmean(table[start:, other])
        )
    return changed, chosen


def _quiet(days, own, random):
    """Half hours of the home's own quietest nights, with some things switched off."""
    nights = own[:, 4:10][np.isfinite(own[:, 4:10])]
    return random.choice(nights[nights <= np.quantile(nights, 0.7)], days.shape) * random.uniform(0.6, 1)


def _for_days(days, count, replacement):
    return np.where(np.arange(len(days))[:, None] < count, replacement, days)


# Each takes the days from some date on, the home's earlier days, and another home's. The thefts were not tuned on.
ALTERATIONS = {
    "halved": lambda days, own, other, random: days / 2,
    "capped": lambda days, own, other, random: np.minimum(days, np.nanquantile(own, random.uniform(0.4, 0.7))),
    "less a constant": lambda days, own, other, random: np.maximum(
        days - random.uniform(0.5, 1) * np.nanmedian(own), 0
    ),
    "evenings bypassed": lambda days, own, other, random: (
        days * np.where(np.arange(48) >= 32, random.uniform(0.1, 0.4), 1)
    ),
    "holiday": lambda days, own, other, random: _for_days(days, random.uniform(14, 42), _quiet(days, own, random)),
    "left empty": lambda days, own, other, random: _quiet(days, own, random),
    "moved": lambda days, own, other, random: _for_days(other, random.uniform(0, 21), _quiet(days, own, random)),
}


def alter(table, kinds, seed):
    """A random home for each of `kinds`. Gives the table, and each one's column and first day."""
    random, changed, truth = np.random.default_rng(seed), table.copy(), []
    homes = random.permutation(np.flatnonzero(np.nanmedian(table, axis=0) > 0))
    for kind, home, other in zip(kinds, homes, homes[::-1], strict=False):
        days, others = (table[:, each].reshape(-1, 48) for each in (home, other))
        first = int(len(days) * random.uniform(0.3, 0.7))
        changed[48 * first :, home] = ALTERATIONS[kind](days[first:], days[:first], others[first:], random).ravel()
        truth.append((home, first))
    return changed, truth
