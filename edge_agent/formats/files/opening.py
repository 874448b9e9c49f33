"""Opening files by what they hold, not by what they are called."""

import gzip
import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, cast

from edge_agent.model.errors import InputError, excerpt
from edge_agent.model.text import guess_encoding

SNIFFED_BYTES = 1 << 16
LONGEST_LINE = 1 << 24
BATCH_CHARACTERS = 1 << 15  # small enough for its cells to stay in the processor's cache
MAX_UNPACKED = (64 << 20, 200)  # so much, and so many times the packed size; readings pack to about a tenth
ZIP_MARK = b"PK\x03\x04"
DATA_NAME = re.compile(
    r"(?!__MACOSX)(?!.*(read.?me|licen[cs]e))(?!(.*/)?\.).*\.(csv|tsv|txt|xml|jsonl?|xlsx|dat|nem12|parquet|wav|flac)",
    re.I,
)
OTHER_FUEL = re.compile(r"(?<![a-z])(gas|water)(?![a-z])", re.I)


@contextmanager
def open_bytes(path: Path) -> Iterator[IO[bytes]]:
    """Unpacked. A zip gives its one file of data, or the one named as in `export.zip/usage.csv`."""
    outer = _outermost(path)
    try:
        if outer.exists() and not (outer.is_file() or outer.is_dir()):
            raise InputError(f"{path} is a pipe or device, but has to be read twice; save it as a file first")
        with ExitStack() as stack:
            stream: IO[bytes] = stack.enter_context(outer.open("rb"))
            mark = stream.read(4)
            if mark.startswith(b"\x1f\x8b"):
                stream.seek(max(outer.stat().st_size - 4, 0))
                size = int.from_bytes(stream.read(4), "little")
                # Deflate packs 1,032-fold at most, so a larger figure is the end of an unfinished file.
                _check_unpacked(path, size if size < 1032 * outer.stat().st_size else 0)
            stream.seek(0)
            if mark == ZIP_MARK:
                archive = stack.enter_context(zipfile.ZipFile(stream))
                _check_unpacked(path, sum(member.file_size for member in archive.infolist()))
                if member := _member_of(archive, path, outer):
                    stream = stack.enter_context(archive.open(member))
                stream.seek(0)
            elif outer != path:
                raise InputError(f"cannot read {path}: {outer} is no folder or zip")
            yield cast(IO[bytes], gzip.GzipFile(fileobj=stream)) if mark.startswith(b"\x1f\x8b") else stream
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{path} is a damaged or unfinished gzip or zip file: {error}") from None
    except (zipfile.BadZipFile, NotImplementedError) as error:
        raise InputError(f"{path} is no readable zip or xlsx file: {error}") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from None


def _outermost(path: Path) -> Path:
    return next((parent for parent in path.parents if parent.is_file()), path)


def _check_unpacked(path: Path, size: int) -> None:
    least, times = MAX_UNPACKED
    if size > least and size > least + times * _outermost(path).stat().st_size:
        raise InputError(f"{path} unpacks to over {times} times its size; if it does hold readings, unpack it first")


def _member_of(archive: zipfile.ZipFile, path: Path, outer: Path) -> str | None:
    """None for a workbook, which is a zip too."""
    names = archive.namelist()
    if "[Content_Types].xml" in names:
        return None
    found = [name for name in names if DATA_NAME.fullmatch(name)]
    if path != outer:
        found = [name for name in names if outer / name == path]
    found = [name for name in found if not OTHER_FUEL.search(name)] or found
    if not found:
        raise InputError(f"{path}: no such file of readings is in the zip, which has {excerpt(', '.join(names), 200)}")
    if len(found) > 1:
        raise InputError(f"{path} holds {len(found):,} files; name one, as in {excerpt(f'{path}/{found[0]}', 300)}")
    if archive.getinfo(found[0]).flag_bits & 1:
        raise InputError(f"{path} has a password; unpack it first")
    return found[0]


def first_bytes(path: Path) -> bytes:
    with open_bytes(path) as stream:
        start = stream.read(SNIFFED_BYTES)
    if not start.strip():
        raise InputError(f"{path} is empty")
    return start


def read_text(path: Path) -> Iterator[str]:
    """In blocks, with every kind of line end as a newline."""
    encoding, size = guess_encoding(first_bytes(path)), 0
    with open_bytes(path) as stream:
        text = io.TextIOWrapper(stream, encoding, errors="replace")
        while block := text.read(BATCH_CHARACTERS):
            _check_unpacked(path, size := size + len(block))
            yield block


def read_lines(path: Path) -> Iterator[list[str]]:
    """Batches of whole lines, without their ends."""
    held: list[str] = []
    for block in read_text(path):
        if "\n" in block:
            *lines, block = "".join([*held, block]).split("\n")
            held = []
            yield lines
        held.append(block)
        if len(held) * BATCH_CHARACTERS > LONGEST_LINE:
            raise InputError(f"{path} has a line of over {LONGEST_LINE >> 20} MB, so it is no table")
    if rest := "".join(held):
        yield [rest]


def plain_stem(path: Path) -> str:
    return (path.with_suffix("") if path.suffix.lower() == ".gz" else path).stem
