"""Assigns each reading of a table to a channel: the readings of one meter, register, block and column.

A register is a quantity that a label column names, such as import or export. A block is the rows under one occurrence
of the header, in a file that repeats its header. Chunks of rows come in, and a channel number for each value goes out.

Usually each value column has its own channels. Under a header such as "date,00:00,00:30,...", the columns are
successive intervals of one quantity (`layout.values_are_intervals`), and they share a channel.
"""

from typing import Any, NamedTuple

import numpy as np

from edge_agent.formats.files.power.columns.layout import Layout
from edge_agent.formats.files.power.numbers import split_number
from edge_agent.formats.files.power.spool import Indices
from edge_agent.formats.files.power.tables.base import Chunk
from edge_agent.formats.files.power.vocabulary import ELECTRICITY, OTHER_QUANTITY, words
from edge_agent.model.errors import InputError

MAX_CHANNELS = 200_000  # limits the memory of the index
MAX_HEADERS = 8  # the most different headers that one file may have
MAX_BLOCKS = 8  # block numbers wrap around, so that a header on every page does not create endless channels
ALL_VALUE_COLUMNS = -1  # a channel's column if the value columns are successive intervals of one quantity


class TableChannel(NamedTuple):
    """The identity of one series of readings in a table. A label that the table does not have is empty."""

    meter_label: str
    register: str
    block: int
    """Counts from 0, rises each time that a header appears, and wraps around at `MAX_BLOCKS`."""
    column: int
    heading: str
    """The column's name in the header of this block."""


class ChannelIndex:
    """Numbers the channels of a table as they are encountered, and tracks which block is being read.

    The layout's `time` is the index of the time column. Its `header` is the header row as written, and its `names` are
    the same cells made unique.
    """

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self.numbers: dict[TableChannel, int] = {}
        """The number of each channel so far, counted from 0."""
        self._headers = [layout.names]
        self._header_index = 0
        self._block = 0

    @property
    def block_id(self) -> int:
        """The current header and block as one integer, so that an integer array can hold them for each row."""
        return self._header_index * MAX_BLOCKS + self._block

    def is_header(self, cells: list[str]) -> bool:
        """Return whether a row repeats the header, or is a new one, as where a block of export follows import."""
        layout = self._layout
        if cells == layout.header:
            return True
        if layout.time is None or layout.values_are_intervals or not layout.header:
            return False
        if not words(cells[layout.time]) & words(layout.names[layout.time]):
            return False
        headings = [cells[column] for column in layout.value_columns]
        are_all_text = all(heading and not split_number(heading) for heading in headings)
        return are_all_text and any(words(heading) & (ELECTRICITY | OTHER_QUANTITY) for heading in headings)

    def start_block(self, header: list[str]) -> None:
        """Advance `block_id` to a new block under this header row."""
        names = self._layout.names if header == self._layout.header else header
        if names not in self._headers:
            if len(self._headers) == MAX_HEADERS:
                raise InputError(f"the file has over {MAX_HEADERS} different headers; save each table as its own file")
            self._headers.append(names)
        self._header_index = self._headers.index(names)
        self._block = (self._block + 1) % MAX_BLOCKS

    def numbers_of(self, chunk: Chunk, block_ids: Indices, rows: Indices, value_indices: Indices) -> Indices:
        """Return the channel number of each value, and give new channels the next numbers.

        `block_ids` has an entry for each row of the chunk. `rows` and `value_indices` have one for each value: its row
        in the chunk, and its index among the value columns.
        """
        layout = self._layout
        groups, group_of_row = self._group_rows(chunk, block_ids)
        columns = [ALL_VALUE_COLUMNS] if layout.values_are_intervals else layout.value_columns
        # This rough check limits the size of `channel_table`. The exact one follows once the channels are numbered.
        if len(groups) * len(columns) > 2 * MAX_CHANNELS:
            raise InputError(f"there are over {MAX_CHANNELS:,} meters and columns; select some with --column")
        channel_table = np.array(  # a row for each group, and a column for each of `columns`
            [self._number_channels(block_id, labels, columns) for block_id, *labels in groups], np.intp
        )
        if len(self.numbers) > MAX_CHANNELS:
            raise InputError(f"there are over {MAX_CHANNELS:,} meters; check --meter-column, or split the file")
        group_of_value = group_of_row[rows]
        column_of_value = 0 if layout.values_are_intervals else value_indices
        channel_of_value: Indices = channel_table[group_of_value, column_of_value]
        return channel_of_value

    def _group_rows(self, chunk: Chunk, block_ids: Indices) -> tuple[list[tuple[Any, ...]], Indices]:
        """Return the distinct tuples of a block id and label cells in a chunk, and the index of each row's tuple."""
        layout = self._layout
        label_columns = (layout.meter_column, *layout.register_columns)
        labels = [chunk.texts(column) for column in label_columns if column is not None]
        if not labels and (block_ids == block_ids[0]).all():  # the common case needs no loop over the rows
            return [(int(block_ids[0]),)], np.zeros(len(block_ids), np.intp)
        groups: dict[tuple[Any, ...], int] = {}
        group_of_row = [groups.setdefault(key, len(groups)) for key in zip(block_ids.tolist(), *labels, strict=True)]
        return list(groups), np.array(group_of_row)

    def _number_channels(self, block_id: int, label_cells: list[str], columns: list[int]) -> list[int]:
        """Return the channel number of each column in rows that have this block and these labels."""
        labels = [cell.strip().removeprefix("=").strip('"') for cell in label_cells]  # spreadsheets write ="007"
        meter = labels.pop(0) if self._layout.meter_column is not None else ""
        register = " ".join(labels)
        header_index, block = divmod(block_id, MAX_BLOCKS)
        numbers = []
        for column in columns:
            heading = "" if column == ALL_VALUE_COLUMNS else self._headers[header_index][column]
            channel = TableChannel(meter, register, block, column, heading)
            numbers.append(self.numbers.setdefault(channel, len(self.numbers)))
        return numbers
