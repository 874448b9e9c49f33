"""Opens the state database for the agent: creates it, checks it for damage, and migrates it from an older format.

A damaged database is never deleted. It is moved to a folder of its own, and the agent starts with an empty one.
"""

import sqlite3
from collections.abc import Callable, Mapping
from contextlib import closing
from pathlib import Path

from edge_agent.adapters.sqlite.folder import DATABASE, StateFolder
from edge_agent.adapters.sqlite.schema import NO_FORMAT, REQUIRED_TABLES, SCHEMA, VERSION
from edge_agent.model.errors import InputError
from edge_agent.runtime.codec import CorruptDataError
from edge_agent.runtime.logs import log

MAX_CHECKED_BYTES = 64 << 20  # Checking a larger file would delay the start, so its damage shows only when it is read.
BUSY_TIMEOUT_S = 2  # How long a commit waits for a lock that a reader or another process holds.
WRITER_PRAGMAS = (
    "journal_mode = WAL",
    "synchronous = FULL",  # Readings are acknowledged after a commit, so it must be on the disk.
    "journal_size_limit = 8388608",
    "temp_store = MEMORY",
    "cache_size = -512",  # A negative size is in kB.
)
STARTS_EMPTY = (
    "the agent starts afresh, so appliance ids start again: check their names in the settings, or restore a backup"
)

Migrations = Mapping[int, Callable[[sqlite3.Connection], None]]
"""For each older format, the function that migrates a database to the next, and sets its `user_version` to that."""


def is_corruption(error: sqlite3.Error) -> bool:
    """Return whether an error means that the file is damaged, rather than that the disk is full or the file locked."""
    primary_code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    return primary_code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


def open_read_only(file: Path) -> sqlite3.Connection:
    """Open a database in a way that cannot create or change it."""
    return sqlite3.connect(f"{file.resolve().as_uri()}?mode=ro", uri=True)


def format_of(database: sqlite3.Connection, folder: Path) -> int:
    """Return a database's format, which is `NO_FORMAT` if it is empty. State from a newer release is refused."""
    version: int = database.execute("PRAGMA user_version").fetchone()[0]
    if version > VERSION:
        raise InputError(
            f"the state in {folder} has format {version}, from a newer release; this one reads up to "
            f"{VERSION}. Upgrade edge-agent, or use another folder"
        )
    return version


def find_damage(database: sqlite3.Connection) -> str | None:
    """Run SQLite's integrity check, and return the first fault that it finds, or None."""
    result: str = database.execute("PRAGMA quick_check(1)").fetchone()[0]
    return None if result == "ok" else " ".join(result.split())


def open_for_agent(
    folder: StateFolder, migrations: Migrations, on_data_loss: Callable[[str], None]
) -> sqlite3.Connection:
    """Return a writable connection to a sound database in the current format.

    If the database was missing or had to be set aside, `on_data_loss` is called with an explanation.
    """
    if folder.was_used and not folder.database.exists():
        on_data_loss(f"the state in {folder.path} had lost its {DATABASE}; {STARTS_EMPTY}")
    try:
        return _open(folder, migrations)
    except (sqlite3.DatabaseError, CorruptDataError, UnicodeError) as error:
        if not _means_damage(error):
            raise
        aside = folder.set_database_aside()
        on_data_loss(f"the state in {folder.path} is damaged ({error}); it is set aside in {aside}, and {STARTS_EMPTY}")
        return _open(folder, migrations)


def _means_damage(error: Exception) -> bool:
    """Return whether an error in opening the database comes from its content, rather than from the disk or a lock."""
    if isinstance(error, sqlite3.Error):
        # SQLite reports a bad format number in the file's header as "unsupported file format", with a generic code.
        return is_corruption(error) or "unsupported file" in str(error)
    return isinstance(error, CorruptDataError | UnicodeError)  # Damaged text may no longer be valid UTF-8.


def _open(folder: StateFolder, migrations: Migrations) -> sqlite3.Connection:
    """Check or create the database, and migrate it.

    Closing a writable connection removes the write-ahead log, which must be set aside with a damaged database. So the
    check is read-only, and a failed migration leaves its connection open. Once the files have moved, closing is safe.
    """
    if folder.database.exists():
        with closing(open_read_only(folder.database)) as database:
            _check(database, folder)
    else:
        if folder.has_sqlite_log():  # SQLite would apply a lost database's log to the new one.
            folder.set_database_aside()
        _create(folder.database)
    folder.integrity_check_marker.unlink(missing_ok=True)  # The check that it asked for has been done.
    database = sqlite3.connect(folder.database, isolation_level=None, check_same_thread=False, timeout=BUSY_TIMEOUT_S)
    for pragma in WRITER_PRAGMAS:
        database.execute(f"PRAGMA {pragma}")
    while (version := format_of(database, folder.path)) < VERSION:
        log.info("upgrading the state in %s from format %d", folder.path, version)
        migrations[version](database)
    return database


def _create(file: Path) -> None:
    """Create the database under another name and then rename it, so that an empty file always means damage."""
    new = file.with_name(f"{DATABASE}-new")
    for leftover in file.parent.glob(f"{new.name}*"):
        leftover.unlink()
    with closing(sqlite3.connect(new, isolation_level=None)) as database:
        database.execute("PRAGMA page_size = 1024")  # A commit rewrites whole pages, and most commits are small.
        database.executescript(SCHEMA)
    new.rename(file)


def _check(database: sqlite3.Connection, folder: StateFolder) -> None:
    """Raise `CorruptDataError` if the database is not the agent's, or is damaged."""
    version = format_of(database, folder.path)
    tables = {name for (name,) in database.execute("SELECT name FROM sqlite_master WHERE type = 'table'")}
    if not tables:
        raise CorruptDataError("it is empty")
    if version == NO_FORMAT or not tables >= REQUIRED_TABLES:
        raise CorruptDataError("its tables are not the agent's")
    last_run_failed = folder.integrity_check_marker.exists()  # An agent creates this file after a fatal SQLite error.
    is_small = folder.database.stat().st_size <= MAX_CHECKED_BYTES
    if (last_run_failed or is_small) and (damage := find_damage(database)):
        raise CorruptDataError(damage)
