"""Combines the gateway messages of one meter into a single series of readings.

Each reading passes through five stages:

1. Duplicates are dropped.
2. A reading whose sign or timestamp is uncertain is deferred until the next one arrives.
3. The readings of a meter's parts, such as its phases, are collected into a round, which describes one instant.
4. When the round ends, the sum of the parts is emitted as a report, with its time corrected by `DeviceClock`.
5. If the device reports only changes, that sum is repeated while the device is silent (sample and hold).

A gateway is a third-party device that publishes a meter's power. `Parts` keeps each part's latest value, and drops a
part that falls silent. The part named None is the meter's total. All times are epoch seconds.
"""

from collections import deque
from dataclasses import dataclass, replace
from statistics import median

from edge_agent.formats.gateways.clock import DeviceClock, runs_in_real_time
from edge_agent.formats.gateways.decoder import GatewayReading
from edge_agent.formats.gateways.holding import HOLD_EVERY_S, hold_schedule
from edge_agent.formats.gateways.parts import MAX_PARTS, PartName, Parts
from edge_agent.model.errors import RefusedError
from edge_agent.model.readings import Continuity, Interruption, Readings, Role

DUPLICATE_WITHIN_S = 1  # the same value on a second topic, or with the same timestamp, is a copy within this time
DIRECTION_WAIT_S = 12  # how long a reading is deferred for a direction that may come in a later message
TIMESTAMP_WAIT_S = 2  # how long an old first timestamp is deferred for a second one to compare it with
ROUND_ENDS_AFTER_S = 0.5  # a device sends its parts within milliseconds, so this much silence ends a round
TOTAL_TIMEOUT_S = 90  # a device's parts are ignored for this long after it has sent their total
MAX_HOLD_S = 86_400  # a value is repeated for at most this long after its report
MAX_TICK_GAP_S = 90  # a longer pause between ticks means that the agent was not listening, which ends a hold
HOLD_MARGIN_S = 0.5  # repeats of the old value end this long before the next report
MAX_REORDER_S = 90  # a report dated up to this long before the last emitted reading is moved to just after it
MIN_SPACING_S = 0.001  # a report that is moved is dated this long after the last emitted reading
INTERVALS_KEPT = 9  # how many reporting intervals are kept, for their median

SeriesItem = Readings | Interruption
"""One item of a combiner's output: readings, or a break in their continuity."""


@dataclass(frozen=True, slots=True)
class TimedReading:
    """A decoded reading, with its arrival time and what is known about its sender."""

    reading: GatewayReading
    arrival: float
    topic: str
    part: PartName
    """The part of the meter that it measures, or None for the total."""
    on_change: bool
    """The device reports only when the value changes."""
    is_cached: bool = False
    """The gateway repeats cached values, so this may not be a new measurement."""
    may_be_lost: bool = False
    """It came at QoS 0, so the broker does not queue such messages while the agent is disconnected."""


class Combiner:
    """Turns the messages for one meter and one role (grid, solar or battery) into a series of readings.

    The methods that return a list return what should be passed to the meter next, in order.
    """

    def __init__(self, clock: DeviceClock, role: Role = "grid") -> None:
        self.parts = Parts()
        self.watts: float | None = None
        """The latest sum, or None at the start and after a gap."""
        self.intervals: deque[float] = deque(maxlen=INTERVALS_KEPT)
        """The seconds between the latest reports."""
        self.may_lose_readings = False
        """Whether a disconnection loses readings, because the latest came at QoS 0 or had no timestamp."""

        self._clock = clock
        self._role = role
        self._output: list[SeriesItem] = []
        self._previous: TimedReading | None = None  # the last reading that was not a duplicate
        self._deferred: TimedReading | None = None
        self._undated_backlog: dict[PartName, TimedReading] = {}
        self._round: dict[PartName, TimedReading] = {}
        self._round_has_new_part = False

        # The latest report, which is a round that has ended.
        self._report_time = 0.0
        self._report_arrival = 0.0
        self._report_is_cached = False

        self._is_holding = False
        self._hold_has_expired = False
        self._last_emitted_time = 0.0  # of a report or a repeat
        self._last_tick = 0.0

    @property
    def has_reported_twice(self) -> bool:
        """Whether there have been two reports with no gap between them."""
        return bool(self.intervals)

    def add(self, timed: TimedReading, *, redelivered: bool = False) -> list[SeriesItem]:
        """Process a reading that has just arrived. `redelivered` is MQTT's DUP flag."""
        self._undated_backlog.pop(timed.part, None)
        if self._is_duplicate(timed, redelivered):
            return self._take_output()

        self._previous = timed
        self._release_deferred(following=timed)
        # A direction key may lag behind the magnitude: "500 W, import" may be corrected to "500 W, export" by the next
        # message. An old first timestamp is ambiguous, because it may come from either a backlog or a slow clock.
        if timed.reading.has_direction_key or self._clock.is_ambiguous(timed.reading.time, timed.arrival):
            self._deferred = timed
        else:
            self._add_to_round(timed)
        return self._take_output()

    def add_undated_backlog(self, timed: TimedReading) -> None:
        """Process a queued reading that has no timestamp, and so is of unknown age.

        If the device reports only changes, the last such value is still current, and the next tick emits it.
        """
        has_room = timed.part in self._undated_backlog or len(self._undated_backlog) < MAX_PARTS
        if timed.on_change and has_room:
            self._undated_backlog[timed.part] = timed

    def tick(self, now: float) -> list[SeriesItem]:
        """Apply the timeouts and repeat a held value. Call this regularly while the agent is connected."""
        backlog = list(self._undated_backlog.values())
        self._undated_backlog.clear()
        for timed in backlog:
            self._add_to_round(replace(timed, arrival=now))

        if self._deferred is not None:
            wait_s = DIRECTION_WAIT_S if self._deferred.reading.has_direction_key else TIMESTAMP_WAIT_S
            if now - self._deferred.arrival > wait_s:
                self._release_deferred(following=None)
        self._end_round_if_quiet(now)
        if self._is_holding and self._deferred is None and not self._round:
            self._continue_hold(now)
        self._last_tick = now
        return self._take_output()

    def resume(self, since: float, now: float) -> list[SeriesItem]:
        """Account for a disconnection between these times, in which silence did not mean a steady value."""
        self.parts.postpone_timeouts(now - since)
        if self._is_holding and self.may_lose_readings:
            return self._mark_gap()
        return []

    def go_offline(self, now: float) -> list[SeriesItem]:
        """End the series with a gap, because the device has gone offline."""
        return self.tick(now) + self._mark_gap()

    # Stage 1: duplicates

    def _is_duplicate(self, timed: TimedReading, redelivered: bool) -> bool:
        """Return whether a reading should be dropped. A cached value also restarts its part's timeout."""
        if redelivered and self._is_old_total(timed):
            return True
        if timed.is_cached and timed.on_change:
            self.parts.mark_seen(timed.part, timed.arrival)  # even a repeat shows that the part is alive
            if self._is_cached_repeat(timed):
                return True
        return self._is_copy_of_previous(timed)

    def _is_old_total(self, timed: TimedReading) -> bool:
        """Return whether this is the meter's total, with a timestamp that is no newer than the last one."""
        stamp = timed.reading.time
        return timed.part is None and stamp is not None and stamp <= (self._clock.last_stamp or 0)

    def _is_cached_repeat(self, timed: TimedReading) -> bool:
        """Return whether the gateway has only repeated a value that is pending or still held.

        The step detector accepts a new level once two readings agree, so a repeat would turn an outlier into a step.
        Its direction may also still be the old one.
        """
        if self._latest_watts(timed.part) != timed.reading.watts:
            return False
        if self._deferred is not None or self._round:
            return True
        # Halfway through a hold, a repeat is accepted so that the hold does not expire.
        return self._is_holding and timed.arrival - self._report_arrival < MAX_HOLD_S / 2

    def _is_copy_of_previous(self, timed: TimedReading) -> bool:
        """Return whether the previous reading has just been sent again, on another topic or with the same timestamp."""
        previous = self._previous
        if previous is None or previous.part != timed.part or previous.reading.watts != timed.reading.watts:
            return False
        if timed.arrival - previous.arrival >= DUPLICATE_WITHIN_S:
            return False
        has_same_stamp = timed.reading.time is not None and timed.reading.time == previous.reading.time
        return has_same_stamp or timed.topic != previous.topic

    def _latest_watts(self, part: PartName) -> float | None:
        """Return the newest value of a part, whether or not it has been emitted."""
        if self._deferred is not None and self._deferred.part == part:
            return self._deferred.reading.watts
        if part in self._round:
            return self._round[part].reading.watts
        return self.parts.watts_of(part)

    # Stage 2: the deferred reading

    def _release_deferred(self, following: TimedReading | None) -> None:
        """Pass on the deferred reading, if any. The reading that follows it may settle its sign or its time."""
        deferred = self._deferred
        if deferred is None:
            return
        self._deferred = None
        if following is not None and _corrects_sign(following, deferred):
            deferred = replace(deferred, reading=replace(deferred.reading, watts=following.reading.watts))
        stamp = deferred.reading.time
        is_ambiguous = self._clock.is_ambiguous(stamp, deferred.arrival)
        if stamp is not None and is_ambiguous and not _starts_backlog(deferred, following):
            self._clock.align(stamp, deferred.arrival)
        self._add_to_round(deferred)

    # Stages 3 and 4: rounds

    def _add_to_round(self, timed: TimedReading) -> None:
        """Collect a reading, and end the round once every part has reported.

        Emitting the sum after each part would make one three-phase appliance look like three changes in power.
        """
        self._end_round_if_quiet(timed.arrival)
        is_total = timed.part is None
        has_active_total = None in self.parts.active_names
        if is_total and any(name is not None for name in self.parts.active_names):
            # The device also sends its total, which replaces the sum of the parts.
            self._round.clear()
            self.parts.clear()
        elif not is_total and has_active_total:
            if timed.arrival - self._report_arrival < TOTAL_TIMEOUT_S:
                return
            self.parts.clear()

        if timed.part in self._round:
            self._end_round()
        if timed.part not in self.parts.active_names:
            if len(self.parts.active_names | self._round.keys()) >= MAX_PARTS:
                raise RefusedError("too_many_parts", f"a meter adds up at most {MAX_PARTS} topics")
            self._round_has_new_part = True
        self._round[timed.part] = timed

        # After a new part, more may follow, so only a repeat or silence can end the round.
        is_complete = not self._round_has_new_part and len(self._round) == len(self.parts.active_names)
        if is_total or is_complete:
            self._end_round()

    def _end_round_if_quiet(self, now: float) -> None:
        if not self._round:
            return
        last_arrival = max(timed.arrival for timed in self._round.values())
        if now - last_arrival > ROUND_ENDS_AFTER_S:
            self._end_round()

    def _end_round(self) -> None:
        """Update the parts from the collected readings, and emit their sum at the time of the first."""
        if not self._round:
            return
        collected = list(self._round.values())
        self._round.clear()
        for timed in collected:
            self.parts.update(timed.part, timed.reading.watts, timed.arrival, timed.on_change)
        first = collected[0]
        has_lost_part = self.parts.drop_timed_out(first.arrival)
        time = self._clock.date(first.reading.time, first.arrival)

        if self.watts is not None:
            self._end_hold(self.watts, time)
            self.intervals.append(max(time - self._report_time, 0))
            # A different set of parts changes the sum, which must not be taken for an appliance. An interruption
            # breaks the whole meter's series, and a new part causes one only for the grid. A lost part causes one in
            # any role, and also warns the user.
            if has_lost_part or (self._round_has_new_part and self._role == "grid"):
                self._output.append(Interruption(is_gap=False, has_lost_source=has_lost_part))
        self._round_has_new_part = False
        self._emit_report(first, time)

    def _emit_report(self, first: TimedReading, time: float) -> None:
        """Emit the sum of the parts. `first` is the first reading of the round."""
        # A time that is further behind is left to the meter, which detects a clock that was set back.
        if 0 <= self._last_emitted_time - time < MAX_REORDER_S:
            time = self._last_emitted_time + MIN_SPACING_S
        is_undated = first.reading.time is None
        # UNDATED makes the meter take a long pause for lost readings. If only changes are reported, a pause is normal.
        continuity = Continuity.UNDATED if is_undated and not first.on_change else Continuity.CONTINUOUS
        self.watts = self.parts.watts
        self._output.append(Readings([time], [self.watts], role=self._role, continuity=continuity))

        self.may_lose_readings = first.may_be_lost or is_undated
        self._last_emitted_time = time
        self._report_time = time
        self._report_arrival = first.arrival
        self._report_is_cached = first.is_cached
        self._is_holding = first.on_change
        self._hold_has_expired = False

    # Stage 5: sample and hold

    def _continue_hold(self, now: float) -> None:
        """Repeat the held value up to the present, unless the agent has not been listening."""
        if now - max(self._last_tick, self._report_arrival) >= MAX_TICK_GAP_S:
            self._is_holding = False
            return
        present = self._report_time + now - self._report_arrival  # `now` on the readings' time axis
        self._emit_repeats(until=present)
        if present - self._report_time > MAX_HOLD_S:
            self._is_holding = False
            self._hold_has_expired = True

    def _end_hold(self, old_watts: float, report_time: float) -> None:
        """Repeat the old value up to just before a new report, so that the change is detected as a step."""
        until = report_time - HOLD_MARGIN_S
        self._emit_repeats(until)
        one_repeat_earlier = report_time - HOLD_EVERY_S
        if self._hold_has_expired and one_repeat_earlier > self._last_emitted_time:
            # The repeats had stopped, but the report shows that the device was online all along. Two readings of the
            # old value give the step a level to start from.
            self._output.append(Readings([one_repeat_earlier, until], [old_watts, old_watts], role=self._role))

    def _emit_repeats(self, until: float) -> None:
        """Emit the repeats of the held value that are due up to this time."""
        if not self._is_holding or self.watts is None:
            return
        usual_interval_s = median(self.intervals) if self.intervals else 0
        schedule = hold_schedule(self._role, usual_interval_s, is_cached=self._report_is_cached)
        until = min(until, self._report_time + MAX_HOLD_S)
        time = self._report_time + schedule.delay_s
        if time <= self._last_emitted_time:
            time = self._last_emitted_time + schedule.period_s
        while time <= until:
            self._output.append(Readings([time], [self.watts], role=self._role))
            self._last_emitted_time = time
            time += schedule.period_s

    def _mark_gap(self) -> list[SeriesItem]:
        """Emit what is pending, and start afresh. A gap applies to the whole meter, so only the grid emits one."""
        self._release_deferred(following=None)
        self._end_round()
        if self.watts is not None and self._role == "grid":
            self._output.append(Interruption(is_gap=True))
        self.watts = None
        self.parts.clear()
        self._previous = None
        self._is_holding = False
        self._hold_has_expired = False
        return self._take_output()

    def _take_output(self) -> list[SeriesItem]:
        output = self._output
        self._output = []
        return output


def _corrects_sign(later: TimedReading, earlier: TimedReading) -> bool:
    """Return whether the later reading repeats the same part's magnitude with the opposite direction."""
    is_opposite = later.reading.watts != 0 and later.reading.watts == -earlier.reading.watts
    return later.reading.has_direction_key and later.part == earlier.part and is_opposite


def _starts_backlog(first: TimedReading, second: TimedReading | None) -> bool:
    """Return whether two readings' timestamps show queued readings, as opposed to live ones from a slow clock."""
    if second is None or first.reading.time is None or second.reading.time is None:
        return False
    return not runs_in_real_time(second.reading.time - first.reading.time, second.arrival - first.arrival)
