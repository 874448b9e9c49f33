"""The interface that every format of table implements, and the size limits that they share.

A format supplies rows of text cells. `Table` turns them into a sample of the first rows, from which the layout is
inferred, and into chunks of columns, in which the whole file is parsed with bounded memory.
"""

import re
from collections.abc import Iterable, Iterator, Sequence, Sized
from dataclasses import dataclass, field
from datetime import datetime
from itertools import islice
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from edge_agent.model.errors import InputError

Column = Sequence[str] | NDArray[Any]
"""A column's cells: text, or an array of floats if the format stores numbers as such."""
Row = TypeVar("Row", bound=Sized)

MAX_HEAD_ROWS = 400  # how many rows are examined to infer the layout
MIN_HEAD_ROWS = 12  # how many rows are examined even if they are very wide
CHUNK_CELLS = 8000  # the usual size of a chunk
MIN_CHUNK_ROWS = 200  # a wide table gets larger chunks, so that the cost per column is spread over many rows
MAX_CHUNK_CELLS = 1_000_000  # limits the memory of a chunk, and of the first rows, in a very wide table
MAX_COLUMNS = 200_000  # limits the memory of one row
MAX_NESTING = 64  # the deepest nesting of JSON or XML, which limits recursion


@dataclass
class Chunk:
    """Consecutive rows of a table, stored as columns."""

    first_line: int
    """The line number of the first row, counted from 1, for messages."""
    columns: Sequence[Column]
    overlong_rows: list[int] = field(default_factory=list)
    """The indices of rows with more cells than the header, whose cells may be in the wrong columns."""

    @property
    def row_count(self) -> int:
        return len(self.columns[0])

    def texts(self, column: int) -> Sequence[str]:
        """Return a column's cells as text."""
        cells = self.columns[column]
        if isinstance(cells, np.ndarray):
            return [repr(cell) for cell in cells.tolist()]
        return cells


class Table:
    """A file as rows of cells, which can be read any number of times. A subclass implements `rows`."""

    delimiter: str | None = None
    """The character between cells. None if they are separated by spaces, or the format is not delimited text."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.head = [[cell.strip() for cell in row] for row in take_head(self.rows(), MAX_CHUNK_CELLS)]
        """The first rows, including any titles and the header."""
        check_width(path, max(map(len, self.head), default=0))

    def rows(self) -> Iterator[list[str]]:
        """Yield every row, from the start of the file."""
        raise NotImplementedError

    def chunks(self, first_row: int, width: int) -> Iterator[Chunk]:
        """Yield the rows from index `first_row` on, each padded or cut to `width` cells."""
        remaining_rows = islice(self.rows(), first_row, None)
        line = first_row + 1
        while rows := list(islice(remaining_rows, rows_per_chunk(width, CHUNK_CELLS))):
            overlong_rows = []
            if set(map(len, rows)) != {width}:
                overlong_rows = [index for index, row in enumerate(rows) if "".join(row[width:]).strip()]
                rows = [row if len(row) == width else fit_to_width(row, width) for row in rows]
            yield Chunk(line, list(zip(*rows, strict=True)), overlong_rows)
            line += len(rows)


def fit_to_width(row: list[str], width: int) -> list[str]:
    """Return a row padded with empty cells, or cut, to exactly `width` cells."""
    return (row + [""] * width)[:width]


def take_head(rows: Iterable[Row], max_total_length: int) -> list[Row]:
    """Return up to `MAX_HEAD_ROWS` rows or lines from the start of a file.

    After `MIN_HEAD_ROWS`, stop once they total over `max_total_length`: cells for rows, and characters for lines.
    """
    head = []
    total_length = 0
    for row in islice(rows, MAX_HEAD_ROWS):
        head.append(row)
        total_length += len(row)
        if total_length > max_total_length and len(head) >= MIN_HEAD_ROWS:
            break
    return head


def rows_per_chunk(width: int, target_cells: int) -> int:
    """Return how many rows of `width` cells to read at once."""
    min_rows = min(MIN_CHUNK_ROWS, MAX_CHUNK_CELLS // width)
    return max(target_cells // width, min_rows, 1)


def check_width(path: Path, column_count: int) -> None:
    """Refuse a table that has too many columns."""
    if column_count > MAX_COLUMNS:
        raise InputError(f"{path} has over {MAX_COLUMNS:,} columns; split it, or save it with one reading per row")


def as_text(value: object) -> str:
    """Convert a typed value from JSON, xlsx or Parquet to the text of a cell."""
    if value is None:
        return ""
    if isinstance(value, datetime):
        return value.isoformat(" ")
    looks_like_grouped_thousands = isinstance(value, float) and re.fullmatch(r"-?\d+\.\d{3}", repr(value))
    if looks_like_grouped_thousands:
        return f"{value!r}e0"  # the parser of numbers could read "1.234" as 1234, but not "1.234e0"
    return str(value)
