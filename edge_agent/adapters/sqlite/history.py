"""A bounded table of the latest messages, which the agent's web page shows.

When it is full, the meters that have the most messages lose their oldest, so a quiet meter keeps its own.
"""

import sqlite3
from collections.abc import Sequence

from edge_agent.runtime.interfaces import OutboxMessage

TRIMS_PER_LIMIT = 50  # Trimming scans the table, so it waits until a fiftieth of the limit has been added.


class HistoryTable:
    """Adds messages to one table of the database, and keeps that table within `limit` rows."""

    def __init__(self, table: str, limit: int) -> None:
        self._table = table
        self._limit = limit
        self._added_since_trim = limit  # The first addition trims, in case the limit was lowered.

    def add(self, database: sqlite3.Connection, messages: Sequence[OutboxMessage]) -> None:
        """Append messages, within the caller's transaction. A limit of 0 adds none, and leaves the existing rows."""
        if not messages or self._limit == 0:
            return
        rows = [(message.meter, message.payload) for message in messages]
        database.executemany(f"INSERT INTO {self._table} (meter, payload) VALUES (?, ?)", rows)
        self._added_since_trim += len(rows)
        headroom = self._limit // TRIMS_PER_LIMIT
        if self._added_since_trim > headroom:
            self._trim(database, self._limit - headroom)
            self._added_since_trim = 0

    def _trim(self, database: sqlite3.Connection, room: int) -> None:
        """Share `room` rows equally among the meters. What a meter does not need goes to those that have more.

        With room for 10 rows, meters that have 2, 9 and 9 keep 2, 4 and 4.
        """
        table = self._table
        query = f"SELECT count(*), meter FROM {table} GROUP BY meter ORDER BY count(*)"
        fewest_rows_first = database.execute(query).fetchall()
        for index, (count, meter) in enumerate(fewest_rows_first):
            meters_left = len(fewest_rows_first) - index
            share = max(room // meters_left, 1)
            if count > share:
                oldest = f"SELECT id FROM {table} WHERE meter = ? ORDER BY id LIMIT ?"
                database.execute(f"DELETE FROM {table} WHERE id IN ({oldest})", (meter, count - share))
            room -= min(count, share)
        if room < 0:  # There are more meters than rows.
            database.execute(f"DELETE FROM {table} WHERE id IN (SELECT id FROM {table} ORDER BY id LIMIT ?)", (-room,))
