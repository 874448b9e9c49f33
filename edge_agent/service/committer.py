"""Commits, and only then acknowledges and publishes."""

import asyncio
import sqlite3
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from edge_agent.messages import Message
from edge_agent.service.connection import Connection
from edge_agent.service.counts import Counts
from edge_agent.service.intake import Intake
from edge_agent.service.logs import log
from edge_agent.service.meters import MeterTable
from edge_agent.service.outbox import Letter, Outbox
from edge_agent.service.store import Batch, Store
from edge_agent.topics import Topics

LONGEST_WAIT_S = 10  # fewer commits spare an SD card; the broker holds the readings meanwhile
HALF_A_WINDOW = 10  # brokers stop sending at 20 unacknowledged messages
LARGE_BATCH = 20_000  # readings
PROMPT_S = 0.02
RETRY_AFTER_S = 1
STUCK_AFTER_S = 30


class Committer:
    def __init__(
        self, store: Store, table: MeterTable, intake: Intake, outbox: Outbox, topics: Topics, counts: Counts
    ) -> None:
        self._store, self._table, self._intake, self._outbox = store, table, intake, outbox
        self._topics, self._counts = topics, counts
        self.on_messages: Callable[[list[Message]], None] = lambda _: None
        self.failure: str | None = None
        self._last_letter = store.last_letter()
        self._owed: list[int] = []
        self._owed_to: Connection | None = None
        self._wanted = asyncio.Event()
        self._thread = ThreadPoolExecutor(1, "store")
        self._committed_at = self._acknowledged_at = -float(LONGEST_WAIT_S)
        self._busy_since: float | None = None

    @property
    def trouble(self) -> str | None:
        is_stuck = self._busy_since is not None and time.monotonic() - self._busy_since > STUCK_AFTER_S
        return self.failure or ("a write to the state folder does not finish" if is_stuck else None)

    @property
    def is_busy(self) -> bool:
        return self._busy_since is not None or self._wanted.is_set()

    @property
    def unacknowledged(self) -> int:
        return len(self._owed)

    def owe(self, connection: Connection | None, number: int) -> None:
        if connection is not self._owed_to:  # the broker sends again whatever the old one was owed
            self._owed, self._owed_to = [], connection
        self._owed.append(number)

    def consider(self, *, now: bool = False) -> None:
        table, clock = self._table, time.monotonic()
        is_large = len(self._owed) >= HALF_A_WINDOW or table.uncommitted >= LARGE_BATCH
        is_urgent = table.messages or self._intake.answers or table.is_saving or is_large
        # A message on the heels of our acknowledgement was being held back for it.
        is_awaited = self._owed and clock - self._acknowledged_at < PROMPT_S
        has_work = self._owed or table.has_changes or self._outbox.delivered
        if is_urgent or is_awaited or (has_work and (now or clock - self._committed_at >= LONGEST_WAIT_S)):
            self._wanted.set()

    async def run(self) -> None:
        while True:
            await self._wanted.wait()
            self._wanted.clear()
            self._busy_since = time.monotonic()
            await self._commit()
            self._busy_since = None
            self.consider()

    def close(self) -> None:
        self._thread.shutdown()

    async def _commit(self) -> None:
        batch = self._table.take_batch()
        messages, self._table.messages = self._table.messages, []
        answers, self._intake.answers = self._intake.answers, []
        owed, connection, self._owed = self._owed, self._owed_to, []
        batch.delivered, self._outbox.delivered = self._outbox.delivered, []
        for message in messages:
            self._last_letter += 1
            letter = Letter(self._last_letter, self._topics.output(message), message.to_json().encode())
            batch.letters.append((message.meter, letter))
            self._counts.messages[message.type] += 1
        await self._store_until_done(batch)
        self._counts.commits += 1
        self._committed_at = time.monotonic()
        self._outbox.add(letter for _, letter in batch.letters)
        for topic, payload in answers:
            self._outbox.announce(topic, payload)
        if owed and connection and not connection.closed.done():
            for number in owed:
                connection.client.ack(number, 1)
            self._acknowledged_at = self._committed_at
        self.on_messages(messages)

    async def _store_until_done(self, batch: Batch) -> None:
        while True:
            try:
                await asyncio.get_running_loop().run_in_executor(self._thread, self._store.commit, batch)
            except sqlite3.Error as error:
                self.failure = f"cannot write the state: {error}"
                self._counts.log.warn("store", "%s; is the disk full? Readings wait at the broker", self.failure)
                await asyncio.sleep(RETRY_AFTER_S)
            else:
                if self.failure:
                    log.info("the state can be written again")
                self.failure = None
                return
