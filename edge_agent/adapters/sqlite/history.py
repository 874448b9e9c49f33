"""Recent messages. When there are too many, the meters that have most give up their oldest."""

import re
import sqlite3
from collections.abc import Sequence

from edge_agent.runtime.interfaces import OutboxMessage

TRIM_SHARE = 50  # of the limit is added between two trims
UNSET = re.compile(rb',"\w+":(?:null|false)')


class History:
    def __init__(self, table: str, limit: int) -> None:
        self._table, self._limit, self._added = table, limit, limit

    def add(self, database: sqlite3.Connection, letters: Sequence[OutboxMessage]) -> None:
        if not (letters and self._limit):
            return
        rows = [(letter.meter, _brief(letter)) for letter in letters]
        database.executemany(f"INSERT INTO {self._table} (meter, payload) VALUES (?, ?)", rows)
        self._added += len(rows)
        if self._added > (slack := self._limit // TRIM_SHARE):
            self._trim(database, self._limit - slack)
            self._added = 0

    def _trim(self, database: sqlite3.Connection, room: int) -> None:
        table = self._table
        counts = database.execute(f"SELECT count(*), meter FROM {table} GROUP BY meter ORDER BY 1").fetchall()
        for index, (count, meter) in enumerate(counts):
            share = max(room // (len(counts) - index), 1)
            if count > share:
                oldest = f"SELECT id FROM {table} WHERE meter = ?1 ORDER BY id LIMIT ?2"
                database.execute(f"DELETE FROM {table} WHERE id IN ({oldest})", (meter, count - share))
            room -= min(count, share)
        if room < 0:  # there are more meters than places
            database.execute(f"DELETE FROM {table} WHERE id IN (SELECT id FROM {table} ORDER BY id LIMIT ?)", (-room,))


def _brief(letter: OutboxMessage) -> bytes:
    """Events are most of the history, and half of each is its id, its words and defaults, which reading it restores."""
    is_event = letter.subtopic == "appliance_event"
    return UNSET.sub(b"", letter.payload[: letter.payload.rindex(b',"id":"')]) + b"}" if is_event else letter.payload
