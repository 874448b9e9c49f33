"""Commits, and only then acknowledges and publishes."""

import asyncio
import time
from collections.abc import Callable

from edge_agent.model.messages import Message
from edge_agent.runtime.counters import Counters
from edge_agent.runtime.intake import Intake
from edge_agent.runtime.interfaces import Batch, Input, OutboxMessage, StateStore, StoreUnavailableError
from edge_agent.runtime.logs import log
from edge_agent.runtime.meters import MeterTable
from edge_agent.runtime.outbox import Outbox

LONGEST_WAIT_S = 10  # fewer commits spare an SD card; the broker holds the readings meanwhile
HALF_A_WINDOW = 10  # brokers stop sending at 20 unacknowledged messages
LARGE_BATCH = 20_000  # readings
PROMPT_S = 0.02
FLOODED_WAIT_S = 0.25  # a meter costs a commit as much for one decision as for twenty
MANY_UNSENT, LONGEST_WITHHELD_S = 1000, 3
RETRY_AFTER_S = 1
STUCK_AFTER_S = 30


def _letter(number: int, message: Message) -> OutboxMessage:
    heading = message.heading
    return OutboxMessage(number, message.meter, heading.subtopic, message.to_json().encode(), heading.is_rare)


class Committer:
    def __init__(
        self, store: StateStore, source: Input, table: MeterTable, intake: Intake, outbox: Outbox, counters: Counters
    ) -> None:
        self._store, self._input, self._table, self._intake = store, source, table, intake
        self._outbox, self._counters = outbox, counters
        self.listeners: list[Callable[[list[Message]], None]] = []
        self.failure: str | None = None
        self.last_letter = 0
        self.is_flooded = False
        self.rest_s = 0.0
        """Between commits, for a store in which each one costs."""
        self._wanted = asyncio.Event()
        self._withheld: list[object] = []
        self._awaiting: list[asyncio.Event] = []
        self._committed_at = self._acknowledged_at = -float(LONGEST_WAIT_S)
        self._busy_since: float | None = None

    @property
    def trouble(self) -> str | None:
        is_stuck = self._busy_since is not None and time.monotonic() - self._busy_since > STUCK_AFTER_S
        return self.failure or ("a write to the state folder does not finish" if is_stuck else None)

    @property
    def is_busy(self) -> bool:
        return self._busy_since is not None or self._wanted.is_set()

    def consider(self, *, now: bool = False) -> None:
        table, owed, clock = self._table, self._intake.acks, time.monotonic()
        self._acknowledge(clock, now=now)
        if self.is_flooded and clock - self._committed_at < FLOODED_WAIT_S and not (now or table.is_saving):
            return
        is_large = len(owed) >= HALF_A_WINDOW or table.uncommitted >= LARGE_BATCH
        is_urgent = table.messages or self._intake.is_urgent or table.is_saving or is_large
        # A message on the heels of our acknowledgement was being held back for it.
        is_awaited = owed and clock - self._acknowledged_at < PROMPT_S
        has_work = owed or table.has_changed or self._outbox.delivered
        if is_urgent or is_awaited or (has_work and (now or clock - self._committed_at >= LONGEST_WAIT_S)):
            self._wanted.set()

    async def stored(self) -> None:
        """Returns once all that has happened so far is."""
        self._awaiting.append(done := asyncio.Event())
        self._wanted.set()
        await done.wait()

    async def run(self) -> None:
        while True:
            await self._wanted.wait()
            self._wanted.clear()
            self._busy_since = time.monotonic()
            await self._commit()
            self._busy_since = None
            if self.rest_s and not self._table.is_saving:
                await asyncio.sleep(self.rest_s)
            self.consider()

    async def _commit(self) -> None:
        batch, awaiting, self._awaiting = self._table.take_batch(), self._awaiting, []
        past, messages, self._table.past, self._table.messages = self._table.past, self._table.messages, [], []
        batch.messages, batch.history_only = past + messages, [_letter(0, message) for message in past]
        acks, self._intake.acks, self._intake.is_urgent = self._intake.acks, [], False
        batch.acks = acks
        batch.delivered, self._outbox.delivered = self._outbox.delivered, []
        for message in messages:
            self.last_letter += 1
            batch.outbox.append(_letter(self.last_letter, message))
            self._counters.messages[message.type] += 1
        await self._store_until_done(batch)
        self._counters.commits += 1
        self._committed_at = time.monotonic()
        self._outbox.add(batch.outbox)
        self._withheld += acks
        self._acknowledge(self._committed_at)
        for listener in self.listeners if messages else ():
            listener(messages)
        for done in awaiting:
            done.set()

    def _acknowledge(self, clock: float, *, now: bool = False) -> None:
        """Held back while many messages wait, since a broker's answers to those queue behind its readings."""
        is_due = now or self._outbox.unsent < MANY_UNSENT or clock - self._acknowledged_at > LONGEST_WITHHELD_S
        if self._withheld and is_due:
            acks, self._withheld, self._acknowledged_at = self._withheld, [], clock
            self._input.acknowledge(acks)

    async def _store_until_done(self, batch: Batch) -> None:
        while True:
            try:
                await self._store.commit(batch)
            except StoreUnavailableError as error:
                self.failure = f"cannot write the state: {error}"
                self._counters.log.warn("store", "%s; is the disk full? Readings wait at the broker", self.failure)
                await asyncio.sleep(RETRY_AFTER_S)
            else:
                if self.failure:
                    log.info("the state can be written again")
                self.failure = None
                return
