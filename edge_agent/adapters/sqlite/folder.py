"""The files in a state folder other than the database: its lock, damaged data, and requests to delete a meter.

The `forget` command makes such a request by writing a file. The agent answers by deleting or renaming that file.
"""

import fcntl
import os
import re
import secrets
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime
from hashlib import blake2b
from pathlib import Path

from edge_agent.model.errors import InputError

DATABASE = "state.sqlite"
RECENT = "state.sqlite-recent"  # The agent's own log, not SQLite's, of small commits that are not in the database yet.
CLIENT_ID = "client-id"  # This file holds a format number and the MQTT client id. A running agent locks it.
MAX_DAMAGED_FILES = 1000
REQUEST_HASH_BYTES = 8  # The size of the hash in the name of a request to forget a meter.


def new_client_id() -> str:
    """Return a random MQTT client id. It leaves room for a suffix within the 23 characters that MQTT 3.1.1 allows."""
    return f"edge-agent-{secrets.token_hex(5)}"


class StateFolder:
    """A state folder, which is created if necessary and is locked against other agents until it is closed."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.database = path / DATABASE
        self.integrity_check_marker = path / "check-at-start"
        """A file that makes the next start check the database for damage, which it otherwise skips for a large one."""
        try:
            path.mkdir(parents=True, exist_ok=True, mode=0o700)
            self._lock = os.open(path / CLIENT_ID, os.O_RDWR | os.O_CREAT, 0o600)
        except OSError as error:
            raise InputError(f"cannot use {path} as the state folder: {error.strerror}") from None
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            stored_id = self._read_client_id()
            self.was_used = stored_id is not None
            """An agent has run in this folder before."""
            self.client_id = stored_id or self._create_client_id()
            """The MQTT client id. It is outside the database, so that the broker's session survives damage there."""
        except BlockingIOError:
            self.close()
            raise InputError(f"the state folder {path} is in use by another agent; give each its own") from None
        except OSError as error:
            self.close()
            raise InputError(f"cannot write to the state folder {path}: {error.strerror}") from None

    def close(self) -> None:
        """Release the lock."""
        os.close(self._lock)

    def has_sqlite_log(self) -> bool:
        """Return whether the folder has a write-ahead log or a rollback journal of SQLite's."""
        return any((self.path / f"{DATABASE}-{suffix}").exists() for suffix in ("wal", "journal"))

    def set_database_aside(self) -> Path:
        """Move the database, SQLite's `-wal` and `-shm` files and `RECENT` into a new subfolder, and return that."""
        aside = Path(tempfile.mkdtemp(prefix=f"damaged-{datetime.now(UTC):%Y%m%dT%H%M%S}-", dir=self.path))
        # The database itself goes last, so that a crash cannot leave its logs beside a new one.
        for file in sorted(self.path.glob(f"{DATABASE}*"), reverse=True):
            file.rename(aside / file.name)
        return aside

    def set_bytes_aside(self, content: bytes, name: str) -> Path | None:
        """Save a damaged record to a file and return its path, or return None if there are too many such files."""
        if len(list(self.path.glob("damaged-*"))) >= MAX_DAMAGED_FILES:
            return None
        aside = self.path / f"damaged-{name}"
        aside.write_bytes(content)
        return aside

    def _read_client_id(self) -> str | None:
        match = re.fullmatch(rb"1 (edge-agent-[0-9a-f]{10})\n", os.read(self._lock, 100))
        return match[1].decode() if match else None

    def _create_client_id(self) -> str:
        client_id = new_client_id()
        os.ftruncate(self._lock, 0)
        os.pwrite(self._lock, f"1 {client_id}\n".encode(), 0)
        os.fsync(self._lock)
        return client_id


def is_in_use(folder: Path) -> bool:
    """Return whether a running agent has locked this state folder."""
    with suppress(FileNotFoundError), (folder / CLIENT_ID).open("rb") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
    return False


def request_file(folder: Path, meter: str) -> Path:
    """Return the file by which the `forget` command asks the agent to delete a meter.

    It holds `1 ` (its format) and the meter's name. Its own name is a hash, since a meter's may not be a valid one.
    """
    return folder / f"forget-{blake2b(meter.encode(), digest_size=REQUEST_HASH_BYTES).hexdigest()}"


def meters_to_forget(folder: Path) -> Iterator[str]:
    """Yield the meter of each request that is complete and has not been answered."""
    hex_digits = "??" * REQUEST_HASH_BYTES
    for file in folder.glob(f"forget-{hex_digits}"):
        with suppress(OSError, UnicodeError):
            meter = file.read_bytes().decode().removeprefix("1 ")
            is_complete = file == request_file(folder, meter)  # A half-written name would have another hash.
            if is_complete:
                yield meter


def answer_request(folder: Path, meter: str, *, was_known: bool) -> None:
    """Answer a request to forget a meter: delete its file, or rename it to `.unknown` if there was no such meter."""
    file = request_file(folder, meter)
    with suppress(OSError):
        if was_known:
            file.unlink()
        else:
            file.rename(file.with_suffix(".unknown"))
