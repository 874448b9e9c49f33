"""Commits to the state, and reads from it.

A commit appends one journal row, however many meters it covers. Meters are saved whole only now
and then, since that costs a hundred times the bytes.
"""

import json
import sqlite3
import threading
import zlib
from collections.abc import Iterator
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from edge_agent.config.agent import RecordSettings
from edge_agent.errors import InputError
from edge_agent.service.database import SCHEMA, is_damage, open_or_set_aside
from edge_agent.service.folder import StateFolder, new_client_id
from edge_agent.service.logs import log
from edge_agent.service.outbox import Letter
from edge_agent.service.packing import Damaged, pack, unpack

HISTORY_IN_MEMORY, DAYS_IN_MEMORY = 2000, 31


class Snapshot(NamedTuple):
    name: str
    heard: float
    is_open: bool
    """A step awaits its timer, so the meter must be loaded at the start."""
    state: dict[str, Any]


@dataclass
class Batch:
    number: int
    entries: list[tuple[Any, ...]] = field(default_factory=list)
    snapshots: list[Snapshot] = field(default_factory=list)
    energy: list[tuple[str, int, float]] = field(default_factory=list)
    letters: list[tuple[str, Letter]] = field(default_factory=list)
    """Each with its meter."""
    delivered: list[int] = field(default_factory=list)
    forgotten: list[str] = field(default_factory=list)
    journal_done_through: int = 0


class Store:
    """Without a path, everything stays in memory. `commit` may run in another thread than the rest."""

    def __init__(self, path: Path | None, settings: RecordSettings) -> None:
        self.folder = StateFolder(path) if path else None
        self.client_id = self.folder.client_id if self.folder else new_client_id()
        self._half_hours = int(48 * (settings.energy_days if path else min(settings.energy_days, DAYS_IN_MEMORY)))
        self._history = settings.history_messages if path else min(settings.history_messages, HISTORY_IN_MEMORY)
        self._lock = threading.Lock()
        self._fatal: InputError | None = None
        if self.folder is None:
            self._writer = self._reader = sqlite3.connect(":memory:", isolation_level=None, check_same_thread=False)
            self._writer.executescript(SCHEMA)
            return
        try:
            self._writer = open_or_set_aside(self.folder)
            self._reader = sqlite3.connect(self.folder.database, isolation_level=None)
        except (sqlite3.Error, OSError, InputError) as error:
            self.folder.close()
            raise (
                error if isinstance(error, InputError) else InputError(f"cannot open the state in {path}: {error}")
            ) from None

    def close(self) -> None:
        self._reader.close()
        self._writer.close()
        if self.folder:
            self.folder.close()

    def commit(self, batch: Batch) -> None:
        """A `sqlite3.Error` may pass, as when the disk is full. An `InputError` must end the agent."""
        if self._fatal:  # a reading may have been skipped for it, and must not be acknowledged
            raise self._fatal
        entries = pack(batch.entries) if batch.entries and self.folder else None
        meters = [(s.name, batch.number, s.heard, s.is_open, pack(s.state)) for s in batch.snapshots]
        with self._lock:
            try:
                self._writer.execute("BEGIN IMMEDIATE")
                self._write(batch, entries, meters)
                self._writer.execute("COMMIT")
            except sqlite3.Error as error:
                if is_damage(error):
                    raise self._give_up(error) from None
                with suppress(sqlite3.Error):
                    self._writer.execute("ROLLBACK")
                with suppress(sqlite3.Error):  # on a full disk, the log's own space can then be used again
                    self._writer.execute("PRAGMA wal_checkpoint(PASSIVE)")
                raise

    def last_batch(self) -> int:
        return max(self._highest("journal", "id"), self._highest("meters", "through"))

    def last_letter(self) -> int:
        return self._highest("outbox", "id")

    def meters(self) -> list[tuple[str, int, float, bool]]:
        return self._read("SELECT name, through, heard, is_open FROM meters ORDER BY heard")

    def meter(self, name: str) -> bytes | None:
        return next((row[0] for row in self._read("SELECT state FROM meters WHERE name = ?", name)), None)

    def journal(self) -> Iterator[tuple[int, list[list[Any]]]]:
        number = 0
        while rows := self._read("SELECT id, entries FROM journal WHERE id > ? ORDER BY id LIMIT 100", number):
            for number, blob in rows:
                try:
                    yield number, unpack(blob)
                except Damaged as error:
                    self.set_aside(blob, "some stored readings are", error)

    def unsent(self) -> list[Letter]:
        letters = []
        for number, topic, payload, crc in self._read(
            "SELECT id, CAST(topic AS BLOB), payload, crc FROM outbox ORDER BY id"
        ):
            if isinstance(payload, bytes) and zlib.crc32(topic + payload) == crc:
                letters.append(Letter(number, topic.decode(), payload))
            else:
                self.set_aside(repr((topic, payload)).encode(), "an unsent message is", "its checksum is wrong")
                self._writer.execute("DELETE FROM outbox WHERE id = ?", (number,))
        return letters

    def recent(self, meter: str, count: int, *, lasting: bool = False) -> list[dict[str, Any]]:
        """A meter's latest messages, the newest first. Lasting changes are kept apart, or the rest would bury them."""
        messages = []
        query = f"SELECT payload FROM {'lasting' if lasting else 'history'} WHERE meter = ? ORDER BY id DESC LIMIT ?"
        for (payload,) in self._read(query, meter, count):
            with suppress(ValueError, TypeError):  # a damaged copy of what was published long ago
                messages.append(dict(json.loads(payload)))
        return messages

    def energy(self, meter: str, count: int) -> list[tuple[int, float]]:
        """A meter's (half hour since 1970, Wh), for the `count` half hours up to its latest."""
        rows = self._read(
            "SELECT half_hour, wh FROM energy WHERE meter = ? ORDER BY half_hour DESC LIMIT ?", meter, count
        )
        return [row for row in reversed(rows) if row[0] > rows[0][0] - count]

    def exchange_filters(self, filters: list[str]) -> list[str]:
        """Notes what is subscribed to now. Returns what the broker's session may hold besides."""
        stored = self._read("SELECT value FROM meta WHERE key = 'filters'")
        try:
            earlier = [str(pattern) for pattern in json.loads(stored[0][0])] if stored else []
        except (ValueError, TypeError):
            earlier = []
        stale = [pattern for pattern in earlier if pattern not in filters][:1000]
        if set(earlier) != {*filters, *stale}:
            with suppress(sqlite3.OperationalError):  # a full disk is reported by the first commit
                self._writer.execute("REPLACE INTO meta VALUES ('filters', ?)", (json.dumps(filters + stale),))
        return stale

    def set_aside(self, blob: object, subject: str, cause: object) -> None:
        content = blob if isinstance(blob, bytes) else repr(blob).encode()
        place = "nowhere, as that failed"
        with suppress(OSError):
            place = str(self.folder.set_bytes_aside(content, f"{zlib.crc32(content):08x}")) if self.folder else place
        log.error("%s damaged (%s); set aside in %s, and carrying on without", subject, cause, place)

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

    def _write(self, batch: Batch, entries: bytes | None, meters: list[tuple[Any, ...]]) -> None:
        def run(statement: str, rows: list[Any]) -> None:
            if rows:
                self._writer.executemany(statement, rows)

        for table, column in (("meters", "name"), ("energy", "meter"), ("history", "meter"), ("lasting", "meter")):
            run(f"DELETE FROM {table} WHERE {column} = ?", [(name,) for name in batch.forgotten])
        run("INSERT OR REPLACE INTO journal VALUES (?, ?)", [(batch.number, entries)] if entries else [])
        run("REPLACE INTO meters VALUES (?, ?, ?, ?, ?)", meters)
        run("DELETE FROM journal WHERE id <= ?", [(batch.journal_done_through,)] * bool(batch.journal_done_through))
        run("DELETE FROM outbox WHERE id = ?", [(number,) for number in batch.delivered])
        letters = [
            (n, topic, payload, zlib.crc32(topic.encode() + payload)) for _, (n, topic, payload, _) in batch.letters
        ]
        run("REPLACE INTO outbox VALUES (?, ?, ?, ?)", letters)
        for table in ("history", "lasting") if self._history else ():
            rows = [
                (meter, sent.payload)
                for meter, sent in batch.letters
                if sent.topic.endswith("/lasting") == (table == "lasting")
            ]
            run(f"INSERT INTO {table} (meter, payload) VALUES (?, ?)", rows)
            run(f"DELETE FROM {table} WHERE id <= (SELECT max(id) FROM {table}) - ?", [(self._history,)] * bool(rows))
        if self._half_hours:
            run("REPLACE INTO energy VALUES (?, ?, ?)", batch.energy)
            # By count and not by date, so that a wrong clock cannot wipe the record. Once a day is enough.
            due = {meter for meter, half_hour, _ in batch.energy if half_hour % 48 == 0} | {row[0] for row in meters}
            oldest = "SELECT half_hour FROM energy WHERE meter = ?1 ORDER BY half_hour DESC LIMIT 1 OFFSET ?2"
            run(
                f"DELETE FROM energy WHERE meter = ?1 AND half_hour <= ({oldest})",
                [(meter, self._half_hours) for meter in due],
            )
