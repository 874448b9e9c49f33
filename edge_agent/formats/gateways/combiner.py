"""One meter's messages as one series of readings."""

from collections import deque
from dataclasses import dataclass, replace
from statistics import median

from edge_agent.formats.gateways.clock import DeviceClock
from edge_agent.formats.gateways.decoder import Reading
from edge_agent.model.errors import Refused
from edge_agent.model.readings import Interruption, Readings

MOST_PARTS = 32
ROUND_ENDS_AFTER_S = 0.5
TWINS_WITHIN_S = 1
DOUBT_LASTS_S = 2
DIRECTION_LAGS_S = 12
HOLD_EVERY_S = 10  # often enough for appliance events
LONGEST_HOLD_S = 86_400
LONGEST_BLIND_S = 90

Step = Readings | Interruption


@dataclass(frozen=True, slots=True)
class Arrival:
    reading: Reading
    at: float
    topic: str
    part: str | None
    on_change: bool


class Combiner:
    def __init__(self, clock: DeviceClock) -> None:
        self.clock = clock
        self.intervals: deque[float] = deque(maxlen=9)
        self.watts: float | None = None
        self._steps: list[Step] = []
        self._previous: Arrival | None = None
        self._waiting: Arrival | None = None
        self._parts: dict[str | None, float] = {}
        self._round: dict[str | None, Arrival] = {}
        self._has_new_part = self._holds = False
        self._real_time = self._emitted = self._real_arrival = 0.0

    def add(self, arrival: Arrival, *, redelivered: bool = False) -> list[Step]:
        if not self._is_repeat(arrival, redelivered):
            self._previous = arrival
            waiting, self._waiting = self._waiting, None
            reading = arrival.reading
            if (
                waiting
                and reading.has_direction
                and abs(reading.watts) == abs(waiting.reading.watts)
                and reading.watts != waiting.reading.watts
            ):
                waiting = replace(waiting, reading=replace(waiting.reading, watts=reading.watts))
            if waiting:
                self._release(waiting, arrival)
            if reading.has_direction or self.clock.is_doubtful(reading.time, arrival.at):
                self._waiting = arrival
            else:
                self._join(arrival)
        return self._drain()

    def tick(self, now: float) -> list[Step]:
        """What follows from time passing while we are listening."""
        waiting = self._waiting
        if waiting and now - waiting.at > (DIRECTION_LAGS_S if waiting.reading.has_direction else DOUBT_LASTS_S):
            self._waiting = None
            self._release(waiting, None)
        self._end_quiet_round(now)
        until = self._real_time + now - self._real_arrival
        if self._holds and not self._waiting and not self._round:
            self._holds = until - self._emitted < LONGEST_BLIND_S
            self._hold_until(until)
        return self._drain()

    def go_offline(self, now: float) -> list[Step]:
        steps = self.tick(now)
        if self._waiting:
            self._release(self._waiting, None)
        self._end_round()
        if self.watts is not None:
            self._steps.append(Interruption(is_gap=True))
        self._waiting = self._previous = self.watts = None
        self._holds = False
        self._parts.clear()
        return steps + self._drain()

    def _is_repeat(self, arrival: Arrival, redelivered: bool) -> bool:
        previous, reading = self._previous, arrival.reading
        if (
            redelivered
            and reading.time is not None
            and reading.time <= (self.clock.stamp or 0)
            and arrival.part is None
        ):
            return True
        if previous is None or (previous.part, previous.reading.watts) != (arrival.part, reading.watts):
            return False
        is_twin = previous.topic != arrival.topic and arrival.at - previous.at < TWINS_WITHIN_S
        return is_twin or (
            reading.time is not None
            and reading.time == previous.reading.time
            and arrival.at - previous.at < TWINS_WITHIN_S
        )

    def _release(self, waiting: Arrival, following: Arrival | None) -> None:
        stamp = waiting.reading.time
        if stamp is not None and self.clock.is_doubtful(stamp, waiting.at):
            later = following and following.reading.time
            if not (following and later) or self.clock.keeps_pace((stamp, waiting.at), later, following.at):
                self.clock.offset = waiting.at - stamp
        self._join(waiting)

    def _join(self, arrival: Arrival) -> None:
        """Parts sent one after another describe one instant, so they are added only when all have come."""
        self._end_quiet_round(arrival.at)
        if arrival.part is None and self._parts.keys() - {None}:
            self._round.clear()  # the device also sends its total, which needs no adding up
            self._parts.clear()
        elif arrival.part is not None and None in self._parts:
            if arrival.at - self._real_arrival < LONGEST_BLIND_S:
                return
            self._parts.clear()
        if arrival.part in self._round:
            self._end_round()
        if arrival.part not in self._parts:
            if len(self._parts.keys() | self._round.keys()) >= MOST_PARTS:
                raise Refused("too_many_parts", f"a meter adds up at most {MOST_PARTS} topics")
            self._has_new_part = True
        self._round[arrival.part] = arrival
        if arrival.part is None or (not self._has_new_part and len(self._round) == len(self._parts)):
            self._end_round()

    def _end_quiet_round(self, now: float) -> None:
        if self._round and now - max(arrival.at for arrival in self._round.values()) > ROUND_ENDS_AFTER_S:
            self._end_round()

    def _end_round(self) -> None:
        if not self._round:
            return
        arrivals, self._round = list(self._round.values()), {}
        self._parts |= {arrival.part: arrival.reading.watts for arrival in arrivals}
        time = self.clock.date(arrivals[0].reading.time, arrivals[0].at)
        self._hold_until(time - 0.5)
        if self.watts is not None:
            self.intervals.append(max(time - self._real_time, 0))
            if self._has_new_part:
                self._steps.append(Interruption(is_gap=False))
        # The agent's own rule deals with a time that is far behind.
        self._emitted = self._emitted + 0.001 if 0 <= self._emitted - time < LONGEST_BLIND_S else time
        self.watts = sum(self._parts.values())
        self._steps.append(Readings([self._emitted], [self.watts]))
        self._real_time, self._real_arrival = self._emitted, arrivals[0].at
        self._holds, self._has_new_part = arrivals[0].on_change, False

    def _hold_until(self, until: float) -> None:
        """A source that reports only changes is saying, by its silence, that nothing has changed."""
        if not self._holds or self.watts is None:
            return
        # Leave a device the time to put a wild reading right, before vouching for it.
        usual = median(self.intervals) if self.intervals else 0
        first = self._real_time + (1.4 * usual if 2 < usual <= 11 else 3)
        until = min(until, self._real_time + LONGEST_HOLD_S)
        while (time := first if self._emitted < first else self._emitted + HOLD_EVERY_S) <= until:
            self._steps.append(Readings([time], [self.watts]))
            self._emitted = time

    def _drain(self) -> list[Step]:
        steps, self._steps = self._steps, []
        return steps
