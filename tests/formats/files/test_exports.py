"""Real exports, each against a sum written for that file alone."""

import json
import re

import pytest

from tests.support.data import read_rows


def european(cell):
    return float(cell.strip('"').replace(",", ".") or 0)


def lines(path):
    return path.read_text(encoding="utf-8-sig").splitlines()


def enel(path):
    return sum(european(cell) for line in lines(path)[1:] for cell in line.split(";")[1:])


def fluvius(path):
    return sum(european(line.split(";")[8]) * (-1 if "Injection" in line else 1) for line in lines(path)[1:])


def home_assistant(path):
    rows = read_rows(path)
    return float(rows[-1]["state"]) - float(rows[0]["state"])


def homewizard(path):
    first, *_, last = read_rows(path)
    return sum(
        (float(last[key]) - float(first[key])) * (-1 if "Export" in key else 1) for key in first if key != "time"
    )


def shelly(path):
    return (
        sum(float(row["Active energy Wh (A)"]) - float(row["Returned energy Wh (A)"]) for row in read_rows(path)) / 1000
    )


def united_power(path):
    """Its three blocks are export, import and net."""
    return sum([float(line.split(",")[1]) for line in lines(path) if line.startswith(" 2025")][-48:])


@pytest.mark.parametrize(
    ("name", "total", "options"),
    [
        ("enel_day_per_row", enel, ["--unit", "kWh"]),
        ("fluvius_en_15min", fluvius, []),
        ("fluvius_en_15min", fluvius, ["--timezone", "Europe/Brussels"]),
        ("home_assistant_history", home_assistant, []),
        ("homewizard_15min", homewizard, []),
        ("shelly_3em_em_data_phaseA", shelly, []),
        ("united_power_title_rows", united_power, []),
    ],
)
def test_total_energy(cli, shared, name, total, options):
    path = shared / f"data/exports/{name}.csv"
    said = re.search(r"([\d,.]+) kWh in total", cli("detect", path, *options).err)[1]
    assert float(said.replace(",", "")) == pytest.approx(total(path), abs=0.001)


def account(err):
    found = re.search(r"(\S+ \S+) to (\S+ \S+) UTC, (-?[\d,.]+) kWh in total\n\Z", err)
    return found[1], found[2], float(found[3].replace(",", ""))


def test_exports_from_the_field(cli, shared):
    folder, got, wanted = shared / "data/exports/field", {}, {}
    for case in json.loads((folder / "expected.json").read_text())["files"]:
        result = cli("detect", folder / case["file"], *case["flags"])
        if case.get("refuse"):
            assert "gas" in result.error and "--unit" not in result.error
            assert "gas" in cli("detect", folder / case["file"], "--unit", "kWh", "--column", "Usage").error
            continue
        got[case["file"]] = result.code or account(result.err)
        span = (case[key][:16].replace("T", " ") for key in ("first", "last"))
        wanted[case["file"]] = (*span, pytest.approx(case["total_kwh"], abs=0.0011))
    assert got == wanted
