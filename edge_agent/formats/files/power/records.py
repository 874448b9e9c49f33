"""Reads a table's rows into a spool, a channel for each meter and register."""

from collections import Counter
from dataclasses import dataclass, field
from datetime import UTC
from math import inf
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from edge_agent.formats.files.options import ReadOptions
from edge_agent.formats.files.power.columns.layout import Layout
from edge_agent.formats.files.power.columns.power_columns import MEANINGFUL
from edge_agent.formats.files.power.numbers import NumberReader, find_decimal_mark, split_number
from edge_agent.formats.files.power.quality import Quality
from edge_agent.formats.files.power.spool import Channels, Spool
from edge_agent.formats.files.power.tables.base import Chunk, Table
from edge_agent.formats.files.power.times.reader import (
    ELAPSED_TIME_START,
    TimeReader,
    second_time_round,
    texts,
    wall_times,
    whole_column,
    zone_leads,
)
from edge_agent.formats.files.power.vocabulary import OTHER_QUANTITY, UNITS, words
from edge_agent.formats.native.power import UNSET_CLOCK_BEFORE
from edge_agent.model.errors import InputError, excerpt
from edge_agent.model.readings import MAX_EPOCH_S, Floats

MAX_CHANNELS = 200_000
MAX_BLOCKS = 8
MAX_IN_REPEATED_HOURS = 2_000_000


class Channel(NamedTuple):
    meter: str
    register: str
    block: int
    """Counts up each time the header comes again."""
    column: int
    """-1 if the columns are times."""
    heading: str
    """The column's name in its block."""


@dataclass
class Skipped:
    counts: Counter[str] = field(default_factory=Counter)
    examples: dict[str, str] = field(default_factory=dict)

    def note(self, reason: str, count: int, example: str = "") -> None:
        if count:
            self.counts[reason] += count
            self.examples.setdefault(reason, example)

    def __str__(self) -> str:
        return "; ".join(f"{count:,} {reason}{self.examples[reason]}" for reason, count in self.counts.items())


class TableReadings:
    """Every reading in the value columns of `layout`."""

    def __init__(self, table: Table, layout: Layout, options: ReadOptions, *, drop_doubtful: bool = False) -> None:
        self.spool, self.skipped = Spool(), Skipped()
        self.channels: dict[Channel, int] = {}
        self.has_wall_times = False
        times = self.times = TimeReader(table, layout, options)
        self._layout, self._zone, self._home_zone = layout, times.zone, options.zone
        self._quality = None if layout.quality is None else Quality(layout.names[layout.quality], drop_doubtful)
        self._headers = [layout.names]
        self.time_description = times.description
        self.walls = (inf, -inf)
        """The first and last stamp, by the home's clock."""
        self._are_times = layout.time is None or layout.slots is not None
        self._block = self._rising = self.read = 0
        self._repeated: list[Floats] = []
        self._in_repeated_hours = 0
        self._shift: float | None = None
        mark = options.decimal or find_decimal_mark(whole_column(table, layout, layout.values), table.delimiter)
        self.decimal_mark = mark
        cells = (cell for column in layout.values[:3] for cell in layout.cells(column))
        suffixes = [number[1] for cell in cells if (number := split_number(cell)) and number[1]]
        self.cell_unit = UNITS[suffixes[0]] if suffixes else None
        numbers = NumberReader(mark, self.cell_unit)
        for chunk in table.chunks(layout.first_row, len(layout.names)):
            self._add(chunk, times, numbers)
        self._add_repeated_hours()
        self.spool.flush()
        self.channels = {channel: number for channel, number in self.channels.items() if self.spool.has(number)}
        unreadable = sum(count for reason, count in self.skipped.counts.items() if reason.startswith("with "))
        if not self.read or unreadable > self.read + 20:
            raise InputError(f"{'most' if self.read else 'all'} rows hold no reading: {self.skipped or 'it is empty'}")

    def _add(self, chunk: Chunk, times: TimeReader, numbers: NumberReader) -> None:
        layout = self._layout
        wall, ahead = times.rows(chunk)
        values = np.column_stack([numbers.column(chunk.columns[column]) for column in layout.values])
        usable = np.isfinite(wall)
        blocks = self._sort_out_odd_rows(chunk, np.flatnonzero(~usable))
        if overlong := [row for row in chunk.overlong if usable[row]]:
            place = f" (first on line {chunk.first_line + overlong[0]}: a decimal comma that is not in quotes?)"
            self.skipped.note("with more cells than the header", len(overlong), place)
            if len(overlong) > usable.sum() / 4:
                raise InputError(f"many rows have more cells than the header{place}")
            usable[overlong] = False
        later, column_ahead = times.columns()
        self._note_span(wall[usable], ahead[usable], later)
        if self._quality and layout.quality is not None:
            rejected = self._quality.rejects(texts(chunk.columns[layout.quality]), values)
            self.skipped.note("marked as invalid, missing or revised", int((rejected & usable).sum()))
            usable &= ~rejected
        self._note_bad_values(chunk, values, usable)
        rows, columns = np.nonzero(np.isfinite(values) & usable[:, None])
        self._rising += int(np.sign(np.diff(wall[usable])).sum())
        self._spool(
            self._channels_of(chunk, blocks, rows, columns),
            wall[rows] + later[columns],
            np.fmax(ahead[rows], column_ahead[columns]),
            values[rows, columns],
        )

    def _note_span(self, wall: Floats, ahead: Floats, later: Floats) -> None:
        if len(wall):
            ends = np.array([wall.min() + later.min(), wall.max() + later.max()])
            is_utc = ahead[0] == 0 or (np.isnan(ahead[0]) and self._zone is UTC)
            if is_utc and ends[0] >= UNSET_CLOCK_BEFORE and ends[1] < MAX_EPOCH_S - 86_400:
                ends = wall_times(ends, self._home_zone)
            self.walls = min(self.walls[0], ends[0]), max(self.walls[1], ends[1])

    def _sort_out_odd_rows(self, chunk: Chunk, rows: NDArray[np.intp]) -> NDArray[np.intp]:
        """Of rows without a time, count those that are not blank or a header. Returns each row's block."""
        blocks = np.full(len(chunk.columns[0]), self._block)
        time = self._layout.time or 0
        for row in rows.tolist():
            cells = [str(column[row]).strip() for column in chunk.columns]
            if cells == self._layout.header or self._is_another_header(cells):
                names = self._layout.names if cells == self._layout.header else cells
                if names not in self._headers and len(self._headers) == MAX_BLOCKS:
                    raise InputError(f"it has over {MAX_BLOCKS} different headers; save each table as a file")
                self._headers += [names] * (names not in self._headers)
                self._block = (self._block + 1) % MAX_BLOCKS + MAX_BLOCKS * self._headers.index(names)
                blocks[row:] = self._block
            elif any(cells):
                example = f" (first on line {chunk.first_line + row}: {excerpt(cells[time])})"
                self.skipped.note("with no readable time", 1, example)
        return blocks

    def _is_another_header(self, cells: list[str]) -> bool:
        """As where a block of export follows one of import."""
        layout = self._layout
        if (
            self._are_times
            or not layout.header
            or not words(cells[layout.time or 0]) & words(layout.names[layout.time or 0])
        ):
            return False
        return all(cells[c] and not split_number(cells[c]) for c in layout.values) and any(
            words(cells[column]) & (MEANINGFUL | OTHER_QUANTITY) for column in layout.values
        )

    def _note_bad_values(self, chunk: Chunk, values: Floats, usable: NDArray[np.bool_]) -> None:
        self.skipped.note("without a value", int(np.isnan(values[usable]).all(axis=1).sum()))
        rows, columns = np.nonzero(np.isinf(values) & usable[:, None])
        if len(rows):
            cell = excerpt(str(chunk.columns[self._layout.values[columns[0]]][rows[0]]))
            self.skipped.note(
                "with an unreadable number", len(rows), f" (first on line {chunk.first_line + rows[0]}: {cell})"
            )

    def _channels_of(self, chunk: Chunk, blocks: Channels, rows: Channels, columns: Channels) -> Channels:
        layout = self._layout
        labels = [texts(chunk.columns[c]) for c in (layout.meter, *layout.registers) if c is not None]
        keys: dict[tuple[object, ...], int] = {}
        if labels or (blocks != blocks[0]).any():
            key_of_row = np.array(
                [keys.setdefault(key, len(keys)) for key in zip(blocks.tolist(), *labels, strict=True)]
            )
        else:
            keys, key_of_row = {(int(blocks[0]),): 0}, np.zeros(len(blocks), np.intp)
        sources = [-1] if self._are_times else layout.values
        if len(keys) * len(sources) > 2 * MAX_CHANNELS:
            raise InputError(f"there are over {MAX_CHANNELS:,} meters and columns; pick some with --column")
        table = np.zeros((len(keys), len(sources)), np.intp)
        for (block, *cells), place in keys.items():
            named = [str(cell).strip().removeprefix("=").strip('"') for cell in cells]
            meter = named.pop(0) if layout.meter is not None else ""
            for index, column in enumerate(sources):
                header, turn = divmod(int(str(block)), MAX_BLOCKS)
                channel = Channel(
                    meter, " ".join(named), turn, column, self._headers[header][column] if column >= 0 else ""
                )
                table[place, index] = self.channels.setdefault(channel, len(self.channels))
        if len(self.channels) > MAX_CHANNELS:
            raise InputError(f"there are over {MAX_CHANNELS:,} meters; is --meter-column needed, or a split?")
        found: Channels = table[key_of_row[rows], 0 if self._are_times else columns]
        return found

    def _spool(self, channels: Channels, wall: Floats, ahead: Floats, values: Floats) -> None:
        if self._shift is None and len(wall):
            self._shift = ELAPSED_TIME_START if np.median(wall) >= 0 and wall.max() < UNSET_CLOCK_BEFORE else 0
            self.time_description += ", moved on from 1970 to 2000" if self._shift else ""
        wall = np.where(wall < UNSET_CLOCK_BEFORE, wall + (self._shift or 0), wall)
        keep = (wall >= UNSET_CLOCK_BEFORE) & (wall < MAX_EPOCH_S - 86_400)
        self.skipped.note("dated before 1980 or after 2286", int((~keep).sum()))
        self.read += int(keep.sum())
        local = np.flatnonzero(np.isnan(ahead) & keep)
        if len(local):
            self.has_wall_times = True
            ahead[local], second = zone_leads(wall[local], self._zone)
            twice = ahead[local] != second
            if twice.any() and self._in_repeated_hours < MAX_IN_REPEATED_HOURS:
                at = local[twice]
                self._repeated.append(np.column_stack([channels[at], wall[at], ahead[at], second[twice], values[at]]))
                self._in_repeated_hours += len(at)
                keep[at] = False
        self.spool.add(channels[keep], (wall - ahead)[keep], values[keep])

    def _add_repeated_hours(self) -> None:
        """Only the order of the rows says which pass of the autumn hour a reading belongs to."""
        if not self._repeated:
            return
        records = np.concatenate(self._repeated)[:: 1 if self._rising >= 0 else -1]
        night = records[:, 0] * 1e6 + (records[:, 1] + 43_200) // 86_400
        order = np.argsort(night, kind="stable")
        for group in np.split(records[order], np.flatnonzero(np.diff(night[order])) + 1):
            channels, wall, first, second, values = group.T
            self.spool.add(channels.astype(np.intp), wall - np.where(second_time_round(wall), second, first), values)
