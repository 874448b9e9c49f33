"""Reads a label file, which lists when appliances really switched, so that detected events can be scored.

The file is a table, in any format that a file of power readings may have. It has a column of times, as seconds or as
dates, and optionally columns for an end time, a `required` flag and a phase. The result is a list of `EventLabel`, with
times counted from the start of the recording.
"""

import re
from collections.abc import Set
from dataclasses import dataclass
from itertools import dropwhile, islice
from math import inf, isfinite, isnan
from pathlib import Path

import numpy as np

from edge_agent.formats.files.opening import errors_with_path
from edge_agent.formats.files.options import ReadOptions
from edge_agent.formats.files.power.numbers import NumberReader, find_decimal_mark, split_number
from edge_agent.formats.files.power.tables import open_table
from edge_agent.formats.files.power.tables.base import Table, fit_to_width
from edge_agent.formats.files.power.times.zones import utc_offsets
from edge_agent.formats.files.power.timestamps import MIN_EPOCH_S, TimestampParser, is_clock, is_timestamp
from edge_agent.formats.files.power.vocabulary import END, TIME, words
from edge_agent.model.errors import InputError, excerpt

MAX_ROWS = 1_000_000  # the whole file is held in memory
MAX_HEADER_ROW = 20  # the header must be among this many rows that are not blank

# TIME and END are the sets of words that mark a column's name as a time and as an end time.
TIME_WORDS = TIME | {"from", "offset", "onset"}
PHASES = {"": None, "a": 1, "b": 2, "c": 3, "1": 1, "2": 2, "3": 3, "l1": 1, "l2": 2, "l3": 3}
REQUIRED_FLAGS = {"": True, "1": True, "true": True, "yes": True, "0": False, "false": False, "no": False}
# A spreadsheet stores a time as days since 1900, such as 45123.52083. That would otherwise be read as seconds.
# The pattern covers the years 1954 to 2119, and five decimals of a day resolve about a second.
SPREADSHEET_DAY_NUMBER = re.compile(r"[2-7]\d{4}[.,]\d{5,}")


@dataclass(frozen=True, slots=True)
class EventLabel:
    """One true switching event. `start` and `end` are seconds into the recording, and differ for a slow transition."""

    start: float
    end: float
    required: bool = True
    """If False, the label counts neither as a hit nor as a miss, but an event that matches it is not a false alarm."""
    phase: int | None = None
    """1, 2 or 3, if the file states it."""


class LabelTable:
    """The cells of a label file by column, without its titles and blank rows."""

    def __init__(self, table: Table) -> None:
        rows = [[cell.strip() for cell in row] for row in islice(table.rows(), MAX_ROWS + 1)]
        if len(rows) > MAX_ROWS:
            raise InputError(f"the file has over {MAX_ROWS:,} rows")
        self.delimiter = table.delimiter
        self.header, label_rows = _split_header(rows)
        self.line_numbers = [index + 1 for index in label_rows]
        width = max(len(self.header), *(len(rows[index]) for index in label_rows))
        padded_rows = [fit_to_width(rows[index], width) for index in label_rows]
        self.columns = [list(cells) for cells in zip(*padded_rows, strict=True)]

    def find_column(self, wanted: Set[str], unwanted: Set[str] = frozenset()) -> int | None:
        """Return the first column whose name has one of the `wanted` words and none of the `unwanted` ones."""
        for column, name in enumerate(self.header):
            if words(name) & wanted and not words(name) & unwanted:
                return column
        return None

    def optional_cells(self, column: int | None) -> list[str]:
        """Return a column's cells in lower case, or empty cells if there is no such column.

        A cell such as "1.0" becomes "1", because a data frame writes whole numbers that way in a column with blanks.
        """
        if column is None:
            return [""] * len(self.line_numbers)
        return [cell.lower().removesuffix(".0") for cell in self.columns[column]]


def read_labels(path: Path, origin: float, options: ReadOptions) -> list[EventLabel]:
    """Read a label file. Dates become seconds since `origin`, the epoch time of the recording's first sample."""
    with errors_with_path(path):
        table = LabelTable(open_table(path))
        start_column = table.find_column(TIME_WORDS, unwanted=END) if table.header else 0
        if start_column is None:
            raise InputError("no column is named time, timestamp, offset_s or from_s")
        end_column = table.find_column(END)
        starts = _read_times(table, start_column, origin, options)
        ends = starts if end_column is None else _read_times(table, end_column, origin, options)
        flags = table.optional_cells(table.find_column({"required"}))
        phases = table.optional_cells(_find_phase_column(table))

        labels = []
        for line, start, end, flag, phase in zip(table.line_numbers, starts, ends, flags, phases, strict=True):
            if flag not in REQUIRED_FLAGS or phase not in PHASES:
                raise InputError(f"line {line}: required must be 1 or 0, and phase must be A, B, C or 1, 2, 3")
            labels.append(EventLabel(start, end, REQUIRED_FLAGS[flag], PHASES[phase]))
        return labels


def _split_header(rows: list[list[str]]) -> tuple[list[str], list[int]]:
    """Return the header, which is empty if there is none, and the indices of the rows that hold labels.

    Of these four rows, the second is the header and only the last is a label:

        Times of switching
        time,phase
        s,
        12.5,A
    """
    filled = [index for index, row in enumerate(rows) if "".join(row).strip("`")]  # a code fence counts as blank
    header_row = _find_header_row(rows, candidates=filled[:MAX_HEADER_ROW])
    below_header = [index for index in filled if header_row is None or index > header_row]
    label_rows = list(dropwhile(lambda index: not _has_digit(rows[index]), below_header))
    if not label_rows:
        raise InputError("the file has no labels")
    if header_row is not None:
        return rows[header_row], label_rows
    first_row = rows[label_rows[0]]
    if _is_number_or_timestamp(first_row[0]):
        return [], label_rows
    # A row such as "t1,t2" is a header with unknown names. If it is the only row, it also stands in as a label, so that
    # the table is not empty and the caller can report that no column is named as a time.
    return first_row, label_rows[1:] or label_rows


def _find_header_row(rows: list[list[str]], candidates: list[int]) -> int | None:
    """Return the index of the candidate row that names a time column, or None.

    A title may mention a time too, so the row with the most names is taken, and of several such rows the last.
    """
    possible_headers = [index for index in candidates if _may_be_header(rows[index])]
    name_counts = {index: sum(1 for cell in rows[index] if cell) for index in possible_headers}
    return max(possible_headers, key=lambda index: (name_counts[index], index), default=None)


def _has_digit(row: list[str]) -> bool:
    return re.search(r"\d", "".join(row)) is not None


def _may_be_header(row: list[str]) -> bool:
    return any(words(cell) & TIME_WORDS for cell in row) and not any(map(_is_number_or_timestamp, row))


def _is_number_or_timestamp(cell: str) -> bool:
    return split_number(cell) is not None or is_timestamp(cell)


def _find_phase_column(table: LabelTable) -> int | None:
    """Find the phase column by its name, or as the third of the three columns in the BLUED data set's event list."""
    if table.header:
        return table.find_column({"phase"})
    is_blued_list = len(table.columns) == 3 and set(table.columns[2]) <= {"A", "B"}
    return 2 if is_blued_list else None


def _read_times(table: LabelTable, column: int, origin: float, options: ReadOptions) -> list[float]:
    """Return a column's times as seconds since `origin`. If it holds dates, the next column may hold times of day."""
    cells = table.columns[column]
    if column + 1 < len(table.columns):
        next_cells = table.columns[column + 1]
        if is_timestamp(cells[0]) and is_clock(next_cells[0]):
            cells = [f"{date} {clock}" for date, clock in zip(cells, next_cells, strict=True)]
    is_named_as_date = bool(table.header and words(table.header[column]) & {"date", "timestamp"})
    if is_named_as_date and SPREADSHEET_DAY_NUMBER.fullmatch(cells[0]):
        raise InputError(f"{cells[0]} looks like a spreadsheet's day number; save the times as text")

    if is_timestamp(cells[0]):
        seconds = _parse_timestamps(cells, origin, options)
    else:
        seconds = _parse_seconds(cells, origin, options.decimal or find_decimal_mark(cells, table.delimiter or ","))
    for line, cell, value in zip(table.line_numbers, cells, seconds, strict=True):
        if not isfinite(value):
            raise InputError(f"line {line}: {excerpt(cell)} is neither a time nor a number of seconds")
    return seconds


def _parse_seconds(cells: list[str], origin: float, decimal_mark: str) -> list[float]:
    """Parse numbers that are either epoch seconds, or already seconds into the recording."""
    numbers = NumberReader(decimal_mark).parse_column(cells).tolist()
    return [number - origin if number > MIN_EPOCH_S else number for number in numbers]


def _parse_timestamps(cells: list[str], origin: float, options: ReadOptions) -> list[float]:
    """Parse dates and times. Without `--date-order`, use the order that puts the labels nearest to the recording."""
    date_orders = [options.date_order] if options.date_order else ["mdy", "dmy"]
    candidates: list[list[float]] = []
    for date_order in date_orders:
        # Without ranges, "10:00-11:00" is a time with an offset from UTC, and not an hour-long interval.
        parser = TimestampParser(date_order, has_ranges=False)
        # `wall` is the local clock time in seconds. An offset from UTC is NaN where the text states none.
        wall, stated_offsets = parser.parse(cells)
        # A time in the hour that repeats when the clocks go back is taken as its first occurrence.
        zone_offsets, _second_occurrence_offsets = utc_offsets(np.nan_to_num(wall), options.zone)
        offsets = np.where(np.isnan(stated_offsets), zone_offsets, stated_offsets)
        candidates.append((wall - offsets - origin).tolist())
    return min(candidates, key=_distance_from_origin)


def _distance_from_origin(seconds: list[float]) -> float:
    return inf if any(map(isnan, seconds)) else min(map(abs, seconds))
