"""The `StateStore` that keeps the agent's state in SQLite, in a folder or in memory.

A batch is the content of one commit. The journal holds what happened to each meter since its snapshot, and the outbox
holds unpublished messages. Commits run in a thread, so that a slow disk does not block the event loop. Data that turns
out to be damaged is set aside, and the rest is still used.

A small commit is appended to a file, the `RecentLog`, which writes far fewer bytes than SQLite would. The next large
commit, or the next read that needs them, moves those to the database. That must also empty the log, atomically, so the
log is emptied by changing a random generation id, which `RecentLog` calls its mark:

1. The database holds the id A. Each commit in the log is tagged with A, and a commit with any other tag is ignored.
2. One transaction copies the log's commits into the tables, and replaces A with B. After a crash before its end, they
   are still read from the log. After a later one, they are ignored there. Either way, each is applied once.
3. The log starts again at the beginning of its file, and tags new commits with B.

Table and column names are frozen for compatibility. `through` is the last batch that a snapshot covers, `heard` is when
a meter was last seen, and `patience` is its silence timeout. `lasting` is the history of rare messages. `notes` is
device state, which is what the input has learned about a meter's gateway, such as its clock's offset.
"""

import asyncio
import json
import secrets
import sqlite3
import threading
import zlib
from collections.abc import AsyncIterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import Any

from edge_agent.accounting.days import find_zone
from edge_agent.adapters.sqlite.database import is_corruption, open_for_agent
from edge_agent.adapters.sqlite.folder import StateFolder, answer_request, meters_to_forget, new_client_id
from edge_agent.adapters.sqlite.format_1 import migrate_format_1
from edge_agent.adapters.sqlite.recent import RecentCommits, RecentLog
from edge_agent.adapters.sqlite.records import SqliteRecords
from edge_agent.adapters.sqlite.schema import SCHEMA
from edge_agent.adapters.sqlite.writer import BatchWriter
from edge_agent.model.catalogue import parse_message
from edge_agent.model.errors import InputError, excerpt
from edge_agent.model.message_base import Message
from edge_agent.model.readings import Fields
from edge_agent.pipeline.settings import DetectionSettings
from edge_agent.pipeline.stored import Checkpoint
from edge_agent.runtime.codec import (
    CorruptDataError,
    checksum_matches,
    pack,
    unpack,
    unpack_checkpoints,
    unpack_entries,
)
from edge_agent.runtime.interfaces import (
    Batch,
    JournalRow,
    MeterIndexEntry,
    OutboxMessage,
    StoredIndex,
    StoreUnavailableError,
)
from edge_agent.runtime.logs import log
from edge_agent.runtime.settings import RecordSettings

# The limits on what is kept without a state folder.
MAX_ROWS_IN_MEMORY = 2000  # For messages of history, and for each meter's runs (single uses of an appliance).
MAX_DAYS_IN_MEMORY = 62  # For half-hourly energy and for daily totals. It covers this month and the last.

MAX_NOTICES = 10  # Only this many of the latest reports of damaged data are kept.
MAX_STALE_FILTERS = 1000  # The most topic filters of earlier starts that are remembered, to be unsubscribed.
JOURNAL_PAGE_ROWS = 100  # The journal is read in pages, so that it is never in memory whole.


class SqliteStore:
    """Stores meters' state, the outbox, the message history and the energy records."""

    def __init__(
        self, path: Path | None, settings: RecordSettings, detection: DetectionSettings, *, keeps_all: bool = False
    ) -> None:
        """Open the state folder at `path`. Without one, the store is in memory, and keeps less unless `keeps_all`."""
        self.is_durable = path is not None
        self.folder = StateFolder(path) if path else None
        self.client_id = self.folder.client_id if self.folder else new_client_id()
        self.notices: list[str] = []
        """Reports of damaged or lost data, for the health check."""
        self.has_subscribed = False
        """The agent has subscribed with this client id before, so the broker should still have its session."""
        self._lock = threading.Lock()  # It is held during a transaction.
        self._thread = ThreadPoolExecutor(1, "store")
        self._fatal_error: InputError | None = None
        self._recent: RecentLog | None = None

        limits = settings if path or keeps_all else _limits_in_memory(settings)
        try:
            if self.folder:
                self._open_folder(self.folder, detection)
            else:
                self._open_in_memory()
            zone = find_zone(detection.timezone)
            self._batch_writer = BatchWriter(self._writer, limits, zone, keeps_journal=self.is_durable)
            self._prepare_recent_log()
        except (sqlite3.Error, OSError, InputError) as error:
            if self.folder:
                self.folder.close()
            if isinstance(error, InputError):
                raise
            raise InputError(f"cannot open the state in {path}: {error}") from None

    def close(self) -> None:
        """Move any recent commits to the database, close it, and unlock the folder."""
        self._thread.shutdown()
        if self._recent:
            with suppress(StoreUnavailableError, InputError):
                self._flush_recent_log()
            self._recent.close()
        self.records.close()
        self._reader.close()
        self._writer.close()
        if self.folder:
            self.folder.close()

    async def commit(self, batch: Batch) -> None:
        """Write a batch atomically, and return once it is on the disk."""
        await asyncio.get_running_loop().run_in_executor(self._thread, self._commit, batch)

    async def read_index(self) -> StoredIndex:
        """Return the stored meters, the unsent messages, and the number of the last batch."""
        device_states = self._read_device_states()
        meters = []
        rows = self._read("SELECT name, through, heard, patience FROM meters ORDER BY heard")
        for name, snapshot_batch, last_seen, timeout_s in rows:
            meters.append(MeterIndexEntry(name, snapshot_batch, last_seen, timeout_s or None, device_states.get(name)))
        last_batch = max(self._highest("journal", "id"), self._highest("meters", "through"))
        unsent = self._read_outbox()

        if self._recent and (damaged_file_content := self._recent.damaged):
            self.set_aside_damaged(damaged_file_content, subject="some recent commits are", cause="one cannot be read")
        if recent := self._recent_commits():
            last_batch = recent.batch.number
            published = set(recent.batch.delivered)
            unsent = [message for message in unsent if message.number not in published] + recent.unsent
        return StoredIndex(last_batch, meters, unsent)

    async def load(self, meter: str) -> list[Checkpoint]:
        """Return a meter's snapshot, or an empty list if it is missing or damaged."""
        for (blob,) in self._read("SELECT state FROM meters WHERE name = ?", meter):
            try:
                return unpack_checkpoints(blob)
            except CorruptDataError as error:
                self.set_aside_damaged(blob, f"the state of meter {excerpt(meter)} is", error)
        return []

    async def journal(self) -> AsyncIterator[JournalRow]:
        """Yield the journal's undamaged rows, oldest first."""
        query = "SELECT id, entries FROM journal WHERE id > ? ORDER BY id LIMIT ?"
        number = 0
        while rows := self._read(query, number, JOURNAL_PAGE_ROWS):
            for number, blob in rows:
                try:
                    yield JournalRow(number, unpack_entries(blob))
                except CorruptDataError as error:
                    self.set_aside_damaged(blob, "some stored readings are", error)
        if recent := self._recent_commits():
            yield JournalRow(recent.batch.number, recent.batch.entries)

    async def history(self, meter: str, count: int, *, rare: bool = False) -> list[Message]:
        """Return a meter's latest messages, newest first. `rare` selects the rare ones, such as alerts, instead."""
        await self._flush_recent_messages()
        table = "lasting" if rare else "history"
        rows = self._read(f"SELECT payload FROM {table} WHERE meter = ? ORDER BY id DESC LIMIT ?", meter, count)
        messages = [parse_message(payload) for (payload,) in rows]
        return [message for message in messages if message is not None]

    def pending_forget_requests(self) -> list[str]:
        """Return the meters that the `forget` command has asked the agent to delete."""
        return list(meters_to_forget(self.folder.path)) if self.folder else []

    def answer_forget_request(self, meter: str, *, was_known: bool) -> None:
        """Report to the `forget` command that the deletion is stored."""
        if self.folder:
            answer_request(self.folder.path, meter, was_known=was_known)

    def exchange_filters(self, filters: list[str]) -> list[str]:
        """Record the MQTT topic filters now in use, and return those of earlier starts that must be unsubscribed."""
        stored = self._read("SELECT value FROM meta WHERE key = 'filters'")
        try:
            earlier = [str(pattern) for pattern in json.loads(stored[0][0])] if stored else []
        except (ValueError, TypeError):
            earlier = []
        self.has_subscribed = bool(earlier)
        stale = [pattern for pattern in earlier if pattern not in filters][:MAX_STALE_FILTERS]
        if set(earlier) != {*filters, *stale}:
            self._write_at_startup("REPLACE INTO meta VALUES ('filters', ?)", json.dumps(filters + stale))
        return stale

    def set_aside_damaged(self, content: object, subject: str, cause: object) -> None:
        """Keep a copy of damaged data, and report "<subject> damaged", as in "the state of meter 'a' is damaged"."""
        blob = content if isinstance(content, bytes) else pack(content)
        copy_path = None
        if self.folder:
            with suppress(OSError):
                copy_path = self.folder.set_bytes_aside(blob, f"{zlib.crc32(blob):08x}")
        outcome = f"set aside in {copy_path}" if copy_path else "no copy could be kept"
        log.error("%s damaged (%s); %s, and the agent continues without it", subject, cause, outcome)
        self.notices.append(f"{subject} damaged, and {'set aside' if copy_path else 'no copy could be kept'}")
        del self.notices[:-MAX_NOTICES]

    def _open_in_memory(self) -> None:
        """Only one connection can see a database in memory, so all reads share it, and must take the lock."""
        self._writer = sqlite3.connect(":memory:", isolation_level=None, check_same_thread=False)
        self._writer.executescript(SCHEMA)
        self._reader = self._writer
        self.records = SqliteRecords(lambda: self._writer, self._lock, self._flush_recent_messages)

    def _open_folder(self, folder: StateFolder, detection: DetectionSettings) -> None:
        migrations = {1: partial(migrate_format_1, settings=detection)}
        self._writer = open_for_agent(folder, migrations, on_data_loss=self._report_data_loss)
        self._reader = sqlite3.connect(folder.database, isolation_level=None)
        self._recent = RecentLog.beside(self._reader, folder.path)  # It reads the commits that have the database's id.
        self.records = SqliteRecords(
            partial(_connect_for_records, folder.database), nullcontext(), self._flush_recent_messages
        )

    def _prepare_recent_log(self) -> None:
        """Create the log's file, and store a generation id if the log needs one, as it does with a new database."""
        if self._recent is None:
            return
        with suppress(OSError, StoreUnavailableError):  # The first commit will report a full disk.
            self._recent.open()
            # A new id would empty the log, so it waits if `read_index` has commits to read or damage to report there.
            has_content = self._recent.is_used or self._recent.damaged
            if self._needs_new_generation() and not has_content:
                self._write_transaction(None)

    def _needs_new_generation(self) -> bool:
        """Return whether the database has no generation id yet, or the log's file may hold a commit tagged with it.

        That includes a commit that is damaged, or whose write failed and may still have reached the disk.
        """
        return self._recent is not None and self._recent.needs_mark

    def _report_data_loss(self, explanation: str) -> None:
        log.error("%s", explanation)
        self.notices.append(explanation)

    def _read_device_states(self) -> dict[str, Fields]:
        states = {}
        for meter, blob in self._read("SELECT meter, note FROM notes"):
            try:
                states[meter] = unpack(blob)
            except CorruptDataError as error:
                self.set_aside_damaged(blob, f"the device clock of meter {excerpt(meter)} is", error)
        return states

    def _read_outbox(self) -> list[OutboxMessage]:
        messages = []
        rows = self._read("SELECT id, CAST(topic AS BLOB), payload, crc FROM outbox ORDER BY id")
        for number, topic, payload, crc in rows:
            if checksum_matches(topic, payload, crc):
                meter, _, subtopic = topic.decode().partition("/")
                messages.append(OutboxMessage(number, meter, subtopic, payload))
            else:
                row = repr((topic, payload)).encode()
                self.set_aside_damaged(row, subject="an unsent message is", cause="its checksum is wrong")
                self._write_at_startup("DELETE FROM outbox WHERE id = ?", number)
        return messages

    def _recent_commits(self) -> RecentCommits | None:
        """Return the log's commits as one `batch`, with its `unsent` messages, or None if the log is empty."""
        return self._recent.merged() if self._recent else None

    async def _flush_recent_messages(self) -> None:
        """Move any recent commits that have messages to the database, so that a read of its tables finds them."""
        if self._recent and self._recent.has_messages:
            with suppress(StoreUnavailableError):
                await asyncio.get_running_loop().run_in_executor(self._thread, self._flush_recent_log)

    def _flush_recent_log(self) -> None:
        """Move the log's commits to the database, if it holds any."""
        if self._recent and self._recent.is_used:
            self._write_transaction(None)

    def _commit(self, batch: Batch) -> None:
        self._raise_fatal_error()
        # The log takes only small and simple batches: not one with snapshots or energy totals, for example.
        was_appended = self._recent is not None and self._recent.add(batch)
        if not was_appended:
            self._write_transaction(batch)

    def _write_transaction(self, batch: Batch | None) -> None:
        """Move the log's commits to the database, and then write the batch if there is one, in one transaction."""
        self._raise_fatal_error()
        new_generation = secrets.token_hex(4) if self._needs_new_generation() else None
        with self._lock:
            try:
                self._writer.execute("BEGIN IMMEDIATE")
                if recent := self._recent_commits():
                    self._batch_writer.write(recent.batch, recent.unsent)
                if batch:
                    self._batch_writer.write(batch, batch.outbox)
                if new_generation:
                    self._writer.execute("REPLACE INTO meta VALUES ('recent', ?)", (new_generation,))
                self._writer.execute("COMMIT")
            except sqlite3.Error as error:
                if is_corruption(error):
                    raise self._fail_permanently(error) from None
                with suppress(sqlite3.Error):
                    self._writer.execute("ROLLBACK")
                with suppress(sqlite3.Error):  # On a full disk, this lets the write-ahead log reuse its own space.
                    self._writer.execute("PRAGMA wal_checkpoint(PASSIVE)")
                raise StoreUnavailableError(error) from None
        if self._recent and new_generation:
            self._recent.start_again(new_generation.encode())

    def _write_at_startup(self, statement: str, *values: object) -> None:
        """Make a change that the next start can repeat. A full disk is left for the first commit to report."""
        try:
            with suppress(sqlite3.OperationalError):
                self._writer.execute(statement, values)
        except sqlite3.Error as error:
            raise self._fail_permanently(error) from None

    def _highest(self, table: str, column: str) -> int:
        ((highest,),) = self._read(f"SELECT coalesce(max({column}), 0) FROM {table}")
        return int(highest)

    def _read(self, query: str, *values: object) -> list[Any]:
        """Run a query that is quick enough for the event loop's own thread."""
        lock = self._lock if self._reader is self._writer else nullcontext()
        try:
            with lock:
                return self._reader.execute(query, values).fetchall()
        except sqlite3.Error as error:
            raise self._fail_permanently(error) from None

    def _fail_permanently(self, cause: sqlite3.Error) -> InputError:
        """Refuse all further commits, ask the next start to check the database, and return the error to raise."""
        if self.folder:
            with suppress(OSError):
                self.folder.integrity_check_marker.touch()
        self._fatal_error = InputError(
            f"cannot use the state ({cause}); the next start checks it, and sets it aside if damaged"
        )
        return self._fatal_error

    def _raise_fatal_error(self) -> None:
        """Raise any earlier fatal error. A reading may have been skipped, so no later one may be committed."""
        if self._fatal_error:
            raise self._fatal_error


def _limits_in_memory(settings: RecordSettings) -> RecordSettings:
    lowered = {
        "history_messages": min(settings.history_messages, MAX_ROWS_IN_MEMORY),
        "runs": min(settings.runs, MAX_ROWS_IN_MEMORY),
        "energy_days": min(settings.energy_days, MAX_DAYS_IN_MEMORY),
        "total_days": min(settings.total_days, MAX_DAYS_IN_MEMORY),
    }
    return settings.model_copy(update=lowered)


def _connect_for_records(file: Path) -> sqlite3.Connection:
    database = sqlite3.connect(file, check_same_thread=False)
    database.execute("PRAGMA cache_size = -128")  # This is 128 kB, since the system caches the file too.
    return database
