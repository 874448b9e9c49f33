"""Tests of the power reader on files that imitate utilities' portals and devices, with a known import and export."""

import gzip
from zoneinfo import ZoneInfo

import aemo_mdff_reader
import numpy as np
import pytest

from edge_agent.formats.files.options import ReadOptions
from edge_agent.formats.files.power.reader import PowerFile
from edge_agent.model.errors import InputError
from tests.support.exports import (
    NET_WATTS,
    PLAIN_PORTAL,
    PORTAL_TIMES,
    PORTALS,
    green_button,
    iso,
    nem12,
    portal_text,
    read_power,
    zipped,
)

MEGABYTE = 1 << 20


@pytest.mark.parametrize("name", PORTALS)
def test_each_portal_gives_import_minus_export(write, name):
    assert read_power(write(PORTALS[name])) == (PORTAL_TIMES, pytest.approx(NET_WATTS, abs=0.01))


def test_nem12_agrees_with_an_independent_reader(write):
    signs = {"E": 1, "B": -1, "Q": 0}  # import, export and reactive energy
    expected = {}
    for reading in aemo_mdff_reader.parse(nem12().splitlines()):
        start = reading.interval_start.replace(tzinfo=ZoneInfo("Etc/GMT-10")).timestamp()
        expected[start] = expected.get(start, 0) + 2000 * reading.value * signs[reading.nmi_suffix[0]]
    assert read_power(write(nem12())) == (list(expected), pytest.approx(list(expected.values())))


def test_nem12_intervals_that_are_marked_null_are_skipped(write):
    first_eight_are_null = "\n400,1,8,N,,\n400,9,48,A,,"
    content = nem12(quality="V").replace(",V,,,,", ",V,,,," + first_eight_are_null)
    times, _ = read_power(write(content))
    assert len(times) == 3 * 40


@pytest.mark.parametrize(
    ("content", "message", "options"),
    [
        pytest.param(
            portal_text(
                "name,code,time,kWh",
                lambda start, bought, sold: f"Home,xa,{iso(start)},{bought}",
                lambda start, bought, sold: f"Home,xb,{iso(start)},{sold}",
            ),
            "'code' divides the rows.*--export-column",
            {"columns": ("xa",), "export_columns": ("xb",)},
            id="unknown registers",
        ),
        pytest.param(
            PLAIN_PORTAL.replace("import", "foo").replace("export", "bar"),
            "--export-column",
            {"export_columns": ("bar",)},
            id="unknown columns",
        ),
        pytest.param(PLAIN_PORTAL.replace(" kWh", ""), "--unit", {"unit": "kWh"}, id="no unit"),
    ],
)
def test_the_options_that_an_error_asks_for_are_enough(write, content, message, options):
    path = write(content)
    with pytest.raises(InputError, match=message):
        read_power(path)
    assert read_power(path, **options) == (PORTAL_TIMES, pytest.approx(NET_WATTS))


def test_a_named_member_of_a_zip_with_timestamps_as_ends(write):
    path = write(zipped({"a.csv": "", "b.csv": PLAIN_PORTAL}), "export.zip")
    with pytest.raises(InputError, match=r"export\.zip/a\.csv"):
        read_power(path)
    times, _ = read_power(path / "b.csv", stamps="end")
    assert times == [time - 1800 for time in PORTAL_TIMES]


# The files to refuse, by the part of the error message that names the cause. The largest are built on demand.
REFUSED = {
    "gas or water": [
        portal_text("time,Usage (therms),Cost", lambda start, usage, cost: f"{iso(start)},{usage},{cost}"),
        "Commodity,Natural Gas\n" + portal_text("time,Usage", lambda start, usage, _: f"{iso(start)},{usage}"),
        portal_text(
            "time,Register,Volume,Unit",
            lambda start, usage, _: f"{iso(start)},Offtake,{usage},m³\n{iso(start)},Offtake,{11 * usage},kWh",
        ),
        green_button().replace(">72<", ">169<").replace(">73<", ">169<"),  # unit 169 is therms
    ],
    "named as power": [portal_text("time,Total Charges", lambda start, cost, _: f"{iso(start)},{cost}")],
    "200,000 columns": ["time" + ",w" * 10**6 + "\n2024-01-01 00:00" + ",1" * 10**6],
    "line of over": ["x" * (17 * MEGABYTE)],
    "nested over": ['{"a":' * 100 + "1" + "}" * 100, "[" * 10**5, "<feed>" + "<a>" * 100],
    "XML entity": ['<?xml version="1.0"?><!DOCTYPE feed [<!ENTITY a "aaaa">]><feed>&a;</feed>'],
    "no XML element": ["<feed><a b='" + "x" * (2 * MEGABYTE)],
    "incomplete XML": [green_button()[:-9000]],
    "not valid JSON": [PORTALS["json, deep and priced"][:-50]],
    "line 3 is not a valid NEM12": [nem12().replace(",30,", ",15,"), nem12().replace(",30,", ",60,")],
    "has the unit": [nem12().replace("kWh", "kWj", 1)],
    "unpacks to over": [
        lambda: gzip.compress(b"1,2\n" * (40 * MEGABYTE), 5),
        lambda: zipped({"a.csv": b"1,2\n" * (40 * MEGABYTE)}),
    ],
}


@pytest.mark.parametrize(
    ("cause", "index"), [(cause, index) for cause, files in REFUSED.items() for index in range(len(files))]
)
def test_an_unusable_file_is_refused_with_its_cause(write, cause, index):
    content = REFUSED[cause][index]
    path = write(content() if callable(content) else content)
    with pytest.raises(InputError, match=cause):
        read_power(path)


def power_log(times, watts):
    """Return a file with an epoch time and a power on each row."""
    rows = [f"{time:.0f},{power}" for time, power in zip(times, watts, strict=True)]
    return "\n".join(["time,watts", *rows])


@pytest.mark.parametrize("seed", range(3))
def test_a_logger_that_writes_on_change_keeps_its_energy(cli, write, seed):
    generator = np.random.default_rng(seed)
    times = PORTAL_TIMES[0] + np.cumsum(generator.choice([1, 1, 1, 2, 7, 40, 300, 1500], 900))
    watts = generator.integers(80, 2000, 900)
    path = write(power_log(times, watts))
    true_kwh = np.diff(times) @ watts[:-1] / 3.6e6

    result = cli("detect", path)
    reported_kwh = float(result.err.removesuffix(" kWh in total\n").split()[-1])
    assert reported_kwh == pytest.approx(true_kwh, rel=1e-3)
    assert not result.of_type("gap")

    series, _ = PowerFile(path, ReadOptions()).series("readings")
    _, interval_watts, interval_seconds = map(np.concatenate, zip(*series.intervals(), strict=True))
    assert interval_watts @ interval_seconds / 3.6e6 == pytest.approx(true_kwh, rel=1e-3)
    assert interval_seconds.max() < 60


def test_outages_of_a_regular_logger_stay_gaps(cli, write):
    steps_s = [3000 if row % 500 == 499 else 10 for row in range(5000)]
    watts = [200 + row % 7 for row in range(5000)]
    path = write(power_log(PORTAL_TIMES[0] + np.cumsum(steps_s), watts))
    assert len(cli("detect", path).of_type("gap")) == 10
