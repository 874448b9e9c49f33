"""What is kept for people: each meter's energy, runs and rarer messages.

It is stored in pieces of about a day. To answer for a meter, its pieces are played into a store in memory.
"""

import asyncio
from collections import OrderedDict, deque
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from typing import Any, Protocol

from edge_agent.accounting.days import DailyUsage, RunColumns, UsageTotals
from edge_agent.model.catalogue import parse_message
from edge_agent.model.messages import Message
from edge_agent.model.readings import DayTotal, HalfHour, PowerSeries
from edge_agent.runtime.interfaces import Batch, EnergyUpdate, OutboxMessage, StateStore

MAX_VIEWS, MAX_EVENTS, PIECE_HALF_HOURS, PIECE_MESSAGES = 4, 20, 48, 500


@dataclass(slots=True)
class Told:
    messages: list[str] = field(default_factory=list)
    half_hours: list[Any] = field(default_factory=list)
    days: list[Any] = field(default_factory=list)
    shapes: dict[str, list[float]] = field(default_factory=dict)

    @property
    def is_a_piece(self) -> bool:
        return len(self.half_hours) >= PIECE_HALF_HOURS or len(self.messages) >= PIECE_MESSAGES

    def add(self, *later: "Told | None") -> "Told":
        for each in filter(None, later):
            self.messages += each.messages
            self.half_hours += each.half_hours
            self.days += each.days
            self.shapes |= each.shapes
        return self

    def as_batch(self, meter: str) -> Batch:
        parsed = [(message, text.encode()) for text in self.messages if (message := parse_message(text.encode()))]
        return Batch(
            0,
            energy=[
                EnergyUpdate(meter, list(map(HalfHour._make, self.half_hours)), list(map(DayTotal._make, self.days)))
            ],
            messages=[message for message, _ in parsed],
            history_only=[OutboxMessage(0, meter, "", payload, message.heading.is_rare) for message, payload in parsed],
            shapes={(meter, key): shape for key, shape in self.shapes.items()},
        )


def told_in(batch: Batch) -> dict[str, Told]:
    """Without appliance events, which would be nine tenths of it."""
    told: dict[str, Told] = {}
    for letter in batch.outbox:
        if letter.subtopic != "appliance_event":
            told.setdefault(letter.meter, Told()).messages.append(letter.payload.decode())
    for meter, half_hours, days in batch.energy:
        told.setdefault(meter, Told()).add(Told([], half_hours, list(days)))
    for (meter, key), shape in batch.shapes.items():
        told.setdefault(meter, Told()).shapes[key] = shape
    return told


class Scratch(StateStore, Protocol):
    def close(self) -> None: ...


@dataclass
class View:
    store: Scratch
    owner: object
    events: deque[Message] = field(default_factory=lambda: deque(maxlen=MAX_EVENTS))
    behind: Told | None = None
    """What has been stored since it was last used."""


class Views:
    """A worker's, of the meters that were asked about last."""

    def __init__(self, make: Callable[[], Scratch]) -> None:
        self._make, self._views, self._turn = make, OrderedDict[str, View](), asyncio.Lock()

    def note(self, batch: Batch, told: dict[str, Told]) -> None:
        for meter, view in self._views.items():
            view.events.extend(
                each for each in batch.messages if each.meter == meter and each.type == "appliance_event"
            )
            if meter in batch.forgotten or (view.behind and len(view.behind.messages) > 10 * PIECE_MESSAGES):
                view.owner = None
            elif meter in told:
                view.behind = (view.behind or Told()).add(told[meter])

    @asynccontextmanager
    async def of(self, meter: str, owner: "Source") -> AsyncIterator[View]:
        async with self._turn:
            if (view := self._views.get(meter)) is None or view.owner is not owner:
                told = await owner.all_told(meter)
                while meter in self._views or len(self._views) >= MAX_VIEWS:
                    self._views.pop(meter if meter in self._views else next(iter(self._views))).store.close()
                view = self._views[meter] = View(self._make(), owner, behind=told)
            self._views.move_to_end(meter)
            behind, view.behind = view.behind, None
            if behind:
                await asyncio.shield(view.store.commit(await asyncio.to_thread(behind.as_batch, meter)))
            yield view


class Source(Protocol):
    async def all_told(self, meter: str) -> Told: ...


class NatsRecords:
    def __init__(self, views: Views, source: Source) -> None:
        self._views, self._source = views, source

    async def history(self, meter: str, count: int, *, rare: bool = False) -> list[Message]:
        async with self._views.of(meter, self._source) as view:
            found = await view.store.history(meter, count, rare=rare) + ([] if rare else list(reversed(view.events)))
        return sorted(found, key=lambda message: message.detected_at, reverse=True)[:count]

    async def usage_totals(self, meter: str) -> dict[str, UsageTotals]:
        async with self._views.of(meter, self._source) as view:
            return await view.store.records.usage_totals(meter)

    async def usage(self, meter: str, first_day: int, last_day: int) -> DailyUsage:
        async with self._views.of(meter, self._source) as view:
            return await view.store.records.usage(meter, first_day, last_day)

    async def half_hours(self, meter: str, start: float, end: float) -> PowerSeries:
        async with self._views.of(meter, self._source) as view:
            return await view.store.records.half_hours(meter, start, end)

    async def runs(self, meter: str, start: float, end: float, most: int, appliance: str | None = None) -> RunColumns:
        async with self._views.of(meter, self._source) as view:
            return await view.store.records.runs(meter, start, end, most, appliance)
