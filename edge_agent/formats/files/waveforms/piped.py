"""Reads standard input or a named pipe.

A WAV stream or raw binary samples become a `SampleSource` that yields samples as they arrive. Any other content is
saved to a temporary file, because the other readers pass over their input more than once.
"""

import atexit
import os
import re
import shutil
import struct
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from edge_agent.formats.files.opening import GZIP_MAGIC
from edge_agent.formats.files.options import ReadOptions
from edge_agent.formats.files.waveforms.source import SampleSource, channel_roles
from edge_agent.model.errors import InputError
from edge_agent.model.readings import Floats

SNIFFED_BYTES = 512  # how much of the stream is examined to recognise its format
MAX_READ_BYTES = 1 << 18  # the size of one read from the pipe
MIN_BLOCK_S = 0.05  # a block of samples is not yielded until it is at least this long
MAX_CHANNELS = 64  # limits the size of a block
UNLIMITED_BYTES = 1 << 62

SAMPLE_BYTES = {"s16_le": 2, "s24_3le": 3, "s32_le": 4, "float_le": 4}  # by ALSA's name for the sample format
CONTROL_CHARACTER = re.compile(rb"[\x00-\x08\x0e-\x1a]")  # occurs in binary samples, but not in text

WAV_MAGIC = (b"RIFF", b"RF64")
WAV_INTEGER_TAG = 1
WAV_FLOAT_TAG = 3
WAV_EXTENSIBLE_TAG = 0xFFFE  # the real tag follows later in the format chunk
WAV_SAMPLE_FORMATS = {  # by tag and bits per sample
    (WAV_INTEGER_TAG, 16): "s16_le",
    (WAV_INTEGER_TAG, 24): "s24_3le",
    (WAV_INTEGER_TAG, 32): "s32_le",
    (WAV_FLOAT_TAG, 32): "float_le",
}
WAV_FORMAT_CHUNK = struct.Struct("<HHIIHH")  # tag, channels, rate, bytes per second, bytes per row, bits per sample
RIFF_HEADER_BYTES = 12
CHUNK_HEADER_BYTES = 8  # a four-letter name and a size
MAX_WAV_HEADER_BYTES = 1 << 20  # limits how much is read in search of the samples
# A program that streams WAV cannot know the size of its data, and declares either 0 or at least this many bytes.
MIN_PLACEHOLDER_SIZE = 0x7FFF0000


class StreamFormat(NamedTuple):
    """How the samples in a stream are encoded."""

    sample_format: str
    channel_count: int
    rate: float
    data_bytes: int = UNLIMITED_BYTES
    """The total size of the samples, if a WAV header states it."""


def is_pipe(path: Path) -> bool:
    """Return whether the path is `-`, for standard input, or a named pipe."""
    return str(path) == "-" or path.is_fifo()


class Pipe:
    """An open pipe whose first bytes can be examined without consuming them.

    It reads the file descriptor directly. With Python's buffered reader, a thread that waits for input would still
    hold the reader's lock when the program exits.
    """

    def __init__(self, path: Path) -> None:
        if str(path) == "-":
            self.path = Path("stdin")
            self._descriptor = sys.stdin.fileno()
        else:
            self.path = path
            self._descriptor = os.open(path, os.O_RDONLY)
        if os.isatty(self._descriptor):
            raise InputError("standard input is a terminal; pipe samples in, for example from arecord")
        self._buffer = b""
        self._fill_buffer(SNIFFED_BYTES)
        self._first_bytes = self._buffer
        if not self._first_bytes:
            raise InputError(f"{self.path} is empty")

    def has_binary_samples(self, options: ReadOptions) -> bool:
        """Return whether the stream is WAV or raw samples, which `source` can read as they arrive."""
        if self._first_bytes.startswith(WAV_MAGIC) or options.sample_format:
            return True
        if not options.rate or self._first_bytes.startswith(GZIP_MAGIC):  # raw samples cannot be read without a rate
            return False
        return CONTROL_CHARACTER.search(self._first_bytes) is not None

    def save_to_file(self) -> Path:
        """Copy the whole stream to a temporary file, which is deleted when the program exits."""
        folder = tempfile.mkdtemp()
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        path = Path(folder) / self.path.name
        try:
            with path.open("wb") as file:
                file.write(self._buffer)
                while block := os.read(self._descriptor, MAX_READ_BYTES):
                    file.write(block)
        except OSError as error:
            raise InputError(f"cannot save {self.path} to a temporary file: {error.strerror}; set TMPDIR") from None
        return path

    def source(self, options: ReadOptions) -> SampleSource:
        """Return the stream's samples. Their format comes from the WAV header, or from the options if there is none."""
        if self._first_bytes.startswith(WAV_MAGIC):
            stream = self._read_wav_header()
        elif options.rate and options.rate > 0:
            # `--channels` has a character for each channel: "v" for a voltage, "i" for a current, "-" for one to skip.
            channel_count = len(re.findall("[-vi]", options.channels or "vi"))
            stream = StreamFormat(options.sample_format or "s16_le", channel_count, options.rate)
        else:
            raise InputError(f"{self.path} has no WAV header; for raw samples give --rate, and perhaps --sample-format")
        if not 0 < stream.channel_count <= MAX_CHANNELS:
            raise InputError(f"{self.path} must have 1 to {MAX_CHANNELS} channels")
        if options.rate:
            stream = stream._replace(rate=options.rate)
        default_roles = "v" + "i" * (stream.channel_count - 1)  # one voltage, and then currents
        roles = channel_roles(options, default_roles, stream.channel_count, self.path)
        return SampleSource(self.path, stream.rate, roles, self._read_blocks(stream))

    def _fill_buffer(self, size: int) -> None:
        """Wait until the buffer holds at least `size` bytes, or the stream ends."""
        while len(self._buffer) < size:
            received = os.read(self._descriptor, MAX_READ_BYTES)
            if not received:
                break
            self._buffer += received

    def _read(self, size: int) -> bytes:
        """Consume `size` bytes, or fewer if the stream ends."""
        self._fill_buffer(size)
        data = self._buffer[:size]
        self._buffer = self._buffer[size:]
        return data

    def _read_wav_header(self) -> StreamFormat:
        """Consume the WAV chunks up to the first sample."""
        format_chunk = b""
        header_bytes = len(self._read(RIFF_HEADER_BYTES))
        while len(chunk_header := self._read(CHUNK_HEADER_BYTES)) == CHUNK_HEADER_BYTES:
            name = chunk_header[:4]
            size = int.from_bytes(chunk_header[4:], "little")
            if name == b"data" and len(format_chunk) >= WAV_FORMAT_CHUNK.size:
                return self._parse_wav_format(format_chunk, size)
            header_bytes += CHUNK_HEADER_BYTES + size
            if header_bytes > MAX_WAV_HEADER_BYTES:
                break
            content = self._read(size + size % 2)  # chunks are padded to an even length
            if name == b"fmt ":
                format_chunk = content
        raise InputError(f"{self.path} is not a readable WAV stream")

    def _parse_wav_format(self, format_chunk: bytes, declared_bytes: int) -> StreamFormat:
        tag, channel_count, rate, _, _, bits = WAV_FORMAT_CHUNK.unpack_from(format_chunk)
        if tag == WAV_EXTENSIBLE_TAG:
            tag = int.from_bytes(format_chunk[24:26], "little")
        if (tag, bits) not in WAV_SAMPLE_FORMATS:
            raise InputError(f"{self.path} must have samples of 16, 24 or 32 bits; try arecord -f S16_LE")
        data_bytes = declared_bytes if 0 < declared_bytes < MIN_PLACEHOLDER_SIZE else UNLIMITED_BYTES
        return StreamFormat(WAV_SAMPLE_FORMATS[tag, bits], channel_count, rate, data_bytes)

    def _read_blocks(self, stream: StreamFormat) -> Iterator[Floats]:
        """Yield blocks that each end with the newest sample received, so that a block's arrival time dates its end.

        A row is one sample of every channel. The callers refuse a rate that is too low for a block to hold a row.
        """
        row_bytes = SAMPLE_BYTES[stream.sample_format] * stream.channel_count
        min_block_bytes = row_bytes * int(MIN_BLOCK_S * stream.rate)
        remaining_bytes = stream.data_bytes
        while data := self._read(min_block_bytes):
            rows_already_received = len(self._buffer) // row_bytes
            data += self._read(rows_already_received * row_bytes)
            data = data[:remaining_bytes]
            remaining_bytes -= len(data)
            whole_rows = len(data) // row_bytes
            if not whole_rows:
                return
            yield _decode_samples(data[: whole_rows * row_bytes], stream.sample_format).reshape(whole_rows, -1)


def _decode_samples(data: bytes, sample_format: str) -> Floats:
    """Convert little-endian samples to floats. Integers are scaled so that full scale is 1."""
    if sample_format == "float_le":
        return np.frombuffer(data, "<f4").astype(float)
    # Widen every integer to 32 bits by putting its bytes at the most significant end.
    width = SAMPLE_BYTES[sample_format]
    widened = np.zeros((len(data) // width, 4), np.uint8)
    widened[:, 4 - width :] = np.frombuffer(data, np.uint8).reshape(-1, width)
    samples: Floats = widened.view("<i4").ravel() / 2.0**31
    return samples
