"""The state folder: one agent's alone, and nothing in it is ever thrown away as damaged."""

import fcntl
import os
import re
import secrets
import tempfile
from datetime import UTC, datetime
from pathlib import Path

from edge_agent.model.errors import InputError

DATABASE = "state.sqlite"
MOST_SET_ASIDE = 1000


def new_client_id() -> str:
    return f"edge-agent-{secrets.token_hex(5)}"  # with a suffix, within MQTT 3.1.1's 23 characters


class StateFolder:
    def __init__(self, path: Path) -> None:
        self.path, self.database = path, path / DATABASE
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
        if len(list(self.path.glob("damaged-*"))) < MOST_SET_ASIDE:
            aside.write_bytes(blob)
        return aside

    def _read_client_id(self) -> str:
        """It is kept outside the database, so the broker's queue for us outlives damage there."""
        if match := re.fullmatch(rb"1 (edge-agent-[0-9a-f]{10})\n", os.read(self._lock, 100)):
            return match[1].decode()
        client_id = new_client_id()
        os.ftruncate(self._lock, 0)
        os.pwrite(self._lock, f"1 {client_id}\n".encode(), 0)
        os.fsync(self._lock)
        return client_id


def _damaged_now() -> str:
    return f"damaged-{datetime.now(UTC):%Y%m%dT%H%M%S}-"
