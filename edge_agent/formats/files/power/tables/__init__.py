"""Each format of file as rows of cells."""

import re
from pathlib import Path

from edge_agent.formats.files.opening import ZIP_MARK, first_bytes
from edge_agent.formats.files.power.tables.base import Table
from edge_agent.formats.files.power.tables.delimited import DelimitedTable
from edge_agent.formats.files.power.tables.documents import JsonTable
from edge_agent.formats.files.power.tables.green_button import GreenButton
from edge_agent.formats.files.power.tables.nem12 import Nem12, is_nem12
from edge_agent.formats.files.power.tables.sheets import ParquetTable, Workbook
from edge_agent.model.errors import InputError
from edge_agent.model.text import decode_text

UNREAD = {b"\xd0\xcf\x11\xe0": "an old Excel workbook; save it as xlsx or CSV", b"%PDF": "a PDF; download CSV or XML"}


def open_table(path: Path) -> Table:
    start = first_bytes(path)
    if what := UNREAD.get(start[:4]):
        raise InputError(f"{path} is {what}")
    if start.startswith(b"PAR1"):
        return ParquetTable(path)
    text = decode_text(start)
    table: Table
    if start.startswith(ZIP_MARK):
        table = Workbook(path)
    elif text.count("\0") + text.count("\ufffd") > len(text) / 100:
        raise InputError(f"{path} is not text, xlsx, Parquet, WAV or FLAC")
    elif re.search(r"^[ \t]*<([?!]|(\w+:)?(feed|entry|html)\b)", text[:2000], re.MULTILINE):
        return GreenButton(path)
    elif re.search(r'^[ \t]*((\[\s*)?\{\s*"|\[\s*\[)', text[:2000], re.MULTILINE):
        return JsonTable(path)
    else:
        table = DelimitedTable(path)
    return Nem12(table) if is_nem12(table) else table
