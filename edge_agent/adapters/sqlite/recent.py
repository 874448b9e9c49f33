"""Small commits, each one write of a sector or two, until the database takes them together.

A commit to SQLite rewrites a page of every table and index that it touches: twenty times as many bytes.
"""

import errno
import mmap
import os
import struct
import zlib
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from edge_agent.model.catalogue import parse_message
from edge_agent.runtime.packing import pack, unpack
from edge_agent.runtime.rows import brief_entries, entries_from
from edge_agent.runtime.seams import Batch, Letter

SECTOR, LARGEST, SIZE = 512, 16 << 10, 128 << 10
MOST_ITEMS = 40
HEADING = struct.Struct("<8sIII")  # the mark, the record's number, its length and its checksum


class Held(NamedTuple):
    batch: Batch
    """All of them as one, with every letter as `past`."""
    unsent: list[Letter]


class Recent:
    """Only records with the `mark` that the database holds count. It gets a new one as it takes them."""

    def __init__(self, file: Path, mark: bytes) -> None:
        self._file, self._descriptor = file, -1
        self._buffer = mmap.mmap(-1, LARGEST)  # aligned, as a direct write needs
        self.start_again(mark)
        self.damaged = b""
        """What was in the file, if a record is missing from it."""
        with suppress(FileNotFoundError), file.open("rb") as stream:
            self._read(stream.read(SIZE))

    def start_again(self, mark: bytes) -> None:
        self._mark, self._records, self._end, self._count = mark, list[bytes](), 0, 0
        self.has_letters = False
        self.needs_mark = not mark

    @property
    def is_used(self) -> bool:
        return bool(self._records)

    def close(self) -> None:
        if self._descriptor >= 0:
            os.close(self._descriptor)
            self._descriptor = -1

    def add(self, batch: Batch) -> bool:
        """True once it is on the disk; False if it is for the database."""
        is_plain = not (batch.forgotten or batch.snapshots or batch.journal_done_through or batch.energy or batch.past)
        if not (self._mark and is_plain and len(batch.entries) + len(batch.letters) <= MOST_ITEMS):
            return False
        letters = [[*letter[:3], letter.payload.decode(), letter.is_rare] for letter in batch.letters]
        record = pack([batch.number, brief_entries(batch.entries), letters, batch.delivered, [*batch.shapes.items()]])
        data = HEADING.pack(self._mark, self._count, len(record), zlib.crc32(record)) + record
        data += bytes(-len(data) % SECTOR)
        if len(data) > min(LARGEST, SIZE - self._end):
            return False
        self.needs_mark = True  # even a write that fails may have got there
        try:
            self._write(data)
        except OSError:
            self.close()
            return False
        self._records.append(record)
        self._end, self._count, self.has_letters = (
            self._end + len(data),
            self._count + 1,
            self.has_letters or bool(letters),
        )
        return True

    def held(self) -> Held | None:
        batch, unsent = Batch(0), dict[int, Letter]()
        for batch.number, entries, letters, delivered, shapes in map(unpack, self._records):
            batch.entries += entries_from(entries)
            batch.delivered += [number for number in delivered if not unsent.pop(number, None)]
            batch.shapes |= {(meter, appliance): shape for (meter, appliance), shape in shapes}
            for number, meter, subtopic, text, is_rare in letters:
                unsent[number] = Letter(number, meter, subtopic, text.encode(), is_rare)
                batch.past.append(unsent[number])
        batch.messages = [message for letter in batch.past if (message := parse_message(letter.payload))]
        return Held(batch, [*unsent.values()]) if self._records else None

    def _read(self, content: bytes) -> None:
        for at in range(0, len(content) - HEADING.size, SECTOR):
            mark, number, length, checksum = HEADING.unpack_from(content, at)
            end = at + HEADING.size + length
            if mark == self._mark and at >= self._end and zlib.crc32(record := content[end - length : end]) == checksum:
                self.damaged = self.damaged if number == self._count else content
                self._records.append(record)
                self._end, self._count = end + -end % SECTOR, number + 1
                self.has_letters = self.needs_mark = True

    def _write(self, data: bytes) -> None:
        if self._descriptor < 0:
            self._open()
        self._buffer[: len(data)] = data
        if os.pwrite(self._descriptor, memoryview(self._buffer)[: len(data)], self._end) < len(data):
            raise OSError(errno.ENOSPC, "the write was cut short")

    def _open(self) -> None:
        """Written out in full first, so that no later write changes the file system's own records."""
        with self._file.open("ab") as stream:
            if stream.write(bytes(max(SIZE - stream.tell(), 0))):
                stream.flush()
                os.fsync(stream.fileno())
                os.fsync(folder := os.open(self._file.parent, os.O_RDONLY))
                os.close(folder)
        try:  # past the system's cache, which would send a whole page for each sector
            self._descriptor = os.open(self._file, os.O_RDWR | os.O_DSYNC | getattr(os, "O_DIRECT", 0))
            os.preadv(self._descriptor, [memoryview(self._buffer)[:SECTOR]], SECTOR)
        except OSError:  # as where sectors are larger
            self.close()
            self._descriptor = os.open(self._file, os.O_RDWR | os.O_DSYNC)
