"""Parses every row of a table into readings, each with a channel, a time in UTC and a value.

A table comes in with its layout, which has the index of the `time` column, of the `value_columns` and so on. What goes
out is a spool (a temporary file that returns each channel's readings in time order), and a count of the rows that were
skipped, by reason. The values are still in the file's own unit.

    date,direction,00:00,00:30
    2024-03-01,import,0.4,0.3
    2024-03-01,export,0.0,0.1

This table gives four readings in two channels (series), one for import and one for export. Each meter, and each block
of rows under a repeated header, has its own channels too. A reading's time is its row's time, here the date, plus its
column's time, here 0 or 1800 s. In a table with a row for each time, the column's time is always 0.

`wall` is a date and time as written, in seconds since 1970. `offsets` are UTC offsets in seconds, or NaN if unstated.
"""

from collections import Counter
from datetime import UTC
from enum import StrEnum
from math import inf

import numpy as np
from numpy.typing import NDArray

from edge_agent.formats.files.options import ReadOptions
from edge_agent.formats.files.power.channels import ChannelIndex, TableChannel
from edge_agent.formats.files.power.columns.layout import Layout
from edge_agent.formats.files.power.numbers import NumberReader, find_decimal_mark, split_number
from edge_agent.formats.files.power.quality import QualityFilter
from edge_agent.formats.files.power.quantities import ChannelSample
from edge_agent.formats.files.power.spool import Indices, Spool
from edge_agent.formats.files.power.tables.base import Chunk, Table
from edge_agent.formats.files.power.times import spacing
from edge_agent.formats.files.power.times.reader import ELAPSED_TIME_ORIGIN, TimeReader, distinct_cells
from edge_agent.formats.files.power.times.utc import UtcConverter
from edge_agent.formats.files.power.times.zones import find_file_zone, wall_times
from edge_agent.formats.files.power.timestamps import DAY_S
from edge_agent.formats.files.power.vocabulary import UNITS, Unit
from edge_agent.formats.native.power import UNSET_CLOCK_BEFORE
from edge_agent.model.errors import InputError, excerpt
from edge_agent.model.readings import MAX_EPOCH_S, Floats

MIN_WALL_TIME = UNSET_CLOCK_BEFORE  # the earliest supported date, before which the agent takes a clock to be unset
MAX_WALL_TIME = MAX_EPOCH_S - DAY_S  # leaves room for any UTC offset below the latest supported time
UNSET_CLOCK_SHIFT_S = ELAPSED_TIME_ORIGIN  # moves 1970 to 2000, where elapsed times also start
TOLERATED_MALFORMED_ROWS = 20  # a file is refused if its malformed rows outnumber its readings by more than this
MAX_SHARE_OVERLONG = 0.25  # a file is refused if a larger fraction of a full chunk's rows have too many cells
COLUMNS_SEARCHED_FOR_UNIT = 3  # how many value columns are searched for cells such as "1.5 kW"
SAMPLED_READINGS = 50_000  # how many of a channel's first readings are used to judge its quantity and unit

Mask = NDArray[np.bool_]


class SkipReason(StrEnum):
    """Why a row was skipped. Each value follows a count of rows in the message to the user."""

    UNREADABLE_TIME = "with no readable time"
    UNREADABLE_NUMBER = "with an unreadable number"
    TOO_MANY_CELLS = "with more cells than the header"
    NO_VALUE = "without a value"
    FLAGGED = "marked as invalid, missing or revised"
    OUT_OF_RANGE = "dated before 1980 or after 2286"


class SkippedRows:
    """The number of rows that were skipped for each reason, with the first example of each.

    Unreadable numbers and dates out of range are counted by the cell, which differs only with several value columns.
    """

    def __init__(self) -> None:
        self._counts: Counter[SkipReason] = Counter()
        self._examples: dict[SkipReason, str] = {}

    def add(self, reason: SkipReason, count: int, example: str = "") -> None:
        if count:
            self._counts[reason] += count
            self._examples.setdefault(reason, f" ({example})" if example else "")

    @property
    def malformed_count(self) -> int:
        """The number of rows that could not be parsed, as opposed to those that hold no usable reading."""
        reasons = (SkipReason.UNREADABLE_TIME, SkipReason.UNREADABLE_NUMBER, SkipReason.TOO_MANY_CELLS)
        return sum(self._counts[reason] for reason in reasons)

    def descriptions(self) -> list[str]:
        return [f"{count:,} {reason}{self._examples[reason]}" for reason, count in self._counts.items()]


class TableReadings:
    """All the readings in a layout's value columns. The constructor reads the whole table into `spool`.

    With `measured_only`, rows that a quality column marks as estimated or revised are skipped as well as invalid ones.
    """

    def __init__(self, table: Table, layout: Layout, options: ReadOptions, *, measured_only: bool = False) -> None:
        self._layout = layout
        self._options = options
        # The file's zone is that of its timestamps, and the home's is `--timezone` or else UTC. They differ if, for
        # example, a "Time (UTC)" column is read with `--timezone Europe/Berlin`.
        self._file_zone, self._zone_name = find_file_zone(layout, options)
        self._home_zone = options.zone
        self._time_reader = TimeReader(table, layout, options)
        value_cells = distinct_cells(table, layout, layout.value_columns)
        self.decimal_mark = options.decimal or find_decimal_mark(value_cells, table.delimiter)
        self.unit_in_cells = _unit_in_cells(layout)
        """The unit that is written after the numbers, if any. All values are converted to it."""
        self._number_reader = NumberReader(self.decimal_mark, self.unit_in_cells)
        self._quality_filter: QualityFilter | None = None
        if layout.quality_column is not None:
            self._quality_filter = QualityFilter(layout.names[layout.quality_column], measured_only=measured_only)

        self.spool = Spool()
        self.skipped = SkippedRows()
        self.reading_count = 0
        self._local_span = (inf, -inf)  # the first and last timestamp in the home's local time, in seconds since 1970
        self._channel_index = ChannelIndex(layout)
        self._utc_converter = UtcConverter(self.spool, self._file_zone)
        self._full_chunk_rows = 0  # the most rows with a time in any chunk so far; the last chunk may have very few
        self._time_direction = 0  # forward steps in time minus backward steps, from one row to the next
        self._unset_clock_shift_s: float | None = None  # is added to dates before 1980; None until decided

        for chunk in table.chunks(layout.first_data_row, len(layout.names)):
            self._add_chunk(chunk)
        # The converter holds back the hour that is repeated when the clocks go back. Only the order of the rows shows
        # which of the two hours a reading belongs to.
        self._utc_converter.finish(file_is_newest_first=self._time_direction < 0)
        self._check_enough_readings()
        self._spool_key_of_channel = {
            channel: number
            for channel, number in self._channel_index.numbers.items()
            if self.spool.has_readings(number)
        }
        self.channels = list(self._spool_key_of_channel)
        """The channels that have readings."""

    @property
    def conflict_count(self) -> int:
        """Roughly how many readings repeat a time of their channel with a different value."""
        return self.spool.conflict_count

    @property
    def utc_is_assumed(self) -> bool:
        """Whether some times were taken as UTC only because neither the file nor the user gave a time zone."""
        return self._utc_converter.has_used_zone and not self._zone_name

    def describe_times(self) -> str:
        """Return a description for the user of how the times were read."""
        description = self._time_reader.description
        if self._unset_clock_shift_s:
            description += ", with dates in 1970 shifted to 2000"
        if self.utc_is_assumed:
            description += ", taken as UTC (--timezone overrides)"
        elif self._utc_converter.has_used_zone:
            description += f", in {self._zone_name}"
        return description

    def find_timestamp_position(self, interval_s: float) -> spacing.TimestampPosition:
        """Decide whether timestamps start or end their intervals, which are `interval_s` long.

        The evidence is `--stamps`, the time column's name, and where the first and last times lie relative to midnight.
        """
        if self._time_reader.has_numbered_slots:  # a number such as "period 1" has been parsed to the interval's start
            return spacing.TimestampPosition(is_end=False)
        return spacing.find_timestamp_position(self._layout, self._options, self._local_span, interval_s)

    def spool_keys(self, channels: list[TableChannel]) -> tuple[int, ...]:
        """Return the numbers under which `spool` stores these channels."""
        return tuple(self._spool_key_of_channel[channel] for channel in channels)

    def first_readings(self, channels: list[TableChannel]) -> ChannelSample:
        """Return the first readings of these channels, merged, with one value for each time."""
        records = np.empty((0, 2))  # rows of (time, value)
        for records_of_each_channel in self.spool.windows(self.spool_keys(channels)):  # successive ranges of time
            records = np.concatenate([records, *records_of_each_channel])
            if len(records) >= SAMPLED_READINGS:
                break
        times, first_indices = np.unique(records[:, 0], return_index=True)
        return ChannelSample(times, records[first_indices, 1])

    def _add_chunk(self, chunk: Chunk) -> None:
        row_wall, row_offsets = self._time_reader.row_times(chunk)
        column_wall, column_offsets = self._time_reader.column_times()
        value_columns = [chunk.columns[column] for column in self._layout.value_columns]
        # A value is NaN if it is missing, and infinity if it is unreadable.
        values = np.column_stack([self._number_reader.parse_column(cells) for cells in value_columns])

        usable = np.isfinite(row_wall)
        block_ids = self._assign_blocks(chunk, rows_without_time=np.flatnonzero(~usable))
        usable = self._skip_overlong_rows(chunk, usable)
        self._extend_local_span(row_wall[usable], row_offsets[usable], column_wall)
        usable = self._skip_flagged_rows(chunk, values, usable)
        self._count_bad_values(chunk, values, usable)
        self._time_direction += int(np.sign(np.diff(row_wall[usable])).sum())

        rows, value_indices = np.nonzero(np.isfinite(values) & usable[:, None])
        self._add_readings(
            channels=self._channel_index.numbers_of(chunk, block_ids, rows, value_indices),
            wall=self._shift_unset_clock(row_wall[rows] + column_wall[value_indices]),
            offsets=np.fmax(row_offsets[rows], column_offsets[value_indices]),  # whichever of the two is not NaN
            values=values[rows, value_indices],
        )

    def _assign_blocks(self, chunk: Chunk, rows_without_time: Indices) -> Indices:
        """Return the block id of every row. A row without a time is a header, which starts a block, or is skipped."""
        block_ids = np.full(chunk.row_count, self._channel_index.block_id)
        for row in rows_without_time.tolist():
            cells = [str(column[row]).strip() for column in chunk.columns]
            if self._channel_index.is_header(cells):
                self._channel_index.start_block(cells)
                block_ids[row:] = self._channel_index.block_id
            elif any(cells):
                example = f"first on line {chunk.first_line + row}: {excerpt(cells[self._layout.time or 0])}"
                self.skipped.add(SkipReason.UNREADABLE_TIME, 1, example)
        return block_ids

    def _skip_overlong_rows(self, chunk: Chunk, usable: Mask) -> Mask:
        """Return `usable` without the rows that have more cells than the header. Refuse the file if they are many."""
        self._full_chunk_rows = max(self._full_chunk_rows, int(usable.sum()))
        rows = [row for row in chunk.overlong_rows if usable[row]]
        if rows:
            example = f"first on line {chunk.first_line + rows[0]}: a decimal comma may need quotes around its number"
            if len(rows) > MAX_SHARE_OVERLONG * self._full_chunk_rows:
                raise InputError(f"many rows have more cells than the header ({example})")
            self.skipped.add(SkipReason.TOO_MANY_CELLS, len(rows), example)
        overlong = np.zeros(chunk.row_count, bool)
        overlong[rows] = True
        return usable & ~overlong

    def _skip_flagged_rows(self, chunk: Chunk, values: Floats, usable: Mask) -> Mask:
        """Return `usable` without the rows that the quality column rejects."""
        if self._quality_filter is None or self._layout.quality_column is None:
            return usable
        flagged = usable & self._quality_filter.rejected_rows(chunk.texts(self._layout.quality_column), values)
        self.skipped.add(SkipReason.FLAGGED, int(flagged.sum()))
        return usable & ~flagged

    def _count_bad_values(self, chunk: Chunk, values: Floats, usable: Mask) -> None:
        """Count the rows whose values are all missing (NaN), and the cells that are unreadable (infinity)."""
        self.skipped.add(SkipReason.NO_VALUE, int(np.isnan(values[usable]).all(axis=1).sum()))
        rows, value_indices = np.nonzero(np.isinf(values) & usable[:, None])
        if len(rows):
            first_cell = chunk.columns[self._layout.value_columns[value_indices[0]]][rows[0]]
            example = f"first on line {chunk.first_line + rows[0]}: {excerpt(str(first_cell))}"
            self.skipped.add(SkipReason.UNREADABLE_NUMBER, len(rows), example)

    def _extend_local_span(self, row_wall: Floats, row_offsets: Floats, column_wall: Floats) -> None:
        """Widen `_local_span` to include these rows.

        If the first row is in UTC, the times are converted to the home's zone. Any other time is taken to be local.
        """
        if not len(row_wall):
            return
        first = row_wall.min() + column_wall.min()
        last = row_wall.max() + column_wall.max()
        is_utc = row_offsets[0] == 0 or (np.isnan(row_offsets[0]) and self._file_zone is UTC)
        if is_utc and first >= MIN_WALL_TIME and last < MAX_WALL_TIME:
            first, last = wall_times(np.array([first, last]), self._home_zone)
        self._local_span = (min(self._local_span[0], first), max(self._local_span[1], last))

    def _shift_unset_clock(self, wall: Floats) -> Floats:
        """If the file's first readings are dated in the 1970s, its clock was never set. Move such times on 30 years."""
        if self._unset_clock_shift_s is None and len(wall):
            are_mostly_since_1970 = np.median(wall) >= 0
            are_all_too_early = wall.max() < MIN_WALL_TIME
            self._unset_clock_shift_s = UNSET_CLOCK_SHIFT_S if are_mostly_since_1970 and are_all_too_early else 0
        if not self._unset_clock_shift_s:
            return wall
        return np.where(wall < MIN_WALL_TIME, wall + self._unset_clock_shift_s, wall)

    def _add_readings(self, channels: Indices, wall: Floats, offsets: Floats, values: Floats) -> None:
        """Pass on the readings whose dates are in the supported range."""
        in_range = (wall >= MIN_WALL_TIME) & (wall < MAX_WALL_TIME)
        self.skipped.add(SkipReason.OUT_OF_RANGE, int((~in_range).sum()))
        self.reading_count += int(in_range.sum())
        self._utc_converter.add(channels[in_range], wall[in_range], offsets[in_range], values[in_range])

    def _check_enough_readings(self) -> None:
        reasons = "; ".join(self.skipped.descriptions())
        if not self.reading_count:
            raise InputError(f"no row holds a usable reading: {reasons or 'the table is empty'}")
        if self.skipped.malformed_count > self.reading_count + TOLERATED_MALFORMED_ROWS:
            raise InputError(f"most rows could not be read: {reasons}")


def _unit_in_cells(layout: Layout) -> Unit | None:
    """Return the first unit that follows a number in the sampled value cells."""
    for column in layout.value_columns[:COLUMNS_SEARCHED_FOR_UNIT]:
        for cell in layout.sampled_cells(column):
            number = split_number(cell)
            if number and number.unit:
                return UNITS[number.unit]
    return None
