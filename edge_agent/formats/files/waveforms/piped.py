"""Standard input, or another pipe. Samples are taken as they come; all else is saved to a file first."""

import atexit
import os
import re
import shutil
import struct
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from edge_agent.formats.files.options import ReadOptions
from edge_agent.formats.files.waveforms.source import Source, roles_of
from edge_agent.model.errors import InputError
from edge_agent.model.readings import Floats

WAV_FORMATS = {(1, 16): "s16_le", (1, 24): "s24_3le", (1, 32): "s32_le", (3, 32): "float_le"}
SAMPLE_BYTES = {"s16_le": 2, "s24_3le": 3, "s32_le": 4, "float_le": 4}
EXTENSIBLE, LONGEST_HEADER, UNFINISHED = 0xFFFE, 1 << 20, 0x7FFF0000
MAX_CHANNELS, MAX_READ, MIN_BLOCK_S, SNIFFED = 64, 1 << 18, 0.05, 512


def is_pipe(path: Path) -> bool:
    return str(path) == "-" or path.is_fifo()


class Pipe:
    """Read without Python's buffer, whose lock a waiting thread would hold as the program ends."""

    def __init__(self, path: Path) -> None:
        self.path = Path("stdin") if str(path) == "-" else path
        self._handle, self._held = sys.stdin.fileno() if str(path) == "-" else os.open(path, os.O_RDONLY), b""
        if os.isatty(self._handle):
            raise InputError("standard input is a terminal; pipe samples in, as from arecord")
        self._start = self._held = self._take(SNIFFED) + self._held
        if not self._start:
            raise InputError(f"{self.path} is empty")

    def has_samples(self, options: ReadOptions) -> bool:
        is_raw = options.rate and re.search(rb"[\x00-\x08\x0e-\x1a]", self._start) and self._start[:2] != b"\x1f\x8b"
        return bool(self._start.startswith((b"RIFF", b"RF64")) or options.sample_format or is_raw)

    def saved(self) -> Path:
        folder = tempfile.mkdtemp()
        atexit.register(shutil.rmtree, folder, True)
        try:
            with (path := Path(folder) / self.path.name).open("wb") as file:
                file.write(self._held)
                while block := os.read(self._handle, MAX_READ):
                    file.write(block)
        except OSError as error:
            raise InputError(f"cannot keep {self.path} in a temporary file: {error.strerror}; set TMPDIR") from None
        return path

    def source(self, options: ReadOptions) -> Source:
        if self._start.startswith((b"RIFF", b"RF64")):
            kind, count, rate, size = self._wav_header()
        elif options.rate and options.rate > 0:
            kind, count, rate, size = (
                options.sample_format or "s16_le",
                len(re.findall("[-vi]", options.channels or "vi")),
                0,
                0,
            )
        else:
            raise InputError(f"{self.path} has no WAV header; for raw samples give --rate, and perhaps --sample-format")
        if not 0 < count <= MAX_CHANNELS:
            raise InputError(f"{self.path} must have 1 to {MAX_CHANNELS} channels")
        roles, rate = roles_of(options, "v" + "i" * (count - 1), count, self.path), options.rate or rate
        return Source(
            self.path, rate, roles, self._blocks(kind, count, rate, size if 0 < size < UNFINISHED else 1 << 62)
        )

    def _take(self, count: int) -> bytes:
        while len(self._held) < count and (more := os.read(self._handle, MAX_READ)):
            self._held += more
        taken, self._held = self._held[:count], self._held[count:]
        return taken

    def _wav_header(self) -> tuple[str, int, float, int]:
        form, read = b"", len(self._take(12))
        while len(chunk := self._take(8)) == 8:
            size = int.from_bytes(chunk[4:], "little")
            if chunk[:4] == b"data" and len(form) >= 16:
                tag, count, rate, _, _, bits = struct.unpack_from("<HHIIHH", form)
                tag = int.from_bytes(form[24:26], "little") if tag == EXTENSIBLE else tag
                if (tag, bits) not in WAV_FORMATS:
                    raise InputError(f"{self.path} must have samples of 16, 24 or 32 bits; try arecord -f S16_LE")
                return WAV_FORMATS[tag, bits], count, rate, size
            if (read := read + 8 + size) > LONGEST_HEADER:
                break
            content = self._take(size + size % 2)
            form = content if chunk[:4] == b"fmt " else form
        raise InputError(f"{self.path} is no readable WAV stream")

    def _blocks(self, kind: str, count: int, rate: float, left: int) -> Iterator[Floats]:
        """Each ends with the newest sample that has come, so that its arrival dates it."""
        width = SAMPLE_BYTES[kind]
        row = width * count
        while data := self._take(row * int(MIN_BLOCK_S * rate)):
            data = (data + self._take(len(self._held) // row * row))[:left]
            left, data = left - len(data), data[: len(data) // row * row]
            if not data:
                return
            if kind == "float_le":
                yield np.frombuffer(data, "<f4").reshape(-1, count).astype(float)
            else:
                padded = np.zeros((len(data) // width, 4), np.uint8)
                padded[:, 4 - width :] = np.frombuffer(data, np.uint8).reshape(-1, width)
                yield padded.view("<i4").reshape(-1, count) / 2.0**31
