"""Reads NEM12, Australia's standard meter export, and returns a table with one reading per row.

NEM12 is CSV in which the first cell of each row gives the record type:

    200,4100000001,E1B1,1,E1,,77,kWh,30,
    300,20240614,0.41,0.38,...,0.52,V,,,,
    400,1,8,N,,

- A 200 record starts the data stream of one register, which is a quantity that the meter measures. It gives the meter's
  number (NMI), the suffix that names the register (E1), the unit, and the minutes in an interval.
- A 300 record holds one day of that stream: the date, a value for each interval, a quality flag, and unused fields.
- A 400 record overrides the quality flag for a range of intervals in the preceding 300 record.

The Python libraries for NEM12 either read an empty cell as 0 or depend on pandas, so the format is parsed here.
"""

from collections.abc import Iterator
from itertools import pairwise

from edge_agent.formats.files.power.tables.base import Table
from edge_agent.formats.files.power.vocabulary import UNITS
from edge_agent.model.errors import InputError, excerpt

STREAM_RECORD = "200"
DAY_RECORD = "300"
QUALITY_RECORD = "400"

# The positions of a 200 record's fields, not counting the record type.
METER_FIELD = 0
SUFFIX_FIELD = 3
UNIT_FIELD = 6
INTERVAL_MINUTES_FIELD = 7

DIRECTIONS = {"E": "import", "B": "export"}  # by a suffix's first letter; others are reactive energy, volts and so on
QUALITIES = {"N": "invalid", "E": "estimated", "S": "substituted", "F": "substituted"}  # any other flag is "actual"
MARKET_UTC_OFFSET = "+10:00"  # NEM12 uses the market's time, which has no daylight saving
DAY_MINUTES = 1440

SNIFFED_ROWS = 40  # the first stream must start within this many rows
MIN_STREAM_CELLS = 9  # a 200 record has this many cells up to its interval length
MIN_DAY_CELLS = 25  # a 300 record has at least a value for each hour


def is_nem12(table: Table) -> bool:
    """Return whether a table's first rows include a 200 record that is followed by a 300 record."""
    rows = [row for row in table.head if any(row)][:SNIFFED_ROWS]
    for row, next_row in pairwise(rows):
        is_stream = row[0] == STREAM_RECORD and len(row) >= MIN_STREAM_CELLS
        if is_stream and next_row[0] == DAY_RECORD and len(next_row) >= MIN_DAY_CELLS:
            return True
    return False


class Nem12Table(Table):
    """The import and export readings of a NEM12 file, whose raw records come from another table."""

    def __init__(self, records: Table) -> None:
        self._records = records
        self.delimiter = records.delimiter
        super().__init__(records.path)

    def rows(self) -> Iterator[list[str]]:
        yield ["NMI", "register", "unit", "start", "value", "quality"]
        stream_fields: list[str] = []
        day_rows: list[list[str]] = []  # kept back until no further 400 record can change them
        for line, cells in enumerate(self._records.rows(), 1):
            if not cells:
                continue
            record_type, *fields = [cell.strip() for cell in cells]
            try:
                if record_type == STREAM_RECORD:
                    yield from day_rows
                    stream_fields = fields
                    day_rows = []
                elif record_type == DAY_RECORD:
                    yield from day_rows
                    day_rows = _expand_day(stream_fields, fields)
                elif record_type == QUALITY_RECORD:
                    _override_quality(day_rows, fields)
            except InputError:
                raise
            except (ValueError, IndexError, ZeroDivisionError):
                text = excerpt(",".join(cells))
                raise InputError(f"line {line} is not a valid NEM12 {record_type} row: {text}") from None
        yield from day_rows


def _expand_day(stream_fields: list[str], day_fields: list[str]) -> list[list[str]]:
    """Return a row for each interval of a 300 record, or none if its stream is neither import nor export."""
    meter = stream_fields[METER_FIELD]
    suffix = stream_fields[SUFFIX_FIELD].upper()
    unit = stream_fields[UNIT_FIELD].lower()
    interval_minutes = int(stream_fields[INTERVAL_MINUTES_FIELD])
    interval_count = DAY_MINUTES // interval_minutes
    date = day_fields[0]
    if suffix[:1] not in DIRECTIONS:
        return []
    if unit not in UNITS:
        raise InputError(f"channel {excerpt(suffix)} has the unit {excerpt(unit)}, which is not power or energy")

    values = day_fields[1 : 1 + interval_count]
    trailer = day_fields[1 + interval_count :]
    flag = trailer[0][:1].upper() if trailer else ""
    has_too_many_values = flag.isdigit()  # a value stands where the flag's letter belongs
    if DAY_MINUTES % interval_minutes or len(values) < interval_count or has_too_many_values:
        raise ValueError("the values do not fill exactly one day")
    if len(date) != len("YYYYMMDD") or not date.isdecimal():
        raise ValueError("the date is not YYYYMMDD")

    register = f"{DIRECTIONS[suffix[0]]} {suffix}"
    quality = QUALITIES.get(flag, "actual")
    iso_date = f"{date[:4]}-{date[4:6]}-{date[6:]}"
    rows = []
    for minute, value in zip(range(0, DAY_MINUTES, interval_minutes), values, strict=False):
        start = f"{iso_date}T{minute // 60:02}:{minute % 60:02}{MARKET_UTC_OFFSET}"
        rows.append([meter, register, UNITS[unit].name, start, value, quality])
    return rows


def _override_quality(day_rows: list[list[str]], fields: list[str]) -> None:
    """Apply a 400 record, whose fields are the first and last interval, counted from 1, and their quality flag."""
    first = max(int(fields[0]), 1)
    last = int(fields[1])
    for row in day_rows[first - 1 : last]:
        row[-1] = QUALITIES.get(fields[2][:1].upper(), "actual")
