"""Queries the stored energy totals and appliance runs (single uses), for the web page and Home Assistant."""

import asyncio
import json
import sqlite3
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from typing import TypeVar

import numpy as np

from edge_agent.accounting.days import ApplianceLabel, DailyUsage, RunColumns, UsageTotals
from edge_agent.model.readings import DayTotal, PowerSeries
from edge_agent.runtime.interfaces import StoreUnavailableError

ResultT = TypeVar("ResultT")

HALF_HOUR_S = 1800
HALF_HOUR_ROW = np.dtype([("number", "f8"), ("wh", "f8")])
# An appliance's id is "a" and a serial number, so 12 characters are plenty.
RUN_ROW = np.dtype([("appliance", "U12"), ("start", "f8"), ("end", "f8"), ("wh", "f8")])

SELECT_DAYS = """
SELECT day, wh, always_on_wh, import_wh, export_wh, solar_wh, battery_wh FROM days
WHERE meter = ? AND day BETWEEN ? AND ?
"""
SELECT_DAILY_WH_BY_APPLIANCE = "SELECT day, appliance, wh FROM shares WHERE meter = ? AND day BETWEEN ? AND ?"
SELECT_RUNS = """
SELECT appliance, start, end, wh FROM runs
WHERE meter = :meter AND start >= :start AND start < :end AND (:appliance IS NULL OR appliance = :appliance)
ORDER BY start DESC LIMIT :limit
"""


class SqliteRecords:
    """Implements `RecordReader`. Its queries can be slow, so they run in a thread of their own."""

    def __init__(
        self,
        connect: Callable[[], sqlite3.Connection],
        lock: AbstractContextManager[object],
        flush_recent_commits: Callable[[], Awaitable[None]],
    ) -> None:
        """`connect` is called at the first query. `lock` is held during each, in case the writer shares the connection.

        Small commits wait in a log file outside the database. `flush_recent_commits` moves them into it, and is awaited
        before each query.
        """
        self._connect = connect
        self._lock = lock
        self._flush_recent_commits = flush_recent_commits
        self._thread = ThreadPoolExecutor(1, "records")
        self._database: sqlite3.Connection | None = None

    def close(self) -> None:
        self._thread.shutdown()
        if self._database:
            self._database.close()

    async def usage_totals(self, meter: str) -> dict[str, UsageTotals]:
        """Return the totals of each appliance, by id.

        `wh` is its lifetime energy, including that of any other id that proved to be the same appliance and was merged
        into it. `counter_wh` is for Home Assistant, which has counted that other id already, so a merge adds nothing to
        it. `shape` is the usual power profile of its runs.
        """
        query = "SELECT id, name, kind, runs, wh, counter_wh, shape FROM appliances WHERE meter = ?"
        rows = await self._read(lambda database: database.execute(query, (meter,)).fetchall())
        return {
            appliance: UsageTotals(name, kind, runs, wh, counter_wh, json.loads(shape))
            for appliance, name, kind, runs, wh, counter_wh, shape in rows
        }

    async def usage(self, meter: str, first_day: int, last_day: int) -> DailyUsage:
        """Return the daily energy of a meter and its appliances, for days as `date.toordinal` counts them."""
        return await self._read(lambda database: read_daily_usage(database, meter, first_day, last_day))

    async def half_hours(self, meter: str, start: float, end: float) -> PowerSeries:
        """Return the mean power of each half hour between two epoch times."""
        query = "SELECT half_hour, wh FROM energy WHERE meter = ? AND half_hour >= ? AND half_hour < ? ORDER BY 1"
        values = (meter, start // HALF_HOUR_S, end / HALF_HOUR_S)  # partly covered half hours count at both ends
        rows = await self._read(lambda database: np.fromiter(database.execute(query, values), HALF_HOUR_ROW))
        return PowerSeries(times=HALF_HOUR_S * rows["number"], watts=rows["wh"] * (3600 / HALF_HOUR_S))

    async def runs(self, meter: str, start: float, end: float, limit: int, appliance: str | None = None) -> RunColumns:
        """Return up to `limit` runs that start between two epoch times, the latest first."""
        values = {"meter": meter, "start": start, "end": end, "appliance": appliance, "limit": limit}
        rows = await self._read(lambda database: np.fromiter(database.execute(SELECT_RUNS, values), RUN_ROW))
        return RunColumns(rows["appliance"], rows["start"], rows["end"], rows["wh"])

    async def _read(self, query: Callable[[sqlite3.Connection], ResultT]) -> ResultT:
        await self._flush_recent_commits()
        return await asyncio.get_running_loop().run_in_executor(self._thread, self._read_in_thread, query)

    def _read_in_thread(self, query: Callable[[sqlite3.Connection], ResultT]) -> ResultT:
        try:
            with self._lock:
                if self._database is None:
                    self._database = self._connect()
                return query(self._database)
        except sqlite3.Error as error:
            raise StoreUnavailableError(f"cannot read the state: {error}") from None


def read_daily_usage(database: sqlite3.Connection, meter: str, first_day: int, last_day: int) -> DailyUsage:
    """Return a meter's daily totals, and its appliances' daily Wh and names, from `first_day` to `last_day`."""
    span = (meter, first_day, last_day)
    usage = DailyUsage()
    usage.add_totals(DayTotal(*row) for row in database.execute(SELECT_DAYS, span))
    for day, appliance, wh in database.execute(SELECT_DAILY_WH_BY_APPLIANCE, span):
        usage.add_share(appliance, day, wh)
    for appliance, name, kind in database.execute("SELECT id, name, kind FROM appliances WHERE meter = ?", (meter,)):
        usage.labels[appliance] = ApplianceLabel(name, kind)
    return usage
