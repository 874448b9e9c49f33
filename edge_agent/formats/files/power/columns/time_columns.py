"""Decides which columns of a table say when each reading was taken.

The functions take a `Layout` that has the columns' names and some sample rows, and fill in its time fields. The time
may be one timestamp column, a date column with a time-of-day ("clock") column, or a column each for year, month and
day. Where each row is a whole day, the value columns are its intervals ("slots"), and their names give the times.
"""

import re
from typing import NamedTuple

from edge_agent.formats.files.options import ReadOptions
from edge_agent.formats.files.power import vocabulary
from edge_agent.formats.files.power.columns.layout import CellKind, Layout
from edge_agent.formats.files.power.columns.names import find_column, quote_names
from edge_agent.formats.files.power.numbers import split_number
from edge_agent.formats.files.power.timestamps import DAY_S, has_clock, is_clock, parse_clock
from edge_agent.formats.files.power.vocabulary import words
from edge_agent.model.errors import InputError

MAX_CANDIDATES = 20  # at most this many columns of each kind are compared, which limits the work in a very wide table
MIN_SHARE_OF_DISTINCT_TIMES = 0.9  # a column with fewer distinct times than this fraction of the best is too coarse
MIN_DISTINCT_SLOT_NUMBERS = 23  # the hours of the shortest day; fewer distinct numbers may be tariff periods
MIN_CLOCK_SLOTS = 4  # this many columns must be named as times of day before a row is taken for a whole day
SLOTS_PER_DAY = (24, 48, 96, 144, 288)  # for intervals of 60, 30, 15, 10 and 5 minutes

NUMERIC_DATE = re.compile(r"(19|20)\d{6}|[2-7]\d{4}(\.0)?")  # 20240301, or a spreadsheet's day number
NUMBERED_SLOT_NAME = re.compile(r"(hh|h|hour|hr|he|slot|period|p)?[ _]?\d{1,3}")


class TimeCandidate(NamedTuple):
    """A column that may hold the time, and the column with its time of day if it holds only a date."""

    time: int
    clock: int | None


class ColumnGroups:
    """A table's columns, grouped by the ways in which they could hold a time."""

    def __init__(self, layout: Layout) -> None:
        self._kinds = [layout.commonest_kind(column) for column in range(len(layout.names))]
        self.numbers = self.of_kind("number", "epoch")
        self.epochs = self.of_kind("epoch")
        """Columns of numbers that are large enough to be times since 1970."""
        self.timestamps = self.of_kind("timestamp")
        self.named_as_time = [column for column in self.numbers if _names_a_time(layout.names[column])]
        """Numeric columns whose names indicate a time."""
        self.epoch_times = [column for column in self.epochs if not _is_identifier(layout, column)]
        """The `epochs` that are neither constant nor named as a meter's number."""
        self.with_time_of_day = [
            column for column in self.timestamps[:MAX_CANDIDATES] if any(map(has_clock, layout.sampled_cells(column)))
        ]
        """Timestamp columns that need no clock column."""
        self.clocks = self._find_clocks(layout)

    def of_kind(self, *kinds: CellKind) -> list[int]:
        return [column for column, kind in enumerate(self._kinds) if kind in kinds]

    def _find_clocks(self, layout: Layout) -> list[int]:
        """Return the columns of written times, or else of hour or slot numbers, or else of numbers called "time"."""
        written = self.of_kind("clock")[:MAX_CANDIDATES]
        if written:
            return written
        numbered = [column for column in self.numbers if _numbers_the_intervals_of_a_day(layout, column)]
        if numbered:
            return numbered
        return [column for column in self.named_as_time if words(layout.names[column]) & {"time", "zeit"}]


def assign_time_columns(layout: Layout, options: ReadOptions) -> None:
    """Set the layout's `time`, `clock` and `calendar`, and take the other numeric columns as `value_columns`."""
    groups = ColumnGroups(layout)
    if options.time_column:
        user_column = find_column(options.time_column, layout.names, "--time-column")
        layout.time, layout.clock = _best_candidate(layout, groups, [user_column])
    else:
        _infer_time_columns(layout, groups)

    not_values = {*layout.date_and_time_columns, *groups.named_as_time, *groups.epoch_times}
    layout.value_columns = [column for column in groups.of_kind("number", "epoch", "empty") if column not in not_values]
    # A sensor may report "off" or "error" in most of the first rows, and still be the one that holds the readings.
    layout.value_columns += [
        column for column in groups.of_kind("text") if any(map(split_number, layout.sampled_cells(column)))
    ]


def _infer_time_columns(layout: Layout, groups: ColumnGroups) -> None:
    """Use timestamps, or else columns for year, month and day, or else numbers named as a time, or else any epochs."""
    named_epochs = [column for column in groups.named_as_time if column in groups.epochs]
    timestamps = [*groups.with_time_of_day, *named_epochs, *groups.timestamps][: 2 * MAX_CANDIDATES]
    if timestamps:
        layout.time, layout.clock = _best_candidate(layout, groups, timestamps)
    elif calendar := _find_calendar_columns(layout, groups.numbers):
        layout.time, *layout.calendar = calendar  # `time` gets the year's column
        layout.clock = groups.clocks[0] if groups.clocks else None
    else:
        numbers = (groups.named_as_time or groups.epoch_times)[:MAX_CANDIDATES]
        layout.time, layout.clock = _best_candidate(layout, groups, numbers)


def _pair_with_clock(layout: Layout, groups: ColumnGroups, column: int) -> TimeCandidate:
    """If the column holds only dates, add a clock column, preferring one that is not the end of the interval."""
    holds_dates = column in groups.timestamps or all(map(NUMERIC_DATE.fullmatch, layout.sampled_cells(column)))
    if not holds_dates or column in groups.with_time_of_day:
        return TimeCandidate(column, None)
    clocks = [clock for clock in groups.clocks if clock != column]
    clocks.sort(key=lambda clock: bool(words(layout.names[clock]) & vocabulary.END))
    return TimeCandidate(column, clocks[0] if clocks else None)


def _best_candidate(layout: Layout, groups: ColumnGroups, columns: list[int]) -> TimeCandidate:
    """Choose the time column among `columns`. The criteria are in `penalties`, with the most important first."""
    candidates = [_pair_with_clock(layout, groups, column) for column in columns]
    if not candidates:
        raise InputError(
            f"no times were found in {quote_names(layout.names)}; name the time column with --time-column, "
            "or give --rate if these are waveform samples"
        )

    def is_edit_time(candidate: TimeCandidate) -> bool:
        return bool(words(layout.names[candidate.time]) & vocabulary.EDITED)  # such as "Revision date"

    def distinct_times(candidate: TimeCandidate) -> int:
        return layout.count_distinct_sampled_rows([column for column in candidate if column is not None])

    max_distinct = max((distinct_times(each) for each in candidates if not is_edit_time(each)), default=0)

    def penalties(candidate: TimeCandidate) -> tuple[bool, ...]:
        name_words = words(layout.names[candidate.time])
        is_coarse = distinct_times(candidate) < MIN_SHARE_OF_DISTINCT_TIMES * max_distinct
        is_interval_end = bool(name_words & vocabulary.END)
        may_need_time_zone = "utc" not in name_words
        return is_edit_time(candidate), is_coarse, is_interval_end, may_need_time_zone

    return min(candidates, key=penalties)


def _names_a_time(name: str) -> bool:
    """Return whether a name indicates a time.

    A `SURELY_TIME` word is enough, as in "Sample time". The other `TIME` words must stand alone: "t (s)" is a time,
    but "Wind (m/s)" and "Day rate" are not. Nor is a name about electricity, such as "kWh per hour".
    """
    name_words = words(name)
    if not name_words & vocabulary.TIME or name_words & vocabulary.ELECTRICITY:
        return False
    return bool(name_words & vocabulary.SURELY_TIME) or name_words <= vocabulary.TIME


def _is_identifier(layout: Layout, column: int) -> bool:
    """Return whether a column of large numbers is constant, or is named as a meter's number."""
    return len(set(layout.sampled_cells(column))) <= 1 or bool(words(layout.names[column]) & vocabulary.METER)


def _numbers_the_intervals_of_a_day(layout: Layout, column: int) -> bool:
    """Return whether a column holds the hour, or the number of the half or quarter hour."""
    name_words = words(layout.names[column])
    if name_words & vocabulary.ELECTRICITY:
        return False
    if name_words & vocabulary.HOUR:
        return True
    if not name_words & vocabulary.SLOT:  # such as "period" or "interval"
        return False
    return len({cell for cell in layout.sampled_cells(column) if cell.isdecimal()}) >= MIN_DISTINCT_SLOT_NUMBERS


def _find_calendar_columns(layout: Layout, numeric_columns: list[int]) -> list[int]:
    """Return the columns of the year, month, day and perhaps minute, or none unless the first three all exist."""

    def named_only_with(allowed_words: frozenset[str]) -> list[int]:
        for column in numeric_columns:
            name_words = words(layout.names[column])
            if name_words and name_words <= allowed_words:
                return [column]
        return []

    year, month, day = map(named_only_with, vocabulary.CALENDAR)
    if not (year and month and day):
        return []
    return year + month + day + named_only_with(vocabulary.MINUTE)


def assign_slots(layout: Layout) -> None:
    """If each row is a day with a column for each interval, set `slot_starts_s` and narrow `value_columns`.

    The names "00:00" to "23:30", "00:30" to "24:00", and "1" to "48" all give 0, 1800, ... seconds after midnight.
    """
    if layout.time is None or layout.clock is not None or layout.calendar:
        return
    if layout.commonest_kind(layout.time) == "epoch" or any(map(has_clock, layout.sampled_cells(layout.time))):
        return
    clock_seconds = {}
    numbered = []
    for column in layout.value_columns:
        name = _without_unit(layout.names[column])
        clock = parse_clock(name) if is_clock(name) else None
        if clock:
            clock_seconds[column] = clock.seconds
        if NUMBERED_SLOT_NAME.fullmatch(name.lower()):
            numbered.append(column)

    if len(clock_seconds) >= MIN_CLOCK_SLOTS:
        seconds = list(clock_seconds.values())
        are_interval_ends = seconds[0] > 0 and seconds[-1] in (0, DAY_S)
        layout.value_columns = list(clock_seconds)
        layout.slot_starts_s = [0, *seconds[:-1]] if are_interval_ends else seconds
    elif len(numbered) in SLOTS_PER_DAY and layout.header:  # `header` is empty if the names were generated
        layout.value_columns = numbered
        layout.slot_starts_s = [DAY_S * slot / len(numbered) for slot in range(len(numbered))]


def _without_unit(name: str) -> str:
    """Reduce a column name such as "1 am kWh usage" or "kWh 00:30" to its time."""
    twelve_hour = re.fullmatch(r"(?P<hour>\d\d?) ?(?P<am_pm>[ap]m)\b.*", name, re.IGNORECASE)
    if twelve_hour:
        return f"{twelve_hour['hour']}:00 {twelve_hour['am_pm']}"
    before_bracket = name.split(" (")[0]
    return re.sub(r"(?i)^k?wh? |\s+k?wh?$", "", before_bracket)
