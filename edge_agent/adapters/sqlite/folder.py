"""The state folder: one agent's alone, and nothing in it is ever thrown away as damaged."""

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

DATABASE, RECENT = "state.sqlite", "state.sqlite-recent"
MAX_SET_ASIDE = 1000


def new_client_id() -> str:
    return f"edge-agent-{secrets.token_hex(5)}"  # with a suffix, within MQTT 3.1.1's 23 characters


class StateFolder:
    def __init__(self, path: Path) -> None:
        self.path, self.database = path, path / DATABASE
        self.was_used = False
        self.suspicion = path / "check-at-start"
        try:
            path.mkdir(parents=True, exist_ok=True, mode=0o700)
            self._lock = os.open(path / "client-id", os.O_RDWR | os.O_CREAT, 0o600)
        except OSError as error:
            raise InputError(f"cannot use {path} as the state folder: {error.strerror}") from None
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            self.client_id = self._read_client_id()
        except OSError as error:
            self.close()
            if isinstance(error, BlockingIOError):
                raise InputError(f"the state folder {path} is in use by another agent; give each its own") from None
            raise InputError(f"cannot write to the state folder {path}: {error.strerror}") from None

    def close(self) -> None:
        os.close(self._lock)

    def set_database_aside(self) -> Path:
        aside = Path(tempfile.mkdtemp(prefix=_damaged_now(), dir=self.path))
        for file in sorted(self.path.glob(f"{DATABASE}*"), reverse=True):
            file.rename(aside / file.name)
        return aside

    def set_bytes_aside(self, blob: bytes, name: str) -> Path:
        aside = self.path / f"damaged-{name}"
        if len(list(self.path.glob("damaged-*"))) < MAX_SET_ASIDE:
            aside.write_bytes(blob)
        return aside

    def _read_client_id(self) -> str:
        """It is kept outside the database, so the broker's queue for us outlives damage there."""
        if match := re.fullmatch(rb"1 (edge-agent-[0-9a-f]{10})\n", os.read(self._lock, 100)):
            self.was_used = True
            return match[1].decode()
        client_id = new_client_id()
        os.ftruncate(self._lock, 0)
        os.pwrite(self._lock, f"1 {client_id}\n".encode(), 0)
        os.fsync(self._lock)
        return client_id


def request_file(folder: Path, meter: str) -> Path:
    return folder / f"forget-{blake2b(meter.encode(), digest_size=8).hexdigest()}"


def requests_in(folder: Path) -> Iterator[str]:
    """A request is a file with `1 `, for its format, and the meter's name."""
    for file in folder.glob("forget-" + "?" * 16):
        with suppress(OSError, UnicodeError):
            if file == request_file(folder, meter := file.read_bytes().decode().removeprefix("1 ")):
                yield meter


def answer_request(folder: Path, meter: str, *, was_known: bool) -> None:
    file = request_file(folder, meter)
    with suppress(OSError):
        file.unlink() if was_known else file.rename(file.with_suffix(".unknown"))


def is_in_use(folder: Path) -> bool:
    with suppress(FileNotFoundError), (folder / "client-id").open("rb") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
    return False


def _damaged_now() -> str:
    return f"damaged-{datetime.now(UTC):%Y%m%dT%H%M%S}-"
