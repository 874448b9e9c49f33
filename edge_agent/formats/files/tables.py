"""Delimited text, JSON, xlsx and Parquet as rows of cells."""

import csv
import json
import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from itertools import chain, islice
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from edge_agent.formats.files.files import first_bytes, open_bytes, read_lines
from edge_agent.model.errors import InputError
from edge_agent.model.extras import require
from edge_agent.model.text import decode_text

Column = Sequence[str] | NDArray[Any]

HEAD_ROWS = 400
CHUNK_CELLS = 8000
LEAST_CHUNK_ROWS = 200
MOST_LINES_IN_A_CELL = 5
MOST_JSON_DOCUMENT_BYTES = 64 << 20
SOME_NUMBER = re.compile(r"\s*[-+]?[\d.,]*\d[\d.,\s]*([eE][-+]?\d+)?\s*[a-zA-Z]{0,3}\s*")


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
        self.head = [[cell.strip() for cell in row] for row in islice(self.rows(), HEAD_ROWS)]

    def rows(self) -> Iterator[list[str]]:
        raise NotImplementedError

    def chunks(self, skip: int, width: int) -> Iterator[Chunk]:
        source, line = islice(self.rows(), skip, None), skip + 1
        while rows := list(islice(source, max(CHUNK_CELLS // width, LEAST_CHUNK_ROWS))):
            overlong = []
            if set(map(len, rows)) != {width}:
                overlong = [index for index, row in enumerate(rows) if "".join(row[width:]).strip()]
                rows = [(row + [""] * width)[:width] if len(row) != width else row for row in rows]
            yield Chunk(line, list(zip(*rows, strict=True)), overlong)
            line += len(rows)


class DelimitedTable(Table):
    def __init__(self, path: Path) -> None:
        lines = list(islice(chain.from_iterable(read_lines(path)), HEAD_ROWS))
        self.delimiter = _find_delimiter([line for line in lines if re.search(r"\d", line)][-50:])
        super().__init__(path)

    def rows(self) -> Iterator[list[str]]:
        return chain.from_iterable(self._batches())

    def _batches(self) -> Iterator[list[list[str]]]:
        done = 0
        for lines in read_lines(self.path):
            yield self._split(lines, done) if self.delimiter else [line.split() for line in lines]
            done += len(lines)

    def _split(self, lines: list[str], done: int) -> list[list[str]]:
        reader = csv.reader(lines, delimiter=self.delimiter or ",", skipinitialspace=True)
        rows: list[list[str]] = []
        try:
            rows.extend(reader)
        except csv.Error as error:
            fault = f"{self.path}, line {done + len(rows) + 1}: {error}"
            raise InputError(f"{fault}; is a quote left open, or is this no text file?") from None
        if len(rows) < len(lines):
            self._check_quotes(lines, done)
        return rows

    def _check_quotes(self, lines: list[str], done: int) -> None:
        """An open quote would swallow the rows after it without a word."""
        reader, start = csv.reader(lines, delimiter=self.delimiter or ",", skipinitialspace=True), 0
        for _ in reader:
            swallowed = lines[start + 1 : reader.line_num]
            if len(swallowed) >= MOST_LINES_IN_A_CELL or any(line[:4].isdigit() for line in swallowed):
                raise InputError(f"{self.path}, line {done + start + 1}: a quote is opened and not closed")
            start = reader.line_num


def _find_delimiter(lines: list[str]) -> str | None:
    """The comma comes last, as it is also a decimal mark. None stands for spaces."""
    scores = {}
    for delimiter in "\t;|,":
        try:
            rows = [next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) for line in lines]
        except csv.Error:
            continue
        split = [row for row in rows if len(row) > 1]
        scores[delimiter] = len(split) + 2 * sum(any(map(SOME_NUMBER.fullmatch, row)) for row in split)
    best = max(scores.values(), default=0)
    if best == 0 or best < len(lines) / 2:
        return None
    return next(delimiter for delimiter, score in scores.items() if score >= 0.7 * best)


class JsonTable(Table):
    """JSON Lines, or one array of objects. Nested keys are joined with points."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._names = list(dict.fromkeys(key for item in islice(self._items(), 10_000) for key in item))
        super().__init__(path)

    def rows(self) -> Iterator[list[str]]:
        yield self._names
        yield from self._data_rows()

    def chunks(self, skip: int, width: int) -> Iterator[Chunk]:
        for chunk in super().chunks(skip, width):
            chunk.first_line -= 1  # the header is no line of the file
            yield chunk

    def _data_rows(self) -> Iterator[list[str]]:
        for item in self._items():
            unreadable = item.get("")
            yield [unreadable or item.get(name, "") for name in self._names]

    def _items(self) -> Iterator[dict[str, str]]:
        lines = chain.from_iterable(read_lines(self.path))
        for number, line in enumerate(lines):
            if number == 0 and line.strip() in ("[", "[{"):
                line = self._whole_document(chain([line], lines))
            try:
                content = json.loads(line) if line.strip() else {}
                items = [dict(_flatten(item)) for item in (content if isinstance(content, list) else [content])]
            except (ValueError, RecursionError):
                items = [{"": line[:60]}]
            yield from items

    def _whole_document(self, lines: Iterator[str]) -> str:
        parts, size = [], 0
        for line in lines:
            parts.append(line)
            if (size := size + len(line)) > MOST_JSON_DOCUMENT_BYTES:
                limit = MOST_JSON_DOCUMENT_BYTES >> 20
                raise InputError(f"{self.path} is one JSON array of over {limit} MB; save it as JSON Lines")
        return "".join(parts)


def _flatten(item: object, name: str = "") -> Iterator[tuple[str, str]]:
    if isinstance(item, dict):
        for key, value in item.items():
            yield from _flatten(value, f"{name}.{key}" if name else key or "_")
    else:
        yield name, _as_text(item)


def _as_text(cell: object) -> str:
    if isinstance(cell, float):  # an exponent shows that the point is no thousands mark
        return f"{cell!r}e0" if re.fullmatch(r"-?\d+\.\d{3}", repr(cell)) else repr(cell)
    return "" if cell is None else cell.isoformat(" ") if isinstance(cell, datetime) else str(cell)


class Workbook(Table):
    """The sheet with the most rows, or the first of those that are long."""

    def rows(self) -> Iterator[list[str]]:
        require("analysis", "reading xlsx", "openpyxl")
        import openpyxl

        with open_bytes(self.path) as stream, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                sheets = openpyxl.load_workbook(stream, read_only=True, data_only=True).worksheets
                for sheet in sheets:
                    sheet.reset_dimensions()  # some programs write them wrongly
                sheet = max(sheets, key=lambda sheet: len(list(islice(sheet.iter_rows(), HEAD_ROWS))))
                for row in sheet.iter_rows(values_only=True):
                    yield [_as_text(cell) for cell in row]
            except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
                raise InputError(
                    f"{self.path} is no readable xlsx workbook ({error}); unpack it if it is a zip"
                ) from None


class ParquetTable(Table):
    def rows(self) -> Iterator[list[str]]:
        for number, batch in enumerate(self._batches(HEAD_ROWS)):
            if number == 0:
                yield [name.replace("__index_level_0__", "index") for name in batch.schema.names]
            yield from map(list, zip(*map(self._texts, batch.columns), strict=True))

    def chunks(self, skip: int, width: int) -> Iterator[Chunk]:
        import pyarrow

        line = 1
        for batch in self._batches(max(100 * CHUNK_CELLS // width, LEAST_CHUNK_ROWS)):
            columns: list[Column] = [
                column.to_numpy(zero_copy_only=False) if pyarrow.types.is_floating(column.type) else self._texts(column)
                for column in batch.columns
            ]
            yield Chunk(line, columns)
            line += len(batch)

    @staticmethod
    def _texts(column: Any) -> list[str]:
        import pyarrow

        if pyarrow.types.is_timestamp(column.type):
            column = column.cast(pyarrow.timestamp("us", column.type.tz and "UTC"), safe=False)
            texts: list[str] = column.cast(pyarrow.string()).fill_null("").to_pylist()
            return texts
        return [_as_text(cell) for cell in column.to_pylist()]

    def _batches(self, rows: int) -> Iterator[Any]:
        require("analysis", "reading Parquet", "pyarrow")
        import pyarrow.parquet

        with open_bytes(self.path) as stream:
            try:
                yield from pyarrow.parquet.ParquetFile(stream).iter_batches(rows)
            except pyarrow.ArrowException as error:
                raise InputError(f"{self.path} is no readable Parquet file: {error}") from None


def open_table(path: Path) -> Table:
    start = first_bytes(path)
    if start.startswith(b"PAR1"):
        return ParquetTable(path)
    if start.startswith(b"PK\x03\x04"):
        return Workbook(path)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old Excel workbook; save it as xlsx or CSV")
    text = decode_text(start)
    if text.count("\0") + text.count("\ufffd") > len(text) / 100:
        raise InputError(f"{path} is not text, xlsx, Parquet, WAV or FLAC")
    is_json = re.search(r'^\s*(\[\s*)?\{\s*"', text[:2000], re.MULTILINE)
    return JsonTable(path) if is_json else DelimitedTable(path)
