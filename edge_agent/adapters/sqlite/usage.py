"""Writes a meter's energy records: its half hours and days, its appliances' runs, and each appliance's totals.

The table `energy` holds a meter's Wh by half hour, `days` its totals by day, `shares` each appliance's Wh by day, and
`runs` each single use of an appliance. Old records are deleted by count rather than by date, so that a wrong clock
cannot erase them all.
"""

import json
import sqlite3
import time
from collections.abc import Sequence
from datetime import tzinfo

from edge_agent.accounting.days import day_of, shares_of
from edge_agent.model.messages import ApplianceChange, ApplianceRun, SignalWarning
from edge_agent.model.readings import DayTotal, HalfHour
from edge_agent.runtime.interfaces import Batch
from edge_agent.runtime.settings import RecordSettings

HALF_HOUR_S = 1800
HALF_HOURS_A_DAY = 48
NEW_SHAPE_WEIGHT = 0.25  # An appliance's usual power profile moves this far towards that of each new run.
MAX_AHEAD_S = 2 * 86_400  # After a clock is set back, records further than this in the future are deleted.

ADD_SHARE = """
INSERT INTO shares (meter, day, appliance, wh) VALUES (?, ?, ?, ?) ON CONFLICT DO UPDATE SET wh = wh + excluded.wh
"""
MERGE_SHARES = """
INSERT INTO shares (meter, day, appliance, wh)
SELECT meter, day, :into, wh FROM shares WHERE meter = :meter AND appliance = :merged
ON CONFLICT DO UPDATE SET wh = wh + excluded.wh
"""
# A day's totals are added to any that it has, since a clock that is set back or a new time zone can end a day twice.
ADD_DAY = """
INSERT INTO days (meter, day, wh, always_on_wh, import_wh, export_wh, solar_wh, battery_wh)
VALUES (?, ?, ?, ?, ?, ?, ?, ?)
ON CONFLICT DO UPDATE SET
    wh = wh + excluded.wh,
    always_on_wh = always_on_wh + excluded.always_on_wh,
    import_wh = import_wh + excluded.import_wh,
    export_wh = export_wh + excluded.export_wh,
    solar_wh = solar_wh + excluded.solar_wh,
    battery_wh = battery_wh + excluded.battery_wh
"""
UPDATE_APPLIANCE = """
INSERT INTO appliances (meter, id, name, kind, runs, wh, counter_wh) VALUES (:meter, :id, :name, :kind, :runs, :wh, :wh)
ON CONFLICT DO UPDATE SET name = :name, kind = :kind, runs = runs + :runs, wh = wh + :wh, counter_wh = counter_wh + :wh
"""
# `counter_wh` is the total that Home Assistant reads. A merge adds nothing to it, or that energy would count twice.
MERGE_APPLIANCE = """
INSERT INTO appliances (meter, id, name, kind, runs, wh, counter_wh, shape)
SELECT meter, :into, name, kind, runs, wh, 0, shape FROM appliances WHERE meter = :meter AND id = :merged
ON CONFLICT DO UPDATE SET runs = runs + excluded.runs, wh = wh + excluded.wh
"""


class UsageWriter:
    """Writes the energy records of a batch, within the caller's transaction."""

    def __init__(self, database: sqlite3.Connection, limits: RecordSettings, zone: tzinfo) -> None:
        """The limits apply to each meter, and a limit of 0 records none."""
        self._database = database
        self._zone = zone
        self._max_runs = limits.runs
        self._max_days = limits.total_days
        self._max_half_hours = int(HALF_HOURS_A_DAY * limits.energy_days)

    def write(self, batch: Batch) -> None:
        """Record the batch's runs, changes to appliances, and completed half hours and days."""
        for message in batch.messages:
            if isinstance(message, ApplianceRun):
                self._add_run(message)
            elif isinstance(message, ApplianceChange):
                self._apply_change(message)
        for (meter, appliance), shape in batch.shapes.items():
            self._update_shape(meter, appliance, shape)

        for update in batch.energy:
            self._add_days(update.meter, update.days)
            self._add_half_hours(update.meter, update.half_hours)
        # Besides once a day, half hours are trimmed whenever a meter's whole state is saved as a snapshot.
        for index_entry, detector_states in batch.snapshots:
            if detector_states:  # A meter that has sent only one reading has none, and no half hours either.
                self._trim_half_hours(index_entry.name)

        for message in batch.messages:
            if isinstance(message, SignalWarning) and message.code == "clock_set_back":
                self._delete_future(message.meter, message.time.timestamp())

    def _add_run(self, run: ApplianceRun) -> None:
        if self._max_runs:
            row = (run.meter, run.time.timestamp(), run.end_time.timestamp(), run.appliance, run.energy_wh)
            self._database.execute("REPLACE INTO runs (meter, start, end, appliance, wh) VALUES (?, ?, ?, ?, ?)", row)
        if self._max_days:
            for share in shares_of(run, self._zone):
                self._database.execute(ADD_SHARE, (run.meter, share.day, share.appliance, share.wh))
        self._update_appliance(run, runs=1, wh=run.energy_wh)

    def _apply_change(self, message: ApplianceChange) -> None:
        if message.change == "amended":  # The owner has edited it, for example to rename it.
            self._update_appliance(message, runs=0, wh=0)
        elif message.change == "merged" and message.into:
            self._merge(message.meter, message.appliance, message.into)

    def _update_appliance(self, message: ApplianceRun | ApplianceChange, runs: int, wh: float) -> None:
        """Take the appliance's name and kind from a message, and add to its totals."""
        identity = {"meter": message.meter, "id": message.appliance}
        values = {"name": message.appliance_name, "kind": message.kind, "runs": runs, "wh": wh}
        self._database.execute(UPDATE_APPLIANCE, identity | values)

    def _merge(self, meter: str, merged: str, into: str) -> None:
        """Give the runs, daily energy and totals of the appliance `merged` to the appliance `into`."""
        execute = self._database.execute
        ids = {"meter": meter, "merged": merged, "into": into}
        execute("UPDATE OR REPLACE runs SET appliance = :into WHERE meter = :meter AND appliance = :merged", ids)
        execute(MERGE_APPLIANCE, ids)
        execute("DELETE FROM appliances WHERE meter = :meter AND id = :merged", ids)
        execute(MERGE_SHARES, ids)
        execute("DELETE FROM shares WHERE meter = :meter AND appliance = :merged", ids)

    def _update_shape(self, meter: str, appliance: str, latest: list[float]) -> None:
        """Move an appliance's usual shape towards its latest run's. A shape is the watts in equal parts of a run."""
        key = (meter, appliance)
        row = self._database.execute("SELECT shape FROM appliances WHERE meter = ? AND id = ?", key).fetchone()
        if row is None:
            return
        if usual := json.loads(row[0]):
            usual = [round(old + NEW_SHAPE_WEIGHT * (new - old), 1) for old, new in zip(usual, latest, strict=False)]
        else:  # This is its first shape.
            usual = latest
        shape = json.dumps(usual)
        self._database.execute("UPDATE appliances SET shape = ? WHERE meter = ? AND id = ?", (shape, *key))

    def _add_days(self, meter: str, days: Sequence[DayTotal]) -> None:
        """Store completed days, and then delete the oldest runs and days."""
        if not days:
            return
        for total in days:
            flows = (total.import_wh, total.export_wh, total.solar_wh, total.battery_wh)
            self._database.execute(ADD_DAY, (meter, total.day, total.wh, total.always_on_wh, *flows))
        self._delete_oldest("runs", "start", meter, keep=self._max_runs)
        self._delete_oldest("shares", "day", meter, keep=self._max_days, counted_in="days")
        self._delete_oldest("days", "day", meter, keep=self._max_days)

    def _add_half_hours(self, meter: str, half_hours: list[HalfHour]) -> None:
        if not self._max_half_hours:
            return
        rows = [(meter, half_hour.number, half_hour.wh) for half_hour in half_hours]
        self._database.executemany("REPLACE INTO energy (meter, half_hour, wh) VALUES (?, ?, ?)", rows)
        if any(half_hour.number % HALF_HOURS_A_DAY == 0 for half_hour in half_hours):  # Trim daily, at midnight UTC.
            self._trim_half_hours(meter)

    def _trim_half_hours(self, meter: str) -> None:
        if self._max_half_hours:
            self._delete_oldest("energy", "half_hour", meter, keep=self._max_half_hours)

    def _delete_oldest(self, table: str, column: str, meter: str, keep: int, counted_in: str | None = None) -> None:
        """Delete a meter's rows that are older, by `column`, than its newest `keep` rows in this or another table."""
        cutoff = f"SELECT {column} FROM {counted_in or table} WHERE meter = :meter ORDER BY 1 DESC LIMIT 1 OFFSET :keep"
        statement = f"DELETE FROM {table} WHERE meter = :meter AND {column} <= ({cutoff})"
        self._database.execute(statement, {"meter": meter, "keep": keep})

    def _delete_future(self, meter: str, meter_time: float) -> None:
        """Delete what a clock recorded while it was far ahead. Those rows would otherwise stay the newest for ever."""
        limit = max(meter_time, time.time()) + MAX_AHEAD_S
        last_day = day_of(self._zone, limit).number
        for table, column, last in (
            ("energy", "half_hour", limit // HALF_HOUR_S),
            ("runs", "start", limit),
            ("days", "day", last_day),
            ("shares", "day", last_day),
        ):
            self._database.execute(f"DELETE FROM {table} WHERE meter = ? AND {column} > ?", (meter, last))
