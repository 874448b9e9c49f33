"""The SQLite file: its format, and opening it only if it is sound. docs/operations.md describes the tables."""

import os
import shutil
import sqlite3
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from edge_agent.adapters.sqlite.folder import DATABASE, RECENT, StateFolder
from edge_agent.model.errors import InputError
from edge_agent.model.readings import HalfHour
from edge_agent.runtime.codec import CorruptDataError
from edge_agent.runtime.interfaces import EnergyUpdate
from edge_agent.runtime.logs import log

VERSION = 2
SINCE_FORMAT_2 = [
    f"CREATE TABLE {table} WITHOUT ROWID"
    for table in (
        "notes (meter TEXT PRIMARY KEY, note BLOB NOT NULL)",
        "appliances (meter TEXT, id TEXT, name TEXT, kind TEXT, runs INTEGER DEFAULT 0, wh REAL DEFAULT 0, "
        "counter_wh REAL DEFAULT 0, shape TEXT DEFAULT '[]', PRIMARY KEY (meter, id))",
        "runs (meter TEXT, start REAL, end REAL, appliance TEXT, wh REAL, PRIMARY KEY (meter, start, appliance))",
        "days (meter TEXT, day INTEGER, wh REAL, always_on_wh REAL, import_wh REAL, export_wh REAL, "
        "solar_wh REAL, battery_wh REAL, PRIMARY KEY (meter, day))",
        "shares (meter TEXT, day INTEGER, appliance TEXT, wh REAL, PRIMARY KEY (meter, day, appliance))",
    )
]
SCHEMA = f"""
BEGIN;
CREATE TABLE meta (key TEXT PRIMARY KEY, value TEXT NOT NULL) WITHOUT ROWID;
CREATE TABLE journal (id INTEGER PRIMARY KEY, entries BLOB NOT NULL);
CREATE TABLE meters (
    name TEXT PRIMARY KEY, through INTEGER NOT NULL, heard REAL NOT NULL, patience REAL NOT NULL, state BLOB NOT NULL
);
{";".join(SINCE_FORMAT_2)};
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
AFRESH = "the agent starts afresh, so appliance ids start again: check their names in the settings, or restore a backup"

Migrations = Mapping[int, Callable[[sqlite3.Connection], None]]
"""From each older version to the next."""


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


def open_or_set_aside(folder: StateFolder, migrations: Migrations, notices: list[str]) -> sqlite3.Connection:
    if folder.was_used and not folder.database.exists():
        notices.append(f"the state in {folder.path} had lost its {DATABASE}; {AFRESH}")
        log.error("%s", notices[-1])
    try:
        return _open(folder, migrations)
    except (sqlite3.DatabaseError, CorruptDataError, UnicodeError) as error:
        if isinstance(error, sqlite3.Error) and not is_damage(error) and "unsupported file" not in str(error):
            raise
        aside = folder.set_database_aside()
        notices.append(f"the state in {folder.path} is damaged ({error}); it is set aside in {aside}, and {AFRESH}")
        log.error("%s", notices[-1])
        return _open(folder, migrations)


def _open(folder: StateFolder, migrations: Migrations) -> sqlite3.Connection:
    if folder.database.exists():
        # Read-only, because closing a damaged database for writing would remove its log.
        with closing(open_read_only(folder.database)) as database:
            _check(database, folder)
    else:
        _create(folder.database)
    folder.suspicion.unlink(missing_ok=True)
    database = sqlite3.connect(folder.database, isolation_level=None, check_same_thread=False, timeout=2)
    for setting in (
        "journal_mode = WAL",
        "synchronous = FULL",
        "journal_size_limit = 8388608",
        "temp_store = MEMORY",
        "cache_size = -512",
    ):
        database.execute(f"PRAGMA {setting}")
    while (version := check_version(database, folder.path)) < VERSION:
        log.info("upgrading the state in %s from format %d", folder.path, version)
        migrations[version](database)
    return database


def _create(file: Path) -> None:
    """Under another name first, so that an empty file is always damage."""
    for leftover in file.parent.glob(f"{DATABASE}-new*"):
        leftover.unlink()
    with closing(sqlite3.connect(new := file.with_name(f"{DATABASE}-new"), isolation_level=None)) as database:
        database.execute("PRAGMA page_size = 1024")  # a commit rewrites whole pages, and most commits are small
        database.executescript(SCHEMA)
    new.rename(file)


def _check(database: sqlite3.Connection, folder: StateFolder) -> None:
    version = check_version(database, folder.path)
    tables = {name for (name,) in database.execute("SELECT name FROM sqlite_master WHERE type = 'table'")}
    if not (version and tables >= TABLES):
        raise CorruptDataError("its tables are not the agent's" if tables else "it is empty")
    if folder.suspicion.exists() or folder.database.stat().st_size <= CHECKED_UP_TO_BYTES:
        verdict = database.execute("PRAGMA quick_check(1)").fetchone()[0]
        if verdict != "ok":
            raise CorruptDataError(" ".join(verdict.split()))


def check_folder(folder: Path) -> None:
    nearest = next(path for path in (folder, *folder.resolve().parents) if os.access(path, os.F_OK))
    if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"cannot use {folder} as the state folder: {nearest} is no folder that this user may write to")
    if (folder / DATABASE).exists():
        try:
            with closing(open_read_only(folder / DATABASE)) as database:
                if not check_version(database, folder):
                    raise sqlite3.DatabaseError("it is empty")
        except sqlite3.Error as error:
            raise InputError(f"cannot read the state in {folder} ({error}); the agent would set it aside") from None


@contextmanager
def reading(path: Path, least_version: int = 1) -> Iterator[sqlite3.Connection]:
    """For a command. The agent may be running."""
    if not (path / DATABASE).is_file():
        raise InputError(f"{path} is not an agent's state folder: it has no {DATABASE}")
    try:
        with closing(open_read_only(path / DATABASE)) as database:
            if check_version(database, path) < least_version:
                raise InputError(f"the state in {path} is from a release that did not record this; run the agent on it")
            yield database
    except sqlite3.Error as error:
        raise InputError(f"cannot read the state in {path}: {error}") from None


def back_up(path: Path, copy: Path) -> None:
    """One moment of a state folder, which may be in use. The copy is a state folder too."""
    if copy.exists():
        raise InputError(f"{copy} is there already; name a new folder")
    try:
        with reading(path) as database, tempfile.TemporaryDirectory(dir=copy.parent, prefix=".backup-") as scratch:
            (folder := Path(scratch, "state")).mkdir(mode=0o700)
            with suppress(FileNotFoundError):  # first: if the database takes these meanwhile, they no longer count
                shutil.copy(path / RECENT, folder)
            database.execute("VACUUM INTO ?", (str(folder / DATABASE),))
            shutil.copy(path / "client-id", folder)
            with closing(open_read_only(folder / DATABASE)) as written:
                if not check_version(written, path) or written.execute("PRAGMA quick_check(1)").fetchone()[0] != "ok":
                    raise sqlite3.DatabaseError("it is damaged")
            for file in folder.iterdir():
                with file.open("rb") as stream:
                    os.fsync(stream.fileno())
            folder.rename(copy)
    except OSError as error:
        raise InputError(f"cannot back {path} up to {copy}: {error.strerror}") from None


def read_energy(path: Path) -> Iterator[EnergyUpdate]:
    with reading(path) as database:
        for (meter,) in database.execute("SELECT DISTINCT meter FROM energy").fetchall():
            query = "SELECT half_hour, wh FROM energy WHERE meter = ? ORDER BY half_hour"
            yield EnergyUpdate(meter, list(map(HalfHour._make, database.execute(query, (meter,)))))
