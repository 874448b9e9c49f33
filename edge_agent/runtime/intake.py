"""Gives each delivery to its meter in order, runs the silence timers, and adds the results to the next commit.

A delivery is one decoded input for one meter: readings, a waveform frame, an interruption or the end of a recording.
In the `MeterTable`, a meter is active (in memory), evicted (only in the store) or unconfirmed (it has sent a single
reading). A silence timer lets a meter act when one of its two sources of input, "power" or "waveform", stops.

A chunk is a queued delivery, or one piece of a large one. A meter is throttled while its chunks must wait for earlier
messages to be committed or published. A backfill is past readings (never frames) from Home Assistant, whose messages
are stored but not published.
"""

import asyncio
from collections.abc import Callable

from edge_agent.model.errors import RefusedError
from edge_agent.model.message_base import Message
from edge_agent.model.readings import Continuity, Delivery, EndOfRecording, Frame, Readings
from edge_agent.pipeline.stored import StoredMeter
from edge_agent.runtime.clock import AgentClock
from edge_agent.runtime.counters import Counters
from edge_agent.runtime.fair_queue import FairQueue, is_large
from edge_agent.runtime.interfaces import MeterIndexEntry
from edge_agent.runtime.meters import ActiveMeter, MeterTable, UnconfirmedMeter
from edge_agent.runtime.pending import PendingCommit
from edge_agent.runtime.settings import LimitSettings
from edge_agent.runtime.timers import ExpiredTimer, SilenceTimers

TIME_SLICE_S = 0.01  # Queued deliveries are processed for this long before other tasks get the event loop.


class Intake:
    """The path from the input to the meters.

    Most deliveries are processed at once. Those that are large, or whose meter must first be loaded from the store, go
    through a queue. An error in one delivery is counted and logged, and affects no other.
    """

    def __init__(
        self, table: MeterTable, pending: PendingCommit, limits: LimitSettings, counters: Counters, clock: AgentClock
    ) -> None:
        self._table = table
        self._pending = pending
        self._limits = limits
        self._counters = counters
        self._clock = clock
        self._timers = SilenceTimers()
        self._queue = FairQueue()
        self._queue_has_chunks = asyncio.Event()

    @property
    def queue_length(self) -> int:
        """The number of queued chunks and acknowledgements."""
        return len(self._queue)

    @property
    def queued_readings(self) -> int:
        return self._queue.reading_count

    def restore_timers(self, index: list[MeterIndexEntry]) -> None:
        """Start the silence timers of the stored meters, after the table has been recovered."""
        for entry in index:
            if entry.silence_timeout_s:
                self._timers.restart(entry.name, "power", entry.last_seen, entry.silence_timeout_s)
        for name, active in self._table.active.items():
            self._timers.restart(name, "power", active.last_seen)

    def take(self, delivery: Delivery) -> None:
        """Process a delivery now, or queue it if it is large or its meter is evicted or already has a queue."""
        name = delivery.meter
        if name in self._queue or name in self._table.evicted or is_large(delivery):
            self._queue.add(delivery)
            self._queue_has_chunks.set()
        else:
            self._process(delivery)

    def ack_after_commit(self, ack: object, *, is_urgent: bool = False) -> None:
        """Add an acknowledgement to the pending commit, as soon as every earlier delivery has been processed."""
        if self._queue.has_chunks:
            self._queue.add_ack(ack, is_urgent=is_urgent)
        else:
            self._pending.add_ack(ack, is_urgent=is_urgent)

    async def wait_for_queued_work(self) -> None:
        await self._queue_has_chunks.wait()

    async def process_queue(self, is_throttled: Callable[[str], bool]) -> bool:
        """Process queued chunks for one time slice, skipping throttled meters. Return False if only those are left."""
        deadline = self._clock.monotonic() + TIME_SLICE_S
        while self._queue.has_chunks and self._clock.monotonic() < deadline:
            name = next((name for name in self._queue.meters() if not is_throttled(name)), None)
            if name is None:
                return False
            if name in self._table.evicted:
                await self._table.reload(name)
            if delivery := self._queue.pop(name):
                self._process(delivery)
            for ready in self._queue.pop_ready_acks():
                self._pending.add_ack(ready.ack, is_urgent=ready.is_urgent)
        if not self._queue.has_chunks:
            self._queue_has_chunks.clear()
        return True

    def handle_silent_meters(self, now: float, listening_since: float) -> None:
        """Let each meter whose silence timer has expired act on it. Silence counts only from `listening_since`."""
        for timer in self._timers.expired(now, listening_since):
            if timer.meter in self._queue:
                continue
            if timer.meter in self._table.evicted:
                # The timer stays expired, so it is handled at a later call, once the meter is in memory.
                self._queue.add_load_request(timer.meter)
                self._queue_has_chunks.set()
            elif next_timeout_s := self._handle_silence(timer):
                self._timers.set_timeout(timer.meter, timer.source, next_timeout_s)
            else:
                self._timers.cancel(timer.meter, timer.source)

    def forget(self, name: str) -> None:
        self._timers.cancel_all(name)

    def report_unsavable_detections(self) -> None:
        """Before a shutdown, make the meters report what a snapshot would lose: the events in open waveform streams."""
        self._report_before_shutdown(StoredMeter.decide_before_eviction)

    def report_all_unfinished_detections(self) -> None:
        """Before a shutdown that saves nothing, make the meters report everything that was waiting for more data."""
        self._report_before_shutdown(lambda meter: meter.process(EndOfRecording()))

    def _report_before_shutdown(self, finish: Callable[[StoredMeter], list[Message]]) -> None:
        # A meter without a timer is skipped, since a timer runs for as long as a silence would give it anything to do.
        for name in self._timers.meters() & self._table.active.keys():
            if messages := finish(self._table.active[name].meter):
                self._pending.add_result(name, messages)

    def _process(self, delivery: Delivery) -> None:
        """Give a delivery to its meter. An interruption or an end of recording applies only to an active meter."""
        content = delivery.content
        try:
            if isinstance(content, Readings):
                self._process_readings(delivery, content)
            elif isinstance(content, Frame):
                self._process_frame(delivery, content)
            elif active := self._table.active.get(delivery.meter):
                messages = active.meter.process(content)
                self._pending.add_result(delivery.meter, messages, is_backfill=delivery.is_backfill)
        except Exception as error:
            self._counters.refuse(error, delivery.meter)

    def _process_readings(self, delivery: Delivery, readings: Readings) -> None:
        name = delivery.meter
        if name not in self._table and self._register_first_reading(delivery, readings):
            return
        active = self._table.record_arrival(name, delivery.arrival)
        if readings.role == "grid":  # Solar and battery readings only adjust these, which alone set the meter's time.
            self._check_arrival(active, delivery, readings)

        timeline = active.meter.timeline  # It checks the readings' order, and keeps totals of those that it skips.
        late_before = timeline.late
        stray_before = timeline.stray
        messages = active.meter.process(readings)
        self._pending.add_result(name, messages, is_backfill=delivery.is_backfill)
        self._count_readings(name, readings, late=timeline.late - late_before, stray=timeline.stray - stray_before)

    def _register_first_reading(self, delivery: Delivery, readings: Readings) -> bool:
        """Add a new name as an unconfirmed meter if it has sent a single reading. Return whether it has."""
        first_reading = UnconfirmedMeter.from_single_reading(readings, delivery.arrival)
        if first_reading is None:
            return False
        self._table.register(delivery.meter, first_reading)
        self._counters.readings += 1
        self._counters.lag_s = delivery.arrival - first_reading.time
        return True

    def _check_arrival(self, active: ActiveMeter, delivery: Delivery, readings: Readings) -> None:
        """Annotate grid readings with any outage or clock fault that their arrival shows, and restart their timer."""
        if delivery.disconnected_until > active.timestamps.last_arrival:
            readings.continuity = Continuity.RESUMED  # Readings may have been lost while the agent was disconnected.
        is_clock_stopped = active.timestamps.correct_and_annotate(readings, delivery.arrival, active.meter.timeline)
        if is_clock_stopped:
            self._counters.log.warn(
                "the clock of meter %r has stopped; using arrival times", delivery.meter, key="stopped"
            )
        self._timers.restart(delivery.meter, "power", delivery.arrival)
        self._counters.lag_s = delivery.arrival - readings.times[-1]

    def _count_readings(self, name: str, readings: Readings, *, late: int, stray: int) -> None:
        """Count processed readings, and those that the meter skipped as old (`late`) or misdated (`stray`)."""
        count = len(readings.times)
        self._pending.count_readings(count)
        self._counters.readings += count - late
        if late and readings.redelivered:
            self._counters.refusals["redelivered"] += late
        elif late:
            cause = "duplicate or out-of-order reading; to replay a recording again, use another --meter"
            self._counters.refuse(RefusedError("late", cause), name, late)
        if stray:
            cause = "a reading's timestamp is far from those of the readings around it"
            self._counters.refuse(RefusedError("stray_time", cause), name, stray)

    def _process_frame(self, delivery: Delivery, frame: Frame) -> None:
        name = delivery.meter
        max_streams = self._limits.waveform_meters
        is_new_stream = not self._timers.is_running(name, "waveform")
        if is_new_stream and self._timers.count("waveform") >= max_streams:
            raise RefusedError("too_many_meters", f"limits.waveform_meters = {max_streams} is reached")
        active = self._table.record_arrival(name, delivery.arrival)
        self._timers.restart(name, "waveform", delivery.arrival)
        self._pending.add_result(name, active.meter.process(frame))
        self._counters.frames += 1

    def _handle_silence(self, timer: ExpiredTimer) -> float | None:
        """Report a silence to its meter if it is long enough. Return the meter's next timeout in seconds, if any."""
        active = self._table.active.get(timer.meter)
        if active is None:
            return None
        silence = active.silence(timer.source, timer.silence_s)
        try:
            timeout_s = active.meter.silence_timeout_s(silence)
            if timeout_s is not None and timer.silence_s >= timeout_s:
                self._pending.add_result(timer.meter, active.meter.on_silence(silence))
            return active.meter.silence_timeout_s(silence)  # `on_silence` may have changed what it waits for.
        except Exception as error:
            self._counters.refuse(error, timer.meter)
            return None
