"""Commits to the state, and reads from it.

A commit appends one journal row, however many meters it covers. Meters are saved whole only now
and then, since that costs a hundred times the bytes.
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
from pathlib import Path
from typing import Any

from edge_agent.accounting.days import find_zone
from edge_agent.adapters.sqlite.database import SCHEMA, is_damage, open_or_set_aside
from edge_agent.adapters.sqlite.folder import StateFolder, answer_request, new_client_id, requests_in
from edge_agent.adapters.sqlite.format_1 import migrate
from edge_agent.adapters.sqlite.history import History
from edge_agent.adapters.sqlite.recent import Recent
from edge_agent.adapters.sqlite.records import SqliteRecords
from edge_agent.adapters.sqlite.usage import drop_the_future, write_usage
from edge_agent.model.catalogue import parse_message
from edge_agent.model.errors import InputError, excerpt
from edge_agent.model.messages import Message
from edge_agent.pipeline.settings import DetectionSettings
from edge_agent.pipeline.stored import Checkpoint
from edge_agent.runtime.codec import (
    CorruptDataError,
    checksum_matches,
    outbox_row,
    pack,
    pack_entries,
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

HISTORY_IN_MEMORY, DAYS_IN_MEMORY = 2000, 62
BY_METER = {"meters": "name"} | dict.fromkeys(
    ["notes", "energy", "history", "lasting", "appliances", "runs", "days", "shares"], "meter"
)


class SqliteStore:
    """Without a path, everything stays in memory. Commits run in a thread; reads are too quick to need one."""

    def __init__(
        self, path: Path | None, settings: RecordSettings, detection: DetectionSettings, *, keeps_all: bool = False
    ) -> None:
        """With `keeps_all`, one in memory keeps as much as one on disk."""
        is_large = path or keeps_all
        self.folder, self.is_durable = StateFolder(path) if path else None, path is not None
        self.client_id = self.folder.client_id if self.folder else new_client_id()
        self._half_hours = int(48 * (settings.energy_days if is_large else min(settings.energy_days, DAYS_IN_MEMORY)))
        self._history = settings.history_messages if is_large else min(settings.history_messages, HISTORY_IN_MEMORY)
        self._histories = {False: History("history", self._history), True: History("lasting", self._history)}
        self.notices: list[str] = []
        self._runs = settings.runs if is_large else min(settings.runs, HISTORY_IN_MEMORY)
        self._days = settings.total_days if is_large else min(settings.total_days, DAYS_IN_MEMORY)
        self._zone = find_zone(detection.timezone)
        self._lock, self._thread = threading.Lock(), ThreadPoolExecutor(1, "store")
        self._fatal: InputError | None = None
        self.has_subscribed = False
        self._recent: Recent | None = None
        if self.folder is None:
            self._writer = self._reader = sqlite3.connect(":memory:", isolation_level=None, check_same_thread=False)
            self._writer.executescript(SCHEMA)
            self.records = SqliteRecords(lambda: self._writer, self._lock, self._catch_up)
            return
        file = self.folder.database
        self.records = SqliteRecords(lambda: _reader(file), nullcontext(), self._catch_up)
        try:
            self._writer = open_or_set_aside(
                self.folder, {1: lambda database: migrate(database, detection)}, self.notices
            )
            self._reader = sqlite3.connect(self.folder.database, isolation_level=None)
            self._recent = Recent.beside(self._reader, self.folder.path)
            with suppress(OSError, StoreUnavailableError):  # a full disk is reported by the first commit
                self._recent.open()
                if self._recent.needs_mark and not (self._recent.is_used or self._recent.damaged):
                    self._transact(None)
        except (sqlite3.Error, OSError, InputError) as error:
            self.folder.close()
            raise (
                error if isinstance(error, InputError) else InputError(f"cannot open the state in {path}: {error}")
            ) from None

    def close(self) -> None:
        self._thread.shutdown()
        if self._recent:
            with suppress(StoreUnavailableError, InputError):
                self._empty_recent()
            self._recent.close()
        self.records.close()
        self._reader.close()
        self._writer.close()
        if self.folder:
            self.folder.close()

    async def commit(self, batch: Batch) -> None:
        await asyncio.get_running_loop().run_in_executor(self._thread, self._commit, batch)

    async def read_index(self) -> StoredIndex:
        notes = {}
        for meter, blob in self._read("SELECT meter, note FROM notes"):
            try:
                notes[meter] = unpack(blob)
            except CorruptDataError as error:
                self.quarantine(blob, f"the device clock of meter {excerpt(meter)} is", error)
        rows = self._read("SELECT name, through, heard, patience FROM meters ORDER BY heard")
        meters = [
            MeterIndexEntry(name, through, heard, wait or None, notes.get(name)) for name, through, heard, wait in rows
        ]
        last_batch = max(self._highest("journal", "id"), self._highest("meters", "through"))
        unsent = self._unsent()
        if self._recent and self._recent.damaged:
            self.quarantine(self._recent.damaged, "some recent commits are", "one cannot be read")
        if held := self._recent and self._recent.held():
            last_batch, delivered = held.batch.number, set(held.batch.delivered)
            unsent = [letter for letter in unsent if letter.number not in delivered] + held.unsent
        return StoredIndex(last_batch, meters, unsent)

    async def load(self, meter: str) -> list[Checkpoint]:
        for (blob,) in self._read("SELECT state FROM meters WHERE name = ?", meter):
            try:
                return unpack_checkpoints(blob)
            except CorruptDataError as error:
                self.quarantine(blob, f"the state of meter {excerpt(meter)} is", error)
        return []

    async def journal(self) -> AsyncIterator[JournalRow]:
        number = 0
        while rows := self._read("SELECT id, entries FROM journal WHERE id > ? ORDER BY id LIMIT 100", number):
            for number, blob in rows:
                try:
                    yield JournalRow(number, unpack_entries(blob))
                except CorruptDataError as error:
                    self.quarantine(blob, "some stored readings are", error)
        if held := self._recent and self._recent.held():
            yield JournalRow(held.batch.number, held.batch.entries)

    async def history(self, meter: str, count: int, *, rare: bool = False) -> list[Message]:
        query = f"SELECT payload FROM {'lasting' if rare else 'history'} WHERE meter = ? ORDER BY id DESC LIMIT ?"
        await self._catch_up()
        return [message for (payload,) in self._read(query, meter, count) if (message := parse_message(payload))]

    def pending_forget_requests(self) -> list[str]:
        return list(requests_in(self.folder.path)) if self.folder else []

    def answer_forget_request(self, meter: str, *, was_known: bool) -> None:
        if self.folder:
            answer_request(self.folder.path, meter, was_known=was_known)

    def exchange_filters(self, filters: list[str]) -> list[str]:
        """Notes what is subscribed to now. Returns what the broker's session may hold besides."""
        stored = self._read("SELECT value FROM meta WHERE key = 'filters'")
        try:
            earlier = [str(pattern) for pattern in json.loads(stored[0][0])] if stored else []
        except (ValueError, TypeError):
            earlier = []
        self.has_subscribed = bool(earlier)
        stale = [pattern for pattern in earlier if pattern not in filters][:1000]
        if set(earlier) != {*filters, *stale}:
            with suppress(sqlite3.OperationalError):  # a full disk is reported by the first commit
                self._writer.execute("REPLACE INTO meta VALUES ('filters', ?)", (json.dumps(filters + stale),))
        return stale

    def quarantine(self, content: object, subject: str, cause: object) -> None:
        if not isinstance(content, bytes):
            content = pack(content)
        place = "nowhere, as that failed"
        with suppress(OSError):
            place = str(self.folder.set_bytes_aside(content, f"{zlib.crc32(content):08x}")) if self.folder else place
        log.error("%s damaged (%s); set aside in %s, and carrying on without", subject, cause, place)
        self.notices[:] = [*self.notices[-9:], f"{subject} damaged, and set aside"]

    def _unsent(self) -> list[OutboxMessage]:
        letters, query = [], "SELECT id, CAST(topic AS BLOB), payload, crc FROM outbox ORDER BY id"
        for number, topic, payload, crc in self._read(query):
            if checksum_matches(topic, payload, crc):
                meter, _, subtopic = topic.decode().partition("/")
                letters.append(OutboxMessage(number, meter, subtopic, payload))
            else:
                self.quarantine(repr((topic, payload)).encode(), "an unsent message is", "its checksum is wrong")
                self._writer.execute("DELETE FROM outbox WHERE id = ?", (number,))
        return letters

    async def _catch_up(self) -> None:
        """Before a read of the tables."""
        if self._recent and self._recent.has_letters:
            with suppress(StoreUnavailableError):
                await asyncio.get_running_loop().run_in_executor(self._thread, self._empty_recent)

    def _empty_recent(self) -> None:
        if self._recent and self._recent.is_used:
            self._transact(None)

    def _commit(self, batch: Batch) -> None:
        if self._fatal or not (self._recent and self._recent.add(batch)):
            self._transact(batch)

    def _transact(self, batch: Batch | None) -> None:
        if self._fatal:  # a reading may have been skipped for it, and must not be acknowledged
            raise self._fatal
        recent, mark = self._recent, secrets.token_hex(4)
        with self._lock:
            try:
                self._writer.execute("BEGIN IMMEDIATE")
                if held := recent and recent.held():
                    self._write(held.batch, held.unsent)
                if batch:
                    self._write(batch, batch.outbox)
                if recent and recent.needs_mark:
                    self._writer.execute("REPLACE INTO meta VALUES ('recent', ?)", (mark,))
                self._writer.execute("COMMIT")
            except sqlite3.Error as error:
                if is_damage(error):
                    raise self._give_up(error) from None
                with suppress(sqlite3.Error):
                    self._writer.execute("ROLLBACK")
                with suppress(sqlite3.Error):  # on a full disk, the log's own space can then be used again
                    self._writer.execute("PRAGMA wal_checkpoint(PASSIVE)")
                raise StoreUnavailableError(error) from None
        if recent and recent.needs_mark:
            recent.start_again(mark.encode())

    def _highest(self, table: str, column: str) -> int:
        return int(self._read(f"SELECT coalesce(max({column}), 0) FROM {table}")[0][0])

    def _read(self, query: str, *values: object) -> list[Any]:
        try:
            with nullcontext() if self.folder else self._lock:
                return self._reader.execute(query, values).fetchall()
        except sqlite3.Error as error:
            raise self._give_up(error) from None

    def _give_up(self, error: sqlite3.Error) -> InputError:
        if self.folder:
            with suppress(OSError):
                self.folder.suspicion.touch()
        self._fatal = InputError(
            f"cannot use the state ({error}); the next start checks it, and sets it aside if damaged"
        )
        return self._fatal

    def _write(self, batch: Batch, unsent: list[OutboxMessage]) -> None:
        def run(statement: str, rows: list[Any]) -> None:
            if rows:
                self._writer.executemany(statement, rows)

        entries = pack_entries(batch.entries) if batch.entries and self.folder else None
        meters = [(*each[:3], each.silence_timeout_s or 0, pack(parts)) for each, parts in batch.snapshots]
        for table, column in BY_METER.items():
            run(f"DELETE FROM {table} WHERE {column} = ?", [(name,) for name in batch.forgotten])
        run("INSERT OR REPLACE INTO journal VALUES (?, ?)", [(batch.number, entries)] if entries else [])
        run("REPLACE INTO meters VALUES (?, ?, ?, ?, ?)", meters)
        run("DELETE FROM notes WHERE meter = ?", [(each.name,) for each, _ in batch.snapshots if not each.device_state])
        run(
            "REPLACE INTO notes VALUES (?, ?)",
            [(each.name, pack(each.device_state)) for each, _ in batch.snapshots if each.device_state],
        )
        run("DELETE FROM journal WHERE id <= ?", [(batch.journal_done_through,)] * bool(batch.journal_done_through))
        run("DELETE FROM outbox WHERE id = ?", [(number,) for number in batch.delivered])
        run("REPLACE INTO outbox VALUES (?, ?, ?, ?)", list(map(outbox_row, unsent)))
        for is_rare, history in self._histories.items():
            history.add(self._writer, [each for each in batch.history_only + batch.outbox if each.is_rare == is_rare])
        write_usage(self._writer, batch, self._zone, self._runs, self._days)
        self._write_energy(batch)
        drop_the_future(self._writer, batch, self._zone)

    def _write_energy(self, batch: Batch) -> None:
        run = self._writer.executemany
        if self._half_hours:
            energy = [(meter, *half_hour) for meter, half_hours, _ in batch.energy for half_hour in half_hours]
            run("REPLACE INTO energy VALUES (?, ?, ?)", energy)
            # By count and not by date, so that a wrong clock cannot wipe the record. Once a day is enough.
            due = {meter for meter, half_hour, _ in energy if half_hour % 48 == 0} | {
                e.name for e, parts in batch.snapshots if parts
            }
            oldest = "SELECT half_hour FROM energy WHERE meter = ?1 ORDER BY half_hour DESC LIMIT 1 OFFSET ?2"
            run(
                f"DELETE FROM energy WHERE meter = ?1 AND half_hour <= ({oldest})",
                [(meter, self._half_hours) for meter in due],
            )


def _reader(file: Path) -> sqlite3.Connection:
    database = sqlite3.connect(file, check_same_thread=False)
    database.execute("PRAGMA cache_size = -128")  # kB; the system has the file cached too
    return database
