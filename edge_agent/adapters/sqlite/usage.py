"""Appliances' runs, and the days' totals."""

import sqlite3
import time
from collections.abc import Iterator
from datetime import tzinfo
from pathlib import Path

from edge_agent.adapters.sqlite.database import reading
from edge_agent.model.days import Label, Usage, day_of, shares_of
from edge_agent.model.messages import ApplianceChange, ApplianceRun, SignalWarning, build
from edge_agent.model.readings import DayTotal
from edge_agent.model.site import Site
from edge_agent.runtime.seams import Batch

MERGED = "WHERE meter = ?1 AND appliance = ?2"
ADD_SHARE = "ON CONFLICT DO UPDATE SET wh = wh + excluded.wh"
DAY_COLUMNS = ", ".join(DayTotal._fields)
ADD_DAY = f"INSERT INTO days VALUES (?{', ?' * len(DayTotal._fields)}) ON CONFLICT DO UPDATE SET " + ", ".join(
    f"{column} = {column} + excluded.{column}" for column in DayTotal._fields[1:]
)


def write_usage(database: sqlite3.Connection, batch: Batch, zone: tzinfo, most_runs: int, most_days: int) -> None:
    run = database.execute
    for message in batch.messages:
        meter = message.meter
        if isinstance(message, ApplianceRun):
            times, key = (message.time.timestamp(), message.end_time.timestamp()), (meter, message.appliance)
            if most_runs:
                run("REPLACE INTO runs VALUES (?, ?, ?, ?, ?)", (meter, *times, message.appliance, message.energy_wh))
            for share in shares_of(message, zone) if most_days else ():
                run(f"INSERT INTO shares VALUES (?, ?, ?, ?) {ADD_SHARE}", (meter, *share))
            label = (*key, message.appliance_name, message.kind)
            if run("SELECT * FROM appliances WHERE meter = ? AND id = ?", key).fetchone() != label:
                run("REPLACE INTO appliances VALUES (?, ?, ?, ?)", label)
        elif isinstance(message, ApplianceChange) and message.into:
            names = meter, message.appliance, message.into
            run(f"UPDATE OR REPLACE runs SET appliance = ?3 {MERGED}", names)
            run(
                f"INSERT INTO shares SELECT ?1, day, ?3, wh FROM shares {MERGED} {ADD_SHARE}",
                names,
            )
            run("DELETE FROM shares WHERE meter = ? AND appliance = ?", names[:2])
            run("UPDATE OR IGNORE appliances SET id = ?3 WHERE meter = ?1 AND id = ?2", names)
            run("DELETE FROM appliances WHERE meter = ? AND id = ?", names[:2])
    for meter, _, days in batch.energy:
        # Added, since a clock set back or a new time zone can close one day twice.
        database.executemany(ADD_DAY, [(meter, *day) for day in days])
        if not days:
            continue
        # By count and not by date, so that a wrong clock cannot wipe the record.
        oldest = "SELECT {} FROM {} WHERE meter = ?1 ORDER BY 1 DESC LIMIT 1 OFFSET ?2"
        run(f"DELETE FROM runs WHERE meter = ?1 AND start <= ({oldest.format('start', 'runs')})", (meter, most_runs))
        for table in ("shares", "days"):
            run(f"DELETE FROM {table} WHERE meter = ?1 AND day <= ({oldest.format('day', 'days')})", (meter, most_days))


def drop_the_future(database: sqlite3.Connection, batch: Batch, zone: tzinfo) -> None:
    """A clock that was set back had been ahead. What it recorded beyond the real present would never leave."""
    for message in batch.messages:
        if isinstance(message, SignalWarning) and message.code == "clock_set_back":
            limit = max(message.time.timestamp(), time.time()) + 2 * 86_400
            day = day_of(zone, limit).number
            for table, column, last in (
                ("energy", "half_hour", limit // 1800),
                ("runs", "start", limit),
                ("days", "day", day),
                ("shares", "day", day),
            ):
                database.execute(f"DELETE FROM {table} WHERE meter = ? AND {column} > ?", (message.meter, last))


def read_usage(path: Path) -> Iterator[tuple[str, Usage]]:
    """Each meter's days that are over. The agent may be running."""
    with reading(path, least_version=2) as database:
        for (meter,) in database.execute("SELECT DISTINCT meter FROM days").fetchall():
            usage, own = Usage(), "WHERE meter = ?"
            usage.add_totals(map(DayTotal._make, database.execute(f"SELECT {DAY_COLUMNS} FROM days {own}", (meter,))))
            for day, appliance, wh in database.execute(f"SELECT day, appliance, wh FROM shares {own}", (meter,)):
                usage.shares[appliance][day] = wh
            for key, name, kind in database.execute(f"SELECT id, name, kind FROM appliances {own}", (meter,)):
                usage.labels[key] = Label(name, kind)
            yield meter, usage


def read_runs(path: Path) -> Iterator[ApplianceRun]:
    """Under their appliances' present ids and names."""
    query = "SELECT meter, start, end, appliance, wh, name, kind FROM runs JOIN appliances USING (meter)"
    with reading(path, least_version=2) as database:
        for meter, start, end, appliance, wh, name, kind in database.execute(
            f"{query} WHERE id = appliance ORDER BY meter, start"
        ):
            own = {"appliance": appliance, "appliance_name": name, "kind": kind, "end_time": end, "energy_wh": wh}
            yield build(ApplianceRun, Site(meter).stamp(start, end) | own)
