"""Deliveries into meters, in order, and the timers that decide what no further delivery will."""

import asyncio
from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

from edge_agent.model.errors import Refused
from edge_agent.model.readings import Delivery, End, Frame, Readings, Source, Trust
from edge_agent.pipeline.stored import StoredMeter
from edge_agent.runtime.counts import Counts
from edge_agent.runtime.meters import MeterTable
from edge_agent.runtime.seams import Listing
from edge_agent.runtime.settings import LimitSettings

FIRST_LOOK_S = 1  # a meter is asked for its patience only after this silence, which spares the busy ones


@dataclass(slots=True)
class Timer:
    heard: float
    patience: float = FIRST_LOOK_S


class Owed(NamedTuple):
    receipt: object
    is_urgent: bool


class Wake(NamedTuple):
    """A timer is due for a meter that is put away."""

    meter: str


class Intake:
    def __init__(self, table: MeterTable, limits: LimitSettings, counts: Counts) -> None:
        self._table, self._limits, self._counts = table, limits, counts
        self.timers: dict[Source, dict[str, Timer]] = {"power": {}, "waveform": {}}
        self.waiting: deque[Delivery | Owed | Wake] = deque()
        """Behind a meter that the store has yet to give."""
        self._is_needed = asyncio.Event()
        self.receipts: list[object] = []
        self.is_urgent = False

    def resume(self, stored: list[Listing]) -> None:
        timers = {each.name: Timer(each.heard, each.patience) for each in stored if each.patience}
        self.timers["power"] = timers | {name: Timer(slot.heard) for name, slot in self._table.active.items()}

    def take(self, delivery: Delivery) -> None:
        if self.waiting or delivery.meter in self._table.put_away:
            self._queue(delivery)
        else:
            self._apply(delivery)

    def owe(self, receipt: object, *, is_urgent: bool = False) -> None:
        if self.waiting:
            self._queue(Owed(receipt, is_urgent))
        else:
            self.receipts.append(receipt)
            self.is_urgent |= is_urgent

    async def catch_up(self) -> None:
        """Returns when something has waited, and nothing waits any more."""
        await self._is_needed.wait()
        while self.waiting:
            item = self.waiting[0]
            if isinstance(item, Owed):
                self.receipts.append(item.receipt)
                self.is_urgent |= item.is_urgent
            elif item.meter in self._table.put_away:
                await self._table.bring_in(item.meter)
            if isinstance(item, Delivery):
                self._apply(item)
            self.waiting.popleft()
        self._is_needed.clear()

    def tick(self, now: float, listening_since: float) -> None:
        for source, timers in self.timers.items() if not self.waiting else ():
            due = [name for name, t in timers.items() if t.heard + t.patience < now > listening_since + t.patience]
            for name in due:
                if name in self._table.put_away:
                    self._queue(Wake(name))
                elif patience := self._wait(name, source, now - max(timers[name].heard, listening_since)):
                    timers[name].patience = patience
                else:
                    del timers[name]

    def finish(self, *, is_stored: bool) -> None:
        """Decide what a restart would not bring back."""
        for name in {*self.timers["waveform"], *self.timers["power"]} & self._table.active.keys():
            meter = self._table.active[name].meter
            if messages := meter.release() if is_stored else meter.take(End()):
                self._table.note(name, messages)

    def _queue(self, item: Delivery | Owed | Wake) -> None:
        self.waiting.append(item)
        self._is_needed.set()
        if isinstance(item, Delivery):
            self._table.uncommitted += len(item.content.times) if isinstance(item.content, Readings) else 1

    def _wait(self, name: str, source: Source, seconds: float) -> float | None:
        if (slot := self._table.active.get(name)) is None:
            return None
        silence = slot.silence(source, seconds)
        try:
            if (patience := slot.meter.patience(silence)) is not None and seconds >= patience:
                self._table.note(name, slot.meter.wait(silence))
            return slot.meter.patience(silence)
        except Exception as error:
            self._counts.refuse(error, name)
            return None

    def _apply(self, delivery: Delivery) -> None:
        name, content, now = delivery.meter, delivery.content, delivery.arrival
        table = self._table
        try:
            if isinstance(content, Readings):
                self._read(delivery, table.hear(name, now), content)
            elif isinstance(content, Frame):
                streams, most = self.timers["waveform"], self._limits.waveform_meters
                if name not in streams and len(streams) >= most:
                    raise Refused("too_many_meters", f"limits.waveform_meters = {most} is reached")
                meter, streams[name] = table.hear(name, now), Timer(now)
                table.note(name, meter.take(content))
                self._counts.frames += 1
            elif name in table.active:
                table.note(name, table.active[name].meter.take(content), delivery.is_past)
        except Exception as error:
            self._counts.refuse(error, name)

    def _read(self, delivery: Delivery, meter: StoredMeter, readings: Readings) -> None:
        name, now = delivery.meter, delivery.arrival
        if readings.role == "grid":
            slot = self._table.active[name]
            if delivery.deaf_until > slot.read:
                readings.trust = Trust.RESUMED
            slot.read, self.timers["power"][name] = now, Timer(now)
            self._counts.lag_s = now - readings.times[-1]
        timeline, counts, count = meter.timeline, self._counts, len(readings.times)
        late, stray = timeline.late, timeline.stray
        self._table.note(name, meter.take(readings), delivery.is_past)
        self._table.uncommitted += count
        late, stray = timeline.late - late, timeline.stray - stray
        counts.readings += count - late
        if late and readings.redelivered:
            counts.refusals["redelivered"] += late
        elif late:
            counts.refuse(Refused("late", "a reading is no later than the newest so far"), name, late)
        if stray:
            counts.refuse(Refused("stray_time", "a reading's time is far from those around it"), name, stray)
