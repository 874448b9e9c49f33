"""Each layout is written from known watts, and must give them back."""

import gzip
import json
import random
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from edge_agent.formats.files.options import ReadOptions
from edge_agent.formats.files.power import quantities, spool
from edge_agent.formats.files.power.reader import PowerFile
from edge_agent.model.errors import InputError

START = datetime(2024, 3, 12, 22, tzinfo=UTC)
MOMENTS = [START + timedelta(minutes=15 * index) for index in range(40)]
TIMES = [moment.timestamp() for moment in MOMENTS]
WATTS = [400.0 + 52 * (index * 7 % 31) for index in range(40)]


def read(path, meter_index=0, **options):
    file = PowerFile(path, ReadOptions(**options))
    series, _ = file.series(file.meters[meter_index])
    return tuple(np.concatenate(part).tolist() for part in zip(*series.chunks(), strict=True))


def table(header, row, moments=MOMENTS):
    return "\n".join([header, *(row(moment, watts) for moment, watts in zip(moments, WATTS, strict=False))]) + "\n"


def comma(value):
    return f"{value:.3f}".replace(".", ",")


def iso(moment):
    return f"{moment:%Y-%m-%d %H:%M}"


PLAIN = table("time,watts", lambda t, w: f"{iso(t)},{w}")
LAYOUTS = {
    "plain": PLAIN,
    "no header": PLAIN.partition("\n")[2].replace(".0", " W"),
    "titles and blanks": "Export\nFrom,2024-03-12\nMeter no,1234\n\n" + PLAIN.replace("\n", "\n\n") + "Total,9\n,\n",
    "sep line": "sep=;\n" + PLAIN.replace(",", ";"),
    "unit in the title": "Readings in kW\n" + table("time,value", lambda t, w: f"{iso(t)},{w / 1000}"),
    "units row": table("Time,Power\n,kW", lambda t, w: f"{iso(t)},{w / 1000}"),
    "reversed columns": table("WATTS , TIME", lambda t, w: f'"{w}", "{iso(t)}"'),
    "spaces": table("ts power", lambda t, w: f"{t.timestamp():.0f}   {w}"),
    "german": table("Datum;Uhrzeit;Leistung [kW]", lambda t, w: f"{t:%d.%m.%Y;%H:%M};{comma(w / 1000)}"),
    "thousands points": table("Zeit;Watt", lambda t, w: f"{iso(t)};{w:,.1f}".translate({44: 46, 46: 44})),
    "thousands commas": table("time,W", lambda t, w: f'{iso(t)},"{w:,.0f}"'),
    "american": table("Date\tDemand (kW)", lambda t, w: f"{t:%m/%d/%y %I:%M %p}\t{w / 1000}"),
    "month names": table("when,power_w", lambda t, w: f'"{t:%a, %d %b %Y %H:%M:%S} GMT",{w}'),
    "month first names": table("when|power_w", lambda t, w: f"{t:%B %d, %Y %H:%M}|{w}"),
    "offsets": table("t,w", lambda t, w: f"{t.astimezone(ZoneInfo('America/Chicago')).isoformat()},{w}"),
    "milliseconds": table("id,timestamp,power", lambda t, w: f"{t.minute},{t.timestamp() * 1000:.0f},{w}"),
    "compact": table("time,watts", lambda t, w: f"{t:%Y%m%d%H%M},{w}"),
    "serial days": table("date,watts", lambda t, w: f"{t.timestamp() / 86400 + 25569:.8f},{w}"),
    "serial days and clock": table(
        "Date,Time,K Wh", lambda t, w: f"{t.timestamp() // 86400 + 25569:.0f},{t:%H:%M},{w / 4000}"
    ),
    "ids beside the value": table(
        "MPRN,Meter Serial Number,Read Value,Read Type,Read Date and End Time",
        lambda t, w: (
            f"10000000001,31000001,{w / 1000},Active Import Interval (kW),{t + timedelta(minutes=15):%d-%m-%Y %H:%M}"
        ),
    ),
    "a portal's bill": "Name,Someone\nAccount Number,123\n\n"
    + table(
        "TYPE,DATE,START TIME,END TIME,USAGE,UNITS,COST,NOTES",
        lambda t, w: f"Electric usage,{t:%Y-%m-%d,%H:%M},{t + timedelta(minutes=14):%H:%M},{w / 4000},kWh,$0.05,",
    ),
    "other quantities": table("time,voltage,current,power,reactive_power,pf", lambda t, w: f"{iso(t)},230,2,{w},9,1"),
    "phases": table("time,P L1 (W),P L2 (W),P L3 (W)", lambda t, w: f"{iso(t)},{w - 30},10,20"),
    "phases and total": table("time,Power L1,Power L2,Total power", lambda t, w: f"{iso(t)},{w - 30},30,{w}"),
    "energy": table(
        "start,end,Consumption (kWh)", lambda t, w: f"{iso(t)},{iso(t + timedelta(minutes=15))},{w / 4000}"
    ),
    "interval ends": table("Interval ending,Wh", lambda t, w: f"{iso(t + timedelta(minutes=15))},{w / 4}"),
    "spans": table("period;kWh", lambda t, w: f"{iso(t)}-{t + timedelta(minutes=15):%H:%M};{comma(w / 4000)}"),
    "import and export": table("time,import_Wh,export_Wh", lambda t, w: f"{iso(t)},{w / 4 + 50},50"),
    "negative export": table("time,Import (Wh),Export (Wh)", lambda t, w: f"{iso(t)},{w / 4 + 50},-50"),
    "registers": table(
        "time,type,value,unit", lambda t, w: f"{iso(t)},import,{w / 4 + 5},Wh\n{iso(t)},export,5,Wh\n{iso(t)},gas,1,m3"
    ),
    "json lines": table("", lambda t, w: json.dumps({"time": t.timestamp(), "data": {"watts": w}})).lstrip(),
    "json array": json.dumps([{"time": iso(t), "kw": w / 1000} for t, w in zip(MOMENTS, WATTS, strict=True)], indent=1),
    "a meter a row": "meter," + ",".join(map(iso, MOMENTS)) + "\nhouse," + ",".join(map(str, WATTS)).replace(".0", "W"),
    "repeated rows": PLAIN + PLAIN,
    "unsorted": "time,watts\n" + "\n".join(random.Random(0).sample(PLAIN.splitlines()[1:], 40)),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts(write, name):
    assert read(write(LAYOUTS[name])) == (TIMES, pytest.approx(WATTS))


@pytest.mark.parametrize("name", ["german", "titles and blanks", "json lines"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("line_end", ["\r\n", "\r"])
def test_as_windows_saves_them_and_packed(write, name, encoding, line_end):
    content = LAYOUTS[name].replace("Leistung", "Zähler Leistung").replace("\n", line_end).encode(encoding)
    assert read(write(content)) == read(write(gzip.compress(content), "r.csv.gz")) == (TIMES, pytest.approx(WATTS))


def test_parquet_and_xlsx(tmp_path):
    import openpyxl
    import pyarrow.parquet

    pyarrow.parquet.write_table(pyarrow.table({"time": MOMENTS, "watts": WATTS}), tmp_path / "r.parquet")
    book = openpyxl.Workbook()
    for row in [
        ["Export"],
        [],
        ["Date", "Time", "kW"],
        *([t.date(), t.time(), w / 1000] for t, w in zip(MOMENTS, WATTS, strict=True)),
    ]:
        book.active.append(row)
    book.create_sheet("Read me", 0).append(["About this export"])
    book.save(tmp_path / "r.xlsx")
    assert read(tmp_path / "r.parquet") == read(tmp_path / "r.xlsx") == (TIMES, pytest.approx(WATTS))


@pytest.mark.parametrize(
    "labels", [[f"{h:02}:00" for h in range(24)], [f"{h:02}:00" for h in range(1, 25)], [f"H{h}" for h in range(1, 25)]]
)
def test_a_day_a_row(write, labels):
    rows = [",".join(["day", *labels]), *(f"2024-03-{day}," + ",".join(map(str, WATTS[:24])) for day in (13, 14))]
    times, watts = read(write("\n".join(rows)), unit="Wh")
    assert (times, watts) == ([TIMES[8] + 3600 * hour for hour in range(48)], WATTS[:24] * 2)


def counter_file(change):
    values = 8000 + np.append(0, np.cumsum(WATTS[:-1])) / 4000
    change(values)
    return "time,energy_kwh\n" + "\n".join(f"{iso(t)},{value:.6f}" for t, value in zip(MOMENTS, values, strict=True))


def test_a_counter_with_a_reset(write):
    def reset(values):
        values[20:] -= values[19]

    assert read(write(counter_file(reset))) == (TIMES[:-1], pytest.approx(WATTS[:-1]))


@pytest.mark.parametrize(("rows", "wrong"), [(slice(20, 21), 0), (slice(20, 23), 0), (slice(20, 21), 9e6)])
def test_a_counter_with_a_glitch(write, rows, wrong):
    _, watts = read(write(counter_file(lambda values: values.__setitem__(rows, wrong))))
    assert sum(watts) == pytest.approx(sum(WATTS[:-1])) and max(watts) <= max(WATTS) + 0.01


def test_a_net_counter_runs_backwards(write):
    def export_later(values):
        values[20:] = 2 * values[20] - values[20:]

    assert read(write(counter_file(export_later)))[1] == pytest.approx(WATTS[:20] + [-w for w in WATTS[20:-1]])


def test_missing_energy_rows_are_gaps_and_not_long_intervals(write):
    lines = LAYOUTS["energy"].splitlines()
    kept = [index for index in range(40) if index not in (5, 7, 9, 11, 20, 21, 22)]
    assert read(write("\n".join([lines[0], *(lines[k + 1] for k in kept)])))[1] == pytest.approx(
        [WATTS[k] for k in kept]
    )


@pytest.mark.parametrize("start", [datetime(2023, 10, 28, 21, tzinfo=UTC), datetime(2024, 3, 30, 21, tzinfo=UTC)])
@pytest.mark.parametrize("order", [1, -1])
def test_clock_changes(write, start, order):
    moments = [(start + timedelta(minutes=15 * index)).astimezone(ZoneInfo("Europe/Berlin")) for index in range(40)]
    header, *rows = table("time,Wh", lambda t, w: f"{iso(t)},{w / 4}", moments).splitlines()
    path = write("\n".join([header, *rows[::order]]))
    assert read(path, timezone="Europe/Berlin") == ([moment.timestamp() for moment in moments], WATTS)
    assert sum(read(path)[1]) == sum(WATTS)


def test_long_and_wide_files(write):
    long = write(table("LCLid,tstp,kW", lambda t, w: f"a/1,{iso(t)},1\nb,{iso(t)},{w / 1000}"), "long.csv")
    wide = write(table("time,a,b", lambda t, w: f"{iso(t)},1,{w}"), "wide.csv")
    assert PowerFile(long, ReadOptions()).meters == ["a_1", "b"]
    assert (
        read(long, 1) == read(long, meter="b") == read(wide, columns=("B",), unit="W") == (TIMES, pytest.approx(WATTS))
    )


def test_days_in_a_row_settle_the_order(write):
    rows = ["date,time,watts", *(f"02/0{day}/2024,10:00,5" for day in (1, 2, 3))]
    assert read(write("\n".join(rows)))[0] == [1706781600 + 86_400 * day for day in range(3)]
    with pytest.raises(InputError, match="--date-order"):
        read(write("\n".join(rows[:3])))


def test_since_and_until(write):
    assert read(write(PLAIN), since="2024-03-12T23:00", until="2024-03-12")[0] == TIMES[4:8]


def test_sorting_through_many_runs_equals_sorting_in_memory(write, monkeypatch):
    for name, value in (("BLOCK", 8), ("WINDOW_BLOCKS", 3), ("HELD_RECORDS", (100, 100))):
        monkeypatch.setattr(spool, name, value)
    monkeypatch.setattr(quantities, "CONTEXT_ROWS", 40)
    generator = np.random.default_rng(0)
    used = generator.integers(1, 900, 20_000)
    rows = [f"{TIMES[0] + 60 * index:.0f},{total}" for index, total in enumerate(np.cumsum(used))]
    times, watts = read(write("\n".join(["time,Wh", *generator.permutation(rows)])))
    assert (np.diff(times) == 60).all() and watts == (60 * used[1:]).tolist()


@pytest.mark.parametrize(
    ("content", "named", "settling"),
    [
        ("time,watts\n01/02/2024 10:00,5\n01/02/2024 10:01,6", "--date-order", {"date_order": "dmy"}),
        ("time,power\n2024-02-01 10:00,0.5\n2024-02-01 10:01,1.6", "--unit W or kW", {"unit": "kW"}),
        ("time,kitchen_w,garage_w\n2024-02-01 10:00,5,6\n2024-02-01 10:01,6,7", "--column", {"columns": ("garage",)}),
        ("time;watts\n2024-02-01 10:00;1.234\n2024-02-01 10:01;56", "--decimal", {"decimal": ","}),
    ],
)
def test_what_is_ambiguous_stops_and_names_its_option(write, content, named, settling):
    with pytest.raises(InputError, match=named):
        read(write(content))
    assert read(write(content), **settling)[0] == [1706781600, 1706781660]


@pytest.mark.parametrize(
    ("content", "named"),
    [
        ("", "empty"),
        ("time,watts\n", "no rows"),
        ("a,b\n1,2\n3,4\n", "--time-column"),
        (PLAIN.replace(".0", ",5"), "line 2: a decimal comma"),
        (PLAIN.replace("2024-03-12 22:30", '"2024-03-12 22:30'), "line 4: a quote"),
        (table("time,watts", lambda t, w: f"{iso(t)},{w}\n{iso(t)},7"), "--meter-column"),
        (gzip.compress(PLAIN.encode())[:-20], "gzip"),
        (bytes(range(256)) * 9, "not text"),
        (b"PK\x03\x04junk", "xlsx"),
        (b"PAR1junk", "Parquet"),
    ],
    ids=range(10),
)
def test_a_bad_file_names_the_cause(write, content, named):
    with pytest.raises(InputError, match=f"readings.csv.*{named}"):
        read(write(content))


def test_it_says_how_a_file_was_understood(cli, write):
    said = cli("detect", write(LAYOUTS["german"].replace("0,400", "oops", 1) + "99.99.2024;10:00;1\n")).err
    for part in (
        "'Datum' and 'Uhrzeit' (day first)",
        "decimal comma",
        "power in kW",
        "39 readings",
        "15 min",
        "line 2: 'oops'",
        "line 42",
    ):
        assert part in said
