"""Reads a state folder for commands such as `check`, `backup` and `appliances`, whether or not an agent is using it.

The agent appends small commits to the file `RECENT`, and later moves them to the database. The database holds a random
generation id, which each commit in the file repeats. Moving the commits changes the database's id, so a commit with
another id is in the database already, and is ignored.
"""

import os
import shutil
import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from datetime import date
from pathlib import Path

from edge_agent.accounting.days import DailyUsage
from edge_agent.adapters.sqlite.database import find_damage, format_of, open_read_only
from edge_agent.adapters.sqlite.folder import CLIENT_ID, DATABASE, RECENT
from edge_agent.adapters.sqlite.recent import RecentLog
from edge_agent.adapters.sqlite.records import read_daily_usage
from edge_agent.adapters.sqlite.schema import NO_FORMAT
from edge_agent.model.context import MeterContext
from edge_agent.model.errors import InputError
from edge_agent.model.message_base import build
from edge_agent.model.messages import ApplianceRun
from edge_agent.model.readings import HalfHour
from edge_agent.runtime.interfaces import EnergyUpdate

FIRST_FORMAT_WITH_USAGE = 2  # Earlier formats stored neither daily totals nor appliance runs.
ALL_RUNS = """
SELECT meter, start, end, appliance, runs.wh, name, kind FROM runs JOIN appliances USING (meter)
WHERE id = appliance ORDER BY meter, start
"""


def check_folder(folder: Path) -> None:
    """Raise `InputError` unless an agent could use this state folder, or create it. Nothing is changed."""
    existing = next(path for path in (folder, *folder.resolve().parents) if os.access(path, os.F_OK))
    if not existing.is_dir() or not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(
            f"cannot use {folder} as the state folder: {existing} is not a folder that this user may write to"
        )
    if not (folder / DATABASE).exists():
        return
    try:
        with closing(open_read_only(folder / DATABASE)) as database:
            if format_of(database, folder) == NO_FORMAT:
                raise sqlite3.DatabaseError("it is empty")
    except sqlite3.Error as error:
        raise InputError(f"cannot read the state in {folder} ({error}); the agent would set it aside") from None


@contextmanager
def open_state(folder: Path, min_format: int = 1) -> Iterator[sqlite3.Connection]:
    """Give a read-only connection to a state folder's database. An SQLite error becomes an `InputError`."""
    if not (folder / DATABASE).is_file():
        raise InputError(f"{folder} is not an agent's state folder: it has no {DATABASE}")
    try:
        with closing(open_read_only(folder / DATABASE)) as database:
            if format_of(database, folder) < min_format:
                raise InputError(
                    f"the state in {folder} is from a release that did not record this; run the agent on it"
                )
            yield database
    except sqlite3.Error as error:
        raise InputError(f"cannot read the state in {folder}: {error}") from None


def back_up(folder: Path, destination: Path) -> None:
    """Copy a consistent state to a new folder, on which an agent can be run. A failed backup leaves nothing behind."""
    if destination.exists():
        raise InputError(f"{destination} is there already; name a new folder")
    try:
        with (
            open_state(folder) as database,
            tempfile.TemporaryDirectory(dir=destination.parent, prefix=".backup-") as scratch,
        ):
            copy = Path(scratch, "state")
            copy.mkdir(mode=0o700)
            # The recent commits are copied first. If the agent moves them to the database meanwhile, the generation
            # id changes, and the copied ones are then ignored.
            with suppress(FileNotFoundError):
                shutil.copy(folder / RECENT, copy)
            database.execute("VACUUM INTO ?", (str(copy / DATABASE),))
            shutil.copy(folder / CLIENT_ID, copy)

            with closing(open_read_only(copy / DATABASE)) as written:
                if format_of(written, folder) == NO_FORMAT or find_damage(written):
                    raise sqlite3.DatabaseError("it is damaged")
            for file in copy.iterdir():
                with file.open("rb") as stream:
                    os.fsync(stream.fileno())
            copy.rename(destination)
    except OSError as error:
        raise InputError(f"cannot back {folder} up to {destination}: {error.strerror}") from None


def read_energy(folder: Path) -> Iterator[EnergyUpdate]:
    """Yield each meter's stored half hours, oldest first."""
    with open_state(folder) as database:
        for (meter,) in database.execute("SELECT DISTINCT meter FROM energy").fetchall():
            rows = database.execute("SELECT half_hour, wh FROM energy WHERE meter = ? ORDER BY half_hour", (meter,))
            yield EnergyUpdate(meter, [HalfHour(number, wh) for number, wh in rows])


def read_usage(folder: Path) -> Iterator[tuple[str, DailyUsage]]:
    """Yield each meter's name, with the energy of its completed days by appliance."""
    with open_state(folder, min_format=FIRST_FORMAT_WITH_USAGE) as database:
        for (meter,) in database.execute("SELECT DISTINCT meter FROM days").fetchall():
            yield meter, read_daily_usage(database, meter, date.min.toordinal(), date.max.toordinal())


def read_runs(folder: Path) -> Iterator[ApplianceRun]:
    """Yield every stored run (one use of an appliance), under the id and name left by any later merge or renaming."""
    with open_state(folder, min_format=FIRST_FORMAT_WITH_USAGE) as database:
        # The generation id and the runs must come from the same moment, or a run could come twice.
        database.execute("BEGIN")
        recent_commits = RecentLog.beside(database, folder).merged()  # All of them as one batch, or None if none.
        for meter, start, end, appliance, wh, name, kind in database.execute(ALL_RUNS):
            fields = {"appliance": appliance, "appliance_name": name, "kind": kind, "end_time": end, "energy_wh": wh}
            meter_and_times = MeterContext(meter).stamp(start, end)
            yield build(ApplianceRun, {**meter_and_times, **fields})
        if recent_commits:
            # These need no join: an owner's renaming or a merge moves all earlier commits to the database.
            yield from (message for message in recent_commits.batch.messages if isinstance(message, ApplianceRun))
