"""Tests of the power reader on real exports, each against a total that was worked out for that file alone."""

import json
import re

import pytest

from tests.support.data import read_rows

LAST_LINE = re.compile(r"(?P<first>\S+ \S+) to (?P<last>\S+ \S+) UTC, (?P<kwh>-?[\d,.]+) kWh in total\n\Z")


def reported_totals(stderr):
    """Return the first time, the last time and the kWh with which `detect` ends its report."""
    match = LAST_LINE.search(stderr)
    return match["first"], match["last"], float(match["kwh"].replace(",", ""))


def _comma_number(cell):
    return float(cell.strip('"').replace(",", ".") or 0)


def _lines(path):
    return path.read_text(encoding="utf-8-sig").splitlines()


def enel_kwh(path):
    """Add up a file with a day in each row, and the date in the first column."""
    return sum(_comma_number(cell) for line in _lines(path)[1:] for cell in line.split(";")[1:])


def fluvius_kwh(path):
    """Add the offtake rows, and subtract the injection rows."""
    total = 0
    for line in _lines(path)[1:]:
        volume = _comma_number(line.split(";")[8])
        total += -volume if "Injection" in line else volume
    return total


def home_assistant_kwh(path):
    """Return the rise of the one counter."""
    first, *_, last = read_rows(path)
    return float(last["state"]) - float(first["state"])


def homewizard_kwh(path):
    """Return the rise of the import counters, minus that of the export counters."""
    first, *_, last = read_rows(path)
    rises = {name: float(last[name]) - float(first[name]) for name in first if name != "time"}
    return sum(-rise if "Export" in name else rise for name, rise in rises.items())


def shelly_kwh(path):
    """Subtract the returned energy from the active energy."""
    net_wh = [float(row["Active energy Wh (A)"]) - float(row["Returned energy Wh (A)"]) for row in read_rows(path)]
    return sum(net_wh) / 1000


def united_power_kwh(path):
    """Add up the last of the file's three blocks of 48 rows, which are export, import and net."""
    values = [float(line.split(",")[1]) for line in _lines(path) if line.startswith(" 2025")]
    return sum(values[-48:])


@pytest.mark.parametrize(
    ("name", "true_kwh", "options"),
    [
        ("enel_day_per_row", enel_kwh, ["--unit", "kWh"]),
        ("fluvius_en_15min", fluvius_kwh, []),
        ("fluvius_en_15min", fluvius_kwh, ["--timezone", "Europe/Brussels"]),
        ("home_assistant_history", home_assistant_kwh, []),
        ("homewizard_15min", homewizard_kwh, []),
        ("shelly_3em_em_data_phaseA", shelly_kwh, []),
        ("united_power_title_rows", united_power_kwh, []),
    ],
)
def test_total_energy(cli, shared, name, true_kwh, options):
    path = shared / f"data/exports/{name}.csv"
    _, _, kwh = reported_totals(cli("detect", path, *options).err)
    assert kwh == pytest.approx(true_kwh(path), abs=0.001)


def _to_the_minute(iso_time):
    return iso_time[: len("2024-01-01T00:00")].replace("T", " ")


def test_exports_from_the_field_give_their_expected_span_and_energy(cli, shared):
    folder = shared / "data/exports/field"
    actual = {}
    expected = {}
    for case in json.loads((folder / "expected.json").read_text())["files"]:
        name = case["file"]
        result = cli("detect", folder / name, *case["flags"])
        if case.get("refuse"):
            assert "gas" in result.error
            assert "--unit" not in result.error
            assert "gas" in cli("detect", folder / name, "--unit", "kWh", "--column", "Usage").error
            continue
        actual[name] = result.code if result.code else reported_totals(result.err)
        kwh = pytest.approx(case["total_kwh"], abs=0.0011)
        expected[name] = (_to_the_minute(case["first"]), _to_the_minute(case["last"]), kwh)
    assert actual == expected
