"""NEM12, Australia's standard export. A 200 row names a channel, a 300 row is its day, and 400 rows mark parts of that.

The libraries for it read an empty cell as 0, or bring pandas.
"""

from collections.abc import Iterator
from itertools import pairwise

from edge_agent.formats.files.power.tables.base import Table
from edge_agent.formats.files.power.vocabulary import UNITS
from edge_agent.model.errors import InputError, excerpt

DIRECTIONS = {"E": "import", "B": "export"}  # the other letters are reactive energy, volts and so on
QUALITIES = {"N": "invalid", "E": "estimated", "S": "substituted", "F": "substituted"}
MARKET_TIME, DAY_MINUTES = "+10:00", 1440
Rows = list[list[str]]


def is_nem12(table: Table) -> bool:
    rows = [row for row in table.head if any(row)][:40]
    return any(a[0] == "200" and b[0] == "300" and len(b) > 24 and len(a) > 8 for a, b in pairwise(rows))


class Nem12(Table):
    def __init__(self, source: Table) -> None:
        self._source, self.delimiter = source, source.delimiter
        super().__init__(source.path)

    def rows(self) -> Iterator[list[str]]:
        yield ["NMI", "register", "unit", "start", "value", "quality"]
        channel: list[str] = []
        day: Rows = []
        for line, cells in enumerate(self._source.rows(), 1):
            kind, *row = [cell.strip() for cell in cells] or [""]
            try:
                if kind == "400":
                    for reading in day[max(int(row[0]), 1) - 1 : int(row[1])]:
                        reading[-1] = QUALITIES.get(row[2][:1].upper(), "actual")
                elif kind in ("200", "300"):
                    yield from day
                    channel, day = (row, []) if kind == "200" else (channel, _day(channel, row))
            except InputError:
                raise
            except (ValueError, IndexError, ZeroDivisionError):
                raise InputError(f"line {line} is no whole NEM12 {kind} row: {excerpt(','.join(cells))}") from None
        yield from day


def _day(channel: list[str], row: list[str]) -> Rows:
    meter, suffix, unit, minutes = channel[0], channel[3].upper(), channel[6], int(channel[7])
    count, date = DAY_MINUTES // minutes, row[0]
    if suffix[:1] not in DIRECTIONS:
        return []
    if (unit := unit.lower()) not in UNITS:
        raise InputError(f"channel {excerpt(suffix)} has the unit {excerpt(unit)}, which is no kWh or the like")
    mark = row[count + 1][:1].upper() if len(row) > count + 1 else ""
    if DAY_MINUTES % minutes or len(row) <= count or mark.isdigit() or not (len(date) == 8 and date.isdecimal()):
        raise ValueError
    start, register = f"{date[:4]}-{date[4:6]}-{date[6:]}T", f"{DIRECTIONS[suffix[0]]} {suffix}"
    return [
        [
            meter,
            register,
            UNITS[unit].name,
            f"{start}{at // 60:02}:{at % 60:02}{MARKET_TIME}",
            value,
            QUALITIES.get(mark, "actual"),
        ]
        for at, value in zip(range(0, DAY_MINUTES, minutes), row[1:], strict=False)
    ]
