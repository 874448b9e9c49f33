"""Reads xlsx workbooks and Parquet files, and returns their rows. Both need libraries from the `analysis` extra."""

import warnings
from collections.abc import Iterator
from itertools import islice
from typing import Any

from edge_agent.formats.files.opening import open_bytes
from edge_agent.formats.files.power.tables.base import MAX_HEAD_ROWS, Chunk, Column, Table, as_text, rows_per_chunk
from edge_agent.model.errors import InputError
from edge_agent.model.extras import require_extra

XLSX_BATCH_ROWS = 50  # how many rows are read at once
PARQUET_CHUNK_CELLS = 800_000  # larger than a chunk of text, since floats are read as arrays and need no parsing
PANDAS_INDEX_NAME = "__index_level_0__"  # what pandas calls an index that has no name


class XlsxTable(Table):
    """The longest sheet of an xlsx workbook. Rows are counted up to `MAX_HEAD_ROWS`, and the earliest wins a tie."""

    def rows(self) -> Iterator[list[str]]:
        rows = self._read_rows()
        while True:
            # This hides openpyxl's warnings. The filter applies to the whole process, so it must not span a `yield`.
            with warnings.catch_warnings(action="ignore"):
                batch = list(islice(rows, XLSX_BATCH_ROWS))
            if not batch:
                return
            yield from batch

    def _read_rows(self) -> Iterator[list[str]]:
        require_extra("analysis", needed_for="reading xlsx", modules=["openpyxl"])
        import openpyxl

        with open_bytes(self.path) as stream:
            try:
                sheets = openpyxl.load_workbook(stream, read_only=True, data_only=True).worksheets
                for sheet in sheets:
                    sheet.reset_dimensions()  # some programs declare the wrong size
                longest_sheet = max(sheets, key=_count_head_rows)
                for row in longest_sheet.iter_rows(values_only=True):
                    yield [as_text(cell) for cell in row]
            except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
                raise InputError(f"{self.path} is not a readable xlsx workbook ({error})") from None


class ParquetTable(Table):
    """A Parquet file, with its column names as the first row."""

    def rows(self) -> Iterator[list[str]]:
        for index, batch in enumerate(self._batches(MAX_HEAD_ROWS)):
            if index == 0:
                yield [name.replace(PANDAS_INDEX_NAME, "index") for name in batch.schema.names]
            columns = [_parquet_texts(column) for column in batch.columns]
            yield from map(list, zip(*columns, strict=True))

    def chunks(self, first_row: int, width: int) -> Iterator[Chunk]:
        """Yield all the rows in chunks of `width` columns, without making floats into text.

        `first_row` is ignored, because Parquet has no title rows.
        """
        row_number = 1  # for messages
        for batch in self._batches(rows_per_chunk(width, PARQUET_CHUNK_CELLS)):
            yield Chunk(first_line=row_number, columns=[_floats_or_texts(column) for column in batch.columns])
            row_number += len(batch)

    def _batches(self, row_count: int) -> Iterator[Any]:
        require_extra("analysis", needed_for="reading Parquet", modules=["pyarrow"])
        import pyarrow.parquet

        with open_bytes(self.path) as stream:
            try:
                yield from pyarrow.parquet.ParquetFile(stream).iter_batches(row_count)
            except pyarrow.ArrowException as error:
                raise InputError(f"{self.path} is not a readable Parquet file: {error}") from None


def _count_head_rows(sheet: Any) -> int:
    return len(list(islice(sheet.iter_rows(), MAX_HEAD_ROWS)))


def _floats_or_texts(column: Any) -> Column:
    import pyarrow

    if not pyarrow.types.is_floating(column.type):
        return _parquet_texts(column)
    floats: Column = column.to_numpy(zero_copy_only=False)
    return floats


def _parquet_texts(column: Any) -> list[str]:
    """Convert a column to text. Timestamps that have a time zone are written in UTC."""
    import pyarrow

    if not pyarrow.types.is_timestamp(column.type):
        return [as_text(cell) for cell in column.to_pylist()]
    zone = "UTC" if column.type.tz else None
    timestamps = column.cast(pyarrow.timestamp("us", zone), safe=False)
    texts: list[str] = timestamps.cast(pyarrow.string()).fill_null("").to_pylist()
    return texts
