"""What every format of table gives."""

import re
from collections.abc import Iterable, Iterator, Sequence, Sized
from dataclasses import dataclass, field
from datetime import datetime
from itertools import islice
from pathlib import Path
from typing import Any, TypeVar

from numpy.typing import NDArray

from edge_agent.model.errors import InputError

Column = Sequence[str] | NDArray[Any]
Row = TypeVar("Row", bound=Sized)

HEAD_ROWS, MIN_HEAD_ROWS = 400, 12
CHUNK_CELLS, MAX_CHUNK_CELLS, MIN_CHUNK_ROWS = 8000, 1_000_000, 200
MAX_COLUMNS, DEEPEST = 200_000, 64


@dataclass
class Chunk:
    first_line: int
    columns: Sequence[Column]
    overlong: list[int] = field(default_factory=list)
    """Rows with more cells than the header, whose columns cannot be trusted."""


class Table:
    delimiter: str | None = None

    def __init__(self, path: Path) -> None:
        self.path = path
        self.head = [[cell.strip() for cell in row] for row in head_of(self.rows(), MAX_CHUNK_CELLS)]
        check_width(path, max(map(len, self.head), default=0))

    def rows(self) -> Iterator[list[str]]:
        raise NotImplementedError

    def chunks(self, skip: int, width: int) -> Iterator[Chunk]:
        source, line = islice(self.rows(), skip, None), skip + 1
        while rows := list(islice(source, rows_at_once(width, CHUNK_CELLS))):
            overlong = []
            if set(map(len, rows)) != {width}:
                overlong = [index for index, row in enumerate(rows) if "".join(row[width:]).strip()]
                rows = [(row + [""] * width)[:width] if len(row) != width else row for row in rows]
            yield Chunk(line, list(zip(*rows, strict=True)), overlong)
            line += len(rows)


def head_of(rows: Iterable[Row], most_size: int) -> list[Row]:
    head, size = [], 0
    for row in islice(rows, HEAD_ROWS):
        head.append(row)
        if (size := size + len(row)) > most_size and len(head) >= MIN_HEAD_ROWS:
            break
    return head


def rows_at_once(width: int, cells: int) -> int:
    return max(cells // width, min(MIN_CHUNK_ROWS, MAX_CHUNK_CELLS // width), 1)


def check_width(path: Path, columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise InputError(f"{path} has over {MAX_COLUMNS:,} columns; split it, or save it with a reading a row")


def as_text(cell: object) -> str:
    if isinstance(cell, float):  # an exponent shows that the point is no thousands mark
        return f"{cell!r}e0" if re.fullmatch(r"-?\d+\.\d{3}", repr(cell)) else repr(cell)
    return "" if cell is None else cell.isoformat(" ") if isinstance(cell, datetime) else str(cell)
