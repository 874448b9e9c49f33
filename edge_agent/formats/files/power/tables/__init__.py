"""The first stage of reading a power file: takes a path, and returns a `Table` of rows and cells.

`open_table` recognises the format from the file's content. Each format has its own module: `delimited` (CSV and the
like), `json_rows`, `sheets` (xlsx and Parquet), `green_button` and `nem12`. `base` defines their common interface.
`pandas_series` gives that interface to readings that a program already holds.
"""

import re
from pathlib import Path

from edge_agent.formats.files.opening import ZIP_MAGIC, first_bytes
from edge_agent.formats.files.power.tables.base import Table
from edge_agent.formats.files.power.tables.delimited import DelimitedTable
from edge_agent.formats.files.power.tables.green_button import GreenButtonTable
from edge_agent.formats.files.power.tables.json_rows import JsonTable
from edge_agent.formats.files.power.tables.nem12 import Nem12Table, is_nem12
from edge_agent.formats.files.power.tables.sheets import ParquetTable, XlsxTable
from edge_agent.model.errors import InputError
from edge_agent.model.text import decode_text

PARQUET_MAGIC = b"PAR1"
UNSUPPORTED_FORMATS = {  # by their first four bytes
    b"\xd0\xcf\x11\xe0": "an old Excel workbook; save it as xlsx or CSV",
    b"%PDF": "a PDF; download the readings as CSV or XML",
}
MAX_UNDECODABLE_SHARE = 0.01  # a file with a larger share of null or undecodable characters is not text
SNIFFED_CHARACTERS = 2000  # XML or JSON must begin within this many characters
XML_START = re.compile(r"^[ \t]*<([?!]|(\w+:)?(feed|entry|html)\b)", re.MULTILINE)
JSON_START = re.compile(r'^[ \t]*((\[\s*)?\{\s*"|\[\s*\[)', re.MULTILINE)


def open_table(path: Path) -> Table:
    """Open a file as a table, with the reader for the format that its content shows."""
    start = first_bytes(path)
    if start[:4] in UNSUPPORTED_FORMATS:
        raise InputError(f"{path} is {UNSUPPORTED_FORMATS[start[:4]]}")
    if start.startswith(PARQUET_MAGIC):
        return ParquetTable(path)
    if start.startswith(ZIP_MAGIC):  # any other zip has already been unpacked
        return _expand_if_nem12(XlsxTable(path))
    text = decode_text(start)
    if text.count("\0") + text.count("\ufffd") > MAX_UNDECODABLE_SHARE * len(text):
        raise InputError(f"{path} is not text, xlsx, Parquet, WAV or FLAC")
    if XML_START.search(text[:SNIFFED_CHARACTERS]):
        return GreenButtonTable(path)
    if JSON_START.search(text[:SNIFFED_CHARACTERS]):
        return JsonTable(path)
    return _expand_if_nem12(DelimitedTable(path))


def _expand_if_nem12(table: Table) -> Table:
    return Nem12Table(table) if is_nem12(table) else table
