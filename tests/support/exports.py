"""Made-up power files in many layouts, each written from known values that the reader must recover.

- Every file in `LAYOUTS` holds `WATTS` at `TIMES`. In their row functions, `t` is the time and `w` is the watts.
- Every file in `PORTALS` imitates a utility's portal or a device, and has a net power of `NET_WATTS` at `PORTAL_TIMES`.
  In their row functions, `t` is the start of a half hour, and `i` and `e` are its import and export in kWh.
"""

import io
import json
import random
import zipfile
from datetime import UTC, datetime, timedelta
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from edge_agent.formats.files.options import ReadOptions
from edge_agent.formats.files.power.reader import PowerFile

QUARTER_HOUR = timedelta(minutes=15)
HALF_HOUR = timedelta(minutes=30)
CHICAGO = ZoneInfo("America/Chicago")
SWAP_MARKS = str.maketrans(",.", ".,")


def read_series(file, meter):
    """Return the times and the watts of one meter in an open `PowerFile`, as two lists."""
    series, _ = file.series(meter)
    times, watts = zip(*series.chunks(), strict=True)
    return np.concatenate(times).tolist(), np.concatenate(watts).tolist()


def read_power(path, **options):
    """Return the times and the watts of a file that must hold exactly one meter."""
    file = PowerFile(path, ReadOptions(**options))
    (meter,) = file.meters
    return read_series(file, meter)


def iso(moment):
    """Format a time to the minute, without a zone."""
    return f"{moment:%Y-%m-%d %H:%M}"


def with_comma(value):
    """Format a number with a decimal comma."""
    return f"{value:.3f}".replace(".", ",")


def spreadsheet_day(moment):
    """Return a time as a spreadsheet stores it, in days."""
    return moment.timestamp() / 86_400 + 25_569


def zipped(members):
    """Return a zip archive of the given contents by name."""
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return packed.getvalue()


MOMENTS = [datetime(2024, 3, 12, 22, tzinfo=UTC) + index * QUARTER_HOUR for index in range(40)]
TIMES = [moment.timestamp() for moment in MOMENTS]
WATTS = [400.0 + 52 * (index * 7 % 31) for index in range(40)]


def layout_text(header, format_row, moments=MOMENTS):
    """Return a header, followed by `format_row(time, watts)` for each of `WATTS`."""
    rows = [format_row(moment, watts) for moment, watts in zip(moments, WATTS, strict=True)]
    return "\n".join([header, *rows]) + "\n"


PLAIN_LAYOUT = layout_text("time,watts", lambda t, w: f"{iso(t)},{w}")
LAYOUTS = {
    "plain": PLAIN_LAYOUT,
    "no header": PLAIN_LAYOUT.partition("\n")[2].replace(".0", " W"),
    "titles and blanks": "Export\nFrom,2024-03-12\nMeter no,1234\n\n"
    + PLAIN_LAYOUT.replace("\n", "\n\n")
    + "Total,9\n,\n",
    "sep line": "sep=;\n" + PLAIN_LAYOUT.replace(",", ";"),
    "unit in the title": "Readings in kW\n" + layout_text("time,value", lambda t, w: f"{iso(t)},{w / 1000}"),
    "units row": layout_text("Time,Power\n,kW", lambda t, w: f"{iso(t)},{w / 1000}"),
    "reversed columns": layout_text("WATTS , TIME", lambda t, w: f'"{w}", "{iso(t)}"'),
    "spaces": layout_text("ts power", lambda t, w: f"{t.timestamp():.0f}   {w}"),
    "german": layout_text("Datum;Uhrzeit;Leistung [kW]", lambda t, w: f"{t:%d.%m.%Y;%H:%M};{with_comma(w / 1000)}"),
    "thousands points": layout_text("Zeit;Watt", lambda t, w: f"{iso(t)};{w:,.1f}".translate(SWAP_MARKS)),
    "thousands commas": layout_text("time,W", lambda t, w: f'{iso(t)},"{w:,.0f}"'),
    "american": layout_text("Date\tDemand (kW)", lambda t, w: f"{t:%m/%d/%y %I:%M %p}\t{w / 1000}"),
    "month names": layout_text("when,power_w", lambda t, w: f'"{t:%a, %d %b %Y %H:%M:%S} GMT",{w}'),
    "month first names": layout_text("when|power_w", lambda t, w: f"{t:%B %d, %Y %H:%M}|{w}"),
    "offsets": layout_text("t,w", lambda t, w: f"{t.astimezone(CHICAGO).isoformat()},{w}"),
    "milliseconds": layout_text("id,timestamp,power", lambda t, w: f"{t.minute},{t.timestamp() * 1000:.0f},{w}"),
    "compact": layout_text("time,watts", lambda t, w: f"{t:%Y%m%d%H%M},{w}"),
    "serial days": layout_text("date,watts", lambda t, w: f"{spreadsheet_day(t):.8f},{w}"),
    "serial days and clock": layout_text(
        "Date,Time,K Wh", lambda t, w: f"{int(spreadsheet_day(t))},{t:%H:%M},{w / 4000}"
    ),
    "ids beside the value": layout_text(
        "MPRN,Meter Serial Number,Read Value,Read Type,Read Date and End Time",
        lambda t, w: f"10000000001,31000001,{w / 1000},Active Import Interval (kW),{t + QUARTER_HOUR:%d-%m-%Y %H:%M}",
    ),
    "a portal's bill": "Name,Someone\nAccount Number,123\n\n"
    + layout_text(
        "TYPE,DATE,START TIME,END TIME,USAGE,UNITS,COST,NOTES",
        lambda t, w: f"Electric usage,{t:%Y-%m-%d,%H:%M},{t + timedelta(minutes=14):%H:%M},{w / 4000},kWh,$0.05,",
    ),
    "other quantities": layout_text(
        "time,voltage,current,power,reactive_power,pf", lambda t, w: f"{iso(t)},230,2,{w},9,1"
    ),
    "phases": layout_text("time,P L1 (W),P L2 (W),P L3 (W)", lambda t, w: f"{iso(t)},{w - 30},10,20"),
    "phases and total": layout_text("time,Power L1,Power L2,Total power", lambda t, w: f"{iso(t)},{w - 30},30,{w}"),
    "energy": layout_text("start,end,Consumption (kWh)", lambda t, w: f"{iso(t)},{iso(t + QUARTER_HOUR)},{w / 4000}"),
    "interval ends": layout_text("Interval ending,Wh", lambda t, w: f"{iso(t + QUARTER_HOUR)},{w / 4}"),
    "spans": layout_text("period;kWh", lambda t, w: f"{iso(t)}-{t + QUARTER_HOUR:%H:%M};{with_comma(w / 4000)}"),
    "import and export": layout_text("time,import_Wh,export_Wh", lambda t, w: f"{iso(t)},{w / 4 + 50},50"),
    "negative export": layout_text("time,Import (Wh),Export (Wh)", lambda t, w: f"{iso(t)},{w / 4 + 50},-50"),
    "registers": layout_text(
        "time,type,value,unit", lambda t, w: f"{iso(t)},import,{w / 4 + 5},Wh\n{iso(t)},export,5,Wh\n{iso(t)},gas,1,m3"
    ),
    "json lines": layout_text("", lambda t, w: json.dumps({"time": t.timestamp(), "data": {"watts": w}})).lstrip(),
    "json array": json.dumps([{"time": iso(t), "kw": w / 1000} for t, w in zip(MOMENTS, WATTS, strict=True)], indent=1),
    "a meter a row": "meter," + ",".join(map(iso, MOMENTS)) + "\nhouse," + ",".join(map(str, WATTS)).replace(".0", "W"),
    "repeated rows": PLAIN_LAYOUT + PLAIN_LAYOUT,
    "unsorted": "time,watts\n" + "\n".join(random.Random(0).sample(PLAIN_LAYOUT.splitlines()[1:], len(WATTS))),
}


class MeteredInterval(NamedTuple):
    """Half an hour of a home with solar panels."""

    start: datetime
    import_kwh: float
    export_kwh: float


def _three_days_of_intervals():
    generator = np.random.default_rng(0)
    intervals = []
    for index in range(3 * 48):
        start = datetime(2024, 6, 14, tzinfo=UTC) + index * HALF_HOUR
        import_kwh = round(generator.uniform(0.05, 1.2), 3)
        sunny_export_kwh = round(generator.uniform(0, 0.9), 3)
        is_sunny = 18 < index % 48 < 32
        intervals.append(MeteredInterval(start, import_kwh, sunny_export_kwh if is_sunny else 0.0))
    return intervals


INTERVALS = _three_days_of_intervals()
DAYS = [INTERVALS[start : start + 48] for start in range(0, len(INTERVALS), 48)]
PORTAL_TIMES = [interval.start.timestamp() for interval in INTERVALS]
NET_WATTS = [2000 * (interval.import_kwh - interval.export_kwh) for interval in INTERVALS]


def portal_text(header, *row_formats):
    """Return a header, followed by a block of rows for each function of (start, import, export)."""
    rows = [format_row(*interval) for format_row in row_formats for interval in INTERVALS]
    return "\n".join([header, *rows]) + "\n"


def slot_number(moment):
    """Return the number of a half hour in its day, from 1 to 48."""
    return 2 * moment.hour + moment.minute // 30 + 1


def nem12(quality="A"):
    """Return the intervals as NEM12, with two import registers, an export register, and reactive energy."""
    streams = [
        ("E1", "kWh", lambda i, e: i - 0.01),
        ("E2", "kWh", lambda i, e: 0.01),
        ("B1", "kWh", lambda i, e: e),
        ("Q1", "kvarh", max),
    ]
    lines = ["100,NEM12,202406190400,A,B"]
    for suffix, unit, value_of in streams:
        lines.append(f"200,4100000001,E1E2B1Q1,1,{suffix},,77,{unit},30,")
        for day in DAYS:
            values = ",".join(f"{value_of(i, e):.3f}" for _, i, e in day)
            lines.append(f"300,{day[0].start:%Y%m%d},{values},{quality},,,,")
    return "\n".join([*lines, "900"]) + "\n"


def green_button(with_links=True, prefix=""):
    """Return the intervals as a Green Button feed, which also has daily totals and reactive energy to be ignored."""

    def entry(self_link, content, related_link=None):
        links = f'<link rel="self" href="{self_link}"/>'
        if related_link:
            links += f'<link rel="related" href="{related_link}"/>'
        content = content.replace("<", "<" + prefix).replace(f"<{prefix}/", f"</{prefix}")
        return f"<entry>{links if with_links else ''}<content>{content}</content></entry>"

    imports = [(t, 1800, i) for t, i, _ in INTERVALS]
    exports = [(t, 1800, e) for t, _, e in INTERVALS]
    daily_imports = [(day[0].start, 86_400, sum(interval.import_kwh for interval in day)) for day in DAYS]
    # The standard's codes: direction 1 is import and 19 is export, and unit 72 is Wh and 73 is varh.
    streams = [(1, 72, imports), (19, 72, exports), (1, 72, daily_imports), (1, 73, imports)]
    types = []
    blocks = []
    for number, (direction, unit, values) in enumerate(streams):
        type_link = f"/ReadingType/{number}"
        fields = f"<flowDirection>{direction}</flowDirection><powerOfTenMultiplier>-1</powerOfTenMultiplier>"
        types.append(entry(type_link, f"<ReadingType>{fields}<uom>{unit}</uom></ReadingType>"))
        readings = "".join(
            f"<IntervalReading><cost>9</cost><timePeriod><duration>{seconds}</duration>"
            f"<start>{start.timestamp():.0f}</start></timePeriod><value>{10_000 * kwh:.0f}</value></IntervalReading>\n"
            for start, seconds, kwh in values
        )
        link = f"/UsagePoint/7/MeterReading/{number}"
        meter_reading = entry(link, "<MeterReading/>", type_link)
        blocks.append(meter_reading + entry(f"{link}/IntervalBlock/1", f"<IntervalBlock>{readings}</IntervalBlock>"))
    # With links, the types come last, so that the order is no help. Without them, each type precedes its block.
    interleaved = [part for pair in zip(types, blocks, strict=True) for part in pair]
    entries = blocks + types if with_links else interleaved
    return f'<?xml version="1.0"?>\n<feed>{"".join(entries)}</feed>'


def _end_up_to_24_00(start):
    hours, half_hours = divmod(slot_number(start), 2)
    return f"{hours}:{30 * half_hours:02}"


def _iso_span(start):
    return f"{start.isoformat()};{(start + HALF_HOUR).isoformat()}"


def _twelve_hour_span(start):
    return f"{start:%d/%m/%Y %I:%M:%S %p},{start + HALF_HOUR:%d/%m/%Y %I:%M:%S %p}"


def _a_day_per_row():
    slots = ",".join(f"{t:%H:%M} - {t + HALF_HOUR:%H:%M} kWh" for t, _, _ in DAYS[0])
    lines = [f"NMI,METER SERIAL NUMBER,CON/GEN,DATE,ESTIMATED?,{slots}"]
    for direction, field in (("Consumption", "import_kwh"), ("Generation", "export_kwh")):
        for day in DAYS:
            values = ",".join(str(getattr(interval, field)) for interval in day)
            lines.append(f"6100,12,{direction},{day[0].start:%d/%m/%Y},No,{values}")
    return "\n".join(lines)


def _json_with_a_list_per_direction():
    imports = [{"date": iso(t), "value": 1000 * i} for t, i, _ in INTERVALS]
    exports = [{"date": iso(t), "value": 1000 * e} for t, _, e in INTERVALS]
    lists = {"Purchased": imports, "FeedIn": exports, "Production": imports, "SelfConsumption": exports}
    meters = [{"type": name, "values": values} for name, values in lists.items()]
    return json.dumps({"details": {"unit": "Wh", "meters": meters}})


def _json_nested_with_prices():
    nodes = [
        {"from": t.isoformat(), "cost": i, "consumption": round(i - e, 3), "consumptionUnit": "kWh"}
        for t, i, e in INTERVALS
    ]
    return json.dumps({"data": {"homes": [{"since": "2020-01-01", "total": 99, "nodes": nodes}]}}, indent=2)


def _json_with_a_list_per_day():
    days = []
    for day in DAYS:
        intervals = [{"time": f"{t:%H:%M}", "kwh": i - e} for t, i, e in day]
        days.append({"date": f"{day[0].start:%Y-%m-%d}", "total": 9, "intervals": intervals})
    return json.dumps(days)


PLAIN_PORTAL = portal_text("time,import kWh,export kWh", lambda t, i, e: f"{iso(t)},{i},{e}")
PORTALS = {
    "a net column and the bill": "UOM,kWh\nTotal Usage,1\n"
    + portal_text(
        "Meter Number,Date,Start Time,Duration,Consumption,Generation,Net,Amount Due",
        lambda t, i, e: f"0512,{t:%m/%d/%Y,%I:%M %p},30,{i},{e},{i - e:.3f},{i / 3:.2f}",
    ),
    "inflow, outflow and demand": portal_text(
        "Account,Interval Start Date/Time,Inflow (kWh),Outflow (kWh),Demand (kW),Power Factor,Estimated Usage",
        lambda t, i, e: f"'0001,{iso(t)},{i},{e},{3 * i:.2f},N/A,",
    ),
    "an inverter's four flows": portal_text(
        "Date/Time,Energy Produced (Wh),Energy Consumed (Wh),Exported to Grid (Wh),Imported from Grid (Wh)",
        lambda t, i, e: f"{iso(t)},{1500 * e:.0f},{1000 * i + 500 * e:.0f},{1000 * e:.0f},{1000 * i:.0f}",
    ),
    "a battery's app": portal_text(
        "Date time,Home (kW),Powerwall (kW),Solar (kW),Grid (kW)",
        lambda t, i, e: f"{t.isoformat()},{i},{e},{e},{2 * (i - e):.3f}",
    ),
    "grid beside production": portal_text(
        "time,Grid W,Production W", lambda t, i, e: f"{iso(t)},{2000 * (i - e):.0f},{9 * e}"
    ),
    "spanish": portal_text(
        "CUPS;FECHA-HORA;INV / VER;PERIODO TARIFARIO;CONSUMO Wh;GENERACION Wh;",
        lambda t, i, e: (
            f"ES0021;{t + HALF_HOUR:%Y/%m/%d %H:%M};1;{'Valle' if t.hour < 8 else 'Punta'};"
            f"{1000 * i:.0f};{1000 * e:.0f};"
        ),
    ),
    "spanish codes": portal_text(
        "CUPS;Fecha;Periodo;AE_kWh;AS_KWh;AE_AUTOCONS_kWh;REAL/ESTIMADO",
        lambda t, i, e: f"ES0031;{t:%d/%m/%Y};{slot_number(t)};{with_comma(i)};{with_comma(e)};{with_comma(e / 2)};R",
    ),
    "portuguese, midnight on the same date": portal_text(
        "Contador;Data;Hora;Consumo registado (kW);Estado;Injeção registada (kW);Estado",
        lambda t, i, e: f"0001;{t:%Y/%m/%d};{t + HALF_HOUR:%H:%M};{with_comma(2 * i)};Real;{with_comma(2 * e)};Real",
    ),
    "polish, to 24:00": portal_text(
        "Data; Wartość kWh;Rodzaj;",
        lambda t, i, e: f"{t:%Y-%m-%d} {_end_up_to_24_00(t)};{with_comma(i)};pobór;",
        lambda t, i, e: f"{t:%Y-%m-%d} {_end_up_to_24_00(t)};{with_comma(e)};oddanie;",
    ),
    "czech": portal_text(
        "Datum;+A/840001 [kW];Status;-A/840001 [kW];Status;+Ri/840001 [kvar];Status",
        lambda t, i, e: (
            f"{t + HALF_HOUR:%d.%m.%Y %H:%M:%S};{with_comma(2 * i)};OK;{with_comma(2 * e)};OK;{with_comma(i)};OK"
        ),
    ),
    "obis codes in rows": portal_text(
        "Zählpunkt;OBIS;Von;Bis;Wert;Einheit;Status",
        lambda t, i, e: (
            f"DE01;1-1:1.29.0;{iso(t)};{iso(t + HALF_HOUR)};{with_comma(i)};kWh;W\n"
            f"DE01;1-1:2.29.0;{iso(t)};{iso(t + HALF_HOUR)};{with_comma(e)};kWh;W"
        ),
    ),
    "german": portal_text(
        "Messzeitpunkt;Gemessener Verbrauch (kWh);Einspeisung (kWh);Kosten (EUR);",
        lambda t, i, e: f"{t + HALF_HOUR:%d.%m.%Y %H:%M};{with_comma(i)};{with_comma(e)};{with_comma(i / 4)};",
    ),
    "dutch, with one unit": portal_text(
        "Datum;Verbruik (kWh);Teruglevering;Gas (m³);Bedrag",
        lambda t, i, e: f"{iso(t)};{with_comma(i)};{with_comma(e)};{with_comma(e)};{with_comma(i)}",
    ),
    "norwegian": portal_text(
        "Fra;Til;Målenavn;Volum;Enhet;Kvalitet;Registreringstidspunkt",
        lambda t, i, e: f"{_iso_span(t)};KWH 60 Forbruk;{with_comma(i)};kWh;Målt;2024-06-20T01:00:00Z",
        lambda t, i, e: f"{_iso_span(t)};KWH 60 Produksjon;{with_comma(e)};kWh;Målt;2024-06-20T01:00Z",
    ),
    "australian register codes": "kWh\n"
    + portal_text(
        "AccountNumber,NMI,DeviceNumber,RegisterCode,RateTypeDescription,StartDate,EndDate,"
        "ProfileReadValue,RegisterReadValue,QualityFlag",
        lambda t, i, e: f"70,4100,55,55#E1,Generalusage,{_twelve_hour_span(t)},{i},0,A",
        lambda t, i, e: f"70,4100,55,55#B1,Solar,{_twelve_hour_span(t)},{e},0,A",
    ),
    "a day a row, in both directions": _a_day_per_row(),
    "irish": portal_text(
        "MPRN,Meter Serial Number,Read Value,Read Type,Read Date and End Time",
        lambda t, i, e: f"100,31,{2 * i},Active Import Interval (kW),{t + HALF_HOUR:%d-%m-%Y %H:%M}",
        lambda t, i, e: f"100,31,{2 * e},Active Export Interval (kW),{t + HALF_HOUR:%d-%m-%Y %H:%M}",
    ),
    "a calendar in columns": portal_text(
        "Year,Month,Day,Hour,Minute,Usage kWh,Temperature",
        lambda t, i, e: f"{t:%Y,%-m,%-d,%-H,%-M},{i - e:.3f},{20 + i}",
    ),
    "a local time beside UTC": portal_text(
        "datetime_local,datetime_utc,watt_hours,cost_dollars,is_peak",
        lambda t, i, e: f"{iso(t.astimezone(CHICAGO))},{iso(t)},{1000 * (i - e):.0f},{i},false",
    ),
    "a zone in the title": "Time zone,America/Chicago\n\n"
    + portal_text("Date,Usage (kWh),Cost ($)", lambda t, i, e: f"{iso(t.astimezone(CHICAGO))},{i - e:.3f},{i}"),
    "unmeasured hours": portal_text("time,kWh,Is Missing", lambda t, i, e: f"{iso(t)},{i - e:.3f},False")
    + "2024-06-17 00:00,0,True\n",
    "a gas meter beside it": portal_text(
        "time,meter,value,unit", lambda t, i, e: f"{iso(t)},100,{i - e:.3f},kWh", lambda t, i, e: f"{iso(t)},200,{e},m3"
    ),
    "two resolutions": portal_text(
        "Start,Usage,Units,Usage,Units", lambda t, i, e: f"{iso(t)},{'-,-' if t.minute else f'{i},kwh'},{i - e:.3f},kwh"
    ),
    "json, a list a direction": _json_with_a_list_per_direction(),
    "json, deep and priced": _json_nested_with_prices(),
    "json, days and their clocks": _json_with_a_list_per_day(),
    "json pairs": json.dumps(
        {"unit": "W", "data": [[1000 * int(t), w] for t, w in zip(PORTAL_TIMES, NET_WATTS, strict=True)]}
    ),
    "json columns": json.dumps({"timestamps": PORTAL_TIMES, "watts": NET_WATTS}, indent=1),
    "json keyed by time": json.dumps(
        {"watts": {iso(row.start): w for row, w in zip(INTERVALS, NET_WATTS, strict=True)}}
    ),
    "green button": green_button(),
    "green button, prefixed and with no links": green_button(with_links=False, prefix="espi:"),
    "a zip": zipped({"electric.csv": PLAIN_PORTAL, "gas.csv": "", "readme.txt": "x", "style.xsl": "x"}),
}
