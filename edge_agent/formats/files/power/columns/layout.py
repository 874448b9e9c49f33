"""What each of a table's columns is for."""

import re
from collections import Counter
from dataclasses import dataclass, field

from edge_agent.formats.files.power.numbers import NO_VALUE, split_number
from edge_agent.formats.files.power.stamps import is_clock, is_stamp

EARLIEST_EPOCH, LONGEST_VALUE = 3e8, 80


@dataclass
class Layout:
    names: list[str]
    header: list[str]
    """As written, to tell when it comes again. Empty if there is none."""
    first_row: int
    titles: str
    sample: list[list[str]]
    time: int | None = None
    """None if the times are in the header, one a column."""
    clock: int | None = None
    calendar: list[int] = field(default_factory=list)
    """Month, day and perhaps minute, if `time` is only the year."""
    meter: int | None = None
    quality: int | None = None
    registers: list[int] = field(default_factory=list)
    values: list[int] = field(default_factory=list)
    units: dict[int, str] = field(default_factory=dict)
    """Of value columns that each have a column of units beside them."""
    slots: list[float] | None = None
    """For a day a row, when each value column starts."""

    def cells(self, column: int) -> list[str]:
        return [row[column] for row in self.sample if row[column].lower() not in NO_VALUE]

    def kind(self, column: int) -> str:
        kinds = Counter(map(kind_of, self.cells(column)[:40]))
        return kinds.most_common(1)[0][0] if kinds else "empty"


def kind_of(cell: str) -> str:
    if len(cell) > LONGEST_VALUE:
        return "text"
    if number := split_number(cell):
        is_epoch = re.fullmatch(r"\d{9,19}([.,]\d*)?", number[0]) and float(number[0][:9]) > 0
        return "epoch" if is_epoch and float(number[0].replace(",", ".")) >= EARLIEST_EPOCH else "number"
    return "clock" if is_clock(cell) else "stamp" if is_stamp(cell) else "text" if cell else "empty"
