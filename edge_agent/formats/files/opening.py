"""Opens a path and returns its content as bytes, blocks of text or lines.

Gzip and zip files are recognised by their first bytes, whatever their names, and are decompressed while they are read.
Size limits protect against decompression bombs and endless lines. Every failure becomes an `InputError`.
"""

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

MEGABYTE = 1 << 20
SNIFFED_BYTES = 1 << 16  # how much of a file is examined to recognise its format and encoding
MAX_LINE_CHARACTERS = 16 * MEGABYTE  # limits the memory that a file without line ends can take
BLOCK_CHARACTERS = 1 << 15  # text is read in blocks small enough for their cells to stay in the processor's cache

# A file may decompress to the allowance plus the ratio times its own size. Readings compress about tenfold.
UNPACKED_ALLOWANCE_BYTES = 64 * MEGABYTE
MAX_COMPRESSION_RATIO = 200
MAX_DEFLATE_RATIO = 1032  # the highest ratio that gzip's algorithm can reach
TOO_LARGE_MESSAGE = f"unpacks to over {MAX_COMPRESSION_RATIO} times its size; if it does hold readings, unpack it first"

GZIP_MAGIC = b"\x1f\x8b"
ZIP_MAGIC = b"PK\x03\x04"
ZIP_ENCRYPTED_FLAG = 1
DATA_FILE_NAME = re.compile(
    r"(?!__MACOSX)"  # not macOS metadata,
    r"(?!.*(read.?me|licen[cs]e))"  # not a readme or a licence,
    r"(?!(.*/)?\.)"  # and not a hidden file
    r".*\.(csv|tsv|txt|xml|jsonl?|xlsx|dat|nem12|parquet|wav|flac)",
    re.IGNORECASE,
)
GAS_OR_WATER_NAME = re.compile(r"(?<![a-z])(gas|water)(?![a-z])", re.IGNORECASE)


@contextmanager
def errors_with_path(path: Path) -> Iterator[None]:
    """Prefix the path to any `InputError` that is raised in the block and does not mention it already."""
    try:
        yield
    except InputError as error:
        if str(path) in str(error):
            raise error from None
        raise InputError(f"{path}: {error}") from None


@contextmanager
def open_bytes(path: Path) -> Iterator[IO[bytes]]:
    """Open a file as a stream of decompressed bytes.

    A zip yields its only data file, or the member that the path names, as in `export.zip/usage.csv`.
    """
    try:
        with ExitStack() as stack:
            yield _open_decompressed(path, stack)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{path} is a damaged or incomplete gzip or zip file: {error}") from None
    except (zipfile.BadZipFile, NotImplementedError) as error:
        raise InputError(f"{path} is not a readable zip or xlsx file: {error}") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from None


def first_bytes(path: Path) -> bytes:
    """Return the start of a file's decompressed content. An empty file is an error."""
    with open_bytes(path) as stream:
        start = stream.read(SNIFFED_BYTES)
    if not start.strip():
        raise InputError(f"{path} is empty")
    return start


def read_text(path: Path) -> Iterator[str]:
    """Yield a file's text in blocks, with its encoding detected and every kind of line end converted to a newline."""
    encoding = guess_encoding(first_bytes(path))
    characters_read = 0
    with open_bytes(path) as stream:
        text = io.TextIOWrapper(stream, encoding, errors="replace")
        while block := text.read(BLOCK_CHARACTERS):
            characters_read += len(block)
            _check_unpacked_size(path, characters_read)
            yield block


def read_line_batches(path: Path) -> Iterator[list[str]]:
    """Yield a file's lines in batches, without their line ends."""
    unfinished_line: list[str] = []
    for block in read_text(path):
        if "\n" in block:
            *lines, rest = "".join([*unfinished_line, block]).split("\n")
            unfinished_line = [rest]
            yield lines
        else:
            unfinished_line.append(block)
        if len(unfinished_line) * BLOCK_CHARACTERS > MAX_LINE_CHARACTERS:
            raise InputError(f"{path} has a line of over {MAX_LINE_CHARACTERS // MEGABYTE} MB, so it is not a table")
    last_line = "".join(unfinished_line)
    if last_line:
        yield [last_line]


def base_name(path: Path) -> str:
    """Return a file's name without its extension, and without a final `.gz`: "usage" for `usage.csv.gz`."""
    if path.suffix.lower() == ".gz":
        path = path.with_suffix("")
    return path.stem


def _open_decompressed(path: Path, stack: ExitStack) -> IO[bytes]:
    """Open the file, and any archive around it, on `stack`."""
    on_disk = _file_on_disk(path)
    if on_disk.exists() and not (on_disk.is_file() or on_disk.is_dir()):
        raise InputError(f"{path} is a pipe or device, but must be read twice; save it as a file first")
    stream: IO[bytes] = stack.enter_context(on_disk.open("rb"))
    magic = stream.read(len(ZIP_MAGIC))
    stream.seek(0)
    if magic == ZIP_MAGIC:
        return _open_zip(stream, path, on_disk, stack)
    if on_disk != path:
        raise InputError(f"cannot read {path}: {on_disk} is not a folder or a zip file")
    if magic.startswith(GZIP_MAGIC):
        return _open_gzip(stream, path)
    return stream


def _open_zip(stream: IO[bytes], path: Path, archive_path: Path, stack: ExitStack) -> IO[bytes]:
    archive = stack.enter_context(zipfile.ZipFile(stream))
    _check_unpacked_size(path, sum(member.file_size for member in archive.infolist()))
    member = _choose_member(archive, path, archive_path)
    if member:
        return stack.enter_context(archive.open(member))
    stream.seek(0)  # an xlsx workbook is passed on whole
    return stream


def _open_gzip(stream: IO[bytes], path: Path) -> IO[bytes]:
    declared_size = _declared_gzip_size(stream, path.stat().st_size)
    if _is_too_large(path, declared_size):  # the arbitrary last bytes of a truncated file often give such a size
        raise InputError(f"{path} is incomplete, or {TOO_LARGE_MESSAGE}")
    stream.seek(0)
    return cast(IO[bytes], gzip.GzipFile(fileobj=stream))


def _file_on_disk(path: Path) -> Path:
    """Return the archive if the path points inside one, and otherwise the path itself."""
    return next((parent for parent in path.parents if parent.is_file()), path)


def _declared_gzip_size(stream: IO[bytes], compressed_size: int) -> int:
    """Return the decompressed size that a gzip file's last four bytes state.

    In a truncated file those bytes are arbitrary, so a size that gzip cannot reach is returned as 0.
    """
    stream.seek(max(compressed_size - 4, 0))
    size = int.from_bytes(stream.read(4), "little")
    return size if size < MAX_DEFLATE_RATIO * compressed_size else 0


def _check_unpacked_size(path: Path, size: int) -> None:
    if _is_too_large(path, size):
        raise InputError(f"{path} {TOO_LARGE_MESSAGE}")


def _is_too_large(path: Path, unpacked_size: int) -> bool:
    if unpacked_size <= UNPACKED_ALLOWANCE_BYTES:
        return False
    return unpacked_size > UNPACKED_ALLOWANCE_BYTES + MAX_COMPRESSION_RATIO * _file_on_disk(path).stat().st_size


def _choose_member(archive: zipfile.ZipFile, path: Path, archive_path: Path) -> str | None:
    """Return the name of the zip member to read, or None for an xlsx workbook, which is a zip that is read whole."""
    names = archive.namelist()
    if "[Content_Types].xml" in names:
        return None
    if path == archive_path:
        candidates = [name for name in names if DATA_FILE_NAME.fullmatch(name)]
    else:
        candidates = [name for name in names if archive_path / name == path]
    electricity = [name for name in candidates if not GAS_OR_WATER_NAME.search(name)]
    if electricity:
        candidates = electricity
    if not candidates:
        raise InputError(f"{path}: no matching data file is in the zip, which has {excerpt(', '.join(names), 200)}")
    member = candidates[0]
    if len(candidates) > 1:
        example = excerpt(f"{path}/{member}", 300)
        raise InputError(f"{path} contains {len(candidates):,} data files; name one, as in {example}")
    if archive.getinfo(member).flag_bits & ZIP_ENCRYPTED_FLAG:
        raise InputError(f"{path} is protected by a password; unpack it first")
    return member
