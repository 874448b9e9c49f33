"""The `Layout` that records what each column of a table holds, and the classification of cells that it is based on."""

import re
from collections import Counter
from dataclasses import dataclass, field
from typing import Literal

from edge_agent.formats.files.power.numbers import NO_VALUE, split_number
from edge_agent.formats.files.power.timestamps import MIN_EPOCH_S, is_clock, is_timestamp

CellKind = Literal["empty", "text", "number", "epoch", "clock", "timestamp"]
"""An "epoch" is a number large enough to be a time since 1970, and a "clock" is a time of day without a date."""

EPOCH_DIGITS = re.compile(r"\d{9,19}([.,]\d*)?")  # from seconds to nanoseconds
MAX_VALUE_CHARACTERS = 80  # a longer cell is text, and is not parsed
CLASSIFIED_CELLS = 40  # how many of a column's cells decide its kind


@dataclass
class Layout:
    """The structure of a table. Columns are identified by their index.

    The fields up to `sample` come from the header. The functions that examine the columns fill in the rest.

    A table has one of three shapes, shown here by a typical header:

        time,power                                    a row for each time
        date,00:00,00:30,...                          a row for each day, with `slot_starts_s` set
        meter,2024-01-01 00:00,2024-01-01 00:30,...   a row for each meter, with `time` None
    """

    names: list[str]
    """A unique name for each column."""
    header: list[str]
    """The header row as written, so that a repetition of it can be recognised. Empty if there is none."""
    first_data_row: int
    """The index of the first row below the header."""
    text_above_header: str
    """All the cells above the header, such as titles and account details, joined by spaces."""
    sample: list[list[str]]
    """The first data rows, each with one cell per column."""
    time: int | None = None
    """The column with the timestamp, the date or the year. None if the header holds the times, one per column."""
    clock: int | None = None
    """The column with the time of day, if that is separate from the date."""
    calendar: list[int] = field(default_factory=list)
    """The month, day and perhaps minute columns, if `time` holds only the year. `clock` then has the hour.

    The header `year,month,day,hour,minute` gives `time` 0, `clock` 3 and `calendar` [1, 2, 4].
    """
    meter_column: int | None = None
    """The column that names each row's meter."""
    quality_column: int | None = None
    """The column that flags rows as estimated, missing or invalid."""
    register_columns: list[int] = field(default_factory=list)
    """The columns that say which of a meter's quantities (registers) a row holds, such as "import" and "kWh"."""
    value_columns: list[int] = field(default_factory=list)
    """The columns of readings."""
    unit_of_column: dict[int, str] = field(default_factory=dict)
    """The unit of each value column that has its own column of units beside it."""
    slot_starts_s: list[float] | None = None
    """If each row is a day, the seconds after midnight at which each value column starts."""

    @property
    def time_columns(self) -> list[int]:
        """The `time` and `clock` columns, as far as they exist."""
        return [column for column in (self.time, self.clock) if column is not None]

    @property
    def date_and_time_columns(self) -> list[int]:
        """All the columns that together give a row's time: `time`, `clock` and `calendar`."""
        return [*self.time_columns, *self.calendar]

    @property
    def has_row_per_meter(self) -> bool:
        """Whether the table has a row for each meter, and a column for each time."""
        return self.time is None

    @property
    def values_are_intervals(self) -> bool:
        """Whether the value columns are successive intervals of one quantity, rather than different quantities."""
        return self.has_row_per_meter or self.slot_starts_s is not None

    def sampled_cells(self, column: int) -> list[str]:
        """Return a column's sampled cells, without those that have no value."""
        return [row[column] for row in self.sample if row[column].lower() not in NO_VALUE]

    def commonest_kind(self, column: int) -> CellKind:
        """Return the commonest kind among a column's first cells."""
        counts = Counter(map(cell_kind, self.sampled_cells(column)[:CLASSIFIED_CELLS]))
        return max(counts, key=lambda kind: counts[kind], default="empty")

    def count_distinct_sampled_rows(self, columns: list[int]) -> int:
        """Return how many different combinations of cells these columns have in the sample."""
        return len({tuple(row[column] for column in columns) for row in self.sample})


def cell_kind(cell: str) -> CellKind:
    """Classify a cell by its text alone."""
    if len(cell) > MAX_VALUE_CHARACTERS:
        return "text"
    number = split_number(cell)
    if number:
        return "epoch" if _is_epoch(number.text) else "number"
    if is_clock(cell):
        return "clock"
    if is_timestamp(cell):
        return "timestamp"
    return "text" if cell else "empty"


def _is_epoch(number: str) -> bool:
    if not EPOCH_DIGITS.fullmatch(number):
        return False
    is_padded_identifier = float(number[:9]) == 0  # such as the serial number 000000000731000001, which is large enough
    return not is_padded_identifier and float(number.replace(",", ".")) >= MIN_EPOCH_S
