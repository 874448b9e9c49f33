"""Answers queries about a meter's messages, energy and appliance runs in a cluster.

A meter's history is its messages, its energy by half hour and by day, and the power profile (shape) of each appliance's
latest run. It is stored as compressed segments of about a day each, which NATS cannot query. To answer for a meter, a
worker replays its segments into an in-memory store. It caches those stores for the few meters that were queried last.
The store derives the runs (whole uses of an appliance) from the `appliance_run` messages. The history omits only the
`appliance_event` messages, which report each switching on or off.

A partition is a group of meters that one worker owns. A `Batch` is the contents of one commit. It holds each new
message twice: decoded in `messages`, and serialised in `outbox` if it is to be published, or else in `history_only`.
A cluster publishes every message, so only the batches that this module builds for its cache use `history_only`.
"""

import asyncio
from collections import OrderedDict, defaultdict, deque
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import Protocol

from edge_agent.accounting.days import DailyUsage, RunColumns, UsageTotals
from edge_agent.adapters.nats.codec import MeterHistory
from edge_agent.model.catalogue import parse_message
from edge_agent.model.message_base import Message
from edge_agent.model.readings import PowerSeries
from edge_agent.runtime.interfaces import Batch, EnergyUpdate, OutboxMessage, StateStore

MAX_CACHED_METERS = 4  # How many meters one worker caches. This limits the memory of the in-memory stores.
MAX_RECENT_EVENTS = 20  # How many appliance events are kept for a cached meter, as the segments omit them.
MAX_UNAPPLIED_MESSAGES = 5000  # A cached meter that gets this many new messages between two queries is reloaded.


class InMemoryStore(StateStore, Protocol):
    """A store that holds one meter's history only so that it can be queried."""

    def close(self) -> None: ...


class HistorySource(Protocol):
    """The store of the partition that a meter belongs to."""

    async def read_history(self, meter: str) -> MeterHistory:
        """Return the whole stored history of a meter, including every commit up to the moment of returning."""


def histories_in(batch: Batch) -> dict[str, MeterHistory]:
    """Return what a batch adds to each meter's history. Appliance events are left out: they would be 90% of it."""
    histories: dict[str, MeterHistory] = defaultdict(MeterHistory)
    for message in batch.outbox:
        if message.subtopic != "appliance_event":  # A serialised message has no `type`, but this matches it.
            histories[message.meter].messages.append(message.payload.decode())
    for update in batch.energy:
        histories[update.meter].extend(MeterHistory(half_hours=update.half_hours, days=list(update.days)))
    for (meter, appliance), shape in batch.shapes.items():
        histories[meter].shapes[appliance] = shape
    return dict(histories)


class CachedMeter:
    """One meter's history in an in-memory store. New commits are applied to that store only when it is queried."""

    def __init__(self, name: str, store: InMemoryStore, source: HistorySource, history: MeterHistory) -> None:
        self.store = store
        self._name = name
        self._source = source
        self._is_stale = False
        self._unapplied: MeterHistory | None = history
        self._recent_events = deque[Message](maxlen=MAX_RECENT_EVENTS)

    def is_valid_for(self, source: HistorySource) -> bool:
        """Return whether this copy has seen every commit. It has not if the partition changed hands in between."""
        return self._source is source and not self._is_stale

    def recent_events(self) -> list[Message]:
        """Return the latest appliance events since the meter was cached, newest first."""
        return list(reversed(self._recent_events))

    def on_commit(self, batch: Batch, addition: MeterHistory | None) -> None:
        """Keep what a stored batch adds to this meter's history."""
        for message in batch.messages:
            if message.meter == self._name and message.type == "appliance_event":
                self._recent_events.append(message)
        is_far_behind = self._unapplied is not None and len(self._unapplied.messages) > MAX_UNAPPLIED_MESSAGES
        was_deleted = self._name in batch.forgotten
        if was_deleted or is_far_behind:
            self._is_stale = True
        elif addition is not None:
            if self._unapplied is None:
                self._unapplied = MeterHistory()
            self._unapplied.extend(addition)

    async def catch_up(self) -> None:
        """Write the history that has accumulated to the in-memory store."""
        history = self._unapplied
        self._unapplied = None
        if history is None:
            return
        try:
            batch = await asyncio.to_thread(_as_batch, self._name, history)
        except BaseException:  # This includes the cancellation of a query that has timed out.
            self._is_stale = True  # The store lacks `history`, so the next query must reload the meter.
            raise
        await asyncio.shield(self.store.commit(batch))  # Even if this query times out, the next one finds it done.


class HistoryCache:
    """A worker's cache of the most recently queried meters' histories, shared by all its partitions."""

    def __init__(self, create_store: Callable[[], InMemoryStore]) -> None:
        self._create_store = create_store
        self._meters = OrderedDict[str, CachedMeter]()  # The least recently queried first.
        self._lock = asyncio.Lock()

    def on_commit(self, batch: Batch, histories: dict[str, MeterHistory]) -> None:
        """Pass a stored batch, and what it adds to each history, to the cached meters."""
        for name, cached in self._meters.items():
            cached.on_commit(batch, histories.get(name))

    @asynccontextmanager
    async def open(self, meter: str, source: HistorySource) -> AsyncIterator[CachedMeter]:
        """Yield a meter's up-to-date history, loaded from `source` if necessary. Queries run one at a time."""
        async with self._lock:
            cached = self._meters.get(meter)
            if cached is None or not cached.is_valid_for(source):
                cached = await self._load(meter, source)
            self._meters.move_to_end(meter)
            await cached.catch_up()
            yield cached

    async def _load(self, meter: str, source: HistorySource) -> CachedMeter:
        history = await source.read_history(meter)
        # Nothing may be awaited from here on, or a commit could be missed before the meter is in `_meters`.
        if outdated := self._meters.pop(meter, None):
            outdated.store.close()
        while len(self._meters) >= MAX_CACHED_METERS:
            _, oldest = self._meters.popitem(last=False)
            oldest.store.close()
        self._meters[meter] = CachedMeter(meter, self._create_store(), source, history)
        return self._meters[meter]


class NatsRecords:
    """Answers one partition's queries of messages, energy and runs, from each meter's cached in-memory store."""

    def __init__(self, cache: HistoryCache, source: HistorySource) -> None:
        self._cache = cache
        self._source = source

    async def history(self, meter: str, count: int, *, rare: bool = False) -> list[Message]:
        """Return a meter's latest messages, newest first. `rare` selects only alerts and changes of routine."""
        async with self._cache.open(meter, self._source) as cached:
            messages = await cached.store.history(meter, count, rare=rare)
            if not rare:
                messages += cached.recent_events()
        return sorted(messages, key=lambda message: message.detected_at, reverse=True)[:count]

    async def usage_totals(self, meter: str) -> dict[str, UsageTotals]:
        """Return the totals of each appliance, by id."""
        async with self._cache.open(meter, self._source) as cached:
            return await cached.store.records.usage_totals(meter)

    async def usage(self, meter: str, first_day: int, last_day: int) -> DailyUsage:
        """Return the daily energy of the meter and its appliances. Days are as `date.toordinal` counts."""
        async with self._cache.open(meter, self._source) as cached:
            return await cached.store.records.usage(meter, first_day, last_day)

    async def half_hours(self, meter: str, start: float, end: float) -> PowerSeries:
        """Return the mean power of each half hour between two epoch times."""
        async with self._cache.open(meter, self._source) as cached:
            return await cached.store.records.half_hours(meter, start, end)

    async def runs(self, meter: str, start: float, end: float, limit: int, appliance: str | None = None) -> RunColumns:
        """Return up to `limit` appliance runs that start between two epoch times, the latest first."""
        async with self._cache.open(meter, self._source) as cached:
            return await cached.store.records.runs(meter, start, end, limit, appliance)


def _as_batch(meter: str, history: MeterHistory) -> Batch:
    """Convert a history to a batch that an in-memory store can commit. Messages that do not parse are skipped.

    That store is never recovered and publishes nothing, so the batch and its messages need no numbers or subtopics.
    """
    batch = Batch(number=0)
    batch.energy.append(EnergyUpdate(meter, history.half_hours, history.days))
    batch.shapes = {(meter, appliance): shape for appliance, shape in history.shapes.items()}
    for text in history.messages:
        payload = text.encode()
        if message := parse_message(payload):
            batch.messages.append(message)
            batch.history_only.append(
                OutboxMessage(number=0, meter=meter, subtopic="", payload=payload, is_rare=message.heading.is_rare)
            )
    return batch
