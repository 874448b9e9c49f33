"""Reads what is stored for people, in a thread and on a connection of its own."""

import asyncio
import json
import sqlite3
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from typing import TypeVar

import numpy as np

from edge_agent.accounting.days import DailyUsage, RunColumns, UsageTotals
from edge_agent.adapters.sqlite.usage import usage_of
from edge_agent.model.readings import PowerSeries
from edge_agent.runtime.interfaces import StoreUnavailableError

T = TypeVar("T")
RUN = np.dtype("U12, f8, f8, f8")


class SqliteRecords:
    def __init__(
        self,
        connect: Callable[[], sqlite3.Connection],
        lock: AbstractContextManager[object],
        catch_up: Callable[[], Awaitable[None]],
    ) -> None:
        self._catch_up = catch_up
        self._connect, self._lock, self._thread = connect, lock, ThreadPoolExecutor(1, "records")
        self._database: sqlite3.Connection | None = None

    def close(self) -> None:
        self._thread.shutdown()
        if self._database:
            self._database.close()

    async def usage_totals(self, meter: str) -> dict[str, UsageTotals]:
        query = "SELECT id, name, kind, runs, wh, counter_wh, shape FROM appliances WHERE meter = ?"
        rows = await self._read(lambda database: database.execute(query, (meter,)).fetchall())
        return {key: UsageTotals._make([*figures, json.loads(shape)]) for key, *figures, shape in rows}

    async def usage(self, meter: str, first_day: int, last_day: int) -> DailyUsage:
        return await self._read(lambda database: usage_of(database, meter, first_day, last_day))

    async def half_hours(self, meter: str, start: float, end: float) -> PowerSeries:
        query = "SELECT half_hour, wh FROM energy WHERE meter = ? AND half_hour >= ? AND half_hour < ? ORDER BY 1"
        span = meter, start // 1800, end / 1800
        rows = await self._read(lambda database: np.fromiter(database.execute(query, span), "f8, f8"))
        return PowerSeries(1800 * rows["f0"], 2 * rows["f1"])

    async def runs(self, meter: str, start: float, end: float, most: int, appliance: str | None = None) -> RunColumns:
        query = (
            "SELECT appliance, start, end, wh FROM runs WHERE meter = ?1 AND start >= ?2 AND start < ?3 "
            "AND (?5 IS NULL OR appliance = ?5) ORDER BY start DESC LIMIT ?4"
        )
        values = meter, start, end, most, appliance
        rows = await self._read(lambda database: np.fromiter(database.execute(query, values), RUN))
        return RunColumns._make(rows[name] for name in RUN.names or ())

    async def _read(self, work: Callable[[sqlite3.Connection], T]) -> T:
        def read() -> T:
            try:
                with self._lock:
                    self._database = self._database or self._connect()
                    return work(self._database)
            except sqlite3.Error as error:
                raise StoreUnavailableError(f"cannot read the state: {error}") from None

        await self._catch_up()
        return await asyncio.get_running_loop().run_in_executor(self._thread, read)
