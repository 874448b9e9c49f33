"""Layouts in the manner of portals and devices. Each has a known import and export, and must give the net."""

import gzip
import io
import json
import zipfile
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import aemo_mdff_reader
import numpy as np
import pytest

from edge_agent.formats.files.options import ReadOptions
from edge_agent.formats.files.power.reader import PowerFile
from edge_agent.model.errors import InputError

START, HALF = datetime(2024, 6, 14, tzinfo=UTC), timedelta(minutes=30)
RANDOM = np.random.default_rng(0)
ROWS = [
    (START + k * HALF, round(RANDOM.uniform(0.05, 1.2), 3), round(RANDOM.uniform(0, 0.9), 3) * (18 < k % 48 < 32))
    for k in range(3 * 48)
]
TIMES, NET = [t.timestamp() for t, _, _ in ROWS], [2000 * (i - e) for _, i, e in ROWS]


def read(path, **options):
    file = PowerFile(path, ReadOptions(**options))
    (meter,) = file.meters
    return tuple(np.concatenate(part).tolist() for part in zip(*file.series(meter)[0].chunks(), strict=True))


def rows(header, *blocks):
    return "\n".join([header, *(row(*each) for row in blocks for each in ROWS)]) + "\n"


def c(value):
    return f"{value:.3f}".replace(".", ",")


def iso(moment):
    return f"{moment:%Y-%m-%d %H:%M}"


def slot(moment):
    return 2 * moment.hour + moment.minute // 30 + 1


def days():
    return [ROWS[start : start + 48] for start in range(0, len(ROWS), 48)]


def nem12(mark="A"):
    lines = []
    for suffix, pick in (("E1", lambda i, e: i - 0.01), ("E2", lambda i, e: 0.01), ("B1", lambda i, e: e), ("Q1", max)):
        lines.append(f"200,4100000001,E1E2B1Q1,1,{suffix},,77,{'kvarh' if suffix == 'Q1' else 'kWh'},30,")
        for day in days():
            lines.append(f"300,{day[0][0]:%Y%m%d}," + ",".join(f"{pick(i, e):.3f}" for _, i, e in day) + f",{mark},,,,")
    return "\n".join(["100,NEM12,202406190400,A,B", *lines, "900"]) + "\n"


def green_button(links=True, prefix=""):
    def entry(own, content, *related):
        told = f'<link rel="self" href="{own}"/>' + "".join(f'<link rel="related" href="{each}"/>' for each in related)
        content = content.replace("<", "<" + prefix).replace(f"<{prefix}/", f"</{prefix}")
        return f"<entry>{told * links}<content>{content}</content></entry>"

    halves = [[(row[0], 1800, row[column]) for row in ROWS] for column in (1, 2)]
    whole_days = [(day[0][0], 86_400, sum(row[1] for row in day)) for day in days()]
    types, blocks = [], []
    for n, (flow, uom, values) in enumerate(
        [(1, 72, halves[0]), (19, 72, halves[1]), (1, 72, whole_days), (1, 73, halves[0])]
    ):
        fields = f"<flowDirection>{flow}</flowDirection><powerOfTenMultiplier>-1</powerOfTenMultiplier><uom>{uom}</uom>"
        types.append(entry(f"/ReadingType/{n}", f"<ReadingType>{fields}</ReadingType>"))
        readings = "".join(
            f"<IntervalReading><cost>9</cost><timePeriod><duration>{seconds}</duration><start>{t.timestamp():.0f}</start>"
            f"</timePeriod><value>{10_000 * kwh:.0f}</value></IntervalReading>\n"
            for t, seconds, kwh in values
        )
        own = f"/UsagePoint/7/MeterReading/{n}"
        blocks.append(entry(own, "<MeterReading/>", f"/ReadingType/{n}"))
        blocks[-1] += entry(f"{own}/IntervalBlock/1", f"<IntervalBlock>{readings}</IntervalBlock>")
    entries = blocks + types if links else [part for pair in zip(types, blocks, strict=True) for part in pair]
    return f'<?xml version="1.0"?>\n<feed>{"".join(entries)}</feed>'


def zipped(**members):
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name.replace("_", "."), content)
    return packed.getvalue()


PLAIN = rows("time,import kWh,export kWh", lambda t, i, e: f"{iso(t)},{i},{e}")
CHICAGO = ZoneInfo("America/Chicago")
PORTALS = {
    "a net column and the bill": "UOM,kWh\nTotal Usage,1\n"
    + rows(
        "Meter Number,Date,Start Time,Duration,Consumption,Generation,Net,Amount Due",
        lambda t, i, e: f"0512,{t:%m/%d/%Y,%I:%M %p},30,{i},{e},{i - e:.3f},{i / 3:.2f}",
    ),
    "inflow, outflow and demand": rows(
        "Account,Interval Start Date/Time,Inflow (kWh),Outflow (kWh),Demand (kW),Power Factor,Estimated Usage",
        lambda t, i, e: f"'0001,{iso(t)},{i},{e},{3 * i:.2f},N/A,",
    ),
    "an inverter's four flows": rows(
        "Date/Time,Energy Produced (Wh),Energy Consumed (Wh),Exported to Grid (Wh),Imported from Grid (Wh)",
        lambda t, i, e: f"{iso(t)},{1500 * e:.0f},{1000 * i + 500 * e:.0f},{1000 * e:.0f},{1000 * i:.0f}",
    ),
    "a battery's app": rows(
        "Date time,Home (kW),Powerwall (kW),Solar (kW),Grid (kW)",
        lambda t, i, e: f"{t.isoformat()},{i},{e},{e},{2 * (i - e):.3f}",
    ),
    "grid beside production": rows(
        "time,Grid W,Production W", lambda t, i, e: f"{iso(t)},{2000 * (i - e):.0f},{9 * e}"
    ),
    "spanish": rows(
        "CUPS;FECHA-HORA;INV / VER;PERIODO TARIFARIO;CONSUMO Wh;GENERACION Wh;",
        lambda t, i, e: (
            f"ES0021;{t + HALF:%Y/%m/%d %H:%M};1;{'Valle' if t.hour < 8 else 'Punta'};{1000 * i:.0f};{1000 * e:.0f};"
        ),
    ),
    "spanish codes": rows(
        "CUPS;Fecha;Periodo;AE_kWh;AS_KWh;AE_AUTOCONS_kWh;REAL/ESTIMADO",
        lambda t, i, e: f"ES0031;{t:%d/%m/%Y};{slot(t)};{c(i)};{c(e)};{c(e / 2)};R",
    ),
    "portuguese, midnight on the same date": rows(
        "Contador;Data;Hora;Consumo registado (kW);Estado;Injeção registada (kW);Estado",
        lambda t, i, e: f"0001;{t:%Y/%m/%d};{t + HALF:%H:%M};{c(2 * i)};Real;{c(2 * e)};Real",
    ),
    "polish, to 24:00": rows(
        "Data; Wartość kWh;Rodzaj;",
        lambda t, i, e: f"{t:%Y-%m-%d} {slot(t) // 2}:{slot(t) % 2 * 30:02};{c(i)};pobór;",
        lambda t, i, e: f"{t:%Y-%m-%d} {slot(t) // 2}:{slot(t) % 2 * 30:02};{c(e)};oddanie;",
    ),
    "czech": rows(
        "Datum;+A/840001 [kW];Status;-A/840001 [kW];Status;+Ri/840001 [kvar];Status",
        lambda t, i, e: f"{t + HALF:%d.%m.%Y %H:%M:%S};{c(2 * i)};OK;{c(2 * e)};OK;{c(i)};OK",
    ),
    "obis codes in rows": rows(
        "Zählpunkt;OBIS;Von;Bis;Wert;Einheit;Status",
        lambda t, i, e: (
            f"DE01;1-1:1.29.0;{iso(t)};{iso(t + HALF)};{c(i)};kWh;W\n"
            f"DE01;1-1:2.29.0;{iso(t)};{iso(t + HALF)};{c(e)};kWh;W"
        ),
    ),
    "german": rows(
        "Messzeitpunkt;Gemessener Verbrauch (kWh);Einspeisung (kWh);Kosten (EUR);",
        lambda t, i, e: f"{t + HALF:%d.%m.%Y %H:%M};{c(i)};{c(e)};{c(i / 4)};",
    ),
    "dutch, with one unit": rows(
        "Datum;Verbruik (kWh);Teruglevering;Gas (m³);Bedrag", lambda t, i, e: f"{iso(t)};{c(i)};{c(e)};{c(e)};{c(i)}"
    ),
    "norwegian": rows(
        "Fra;Til;Målenavn;Volum;Enhet;Kvalitet;Registreringstidspunkt",
        lambda t, i, e: f"{t.isoformat()};{(t + HALF).isoformat()};KWH 60 Forbruk;{c(i)};kWh;Målt;2024-06-20T01:00:00Z",
        lambda t, i, e: f"{t.isoformat()};{(t + HALF).isoformat()};KWH 60 Produksjon;{c(e)};kWh;Målt;2024-06-20T01:00Z",
    ),
    "australian register codes": "kWh\n"
    + rows(
        "AccountNumber,NMI,DeviceNumber,RegisterCode,RateTypeDescription,StartDate,EndDate,"
        "ProfileReadValue,RegisterReadValue,QualityFlag",
        lambda t, i, e: (
            f"70,4100,55,55#E1,Generalusage,{t:%d/%m/%Y %I:%M:%S %p},{t + HALF:%d/%m/%Y %I:%M:%S %p},{i},0,A"
        ),
        lambda t, i, e: f"70,4100,55,55#B1,Solar,{t:%d/%m/%Y %I:%M:%S %p},{t + HALF:%d/%m/%Y %I:%M:%S %p},{e},0,A",
    ),
    "a day a row, in both directions": "\n".join(
        [
            "NMI,METER SERIAL NUMBER,CON/GEN,DATE,ESTIMATED?,"
            + ",".join(f"{t:%H:%M} - {t + HALF:%H:%M} kWh" for t, *_ in ROWS[:48])
        ]
        + [
            f"6100,12,{name},{day[0][0]:%d/%m/%Y},No," + ",".join(str(row[column]) for row in day)
            for name, column in (("Consumption", 1), ("Generation", 2))
            for day in days()
        ]
    ),
    "irish": rows(
        "MPRN,Meter Serial Number,Read Value,Read Type,Read Date and End Time",
        lambda t, i, e: f"100,31,{2 * i},Active Import Interval (kW),{t + HALF:%d-%m-%Y %H:%M}",
        lambda t, i, e: f"100,31,{2 * e},Active Export Interval (kW),{t + HALF:%d-%m-%Y %H:%M}",
    ),
    "a calendar in columns": rows(
        "Year,Month,Day,Hour,Minute,Usage kWh,Temperature",
        lambda t, i, e: f"{t:%Y,%-m,%-d,%-H,%-M},{i - e:.3f},{20 + i}",
    ),
    "a local time beside UTC": rows(
        "datetime_local,datetime_utc,watt_hours,cost_dollars,is_peak",
        lambda t, i, e: f"{iso(t.astimezone(CHICAGO))},{iso(t)},{1000 * (i - e):.0f},{i},false",
    ),
    "a zone in the title": "Time zone,America/Chicago\n\n"
    + rows("Date,Usage (kWh),Cost ($)", lambda t, i, e: f"{iso(t.astimezone(CHICAGO))},{i - e:.3f},{i}"),
    "unmeasured hours": rows("time,kWh,Is Missing", lambda t, i, e: f"{iso(t)},{i - e:.3f},False")
    + "2024-06-17 00:00,0,True\n",
    "a gas meter beside it": rows(
        "time,meter,value,unit", lambda t, i, e: f"{iso(t)},100,{i - e:.3f},kWh", lambda t, i, e: f"{iso(t)},200,{e},m3"
    ),
    "two resolutions": rows(
        "Start,Usage,Units,Usage,Units", lambda t, i, e: f"{iso(t)},{'-,-' if t.minute else f'{i},kwh'},{i - e:.3f},kwh"
    ),
    "json, a list a direction": json.dumps(
        {
            "details": {
                "unit": "Wh",
                "meters": [
                    {"type": name, "values": [{"date": iso(row[0]), "value": 1000 * row[column]} for row in ROWS]}
                    for name, column in (("Purchased", 1), ("FeedIn", 2), ("Production", 1), ("SelfConsumption", 2))
                ],
            }
        }
    ),
    "json, deep and priced": json.dumps(
        {
            "data": {
                "homes": [
                    {
                        "since": "2020-01-01",
                        "total": 99,
                        "nodes": [
                            {"from": t.isoformat(), "cost": i, "consumption": round(i - e, 3), "consumptionUnit": "kWh"}
                            for t, i, e in ROWS
                        ],
                    }
                ]
            }
        },
        indent=2,
    ),
    "json, days and their clocks": json.dumps(
        [
            {
                "date": f"{day[0][0]:%Y-%m-%d}",
                "total": 9,
                "intervals": [{"time": f"{t:%H:%M}", "kwh": i - e} for t, i, e in day],
            }
            for day in days()
        ]
    ),
    "json pairs": json.dumps({"unit": "W", "data": [[1000 * int(t), w] for t, w in zip(TIMES, NET, strict=True)]}),
    "json columns": json.dumps({"timestamps": TIMES, "watts": NET}, indent=1),
    "json keyed by time": json.dumps({"watts": {iso(row[0]): w for row, w in zip(ROWS, NET, strict=True)}}),
    "green button": green_button(),
    "green button, prefixed and with no links": green_button(False, "espi:"),
    "a zip": zipped(electric_csv=PLAIN, gas_csv="", readme_txt="x", style_xsl="x"),
}


@pytest.mark.parametrize("name", PORTALS)
def test_portals(write, name):
    assert read(write(PORTALS[name])) == (TIMES, pytest.approx(NET, abs=0.01))


def test_nem12_agrees_with_another_reader(write):
    wanted = {}
    for each in aemo_mdff_reader.parse(nem12().splitlines()):
        start, sign = each.interval_start.replace(tzinfo=ZoneInfo("Etc/GMT-10")), {"E": 1, "B": -1, "Q": 0}
        wanted[start.timestamp()] = wanted.get(start.timestamp(), 0) + 2000 * each.value * sign[each.nmi_suffix[0]]
    assert read(write(nem12())) == (list(wanted), pytest.approx(list(wanted.values())))
    assert len(read(write(nem12("V").replace(",V,,,,", ",V,,,,\n400,1,8,N,,\n400,9,48,A,,")))[0]) == 3 * 40


@pytest.mark.parametrize(
    ("content", "asked", "answer"),
    [
        (
            rows(
                "name,code,time,kWh", lambda t, i, e: f"Home,xa,{iso(t)},{i}", lambda t, i, e: f"Home,xb,{iso(t)},{e}"
            ),
            "'code' tells apart.*--export-column",
            {"columns": ("xa",), "export_columns": ("xb",)},
        ),
        (PLAIN.replace("import", "foo").replace("export", "bar"), "--export-column", {"export_columns": ("bar",)}),
        (PLAIN.replace(" kWh", ""), "--unit", {"unit": "kWh"}),
    ],
    ids=range(3),
)
def test_one_question_whose_answer_works(write, content, asked, answer):
    with pytest.raises(InputError, match=asked):
        read(write(content))
    assert read(write(content), **answer) == (TIMES, pytest.approx(NET))


def test_a_member_of_a_zip_and_the_other_end_of_a_stamp(write):
    path = write(zipped(a_csv="", b_csv=PLAIN), "export.zip")
    with pytest.raises(InputError, match=r"export\.zip/a\.csv"):
        read(path)
    assert read(path / "b.csv", stamps="end")[0] == [time - 1800 for time in TIMES]


REFUSED = {
    "gas or water": [
        rows("time,Usage (therms),Cost", lambda t, i, e: f"{iso(t)},{i},{e}"),
        "Commodity,Natural Gas\n" + rows("time,Usage", lambda t, i, e: f"{iso(t)},{i}"),
        rows("time,Register,Volume,Unit", lambda t, i, e: f"{iso(t)},Offtake,{i},m³\n{iso(t)},Offtake,{11 * i},kWh"),
        green_button().replace(">72<", ">169<").replace(">73<", ">169<"),
    ],
    "named as power": [rows("time,Total Charges", lambda t, i, e: f"{iso(t)},{i}")],
    "200,000 columns": ["time" + ",w" * 10**6 + "\n2024-01-01 00:00" + ",1" * 10**6],
    "line of over": ["x" * (17 << 20)],
    "nested over": ['{"a":' * 100 + "1" + "}" * 100, "[" * 10**5, "<feed>" + "<a>" * 100],
    "XML entity": ['<?xml version="1.0"?><!DOCTYPE feed [<!ENTITY a "aaaa">]><feed>&a;</feed>'],
    "no XML element": ["<feed><a b='" + "x" * (2 << 20)],
    "unfinished XML": [green_button()[:-9000]],
    "not valid JSON": [PORTALS["json, deep and priced"][:-50]],
    "line 3 is no whole NEM12": [nem12().replace(",30,", ",15,"), nem12().replace(",30,", ",60,")],
    "has the unit": [nem12().replace("kWh", "kWj", 1)],
    "unpacks to over": [lambda: gzip.compress(b"1,2\n" * (40 << 20), 5), lambda: zipped(a_csv=b"1,2\n" * (40 << 20))],
}


@pytest.mark.parametrize(("cause", "index"), [(cause, k) for cause, own in REFUSED.items() for k in range(len(own))])
def test_refusals(write, cause, index):
    content = REFUSED[cause][index]
    with pytest.raises(InputError, match=cause):
        read(write(content() if callable(content) else content))


@pytest.mark.parametrize("seed", range(3))
def test_a_logger_that_writes_on_change_keeps_its_energy(cli, write, seed):
    random = np.random.default_rng(seed)
    steps = random.choice([1, 1, 1, 2, 7, 40, 300, 1500], 900)
    times, watts = TIMES[0] + np.cumsum(steps), random.integers(80, 2000, 900)
    path = write("time,watts\n" + "\n".join(f"{t:.0f},{w}" for t, w in zip(times, watts, strict=True)))
    kwh, result = np.diff(times) @ watts[:-1] / 3.6e6, cli("detect", path)
    assert float(result.err.split()[-4]) == pytest.approx(kwh, rel=1e-3) and not result.of_type("gap")
    file = PowerFile(path, ReadOptions())
    _, means, seconds = map(np.concatenate, zip(*file.series("readings")[0].intervals(), strict=True))
    assert means @ seconds / 3.6e6 == pytest.approx(kwh, rel=1e-3) and seconds.max() < 60


def test_outages_of_a_regular_logger_stay_gaps(cli, write):
    times = TIMES[0] + np.cumsum([3000 if k % 500 == 499 else 10 for k in range(5000)])
    path = write("time,watts\n" + "\n".join(f"{t:.0f},{200 + k % 7}" for k, t in enumerate(times)))
    assert len(cli("detect", path).of_type("gap")) == 10
