"""Opening files by what they hold, not by what they are called."""

import gzip
import io
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, cast

from edge_agent.model.errors import InputError
from edge_agent.model.text import guess_encoding

SNIFFED_BYTES = 1 << 16
LONGEST_LINE = 1 << 24
BATCH_CHARACTERS = 1 << 15  # small enough for its cells to stay in the processor's cache


@contextmanager
def open_bytes(path: Path) -> Iterator[IO[bytes]]:
    try:
        if path.exists() and not (path.is_file() or path.is_dir()):
            raise InputError(f"{path} is a pipe or device, but has to be read twice; save it as a file first")
        with path.open("rb") as stream:
            is_packed = stream.read(2) == b"\x1f\x8b"
            stream.seek(0)
            yield cast(IO[bytes], gzip.GzipFile(fileobj=stream)) if is_packed else stream
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{path} is a damaged or unfinished gzip file: {error}") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from None


def first_bytes(path: Path) -> bytes:
    with open_bytes(path) as stream:
        start = stream.read(SNIFFED_BYTES)
    if not start.strip():
        raise InputError(f"{path} is empty")
    return start


def read_lines(path: Path) -> Iterator[list[str]]:
    """Batches of whole lines, without their ends, whichever kind those were."""
    encoding = guess_encoding(first_bytes(path))
    with open_bytes(path) as stream:
        text, rest = io.TextIOWrapper(stream, encoding, errors="replace"), ""
        while block := text.read(BATCH_CHARACTERS):
            *lines, rest = (rest + block).split("\n")
            if len(rest) > LONGEST_LINE:
                raise InputError(f"{path} has a line of over {LONGEST_LINE >> 20} MB, so it is no table")
            yield lines
        if rest:
            yield [rest]


def plain_stem(path: Path) -> str:
    return (path.with_suffix("") if path.suffix.lower() == ".gz" else path).stem
