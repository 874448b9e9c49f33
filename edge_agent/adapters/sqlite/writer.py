"""Writes one commit's batch to the database's tables.

A batch adds one row to the journal, however many meters it covers. It holds snapshots of only a few meters, since a
snapshot takes a hundred times as many bytes as a meter's journal entries do.

The journal holds what happened to each meter since its snapshot, and the outbox holds unpublished messages. Table names
are frozen for compatibility: `lasting` is the history of rare messages such as alerts, and `notes` is device state.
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


class BatchWriter:
    """Turns batches into SQL statements. The caller begins and commits the transaction."""

    def __init__(self, database: sqlite3.Connection, limits: RecordSettings, zone: tzinfo, *, journals: bool) -> None:
        """`journals` is false for a database in memory, whose journal could never be replayed."""
        self._database = database
        self._journals = journals
        self._history = HistoryTable("history", limits.history_messages)
        self._rare_history = HistoryTable("lasting", limits.history_messages)
        self._usage = UsageWriter(database, limits, zone)

    def write(self, batch: Batch, unsent: Sequence[OutboxMessage]) -> None:
        """Write a batch. `unsent` are those of its messages that still have to be published."""
        database = self._database
        for meter in batch.forgotten:  # The `forget` command has deleted these.
            for table, column in METER_COLUMNS.items():
                database.execute(f"DELETE FROM {table} WHERE {column} = ?", (meter,))

        if batch.entries and self._journals:
            database.execute("REPLACE INTO journal VALUES (?, ?)", (batch.number, pack_entries(batch.entries)))
        for snapshot in batch.snapshots:
            self._write_snapshot(snapshot)
        if batch.truncate_journal_through:
            database.execute("DELETE FROM journal WHERE id <= ?", (batch.truncate_journal_through,))

        database.executemany("DELETE FROM outbox WHERE id = ?", [(number,) for number in batch.delivered])
        database.executemany("REPLACE INTO outbox VALUES (?, ?, ?, ?)", [outbox_row(message) for message in unsent])

        messages = batch.history_only + batch.outbox
        self._history.add(database, [message for message in messages if not message.is_rare])
        self._rare_history.add(database, [message for message in messages if message.is_rare])
        self._usage.write(batch)

    def _write_snapshot(self, snapshot: Snapshot) -> None:
        meter, parts = snapshot
        row = (meter.name, meter.last_batch, meter.last_seen, meter.silence_timeout_s or 0, pack(parts))
        self._database.execute("REPLACE INTO meters VALUES (?, ?, ?, ?, ?)", row)
        if meter.device_state:
            self._database.execute("REPLACE INTO notes VALUES (?, ?)", (meter.name, pack(meter.device_state)))
        else:
            self._database.execute("DELETE FROM notes WHERE meter = ?", (meter.name,))
