"""Parses the time of each row of a table, in whatever notation the file uses.

A chunk of rows and the table's layout come in. `WallTimes` go out: each row's date and time as written, in seconds
since 1970, with its UTC offset if the file states one. The caller applies a time zone to those that have none.

The layout gives the indices of the columns, as for these headers:

    timestamp,kWh                     `time` is 0, and `value_columns` is [1]
    date,time,kWh                     `time` is 0, and `clock` (the time of day) is 1
    date,period,kWh                   the same, where `clock` numbers the equal intervals (slots) of a day
    year,month,day,hour,minute,kWh    `time` is 0, `clock` is 3, and `calendar` is [1, 2, 4]
    date,00:00,00:30,...              `slot_starts_s` has the seconds after midnight of each value column
    meter,2024-01-01 00:00,...        `time` is None, and the header holds the times

Its `sample` is the first rows, and `sampled_cells` gives the filled cells of one column in those.
"""

import re
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from math import isnan
from statistics import median
from typing import NamedTuple

import numpy as np

from edge_agent.formats.files.options import ReadOptions
from edge_agent.formats.files.power.cells import MISSING, CachedParser
from edge_agent.formats.files.power.columns.layout import Layout
from edge_agent.formats.files.power.numbers import split_number
from edge_agent.formats.files.power.tables.base import Chunk, Table
from edge_agent.formats.files.power.timestamps import (
    DAY_S,
    HOUR_S,
    MIN_EPOCH_S,
    TimestampParser,
    WallTimes,
    are_time_ranges,
    find_date_order,
)
from edge_agent.formats.files.power.vocabulary import words
from edge_agent.model.readings import Floats

# Elapsed times are counted from 2000, because the agent takes a date before 1980 for a clock that was never set.
ELAPSED_TIME_ORIGIN = datetime(2000, 1, 1, tzinfo=UTC).timestamp()

# A spreadsheet stores a time as the number of days since the end of 1899.
SPREADSHEET_DAY_OF_1970 = 25_569
MIN_SPREADSHEET_DAY = 29_000  # in 1979
MAX_SPREADSHEET_DAY = 73_000  # in 2099

# The units of epoch times: the smallest number that is taken to be in the unit, its name, and its count per second.
EPOCH_UNITS = (
    (1e17, "nanoseconds", 1e9),
    (1e14, "microseconds", 1e6),
    (1e11, "milliseconds", 1e3),
    (MIN_EPOCH_S, "seconds", 1.0),
)
# The units of elapsed times other than seconds: the words that indicate the unit, its name, and its count per second.
ELAPSED_UNITS = (
    ({"ms", "milliseconds"}, "milliseconds", 1000),
    ({"min", "minute", "minutes"}, "minutes", 1 / 60),
    ({"hour", "hours"}, "hours", 1 / HOUR_S),
)
SHORTEST_SLOT_S = 300  # the length of a numbered slot if a day has more slots than quarter hours

COMPACT_TIMESTAMP = re.compile(r"((?:19|20)\d\d[01]\d[0-3]\d)([0-2]\d[0-5]\d(?:[0-5]\d)?)?")  # YYYYMMDD[hhmm[ss]]
COMPACT_DATE_LENGTH = len("YYYYMMDD")
DATE_ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


class NumericTimeScale(NamedTuple):
    """The meaning of a time column that holds plain numbers."""

    description: str
    origin: float
    """The time that 0 stands for, in seconds since 1970."""
    units_per_second: float
    decimals: int = 6
    """The decimal places of a second to which times are rounded."""
    is_utc: bool = True

    def parse(self, cell: str) -> float:
        return round(self.origin + _parse_number(cell) / self.units_per_second, self.decimals)


class TimeReader:
    """Parses the time columns of one table. The constructor infers their notation."""

    def __init__(self, table: Table, layout: Layout, options: ReadOptions) -> None:
        self._layout = layout
        self.description = _describe_time_columns(layout)
        """Where the times come from and how they are read, for the user."""
        sample = self._header_times() if layout.time is None else layout.sampled_cells(layout.time)

        # Dates are in `calendar` columns, compact (202403010715), plain numbers, or text that has a date order.
        self._is_compact = all(map(COMPACT_TIMESTAMP.fullmatch, sample))
        needs_inference = not layout.calendar and not self._is_compact
        self._numeric_times: CachedParser | None = None  # is set only for plain numbers
        self._numeric_times_are_utc = False
        date_order = options.date_order or "dmy"
        if needs_inference and layout.time is not None and layout.commonest_kind(layout.time) in ("number", "epoch"):
            self._infer_numeric_times(sample, layout.names[layout.time])
        elif needs_inference:
            date_order = self._infer_date_order(table, sample, options)

        # Times of day are numbers, or text that may give ranges such as "00:00-00:30".
        self._numeric_clocks: CachedParser | None = None  # is set only for numbers
        if layout.clock is not None and layout.commonest_kind(layout.clock) == "number":
            self._numeric_clocks = _numeric_clock_parser(layout.sampled_cells(layout.clock))
        clock_sample = sample if layout.clock is None else layout.sampled_cells(layout.clock)
        self._timestamps = TimestampParser(date_order, has_ranges=are_time_ranges(clock_sample))

        self._midnight_ends_the_day = self._sample_ends_days_with_midnight()

    def _infer_numeric_times(self, sample: list[str], column_name: str) -> None:
        scale = _find_numeric_scale(sample, column_name)
        self._numeric_times = CachedParser(scale.parse)
        self._numeric_times_are_utc = scale.is_utc
        self.description += f" ({scale.description})"

    def _infer_date_order(self, table: Table, sample: list[str], options: ReadOptions) -> str:
        """Return the user's date order or else the file's, and add it to the description unless it is obvious."""
        layout = self._layout
        cells = sample if layout.time is None else distinct_cells(table, layout, [layout.time])
        date_order = options.date_order or find_date_order(cells)
        if any(re.match(r"\d\d?[-/.]\d", cell) for cell in sample):  # such as 01/03/2024
            self.description += f" ({DATE_ORDER_NAMES[date_order]})"
        return date_order

    def _sample_ends_days_with_midnight(self) -> bool:
        if self._layout.time is None or not self._layout.sample:
            return False
        sample_chunk = Chunk(first_line=0, columns=list(zip(*self._layout.sample, strict=True)))
        return _midnight_ends_the_day(self._parse_rows(sample_chunk).seconds)

    @property
    def has_numbered_slots(self) -> bool:
        """Whether the intervals of each day are numbered from 1, as where slot 1 is 00:00 to 00:30.

        Each number is parsed to the start of its interval, so the caller need not ask whether the times are ends.
        """
        if self._numeric_clocks is None:
            return False
        seconds_of_number_1 = self._numeric_clocks["1"]
        return seconds_of_number_1 == 0

    def row_times(self, chunk: Chunk) -> WallTimes:
        """Return the time of each row: NaN if it is unreadable, and 0 if the times are in the header instead."""
        wall, offsets = self._parse_rows(chunk)
        if self._midnight_ends_the_day:
            wall = np.where(wall % DAY_S == 0, wall + DAY_S, wall)
        return WallTimes(wall, offsets)

    def column_times(self) -> WallTimes:
        """Return the seconds that each value column adds to its row's time. They are 0 unless columns are intervals."""
        layout = self._layout
        if layout.time is None:
            return self._timestamps.parse(self._header_times())
        seconds = np.array(layout.slot_starts_s) if layout.slot_starts_s else np.zeros(len(layout.value_columns))
        return _without_offsets(seconds)

    def _header_times(self) -> list[str]:
        return [self._layout.header[column] for column in self._layout.value_columns]

    def _parse_rows(self, chunk: Chunk) -> WallTimes:
        layout = self._layout
        if layout.time is None:
            return _without_offsets(np.zeros(chunk.row_count))
        cells = chunk.texts(layout.time)
        if layout.calendar:
            cells = _join_dates(cells, chunk.texts(layout.calendar[0]), chunk.texts(layout.calendar[1]))
        if layout.clock is None and self._numeric_times is None:
            return self._parse_timestamps(cells)

        time_of_day, offsets = self._parse_time_of_day(chunk)
        if self._numeric_times is None:
            return WallTimes(self._timestamps.parse_dates(cells) + time_of_day, offsets)
        if self._numeric_times_are_utc and layout.clock is None:
            offsets = np.zeros(chunk.row_count)
        return WallTimes(self._numeric_times.parse_column(cells) + time_of_day, offsets)

    def _parse_timestamps(self, cells: Sequence[str]) -> WallTimes:
        if not self._is_compact:
            return self._timestamps.parse(cells)
        dates = [cell[:COMPACT_DATE_LENGTH] for cell in cells]
        clocks = [cell[COMPACT_DATE_LENGTH:] or "0" for cell in cells]
        return self._timestamps.parse_split(dates, clocks)

    def _parse_time_of_day(self, chunk: Chunk) -> WallTimes:
        """Return the seconds since midnight that the clock column and any minute column give."""
        layout = self._layout
        if layout.clock is None:
            return _without_offsets(np.zeros(chunk.row_count))
        if self._numeric_clocks is None:
            seconds, offsets = self._timestamps.parse_clocks(chunk.texts(layout.clock))
        else:
            seconds, offsets = _without_offsets(self._numeric_clocks.parse_column(chunk.texts(layout.clock)))
        for minute_column in layout.calendar[2:]:  # it follows the month and the day, if there is one
            seconds += 60 * np.array([_parse_number(cell) for cell in chunk.texts(minute_column)])
        return WallTimes(seconds, offsets)


def distinct_cells(table: Table, layout: Layout, columns: Sequence[int]) -> Iterator[str]:
    """Lazily yield the text cells of some columns through the whole file, without repeats inside a chunk."""
    for chunk in table.chunks(layout.first_data_row, len(layout.names)):
        for column in columns:
            cells = chunk.columns[column]
            if not isinstance(cells, np.ndarray):
                yield from dict.fromkeys(cells)


def _describe_time_columns(layout: Layout) -> str:
    if layout.time is None:
        return "time from the header"
    if layout.calendar:
        return "time from separate columns for year, month, day and any time of day"
    return "time from " + " and ".join(repr(layout.names[column]) for column in layout.time_columns)


def _without_offsets(seconds: Floats) -> WallTimes:
    return WallTimes(seconds, np.full(len(seconds), MISSING))


def _join_dates(years: Sequence[str], months: Sequence[str], days: Sequence[str]) -> list[str]:
    return ["-".join(part.strip() for part in date) for date in zip(years, months, days, strict=True)]


def _find_numeric_scale(sample: list[str], column_name: str) -> NumericTimeScale:
    """Decide from their size and their name whether numbers are epoch times, spreadsheet days or elapsed time."""
    numbers = _readable_numbers(sample)
    typical = median(numbers)
    for minimum, unit, per_second in EPOCH_UNITS:
        if typical >= minimum:
            return NumericTimeScale(f"epoch {unit}", 0.0, per_second)

    name_words = words(column_name)
    if MIN_SPREADSHEET_DAY < min(numbers) < MAX_SPREADSHEET_DAY and not name_words & {"s", "sec", "seconds", "ms"}:
        origin = -SPREADSHEET_DAY_OF_1970 * DAY_S
        return NumericTimeScale("spreadsheet day numbers", origin, 1 / DAY_S, decimals=0, is_utc=False)

    for unit_words, unit, per_second in ELAPSED_UNITS:
        if name_words & unit_words:
            return NumericTimeScale(f"{unit} elapsed, counted from 2000-01-01", ELAPSED_TIME_ORIGIN, per_second)
    return NumericTimeScale("seconds elapsed, counted from 2000-01-01", ELAPSED_TIME_ORIGIN, 1)


def _numeric_clock_parser(sample: list[str]) -> CachedParser:
    """Return a parser to seconds since midnight, for clocks like 2330 or for the numbers of a day's intervals."""
    numbers = set(_readable_numbers(sample))
    if max(numbers) > 100 and all(number % 100 < 60 for number in numbers):
        return CachedParser(_parse_hhmm)
    slot_s: float = SHORTEST_SLOT_S
    for slots_per_day in (24, 48, 96):
        if max(numbers) <= slots_per_day * 25 / 24:  # the day on which the clocks go back has 25 hours
            slot_s = DAY_S / slots_per_day
            break
    first_number = 0 if 0 in numbers else 1
    return CachedParser(lambda cell: (_parse_number(cell) - first_number) * slot_s)


def _parse_hhmm(cell: str) -> float:
    hours, minutes = divmod(_parse_number(cell), 100)
    return hours * HOUR_S + minutes * 60


def _midnight_ends_the_day(wall: Floats) -> bool:
    """Return whether the file writes each day's last time, 24:00, as 00:00 with the date of the day that is ending.

    Such a file has 1 Jan 23:30, 1 Jan 00:00, 2 Jan 00:30. Its times jump back by a day less one interval, which is
    taken to be at most an hour, and then forward by more than a day.
    """
    wall = wall[np.isfinite(wall)]
    steps = np.diff(wall)
    jumps_back = (steps[:-1] > -DAY_S) & (steps[:-1] <= -DAY_S + HOUR_S)
    then_forward = steps[1:] > DAY_S
    misplaced_rows = np.flatnonzero(jumps_back & then_forward) + 1
    if not len(misplaced_rows):
        return False
    return bool(np.median(steps) > 0 and (wall[misplaced_rows] % DAY_S == 0).all())


def _readable_numbers(cells: list[str]) -> list[float]:
    return [number for number in map(_parse_number, cells) if not isnan(number)]


def _parse_number(cell: str) -> float:
    """Parse a number that has either decimal mark and no grouped thousands. Return NaN for anything else."""
    if cell.isdecimal():
        return float(cell)
    number = split_number(cell)
    if number is None:
        return MISSING
    try:
        return float(number.text.replace(",", "."))
    except ValueError:
        return MISSING
