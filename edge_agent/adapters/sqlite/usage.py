"""Appliances' runs, and the days' totals."""

import json
import sqlite3
import time
from collections.abc import Iterator
from datetime import tzinfo
from pathlib import Path

from edge_agent.accounting.days import ApplianceLabel, DailyUsage, day_of, shares_of
from edge_agent.adapters.sqlite.database import reading
from edge_agent.adapters.sqlite.recent import Recent
from edge_agent.model.context import MeterContext
from edge_agent.model.messages import ApplianceChange, ApplianceRun, SignalWarning, build
from edge_agent.model.readings import DayTotal
from edge_agent.runtime.interfaces import Batch

MERGED = "WHERE meter = ?1 AND appliance = ?2"
ADD_SHARE = "ON CONFLICT DO UPDATE SET wh = wh + excluded.wh"
ADD_RUN = """
INSERT INTO appliances (meter, id, name, kind, runs, wh, counter_wh) VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?6)
ON CONFLICT DO UPDATE SET name = ?3, kind = ?4, runs = runs + ?5, wh = wh + ?6, counter_wh = counter_wh + ?6
"""
MERGE_TALLY = """
INSERT INTO appliances SELECT ?1, ?3, name, kind, runs, wh, 0, shape FROM appliances WHERE meter = ?1 AND id = ?2
ON CONFLICT DO UPDATE SET runs = runs + excluded.runs, wh = wh + excluded.wh
"""
SHAPE_RATE = 0.25
DAY_COLUMNS = ", ".join(DayTotal._fields)
ADD_DAY = f"INSERT INTO days VALUES (?{', ?' * len(DayTotal._fields)}) ON CONFLICT DO UPDATE SET " + ", ".join(
    f"{column} = {column} + excluded.{column}" for column in DayTotal._fields[1:]
)


def write_usage(database: sqlite3.Connection, batch: Batch, zone: tzinfo, most_runs: int, most_days: int) -> None:
    run, runs = database.execute, list[ApplianceRun]()

    def write_runs() -> None:
        rows = [(r.meter, r.time.timestamp(), r.end_time.timestamp(), r.appliance, r.energy_wh) for r in runs]
        database.executemany("REPLACE INTO runs VALUES (?, ?, ?, ?, ?)", rows if most_runs else [])
        shares = [(r.meter, *share) for r in runs if most_days for share in shares_of(r, zone)]
        database.executemany(f"INSERT INTO shares VALUES (?, ?, ?, ?) {ADD_SHARE}", shares)
        database.executemany(ADD_RUN, [(r.meter, r.appliance, r.appliance_name, r.kind, 1, r.energy_wh) for r in runs])
        runs.clear()

    for message in batch.messages:
        if isinstance(message, ApplianceRun):
            runs.append(message)
        elif isinstance(message, ApplianceChange):
            write_runs()
            _write_change(database, message)
    if runs:
        write_runs()
    for key, shape in batch.shapes.items():
        for (text,) in run("SELECT shape FROM appliances WHERE meter = ? AND id = ?", key).fetchall():
            usual = [
                round(old + SHAPE_RATE * (new - old), 1) for old, new in zip(json.loads(text), shape, strict=False)
            ]
            run("UPDATE appliances SET shape = ?3 WHERE meter = ?1 AND id = ?2", (*key, json.dumps(usual or shape)))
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


def _write_change(database: sqlite3.Connection, message: ApplianceChange) -> None:
    run, meter = database.execute, message.meter
    if message.change == "amended":
        run(ADD_RUN, (meter, message.appliance, message.appliance_name, message.kind, 0, 0))
    elif message.into:
        names = meter, message.appliance, message.into
        run(f"UPDATE OR REPLACE runs SET appliance = ?3 {MERGED}", names)
        run(
            f"INSERT INTO shares SELECT ?1, day, ?3, wh FROM shares {MERGED} {ADD_SHARE}",
            names,
        )
        run("DELETE FROM shares WHERE meter = ? AND appliance = ?", names[:2])
        run(MERGE_TALLY, names)
        run("DELETE FROM appliances WHERE meter = ? AND id = ?", names[:2])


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


def read_usage(path: Path) -> Iterator[tuple[str, DailyUsage]]:
    """Each meter's days that are over. The agent may be running."""
    with reading(path, least_version=2) as database:
        for (meter,) in database.execute("SELECT DISTINCT meter FROM days").fetchall():
            yield meter, usage_of(database, meter, 0, 10**7)


def usage_of(database: sqlite3.Connection, meter: str, first_day: int, last_day: int) -> DailyUsage:
    usage, own, span = DailyUsage(), "WHERE meter = ? AND day BETWEEN ? AND ?", (meter, first_day, last_day)
    usage.add_totals(map(DayTotal._make, database.execute(f"SELECT {DAY_COLUMNS} FROM days {own}", span)))
    for day, appliance, wh in database.execute(f"SELECT day, appliance, wh FROM shares {own}", span):
        usage.shares[appliance][day] = wh
    for key, name, kind in database.execute("SELECT id, name, kind FROM appliances WHERE meter = ?", (meter,)):
        usage.labels[key] = ApplianceLabel(name, kind)
    return usage


def read_runs(path: Path) -> Iterator[ApplianceRun]:
    """Under their appliances' present ids and names."""
    query = "SELECT meter, start, end, appliance, runs.wh, name, kind FROM runs JOIN appliances USING (meter)"
    with reading(path, least_version=2) as database:
        database.execute("BEGIN")
        held = Recent.beside(database, path).held()
        for meter, start, end, appliance, wh, name, kind in database.execute(
            f"{query} WHERE id = appliance ORDER BY meter, start"
        ):
            own = {"appliance": appliance, "appliance_name": name, "kind": kind, "end_time": end, "energy_wh": wh}
            yield build(ApplianceRun, MeterContext(meter).stamp(start, end) | own)
        yield from (each for each in held.batch.messages if isinstance(each, ApplianceRun)) if held else ()
