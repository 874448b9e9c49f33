"""The time of each row, in UTC."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta, tzinfo
from functools import lru_cache
from statistics import median

import numpy as np

from edge_agent.accounting.days import find_zone
from edge_agent.formats.files.options import ReadOptions
from edge_agent.formats.files.power.cells import MISSING, Memo
from edge_agent.formats.files.power.columns.layout import EARLIEST_EPOCH, Layout
from edge_agent.formats.files.power.numbers import split_number
from edge_agent.formats.files.power.stamps import DAY, StampReader, are_ranges, find_date_order
from edge_agent.formats.files.power.tables.base import Chunk, Column, Table
from edge_agent.formats.files.power.vocabulary import words
from edge_agent.model.errors import InputError
from edge_agent.model.readings import Floats

ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
# The agent takes dates before 1980 for a clock that is not set, so elapsed time counts from here.
ELAPSED_TIME_START = datetime(2000, 1, 1, tzinfo=UTC).timestamp()
SPREADSHEET_DAYS, SPREADSHEET_1970 = (29_000, 73_000), 25_569
COMPACT = re.compile(r"((?:19|20)\d\d[01]\d[0-3]\d)([0-2]\d[0-5]\d(?:[0-5]\d)?)?")
ZONE_NAME = re.compile(r"\b(?:Africa|America|Asia|Atlantic|Australia|Europe|Indian|Pacific|US|Canada)(?:/[\w-]+)+")
QUARTER_HOUR = 900  # every change of clocks falls on one


def texts(column: Column) -> Sequence[str]:
    return [repr(cell) for cell in column.tolist()] if isinstance(column, np.ndarray) else column


def whole_column(table: Table, layout: Layout, columns: Sequence[int]) -> Iterator[str]:
    """Each distinct cell of each chunk, read only as far as it is asked for."""
    for chunk in table.chunks(layout.first_row, len(layout.names)):
        for column in columns:
            if not isinstance(cells := chunk.columns[column], np.ndarray):
                yield from dict.fromkeys(cells)


class TimeReader:
    """Gives seconds on the writer's wall clock, and that clock's lead on UTC where the file states it."""

    def __init__(self, table: Table, layout: Layout, options: ReadOptions) -> None:
        self._layout = layout
        self._slots: Memo | None = None
        self.zone, self.zone_source = _zone_of(layout, options)
        self._numbers: Memo | None = None
        self.has_numbered_slots = self._ends_at_midnight = False
        self._is_absolute = False
        if layout.time is None:
            sample = [layout.header[column] for column in layout.values]
            self.description = "times in the header"
        else:
            sample = layout.cells(layout.time)
            columns = [layout.names[column] for column in (layout.time, layout.clock) if column is not None]
            self.description = "time from " + " and ".join(map(repr, columns))
        self._is_compact = all(map(COMPACT.fullmatch, sample))
        order = options.date_order or "dmy"
        if layout.calendar:
            self.description = "time from the columns of year, month, day and so on"
        elif layout.time is not None and layout.kind(layout.time) in ("number", "epoch") and not self._is_compact:
            self._choose_scale(sample, layout.names[layout.time])
        elif not self._is_compact:
            cells = sample if layout.time is None else whole_column(table, layout, [layout.time])
            order = options.date_order or find_date_order(cells)
            if any(re.match(r"\d\d?[-/.]\d", cell) for cell in sample):
                self.description += f" ({ORDER_NAMES[order]})"
        if layout.clock is not None and layout.kind(layout.clock) == "number":
            self._slots = _slot_reader(layout.cells(layout.clock))
            self.has_numbered_slots = self._slots["1"] == 0
        self._stamps = StampReader(order, are_ranges(sample if layout.clock is None else layout.cells(layout.clock)))
        if layout.time is not None and layout.sample:
            self._ends_at_midnight = _ends_at_midnight(self.rows(Chunk(0, list(zip(*layout.sample, strict=True))))[0])

    def rows(self, chunk: Chunk) -> tuple[Floats, Floats]:
        wall, ahead = self._as_written(chunk)
        return np.where(wall % DAY == 0, wall + DAY, wall) if self._ends_at_midnight else wall, ahead

    def _as_written(self, chunk: Chunk) -> tuple[Floats, Floats]:
        layout, count = self._layout, len(chunk.columns[0])
        if layout.time is None:
            return np.zeros(count), np.full(count, MISSING)
        cells, later, ahead = texts(chunk.columns[layout.time]), np.zeros(count), np.full(count, MISSING)
        if layout.clock is not None and self._slots is not None:
            later = self._slots.column(texts(chunk.columns[layout.clock]))
        elif layout.clock is not None:
            later, ahead = self._stamps.joined(["1970-01-01"] * count, texts(chunk.columns[layout.clock]))
        if layout.calendar:
            months, days, *minutes = (texts(chunk.columns[column]) for column in layout.calendar)
            cells = ["-".join(part.strip() for part in date) for date in zip(cells, months, days, strict=True)]
            later += 60 * np.array(list(map(_plain_number, minutes[0]))) if minutes else 0
        if self._numbers is not None:
            return self._numbers.column(cells) + later, np.zeros(
                count
            ) if self._is_absolute and layout.clock is None else ahead
        if layout.clock is not None:
            return self._stamps.joined(cells, ["0"] * count)[0] + later, ahead
        if self._is_compact:
            return self._stamps.joined([cell[:8] for cell in cells], [cell[8:] or "0" for cell in cells])
        return self._stamps.stamps(cells)

    def columns(self) -> tuple[Floats, Floats]:
        """What each value column adds to its row's time."""
        layout = self._layout
        if layout.time is None:
            return self._stamps.stamps([layout.header[column] for column in layout.values])
        return np.array(layout.slots or [0.0] * len(layout.values)), np.full(len(layout.values), MISSING)

    def _choose_scale(self, sample: list[str], name: str) -> None:
        numbers = [number for cell in sample if (number := _plain_number(cell)) == number]
        typical, said = median(numbers), words(name)
        start, per_second, digits, self._is_absolute = 0.0, 1.0, 6, True
        if typical >= EARLIEST_EPOCH:
            per_second = 1000.0 ** sum(typical >= limit for limit in (1e11, 1e14, 1e17))
            meaning = "epoch " + {1: "seconds", 1e3: "milliseconds", 1e6: "microseconds"}.get(per_second, "nanoseconds")
        elif SPREADSHEET_DAYS[0] < min(numbers) < SPREADSHEET_DAYS[1] and not said & {"s", "sec", "seconds", "ms"}:
            start, per_second, digits, self._is_absolute = -SPREADSHEET_1970 * DAY, 1 / DAY, 0, False
            meaning = "spreadsheet day numbers"
        else:
            units = (
                ("milliseconds", {"ms"}, 1000),
                ("minutes", {"min", "minute"}, 1 / 60),
                ("hours", {"hour"}, 1 / 3600),
            )
            unit, _, per_second = next((u for u in units if said & (u[1] | {u[0]})), ("seconds", None, 1))
            start, meaning = ELAPSED_TIME_START, f"{unit} elapsed, counted from 2000-01-01"
        self._numbers = Memo(lambda cell: round(start + _plain_number(cell) / per_second, digits))
        self.description += f" ({meaning})"


def _zone_of(layout: Layout, options: ReadOptions) -> tuple[tzinfo, str | None]:
    """Of stamps that state none, and its name if it is known."""
    name = " ".join(layout.names[column] for column in (layout.time, layout.clock) if column is not None)
    if found := re.search(r"(?<![a-z])(?:utc|gmt)(?![a-z]) ?(?:([-+])(\d\d?):?(\d\d)?)?", name, re.IGNORECASE):
        stated = f"{found[1]}{int(found[2]):02}:{found[3] or '00'}" if found[1] else "UTC"
        return find_zone(stated), stated
    if options.timezone:
        return options.zone, options.timezone
    for stated in ZONE_NAME.findall(" ".join([name, layout.titles, *(layout.sample[0][:50] if layout.sample else ())])):
        with suppress(InputError):
            return find_zone(stated), stated
    return UTC, None


def _slot_reader(sample: list[str]) -> Memo:
    """Seconds since midnight, from a count of hours, half or quarter hours, or from 2330."""
    numbers = {number for cell in sample if (number := _plain_number(cell)) == number}
    if max(numbers) > 100 and all(number % 100 < 60 for number in numbers):
        return Memo(lambda cell: _plain_number(cell) // 100 * 3600 + _plain_number(cell) % 100 * 60)
    seconds = next((DAY / count for count in (24, 48, 96) if max(numbers) <= count * 25 / 24), 300)
    return Memo(lambda cell: (_plain_number(cell) - (0 not in numbers)) * seconds)


def _ends_at_midnight(wall: Floats) -> bool:
    """Whether a day's last row, for 24:00, is written as 00:00 of that same day."""
    steps = np.diff(wall[np.isfinite(wall)])
    backs = np.flatnonzero((steps[:-1] <= -DAY + 3600) & (steps[:-1] > -DAY) & (steps[1:] > DAY))
    return bool(len(backs) and np.median(steps) > 0 and (wall[np.isfinite(wall)][backs + 1] % DAY == 0).all())


def _plain_number(cell: str) -> float:
    try:
        return float(cell if cell.isdecimal() else (split_number(cell) or [""])[0].replace(",", "."))
    except ValueError:
        return MISSING


def zone_leads(wall: Floats, zone: tzinfo) -> tuple[Floats, Floats]:
    """The zone's lead on UTC at these wall times; for one that comes twice, the first and the second time."""
    if (fixed := zone.utcoffset(None)) is not None:
        return np.full(len(wall), fixed.total_seconds()), np.full(len(wall), fixed.total_seconds())
    quarters, places = np.unique(wall // QUARTER_HOUR, return_inverse=True)
    epoch = datetime(1970, 1, 1, tzinfo=zone)
    moments = [epoch + timedelta(seconds=quarter * QUARTER_HOUR) for quarter in quarters.tolist()]
    first, second = (
        np.array([(moment.replace(fold=fold).utcoffset() or timedelta()).total_seconds() for moment in moments])
        for fold in (0, 1)
    )
    return first[places], np.minimum(first, second)[places]


def wall_times(times: Floats, zone: tzinfo) -> Floats:
    """Epoch seconds as the zone's clocks show them."""
    if (fixed := zone.utcoffset(None)) is not None:
        return times + fixed.total_seconds()
    quarters, places = np.unique(times // QUARTER_HOUR, return_inverse=True)
    leads: Floats = np.array([_lead_at(quarter, zone) for quarter in quarters.tolist()])
    return times + leads[places]


@lru_cache(maxsize=200_000)  # every meter of a fleet asks about the same years
def _lead_at(quarter: float, zone: tzinfo) -> float:
    return (datetime.fromtimestamp(quarter * QUARTER_HOUR, zone).utcoffset() or timedelta()).total_seconds()


def second_time_round(wall: Floats) -> np.ndarray[tuple[int, ...], np.dtype[np.bool_]]:
    """Which readings of a repeated hour, given in the order they were taken, belong to its second pass."""
    _, firsts = np.unique(wall, return_index=True)
    again = np.ones(len(wall), bool)
    again[firsts] = False
    steps = np.diff(wall)
    if (steps < -QUARTER_HOUR).sum() == 1:
        return np.arange(len(wall)) > steps.argmin()
    return again
