"""Writes a batch, which is everything that changed since the last commit, to the database's tables.

A snapshot is one meter's whole state, and the journal holds what happened since. A batch adds one row to the journal,
however many meters it covers. Snapshots are far larger, so meters take turns, and most batches have none. The outbox
holds unpublished messages. `UsageWriter` writes the energy totals and appliance runs.

Table names are frozen for compatibility. `lasting` is the history of rare messages such as alerts. `notes` is device
state, which is what the input has learned about a meter's gateway, such as its clock's offset. It is all read at
startup, whereas a snapshot is read only when its meter is needed.
"""

import sqlite3
from collections.abc import Sequence
from datetime import tzinfo

from edge_agent.adapters.sqlite.history import HistoryTable
from edge_agent.adapters.sqlite.schema import METER_COLUMNS
from edge_agent.adapters.sqlite.usage import UsageWriter
from edge_agent.runtime.codec import outbox_row, pack, pack_entries
from edge_agent.runtime.interfaces import Batch, OutboxMessage, Snapshot
from edge_agent.runtime.settings import RecordSettings

NO_SILENCE_TIMEOUT = 0  # This stands for None in the column `patience`, which cannot be NULL.
REPLACE_METER = """
REPLACE INTO meters (name, through, heard, patience, state)
VALUES (:name, :last_batch, :last_seen, :silence_timeout_s, :snapshot)
"""


class BatchWriter:
    """Turns batches into SQL statements. The caller begins and commits the transaction."""

    def __init__(
        self, database: sqlite3.Connection, limits: RecordSettings, zone: tzinfo, *, keeps_journal: bool
    ) -> None:
        """`keeps_journal` is false for a database in memory, whose journal could never be replayed."""
        self._database = database
        self._keeps_journal = keeps_journal
        self._history = HistoryTable("history", limits.history_messages)
        self._rare_history = HistoryTable("lasting", limits.history_messages)
        self._usage = UsageWriter(database, limits, zone)

    def write(self, batch: Batch, unsent: Sequence[OutboxMessage]) -> None:
        """Write a batch. `unsent` are those of its messages that still have to be published."""
        database = self._database
        for meter in batch.forgotten:  # The `forget` command has deleted these.
            for table, column in METER_COLUMNS.items():
                database.execute(f"DELETE FROM {table} WHERE {column} = ?", (meter,))

        if batch.entries and self._keeps_journal:
            database.execute("REPLACE INTO journal VALUES (?, ?)", (batch.number, pack_entries(batch.entries)))
        for snapshot in batch.snapshots:
            self._write_snapshot(snapshot)
        if batch.truncate_journal_through:
            database.execute("DELETE FROM journal WHERE id <= ?", (batch.truncate_journal_through,))

        published = [(number,) for number in batch.delivered]
        database.executemany("DELETE FROM outbox WHERE id = ?", published)
        database.executemany("REPLACE INTO outbox VALUES (?, ?, ?, ?)", [outbox_row(message) for message in unsent])

        messages = batch.history_only + batch.outbox
        self._history.add(database, [message for message in messages if not message.is_rare])
        self._rare_history.add(database, [message for message in messages if message.is_rare])
        self._usage.write(batch)

    def _write_snapshot(self, snapshot: Snapshot) -> None:
        meter, detector_states = snapshot
        row = {
            "name": meter.name,
            "last_batch": meter.last_batch,
            "last_seen": meter.last_seen,
            "silence_timeout_s": meter.silence_timeout_s or NO_SILENCE_TIMEOUT,
            "snapshot": pack(detector_states),
        }
        self._database.execute(REPLACE_METER, row)
        if meter.device_state:
            self._database.execute("REPLACE INTO notes VALUES (?, ?)", (meter.name, pack(meter.device_state)))
        else:
            self._database.execute("DELETE FROM notes WHERE meter = ?", (meter.name,))
