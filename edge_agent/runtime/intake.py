"""Deliveries into meters, in order, and the timers that decide what no further delivery will."""

import asyncio
import time
from collections.abc import Callable
from dataclasses import dataclass
from math import nan

from edge_agent.detectors.base import LIVE_WITHIN_S
from edge_agent.model.errors import RefusedError
from edge_agent.model.readings import ClockCheck, Continuity, Delivery, EndOfRecording, Frame, Readings, Source
from edge_agent.runtime.counters import Counters
from edge_agent.runtime.fair_queue import FairQueue, PendingAck, is_large
from edge_agent.runtime.interfaces import MeterIndexEntry
from edge_agent.runtime.meters import ActiveMeter, MeterTable
from edge_agent.runtime.settings import LimitSettings

TURN_S = 0.01
STOPPED_AFTER_S, MIN_EARLY_S = 120, 10
FIRST_LOOK_S = 1  # a meter is asked for its patience only after this silence, which spares the busy ones


@dataclass(slots=True)
class Timer:
    last_seen: float
    silence_timeout_s: float = FIRST_LOOK_S


class Intake:
    def __init__(self, table: MeterTable, limits: LimitSettings, counters: Counters) -> None:
        self._table, self._limits, self._counters = table, limits, counters
        self.timers: dict[Source, dict[str, Timer]] = {"power": {}, "waveform": {}}
        self.waiting = FairQueue()
        self._is_needed = asyncio.Event()
        self.acks: list[object] = []
        self.is_urgent = False

    def resume(self, stored: list[MeterIndexEntry]) -> None:
        timers = {each.name: Timer(each.last_seen, each.silence_timeout_s) for each in stored if each.silence_timeout_s}
        self.timers["power"] = timers | {name: Timer(slot.last_seen) for name, slot in self._table.active.items()}

    def take(self, delivery: Delivery) -> None:
        name = delivery.meter
        if name in self.waiting.by_meter or name in self._table.evicted or is_large(delivery):
            self._queue(name, delivery)
        else:
            self._apply(delivery)

    def ack_after_commit(self, ack: object, *, is_urgent: bool = False) -> None:
        if self.waiting.by_meter:
            self.waiting.ack_after_commit(PendingAck(ack, is_urgent))
        else:
            self.acks.append(ack)
            self.is_urgent |= is_urgent

    def forget(self, name: str) -> None:
        for timers in self.timers.values():
            timers.pop(name, None)

    async def catch_up(self, is_ahead: Callable[[str], bool] = lambda _: False) -> bool:
        """Waits until something does, and takes one turn's worth. False if every meter `is_ahead` of its messages."""
        await self._is_needed.wait()
        lanes, until = self.waiting, time.monotonic() + TURN_S
        while lanes.by_meter and time.monotonic() < until:
            if (name := next((name for name in lanes.by_meter if not is_ahead(name)), None)) is None:
                return False
            if name in self._table.evicted:
                await self._table.reload(name)
            if delivery := lanes.take(name):
                self._apply(delivery)
            for ack, is_urgent in lanes.due():
                self.acks.append(ack)
                self.is_urgent |= is_urgent
        if not lanes.by_meter:
            self._is_needed.clear()
        return True

    def tick(self, now: float, listening_since: float) -> None:
        for source, timers in self.timers.items():
            due = [
                name
                for name, t in timers.items()
                if t.last_seen + t.silence_timeout_s < now > listening_since + t.silence_timeout_s
            ]
            for name in due:
                if name in self.waiting.by_meter:
                    continue
                if name in self._table.evicted:
                    self._queue(name, None)
                elif silence_timeout_s := self._wait(name, source, now - max(timers[name].last_seen, listening_since)):
                    timers[name].silence_timeout_s = silence_timeout_s
                else:
                    del timers[name]

    def finish(self, *, is_stored: bool) -> None:
        """Decide what a restart would not bring back."""
        for name in {*self.timers["waveform"], *self.timers["power"]} & self._table.active.keys():
            meter = self._table.active[name].meter
            if messages := meter.flush_unsaved() if is_stored else meter.process(EndOfRecording()):
                self._table.note(name, messages)

    def _queue(self, name: str, delivery: Delivery | None) -> None:
        self.waiting.add(name, delivery)
        self._is_needed.set()

    def _wait(self, name: str, source: Source, seconds: float) -> float | None:
        if (slot := self._table.active.get(name)) is None:
            return None
        silence = slot.silence(source, seconds)
        try:
            if (
                silence_timeout_s := slot.meter.silence_timeout_s(silence)
            ) is not None and seconds >= silence_timeout_s:
                self._table.note(name, slot.meter.on_silence(silence))
            return slot.meter.silence_timeout_s(silence)
        except Exception as error:
            self._counters.refuse(error, name)
            return None

    def _apply(self, delivery: Delivery) -> None:
        name, content, now = delivery.meter, delivery.content, delivery.arrival
        table = self._table
        try:
            if isinstance(content, Readings):
                self._read(delivery, content)
            elif isinstance(content, Frame):
                streams, most = self.timers["waveform"], self._limits.waveform_meters
                if name not in streams and len(streams) >= most:
                    raise RefusedError("too_many_meters", f"limits.waveform_meters = {most} is reached")
                meter, streams[name] = table.hear(name, now), Timer(now)
                table.note(name, meter.process(content))
                self._counters.frames += 1
            elif name in table.active:
                table.note(name, table.active[name].meter.process(content), delivery.is_backfill)
        except Exception as error:
            self._counters.refuse(error, name)
        if table.displaced:
            refusal = RefusedError(
                "too_many_meters", "limits.meters is reached, so a name that was heard once gave way"
            )
            self._counters.refuse(refusal, name, table.displaced)
            table.displaced = 0

    def _date(self, slot: ActiveMeter, readings: Readings, now: float) -> None:
        """Only the time of arrival can tell a gap from a wrong clock at once, or replace one that has stopped."""
        timeline, stamp, watts = slot.meter.timeline, readings.times[0], readings.watts[0]
        if stamp != slot.stamp:
            slot.stamp, slot.stood_since, slot.stood_watts = stamp, now, watts
        elif now - slot.stood_since > STOPPED_AFTER_S and len(readings.times) == 1 and watts != slot.stood_watts:
            self._counters.log.warn("stopped", "the clock of meter %r has stopped", slot.meter.context.name)
            readings.times, readings.trust, slot.stood_watts = [now], readings.trust or Continuity.UNDATED, nan
            if timeline.is_jump_ahead(now):
                readings.dating = ClockCheck.RIGHT
            return
        if timeline.is_jump_ahead(stamp):
            if abs(stamp - now) <= LIVE_WITHIN_S and now - slot.read >= (stamp - timeline.newest) / 2:
                readings.dating = ClockCheck.RIGHT
            elif stamp - now > MIN_EARLY_S >= timeline.newest - now:
                readings.dating = ClockCheck.EARLY

    def _read(self, delivery: Delivery, readings: Readings) -> None:
        name, now = delivery.meter, delivery.arrival
        if name not in self._table.active and self._table.welcome(name, readings, now):
            self._counters.readings, self._counters.lag_s = self._counters.readings + 1, now - readings.times[0]
            return
        meter = self._table.hear(name, now)
        if readings.role == "grid":
            slot = self._table.active[name]
            if delivery.disconnected_until > slot.read:
                readings.trust = Continuity.RESUMED
            self._date(slot, readings, now)
            slot.read, self.timers["power"][name] = now, Timer(now)
            self._counters.lag_s = now - readings.times[-1]
        timeline, counters, count = meter.timeline, self._counters, len(readings.times)
        late, stray = timeline.late, timeline.stray
        self._table.note(name, meter.process(readings), delivery.is_backfill)
        self._table.uncommitted += count
        late, stray = timeline.late - late, timeline.stray - stray
        counters.readings += count - late
        if late and readings.redelivered:
            counters.refusals["redelivered"] += late
        elif late:
            counters.refuse(RefusedError("late", "a reading is no later than the newest so far"), name, late)
        if stray:
            counters.refuse(RefusedError("stray_time", "a reading's time is far from those around it"), name, stray)
