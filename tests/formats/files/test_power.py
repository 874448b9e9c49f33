"""Tests of the power reader on files that are written from known watts, and must give them back."""

import gzip
import warnings
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from edge_agent.formats.files.options import ReadOptions
from edge_agent.formats.files.power import quantities, spool
from edge_agent.formats.files.power.columns.header import find_layout
from edge_agent.formats.files.power.reader import MAX_NOTES, PowerFile
from edge_agent.formats.files.power.tables.base import CHUNK_CELLS, rows_per_chunk
from edge_agent.formats.files.power.tables.delimited import DelimitedTable
from edge_agent.formats.files.power.tables.sheets import XlsxTable
from edge_agent.formats.files.recording import add_solar_and_battery, open_recording
from edge_agent.model.errors import InputError
from tests.support.exports import (
    LAYOUTS,
    MOMENTS,
    PLAIN_LAYOUT,
    QUARTER_HOUR,
    TIMES,
    WATTS,
    iso,
    layout_text,
    read_power,
    read_series,
)

EXPECTED = (TIMES, pytest.approx(WATTS))
FEBRUARY_1_AT_10 = datetime(2024, 2, 1, 10, tzinfo=UTC).timestamp()


@pytest.mark.parametrize("name", LAYOUTS)
def test_each_layout_gives_the_watts_it_was_written_from(write, name):
    assert read_power(write(LAYOUTS[name])) == EXPECTED


@pytest.mark.parametrize("name", ["german", "titles and blanks", "json lines"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("line_end", ["\r\n", "\r"])
def test_encodings_line_ends_and_gzip(write, name, encoding, line_end):
    text = LAYOUTS[name].replace("Leistung", "Zähler Leistung")
    content = text.replace("\n", line_end).encode(encoding)
    plain = read_power(write(content))
    assert plain == EXPECTED
    assert read_power(write(gzip.compress(content), "readings.csv.gz")) == plain


@pytest.mark.parametrize(
    ("header", "names"),
    [
        ("a,a,a", ["a", "a (2)", "a (3)"]),
        ("a,a,a (2)", ["a", "a (2)", "a (2) (2)"]),
        ("a (2),a,a", ["a (2)", "a", "a (3)"]),
        ("column 3,,b", ["column 3", "column 3 (2)", "b"]),
    ],
)
def test_every_column_gets_a_name_of_its_own(write, header, names):
    table = DelimitedTable(write(f"time,{header}\n" + "".join(f"{iso(moment)},1,2,3\n" for moment in MOMENTS)))
    assert find_layout(table, ReadOptions()).names == ["time", *names]


def test_parquet_and_xlsx(tmp_path):
    import openpyxl
    import pyarrow.parquet

    pyarrow.parquet.write_table(pyarrow.table({"time": MOMENTS, "watts": WATTS}), tmp_path / "readings.parquet")
    book = openpyxl.Workbook()
    for row in (["Export"], [], ["Date", "Time", "kW"]):
        book.active.append(row)
    for moment, watts in zip(MOMENTS, WATTS, strict=True):
        book.active.append([moment.date(), moment.time(), watts / 1000])
    book.create_sheet("Read me", 0).append(["About this export"])
    book.save(tmp_path / "readings.xlsx")

    from_parquet = read_power(tmp_path / "readings.parquet")
    assert from_parquet == EXPECTED
    assert read_power(tmp_path / "readings.xlsx") == from_parquet


@pytest.mark.parametrize(
    "hour_names",
    [
        pytest.param([f"{hour:02}:00" for hour in range(24)], id="starts"),
        pytest.param([f"{hour:02}:00" for hour in range(1, 25)], id="ends"),
        pytest.param([f"H{hour}" for hour in range(1, 25)], id="numbers"),
    ],
)
def test_one_day_per_row(write, hour_names):
    header = ",".join(["day", *hour_names])
    values = ",".join(map(str, WATTS[:24]))
    times, watts = read_power(write(f"{header}\n2024-03-13,{values}\n2024-03-14,{values}"), unit="Wh")
    midnight = datetime(2024, 3, 13, tzinfo=UTC).timestamp()
    assert times == [midnight + 3600 * hour for hour in range(48)]
    assert watts == WATTS[:24] * 2


def counter_values():
    """Return the readings in kWh of a counter that starts at 8,000 and then measures `WATTS`."""
    return 8000 + np.append(0, np.cumsum(WATTS[:-1])) / 4000


def counter_text(values):
    """Return a file with these counter readings at `MOMENTS`."""
    rows = [f"{iso(moment)},{value:.6f}" for moment, value in zip(MOMENTS, values, strict=True)]
    return "\n".join(["time,energy_kwh", *rows])


def test_a_counter_reset_loses_no_energy(write):
    values = counter_values()
    values[20:] -= values[19]
    assert read_power(write(counter_text(values))) == (TIMES[:-1], pytest.approx(WATTS[:-1]))


@pytest.mark.parametrize(("rows", "wrong_value"), [(slice(20, 21), 0), (slice(20, 23), 0), (slice(20, 21), 9e6)])
def test_a_counter_glitch_is_bridged(write, rows, wrong_value):
    values = counter_values()
    values[rows] = wrong_value
    _, watts = read_power(write(counter_text(values)))
    assert sum(watts) == pytest.approx(sum(WATTS[:-1]))
    assert max(watts) <= max(WATTS) + 0.01


def test_a_counter_that_runs_backwards_gives_negative_power(write):
    values = counter_values()
    values[20:] = 2 * values[20] - values[20:]
    _, watts = read_power(write(counter_text(values)))
    assert watts == pytest.approx(WATTS[:20] + [-each for each in WATTS[20:-1]])


def test_missing_energy_rows_are_gaps_and_not_long_intervals(write):
    header, *rows = LAYOUTS["energy"].splitlines()
    kept = [index for index in range(len(rows)) if index not in (5, 7, 9, 11, 20, 21, 22)]
    _, watts = read_power(write("\n".join([header, *(rows[index] for index in kept)])))
    assert watts == pytest.approx([WATTS[index] for index in kept])


@pytest.mark.parametrize(
    "start",
    [
        pytest.param(datetime(2023, 10, 28, 21, tzinfo=UTC), id="autumn"),
        pytest.param(datetime(2024, 3, 30, 21, tzinfo=UTC), id="spring"),
    ],
)
@pytest.mark.parametrize("newest_first", [False, True])
def test_local_times_across_a_clock_change(write, start, newest_first):
    moments = [(start + index * QUARTER_HOUR).astimezone(ZoneInfo("Europe/Berlin")) for index in range(len(WATTS))]
    header, *rows = layout_text("time,Wh", lambda moment, watts: f"{iso(moment)},{watts / 4}", moments).splitlines()
    if newest_first:
        rows.reverse()
    path = write("\n".join([header, *rows]))
    assert read_power(path, timezone="Europe/Berlin") == ([moment.timestamp() for moment in moments], WATTS)
    _, watts_without_zone = read_power(path)
    assert sum(watts_without_zone) == sum(WATTS)


def test_several_meters_in_rows_or_in_columns(write):
    in_rows = layout_text("LCLid,tstp,kW", lambda moment, watts: f"a/1,{iso(moment)},1\nb,{iso(moment)},{watts / 1000}")
    in_columns = layout_text("time,a,b", lambda moment, watts: f"{iso(moment)},1,{watts}")
    long_path = write(in_rows, "long.csv")
    file = PowerFile(long_path, ReadOptions())
    assert file.meters == ["a_1", "b"]
    second_meter = read_series(file, "b")
    assert second_meter == EXPECTED
    assert read_power(long_path, meter="b") == second_meter
    assert read_power(write(in_columns, "wide.csv"), columns=("B",), unit="W") == second_meter


def test_three_consecutive_days_decide_the_date_order(write):
    two_days = "date,time,watts\n02/01/2024,10:00,5\n02/02/2024,10:00,5"
    times, _ = read_power(write(two_days + "\n02/03/2024,10:00,5"))
    assert times == [FEBRUARY_1_AT_10 + 86_400 * day for day in range(3)]
    with pytest.raises(InputError, match="--date-order"):
        read_power(write(two_days))


def test_since_and_until(write):
    times, _ = read_power(write(PLAIN_LAYOUT), since="2024-03-12T23:00", until="2024-03-12")
    assert times == TIMES[4:8]


def test_sorting_through_many_runs_equals_sorting_in_memory(write, monkeypatch):
    monkeypatch.setattr(spool, "PAGE_RECORDS", 8)
    monkeypatch.setattr(spool, "WINDOW_PAGES", 3)
    monkeypatch.setattr(spool, "MIN_BUFFERED_RECORDS", 100)
    monkeypatch.setattr(spool, "MAX_BUFFERED_RECORDS", 100)
    monkeypatch.setattr(quantities, "CONTEXT_ROWS", 40)
    generator = np.random.default_rng(0)
    wh_per_minute = generator.integers(1, 900, 20_000)
    rows = [f"{TIMES[0] + 60 * minute:.0f},{total}" for minute, total in enumerate(np.cumsum(wh_per_minute))]
    times, watts = read_power(write("\n".join(["time,Wh", *generator.permutation(rows)])))
    assert (np.diff(times) == 60).all()
    assert watts == (60 * wh_per_minute[1:]).tolist()


@pytest.mark.parametrize(
    ("content", "message", "options"),
    [
        ("time,watts\n01/02/2024 10:00,5\n01/02/2024 10:01,6", "--date-order", {"date_order": "dmy"}),
        ("time,power\n2024-02-01 10:00,0.5\n2024-02-01 10:01,1.6", "--unit W or kW", {"unit": "kW"}),
        ("time,kitchen_w,garage_w\n2024-02-01 10:00,5,6\n2024-02-01 10:01,6,7", "--column", {"columns": ("garage",)}),
        ("time;watts\n2024-02-01 10:00;1.234\n2024-02-01 10:01;56", "--decimal", {"decimal": ","}),
    ],
)
def test_an_ambiguous_file_names_the_option_that_resolves_it(write, content, message, options):
    path = write(content)
    with pytest.raises(InputError, match=message):
        read_power(path)
    times, _ = read_power(path, **options)
    assert times == [FEBRUARY_1_AT_10, FEBRUARY_1_AT_10 + 60]


BAD_FILES = {  # by the part of the error message that names the cause
    "empty": "",
    "no rows": "time,watts\n",
    "--time-column": "a,b\n1,2\n3,4\n",
    "line 2: a decimal comma": PLAIN_LAYOUT.replace(".0", ",5"),
    "line 4: a quote": PLAIN_LAYOUT.replace("2024-03-12 22:30", '"2024-03-12 22:30'),
    "--meter-column": layout_text("time,watts", lambda moment, watts: f"{iso(moment)},{watts}\n{iso(moment)},7"),
    "gzip": gzip.compress(PLAIN_LAYOUT.encode())[:-20],
    "not text": bytes(range(256)) * 9,
    "xlsx": b"PK\x03\x04junk",
    "Parquet": b"PAR1junk",
}


@pytest.mark.parametrize("cause", BAD_FILES)
def test_the_error_for_a_bad_file_names_the_file_and_the_cause(write, cause):
    with pytest.raises(InputError, match=f"readings.csv.*{cause}"):
        read_power(write(BAD_FILES[cause]))


def test_detect_reports_how_the_file_was_read(cli, write):
    with_bad_number = LAYOUTS["german"].replace("0,400", "oops", 1)
    row_with_bad_date = "99.99.2024;10:00;1\n"
    report = cli("detect", write(with_bad_number + row_with_bad_date)).err
    assert "'Datum' and 'Uhrzeit' (day first)" in report
    assert "decimal comma" in report
    assert "power in kW" in report
    assert "39 readings" in report
    assert "15 min" in report
    assert "line 2: 'oops'" in report
    assert "line 42" in report


@pytest.mark.parametrize(
    ("zone", "hours"), [("(UTC + 1)", 1), ("[GMT - 05:30]", -5.5), ("UTC\u22125", -5), ("UTC - 15 min data", 0)]
)
def test_a_utc_offset_in_the_name_of_the_time_column(write, zone, hours):
    times, _ = read_power(write(PLAIN_LAYOUT.replace("time", f"Time {zone}")))
    assert times == [time - 3600 * hours for time in TIMES]


@pytest.mark.parametrize(("yes", "no"), [("1.0", "0.0"), ("1,00", "0,00")])
def test_quality_flags_may_be_written_as_floats(write, yes, no):
    text = layout_text("time;watts;Valid", lambda t, w: f"{iso(t)};{w};{no if t == MOMENTS[0] else yes}")
    assert read_power(write(text)) == (TIMES[1:], pytest.approx(WATTS[1:]))


def test_a_controlled_load_is_added_to_the_total_but_its_tariffs_are_not(write):
    header = "time,Usage Wh,Peak Wh,Off peak Wh,Controlled load Wh"
    text = layout_text(header, lambda t, w: f"{iso(t)},{w / 4 - 20},{w / 4 - 30},10,20")
    assert read_power(write(text)) == EXPECTED


def test_one_overlong_row_in_a_short_last_chunk_is_skipped(write):
    row_count = rows_per_chunk(2, CHUNK_CELLS) + 1
    rows = [f"{TIMES[0] + 10 * row:.0f},500" for row in range(row_count + 1)]
    times, _ = read_power(write("\n".join(["time,watts", *rows]) + ",5"))
    assert len(times) == row_count


def test_the_report_counts_the_notes_that_it_leaves_out(write):
    rows = [f"m{meter},{iso(moment)},import {meter},500" for meter in range(MAX_NOTES + 2) for moment in MOMENTS]
    file = PowerFile(write("\n".join(["meter,time,register,watts", *rows])), ReadOptions())
    summaries = [file.series(meter)[1] for meter in file.meters]
    assert "more notes, not shown: 2" in file.explain(*summaries)


def test_a_truncated_gzip_whose_end_looks_like_a_huge_size_is_called_incomplete(write):
    huge_size = (150 << 20).to_bytes(4, "little")
    truncated = gzip.compress(PLAIN_LAYOUT.encode() * 300, compresslevel=0)[:200_000] + huge_size
    with pytest.raises(InputError, match="is incomplete"):
        read_power(write(truncated, "readings.csv.gz"))


def test_reading_xlsx_does_not_silence_warnings_between_rows(tmp_path):
    import openpyxl

    book = openpyxl.Workbook()
    book.active.append(["time", "watts"])
    book.save(tmp_path / "readings.xlsx")
    rows = XlsxTable(tmp_path / "readings.xlsx").rows()
    filters = list(warnings.filters)
    assert next(rows) == ["time", "watts"]
    assert warnings.filters == filters


def test_negative_solar_power_is_reversed_in_its_summary_too(write):
    grid = open_recording([write(PLAIN_LAYOUT)], ReadOptions(), print)
    solar_path = write(layout_text("time,watts", lambda t, w: f"{iso(t)},{-w}"), "solar.csv")
    _, (solar, summary) = add_solar_and_battery(grid, {"solar": solar_path}, ReadOptions(), print)
    assert summary == solar.summary()
