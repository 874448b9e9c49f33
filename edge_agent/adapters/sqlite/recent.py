"""An append-only file for small commits, which holds them until they are moved to the database together.

Each takes one write of a sector or two. A commit to SQLite would rewrite a page of every table and index that it
touches, which is about twenty times as many bytes.

A record is one commit's batch, compressed and padded to whole sectors. The sizes are in bytes: `SIZE` is the file's,
`LARGEST` a record's limit, and `RECALLED` that of the latest data that serves as the next record's zlib dictionary.
`MAX_ITEMS` limits a record's journal entries and messages. A batch is "plain" if it has no snapshots, energy totals,
deletions of meters or journal rows, or messages that are only for the history.
"""

import errno
import mmap
import os
import sqlite3
import struct
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from edge_agent.adapters.sqlite.folder import RECENT
from edge_agent.model.catalogue import parse_message
from edge_agent.model.messages import ApplianceChange
from edge_agent.pipeline.stored import Checkpoint
from edge_agent.runtime.codec import CorruptDataError, decode_entries, deserialise, encode_entries, inflate, serialise
from edge_agent.runtime.interfaces import Batch, JournalEntry, OutboxMessage

SECTOR, LARGEST, SIZE = 512, 16 << 10, 128 << 10
MAX_ITEMS, RECALLED = 40, 16 << 10
HEADING = struct.Struct("<8sI")  # the mark, and the record's length


class RecentCommits(NamedTuple):
    """The commits in the log, and those of their messages that have not been published."""

    batch: Batch
    """All of them as one batch, with every message in `history_only`."""
    unsent: list[OutboxMessage]


class RecentLog:
    """The file of recent commits.

    Each record starts with a random mark, and counts only if the database holds the same mark. The transaction that
    moves the records to the database also stores a new one. Each record is compressed against those before it, which it
    mostly repeats.

    `needs_mark` means that the next transaction must store a new mark, which is then passed to `start_again`.
    """

    def __init__(self, file: Path, mark: bytes) -> None:
        self._file, self._descriptor = file, -1
        self._buffer = mmap.mmap(-1, LARGEST)  # aligned, as a direct write needs
        self.start_again(mark)
        self.damaged = b""
        """What was in the file, if there are records after one that cannot be read."""
        with suppress(FileNotFoundError), file.open("rb") as stream:
            self._read(stream.read(SIZE))

    @classmethod
    def beside(cls, database: sqlite3.Connection, folder: Path) -> "RecentLog":
        (mark,) = database.execute("SELECT max(value) FROM meta WHERE key = 'recent'").fetchone()
        return cls(folder / RECENT, str(mark or "").encode())

    @property
    def is_used(self) -> bool:
        return bool(self._records)

    def start_again(self, mark: bytes) -> None:
        self._mark, self._records, self._recalled, self._end = mark, list[bytes](), b"", 0
        self.has_messages, self.needs_mark = False, not mark

    def close(self) -> None:
        if self._descriptor >= 0:
            os.close(self._descriptor)
            self._descriptor = -1

    def add(self, batch: Batch) -> bool:
        """Append a batch and return True, or return False if it must go to the database instead."""
        is_plain = not (
            batch.forgotten or batch.snapshots or batch.truncate_journal_through or batch.energy or batch.history_only
        )
        if not (self._mark and is_plain and len(batch.entries) + len(batch.outbox) <= MAX_ITEMS):
            return False
        if any(isinstance(message, ApplianceChange) for message in batch.messages):  # it rewrites the past
            return False
        messages = [[*message[:3], message.payload.decode(), message.is_rare] for message in batch.outbox]
        raw = serialise(
            [batch.number, encode_entries(batch.entries), messages, batch.delivered, [*batch.shapes.items()]]
        )
        if len(raw) > 2 * LARGEST:
            return False
        packer = zlib.compressobj(zdict=self._recalled)
        record = packer.compress(raw) + packer.flush()
        data = HEADING.pack(self._mark, len(record)) + record
        data += bytes(-len(data) % SECTOR)
        if len(data) > min(LARGEST, SIZE - self._end):
            return False
        self.needs_mark = True  # even a write that fails may have got there
        try:
            self._write(data)
        except OSError:
            self.close()
            return False
        self._keep(record, raw)
        self.has_messages |= bool(messages)
        return True

    def merged(self) -> RecentCommits | None:
        """Return all the commits in the log as one, or None if it is empty."""
        batch, unsent = Batch(0), dict[int, OutboxMessage]()
        for batch.number, entries, messages, delivered, shapes in map(deserialise, self._inflated()):
            batch.entries += decode_entries(entries)
            batch.delivered += [number for number in delivered if not unsent.pop(number, None)]
            batch.shapes |= {(meter, appliance): shape for (meter, appliance), shape in shapes}
            for number, meter, subtopic, text, is_rare in messages:
                unsent[number] = OutboxMessage(number, meter, subtopic, text.encode(), is_rare)
                batch.history_only.append(unsent[number])
        batch.entries = _with_last_checkpoints(batch.entries)
        batch.messages = [parsed for each in batch.history_only if (parsed := parse_message(each.payload))]
        return RecentCommits(batch, [*unsent.values()]) if self._records else None

    def _inflated(self) -> Iterator[bytes]:
        recalled = b""
        for record in self._records:
            yield (raw := inflate(record, recalled))
            recalled = (recalled + raw)[-RECALLED:]

    def _keep(self, record: bytes, raw: bytes) -> None:
        self._records.append(record)
        self._recalled, end = (self._recalled + raw)[-RECALLED:], self._end + HEADING.size + len(record)
        self._end = end + -end % SECTOR

    def _read(self, content: bytes) -> None:
        """The last may have been cut short by a crash, before it counted."""
        for at in range(0, len(content) - HEADING.size, SECTOR):
            mark, length = HEADING.unpack_from(content, at)
            if mark == self._mark and at == self._end:
                with suppress(CorruptDataError):
                    self._keep(record := content[at + HEADING.size :][:length], inflate(record, self._recalled))
                self.has_messages = self.needs_mark = True
            elif mark == self._mark and at > self._end:
                self.damaged, self._mark = content, b""  # nothing is added until there is a new mark
                self.needs_mark = True

    def _write(self, data: bytes) -> None:
        if self._descriptor < 0:
            self.open()
        self._buffer[: len(data)] = data
        if os.pwrite(self._descriptor, memoryview(self._buffer)[: len(data)], self._end) < len(data):
            raise OSError(errno.ENOSPC, "the write was cut short")

    def open(self) -> None:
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


def _with_last_checkpoints(entries: list[JournalEntry]) -> list[JournalEntry]:
    """As one commit would have them: each part once, where it last decided anything."""
    kept: dict[object, JournalEntry] = {}
    for place, (meter, entry) in enumerate(entries):
        key = (meter, entry.part) if isinstance(entry, Checkpoint) else place
        if (earlier := kept.pop(key, None)) and isinstance(entry, Checkpoint):
            assert isinstance(earlier.entry, Checkpoint)
            entry = entry.applied_to(earlier.entry)
        kept[key] = JournalEntry(meter, entry)
    return [*kept.values()]
