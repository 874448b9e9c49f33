"""xlsx and Parquet."""

import warnings
from collections.abc import Iterator
from itertools import islice
from typing import Any

from edge_agent.formats.files.opening import open_bytes
from edge_agent.formats.files.power.tables.base import (
    CHUNK_CELLS,
    HEAD_ROWS,
    Chunk,
    Column,
    Table,
    as_text,
    rows_at_once,
)
from edge_agent.model.errors import InputError
from edge_agent.model.extras import require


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
                    yield [as_text(cell) for cell in row]
            except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
                raise InputError(f"{self.path} is no readable xlsx workbook ({error})") from None


class ParquetTable(Table):
    def rows(self) -> Iterator[list[str]]:
        for number, batch in enumerate(self._batches(HEAD_ROWS)):
            if number == 0:
                yield [name.replace("__index_level_0__", "index") for name in batch.schema.names]
            yield from map(list, zip(*map(self._texts, batch.columns), strict=True))

    def chunks(self, skip: int, width: int) -> Iterator[Chunk]:
        import pyarrow

        line = 1
        for batch in self._batches(rows_at_once(width, 100 * CHUNK_CELLS)):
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
        return [as_text(cell) for cell in column.to_pylist()]

    def _batches(self, rows: int) -> Iterator[Any]:
        require("analysis", "reading Parquet", "pyarrow")
        import pyarrow.parquet

        with open_bytes(self.path) as stream:
            try:
                yield from pyarrow.parquet.ParquetFile(stream).iter_batches(rows)
            except pyarrow.ArrowException as error:
                raise InputError(f"{self.path} is no readable Parquet file: {error}") from None
