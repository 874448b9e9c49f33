"""The SQLite state. docs/operations.md describes the format.

A commit appends one journal row, however many meters it covers. Meters are saved whole only now
and then, since that costs a hundred times the bytes.
"""

import json
import sqlite3
import threading
import zlib
from collections.abc import Iterator
from contextlib import closing, nullcontext, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from edge_agent.config.agent import RecordSettings
from edge_agent.errors import InputError
from edge_agent.service.folder import DATABASE, StateFolder, new_client_id
from edge_agent.service.logs import log
from edge_agent.service.outbox import Letter
from edge_agent.service.packing import Damaged, pack, unpack

VERSION = 1
SCHEMA = f"""
BEGIN;
CREATE TABLE meta (key TEXT PRIMARY KEY, value TEXT NOT NULL) WITHOUT ROWID;
CREATE TABLE journal (id INTEGER PRIMARY KEY, entries BLOB NOT NULL);
CREATE TABLE meters (
    name TEXT PRIMARY KEY, through INTEGER NOT NULL, heard REAL NOT NULL, is_open INTEGER NOT NULL, state BLOB NOT NULL
);
CREATE TABLE outbox (id INTEGER PRIMARY KEY, topic TEXT NOT NULL, payload BLOB NOT NULL, crc INTEGER NOT NULL);
CREATE TABLE history (id INTEGER PRIMARY KEY, meter TEXT NOT NULL, payload BLOB NOT NULL);
CREATE INDEX history_by_meter ON history (meter, id);
CREATE TABLE lasting (id INTEGER PRIMARY KEY, meter TEXT NOT NULL, payload BLOB NOT NULL);
CREATE INDEX lasting_by_meter ON lasting (meter, id);
CREATE TABLE energy (meter TEXT, half_hour INTEGER, wh REAL NOT NULL, PRIMARY KEY (meter, half_hour)) WITHOUT ROWID;
PRAGMA user_version = {VERSION};
COMMIT;
"""
TABLES = {"meta", "journal", "meters", "outbox", "history", "lasting", "energy"}
CHECKED_UP_TO_BYTES = 64 << 20  # a larger file would hold up the start; its damage shows when it is read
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


def is_damage(error: sqlite3.Error) -> bool:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


def open_read_only(file: Path) -> sqlite3.Connection:
    return sqlite3.connect(f"{file.resolve().as_uri()}?mode=ro", uri=True)


def check_version(database: sqlite3.Connection, where: Path) -> int:
    version: int = database.execute("PRAGMA user_version").fetchone()[0]
    if version > VERSION:
        raise InputError(
            f"the state in {where} has format {version}, from a newer release; this one reads up to "
            f"{VERSION}. Upgrade edge-agent, or use another folder"
        )
    return version


class Store:
    """Without a path, everything stays in memory. `commit` may run in another thread than the rest."""

    def __init__(self, path: Path | None, settings: RecordSettings) -> None:
        self.folder = StateFolder(path) if path else None
        self.client_id = self.folder.client_id if self.folder else new_client_id()
        self._half_hours = int(48 * (settings.energy_days if path else min(settings.energy_days, DAYS_IN_MEMORY)))
        self._history = settings.history_messages if path else min(settings.history_messages, HISTORY_IN_MEMORY)
        self._lock = threading.Lock()
        if self.folder is None:
            self._writer = self._reader = sqlite3.connect(":memory:", isolation_level=None, check_same_thread=False)
            self._writer.executescript(SCHEMA)
            return
        try:
            self._writer = self._open_or_set_aside(self.folder)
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
        entries = pack(batch.entries) if batch.entries and self.folder else None
        meters = [(s.name, batch.number, s.heard, s.is_open, pack(s.state)) for s in batch.snapshots]
        with self._lock:
            try:
                self._writer.execute("BEGIN IMMEDIATE")
                self._write(batch, entries, meters)
                self._writer.execute("COMMIT")
            except sqlite3.Error:
                with suppress(sqlite3.Error):
                    self._writer.execute("ROLLBACK")
                with suppress(sqlite3.Error):  # on a full disk, the log's own space can then be used again
                    self._writer.execute("PRAGMA wal_checkpoint(PASSIVE)")
                raise

    def last_numbers(self) -> tuple[int, int]:
        """Of batches and of letters."""
        tops = [
            self._read(f"SELECT coalesce(max({column}), 0) FROM {table}")[0][0]
            for table, column in (("journal", "id"), ("meters", "through"), ("outbox", "id"))
        ]
        return max(tops[:2]), tops[2]

    def meters(self) -> list[tuple[str, int, float, bool]]:
        return self._read("SELECT name, through, heard, is_open FROM meters ORDER BY heard")

    def meter(self, name: str) -> bytes | None:
        return next((row[0] for row in self._read("SELECT state FROM meters WHERE name = ?", name)), None)

    def journal(self) -> Iterator[tuple[int, list[list[Any]]]]:
        for number, blob in self._reader.execute("SELECT id, entries FROM journal ORDER BY id"):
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

    def _read(self, query: str, *values: object) -> list[Any]:
        with nullcontext() if self.folder else self._lock:
            return self._reader.execute(query, values).fetchall()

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

    @staticmethod
    def _open_or_set_aside(folder: StateFolder) -> sqlite3.Connection:
        try:
            return _open(folder)
        except (sqlite3.DatabaseError, Damaged, UnicodeError) as error:
            if isinstance(error, sqlite3.Error) and not is_damage(error) and "unsupported file" not in str(error):
                raise
            aside = folder.set_database_aside()
            log.error(
                "the state in %s is damaged (%s); it is set aside in %s, and the agent starts afresh",
                folder.path,
                error,
                aside,
            )
            return _open(folder)


def _open(folder: StateFolder) -> sqlite3.Connection:
    if folder.database.exists():
        # Read-only, because closing a damaged database for writing would remove its log.
        with closing(open_read_only(folder.database)) as database:
            _check(database, folder)
    folder.suspicion.unlink(missing_ok=True)
    database = sqlite3.connect(folder.database, isolation_level=None, check_same_thread=False, timeout=2)
    for setting in ("journal_mode = WAL", "synchronous = FULL", "journal_size_limit = 8388608", "temp_store = MEMORY"):
        database.execute(f"PRAGMA {setting}")
    if not database.execute("PRAGMA user_version").fetchone()[0]:
        database.executescript(SCHEMA)
    return database


def _check(database: sqlite3.Connection, folder: StateFolder) -> None:
    version = check_version(database, folder.path)
    tables = {name for (name,) in database.execute("SELECT name FROM sqlite_master WHERE type = 'table'")}
    if not tables >= TABLES if version else tables:
        raise Damaged("its tables are not the agent's")
    if folder.suspicion.exists() or folder.database.stat().st_size <= CHECKED_UP_TO_BYTES:
        verdict = database.execute("PRAGMA quick_check(1)").fetchone()[0]
        if verdict != "ok":
            raise Damaged(" ".join(verdict.split()))


def read_energy(path: Path) -> Iterator[tuple[str, list[tuple[int, float]]]]:
    """Each meter's (half hour since 1970, Wh). The agent may be running."""
    file = path / DATABASE
    if not file.is_file():
        raise InputError(f"{path} is not an agent's state folder: it has no {DATABASE}")
    try:
        with closing(open_read_only(file)) as database:
            check_version(database, path)
            for (meter,) in database.execute("SELECT DISTINCT meter FROM energy").fetchall():
                query = "SELECT half_hour, wh FROM energy WHERE meter = ? ORDER BY half_hour"
                yield meter, database.execute(query, (meter,)).fetchall()
    except sqlite3.Error as error:
        raise InputError(f"cannot read the state in {path}: {error}") from None
