"""One meter's messages as one series of readings."""

from collections import deque
from dataclasses import dataclass, replace
from statistics import median

from edge_agent.formats.gateways.clock import DeviceClock
from edge_agent.formats.gateways.decoder import GatewayReading
from edge_agent.formats.gateways.parts import MAX_PARTS, Parts
from edge_agent.model.errors import RefusedError
from edge_agent.model.readings import Continuity, Interruption, Readings, Role

ROUND_ENDS_AFTER_S = 0.5
TWINS_WITHIN_S = 1
DOUBT_LASTS_S = 2
DIRECTION_LAGS_S = 12
HOLD_EVERY_S = 10  # often enough for appliance events
VOUCH_AFTER_S, VOUCH_CACHED_AFTER_S = 3, 14
MAX_HOLD_S = 86_400
LONGEST_BLIND_S = 90

Step = Readings | Interruption


@dataclass(frozen=True, slots=True)
class TimedReading:
    reading: GatewayReading
    at: float
    topic: str
    part: str | None
    on_change: bool
    is_cached: bool = False
    """It may only repeat an earlier measurement."""
    may_be_lost: bool = False
    """Its like is not kept for us while we are away."""


class Combiner:
    def __init__(self, clock: DeviceClock, role: Role = "grid") -> None:
        self.clock, self.parts, self._role = clock, Parts(), role
        self.may_lose = False
        self._stale: dict[str | None, TimedReading] = {}
        self.intervals: deque[float] = deque(maxlen=9)
        self.watts: float | None = None
        self._steps: list[Step] = []
        self._previous: TimedReading | None = None
        self._waiting: TimedReading | None = None
        self._round: dict[str | None, TimedReading] = {}
        self._has_new_part = self._holds = self._caches = self._has_lapsed = False
        self._real_time = self._emitted = self._real_arrival = self._ticked = 0.0

    def add(self, arrival: TimedReading, *, redelivered: bool = False) -> list[Step]:
        self._stale.pop(arrival.part, None)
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

    def pass_over(self, arrival: TimedReading) -> None:
        """For one of unknown age. From a source that reports changes, the last of those still holds."""
        if arrival.on_change and len(self._stale) < MAX_PARTS:
            self._stale[arrival.part] = arrival

    def resume(self, since: float, now: float) -> list[Step]:
        """We could not hear for a while. A silence in that time did not say that nothing changed."""
        self.parts.excuse(now - since)
        return self._lose_sight() if self._holds and self.may_lose else []

    def tick(self, now: float) -> list[Step]:
        """What follows from time passing while we are listening."""
        stale, self._stale = self._stale, {}
        for arrival in stale.values():
            self._join(replace(arrival, at=now))
        waiting = self._waiting
        if waiting and now - waiting.at > (DIRECTION_LAGS_S if waiting.reading.has_direction else DOUBT_LASTS_S):
            self._waiting = None
            self._release(waiting, None)
        self._end_quiet_round(now)
        until = self._real_time + now - self._real_arrival
        if self._holds and not self._waiting and not self._round:
            self._holds = now - max(self._ticked, self._real_arrival) < LONGEST_BLIND_S
            self._hold_until(until)
            if self._holds and until - self._real_time > MAX_HOLD_S:
                self._holds, self._has_lapsed = False, True
        self._ticked = now
        return self._drain()

    def go_offline(self, now: float) -> list[Step]:
        return self.tick(now) + self._lose_sight()

    def _lose_sight(self) -> list[Step]:
        if self._waiting:
            self._release(self._waiting, None)
        self._end_round()
        if self.watts is not None:
            self._steps += [Interruption(is_gap=True)] * (self._role == "grid")
        self._waiting = self._previous = self.watts = None
        self._holds = self._has_lapsed = False
        self.parts.clear()
        return self._drain()

    def _is_repeat(self, arrival: TimedReading, redelivered: bool) -> bool:
        previous, reading = self._previous, arrival.reading
        if (
            redelivered
            and reading.time is not None
            and reading.time <= (self.clock.stamp or 0)
            and arrival.part is None
        ):
            return True
        if arrival.is_cached and arrival.on_change and (known := self._latest(arrival.part)) is not None:
            if (part := self.parts.live.get(arrival.part)) is not None:
                part.heard = arrival.at
            # It confirms nothing, and its direction may still be the old one.
            if known == reading.watts and (self._waiting or self._round or (self._holds and self._is_recent(arrival))):
                return True
        if previous is None or (previous.part, previous.reading.watts) != (arrival.part, reading.watts):
            return False
        is_twin = previous.topic != arrival.topic and arrival.at - previous.at < TWINS_WITHIN_S
        return is_twin or (
            reading.time is not None
            and reading.time == previous.reading.time
            and arrival.at - previous.at < TWINS_WITHIN_S
        )

    def _latest(self, key: str | None) -> float | None:
        pending = self._waiting if self._waiting and self._waiting.part == key else self._round.get(key)
        part = self.parts.live.get(key)
        return pending.reading.watts if pending else part.watts if part else None

    def _is_recent(self, arrival: TimedReading) -> bool:
        return arrival.at - self._real_arrival < MAX_HOLD_S / 2

    def _release(self, waiting: TimedReading, following: TimedReading | None) -> None:
        stamp = waiting.reading.time
        if stamp is not None and self.clock.is_doubtful(stamp, waiting.at):
            later = following and following.reading.time
            if not (following and later) or self.clock.keeps_pace((stamp, waiting.at), later, following.at):
                self.clock.offset = waiting.at - stamp
        self._join(waiting)

    def _join(self, arrival: TimedReading) -> None:
        """Parts sent one after another describe one instant, so they are added only when all have come."""
        self._end_quiet_round(arrival.at)
        if arrival.part is None and self.parts.live.keys() - {None}:
            self._round.clear()  # the device also sends its total, which needs no adding up
            self.parts.clear()
        elif arrival.part is not None and None in self.parts.live:
            if arrival.at - self._real_arrival < LONGEST_BLIND_S:
                return
            self.parts.clear()
        if arrival.part in self._round:
            self._end_round()
        if arrival.part not in self.parts.live:
            if len(self.parts.live.keys() | self._round.keys()) >= MAX_PARTS:
                raise RefusedError("too_many_parts", f"a meter adds up at most {MAX_PARTS} topics")
            self._has_new_part = True
        self._round[arrival.part] = arrival
        if arrival.part is None or (not self._has_new_part and len(self._round) == len(self.parts.live)):
            self._end_round()

    def _end_quiet_round(self, now: float) -> None:
        if self._round and now - max(arrival.at for arrival in self._round.values()) > ROUND_ENDS_AFTER_S:
            self._end_round()

    def _end_round(self) -> None:
        if not self._round:
            return
        arrivals, self._round = list(self._round.values()), {}
        first = arrivals[0]
        for arrival in arrivals:
            self.parts.hear(arrival.part, arrival.reading.watts, arrival.at, arrival.on_change)
        has_lost_part = self.parts.drop_silent(first.at)
        time = self.clock.date(first.reading.time, first.at)
        self._hold_until(time - 0.5)
        if self.watts is not None:
            self.intervals.append(max(time - self._real_time, 0))
            if self._has_lapsed and time - HOLD_EVERY_S > self._emitted:  # it was there all along, so this is a step
                self._steps.append(Readings([time - HOLD_EVERY_S, time - 0.5], [self.watts] * 2, role=self._role))
            if has_lost_part or (self._has_new_part and self._role == "grid"):
                self._steps.append(Interruption(is_gap=False, is_part_lost=has_lost_part))
        # The agent's own rule deals with a time that is far behind.
        self._emitted = self._emitted + 0.001 if 0 <= self._emitted - time < LONGEST_BLIND_S else time
        self.watts, is_undated = self.parts.watts, first.reading.time is None
        trust = Continuity.UNDATED if is_undated and not first.on_change else Continuity.SURE
        self._steps.append(Readings([self._emitted], [self.watts], role=self._role, trust=trust))
        self._real_time, self._real_arrival, self.may_lose = self._emitted, first.at, first.may_be_lost or is_undated
        self._holds, self._caches, self._has_new_part, self._has_lapsed = first.on_change, first.is_cached, False, False

    def _hold_until(self, until: float) -> None:
        """A source that reports only changes is saying, by its silence, that nothing has changed."""
        if not self._holds or self.watts is None:
            return
        # Leave a device the time to put a wild reading right, before vouching for it.
        usual = median(self.intervals) if self.intervals else 0
        wait = 1.4 * usual if 2 < usual <= 11 else VOUCH_AFTER_S
        every = float(HOLD_EVERY_S)
        if self._role != "grid":  # between its readings, the sun moves on
            wait = every = min(max(2.5 * usual, HOLD_EVERY_S), 600)
        elif self._caches and not 0 < usual <= 11:
            wait = VOUCH_CACHED_AFTER_S
        first, until = self._real_time + wait, min(until, self._real_time + MAX_HOLD_S)
        while (time := first if self._emitted < first else self._emitted + every) <= until:
            self._steps.append(Readings([time], [self.watts], role=self._role))
            self._emitted = time

    def _drain(self) -> list[Step]:
        steps, self._steps = self._steps, []
        return steps
