cimport cython
from libc.math cimport INFINITY, NAN, fabs, isnan
from libc.stdint cimport int64_t
from ..checks cimport MAX_WATTS, MAX_EPOCH_S, check_reading, as_count
from .listener cimport Flows, Listener, flows_from_dict, flows_to_dict

from edge_agent.model.findings import MissingData
from edge_agent.model.readings import FAST_CADENCE_S

cdef double GAP_CADENCES = 1.75  # one missed reading is a gap; jitter is not
cdef double SHORTEST_GAP = 90
cdef double UNDATED_CADENCES = 4, SHORTEST_UNDATED_GAP = 15  # such readings are lost, and never sent again
cdef double NEWS_WATTS = 2, NEWS_SHARE = 0.002, QUIET_S = 3, REPEAT_S = 10, LONGEST_QUIET = 6 * 3600
cdef int MIN_CHANGES = 4, MAX_REPEATS = 12
cdef double QUICK_WITHIN = FAST_CADENCE_S


@cython.final
cdef class MinuteGrid:
    """Averages ordered readings over time into minutes, and feeds both to the listeners.

    A reading holds until the next. If that comes much later than usual, it holds for one usual
    interval and the rest is a gap. `gap_after` fixes that limit; 0 learns it from the readings.
    """

    def __cinit__(self, listeners, double gap_after):
        self.listeners = tuple(listeners)
        if not all([isinstance(listener, Listener) for listener in self.listeners]):
            raise TypeError("a grid feeds listeners")
        if not 0 <= gap_after <= 86_400:
            raise ValueError("a reading holds for at most a day")
        self.gap_after, self.info.cadence, self.time = gap_after, SLOWEST_CADENCE, NAN
        self.info.is_fast = True  # until an interval shows otherwise

    cdef int add(
        self, double time, double watts, double solar, double battery, bint has_unmeasured_supply, int trust, list found
    ) except -1:
        """`watts` is the house's load, of which the grid gave what solar and the battery did not."""
        cdef double held_until, interval = time - self.time, bought = watts - solar - battery
        cdef bint is_news = fabs(watts - self.watts) >= max(NEWS_WATTS, NEWS_SHARE * fabs(watts))
        self.changes = min(self.changes + 1, INTERVALS_KEPT) if is_news else self.changes if interval > 60 else 0
        if interval > QUIET_S and not self.is_on_change and self.changes >= MIN_CHANGES:
            self.is_on_change = self.looks_on_change()
        if interval > self.longest_hold(trust):
            self.interrupt(found)
            held_until = self.time
            if not self.is_absent:
                held_until += min(self.info.cadence if self.interval_count else 60, self.gap_after or INFINITY)
            self.hold_until(held_until, found)
            if <int64_t>(time / 60) != self.minute:
                self.close_minute(found)
            if not self.info.is_derived:  # a waveform has told of its own gaps, to the sample
                found.append(MissingData(held_until, time))
            self.learn(interval)
        elif interval > 0:
            self.learn(interval)
            if self.is_on_change:
                self.vouch_until(time, found)
            self.hold_until(time, found)
        self.minute = <int64_t>(time / 60)
        self.time, self.watts, self.is_absent, self.has_unmeasured_supply = time, watts, False, has_unmeasured_supply
        self.info.hold = self.longest_hold(SURE)
        self.flows = Flows(max(bought, 0.0), max(-bought, 0.0), solar, battery)
        for listener in self.listeners:
            (<Listener>listener).on_reading(time, watts, &self.info, found)
        return 0

    cdef inline double longest_hold(self, int trust) noexcept:
        cdef double missed = GAP_CADENCES * self.info.cadence
        if self.is_absent or (trust == RESUMED and (self.is_on_change or not self.interval_count)):
            return 0
        if trust == RESUMED:
            return min(missed, self.gap_after or INFINITY)
        if self.gap_after or self.is_on_change:
            return self.gap_after or LONGEST_QUIET
        if trust == UNDATED:
            return max(missed, min(max(UNDATED_CADENCES * self.info.cadence, SHORTEST_UNDATED_GAP), SHORTEST_GAP))
        return max(missed, SHORTEST_GAP)

    cdef bint looks_on_change(self) noexcept:
        """Every reading had news, and they keep to no beat, as those of a meter with holes in its record would."""
        cdef int i, j, alike, count = min(self.interval_count, <int64_t>INTERVALS_KEPT)
        cdef double shortest = INFINITY
        if self.changes < MIN_CHANGES or count < MIN_CHANGES - 1:
            return False
        for i in range(count):
            shortest = min(shortest, self.intervals[i])
        for i in range(count):
            alike = 0
            for j in range(count):
                alike += fabs(self.intervals[j] - self.intervals[i]) <= 0.25 * self.intervals[i]
            if 2 * alike > count and self.intervals[i] <= 3 * shortest:
                return False
        return shortest <= QUICK_WITHIN or self.gap_after > 0

    cdef int vouch_until(self, double end, list found) except -1:
        """A meter that speaks only on change says by its silence that its last reading stands."""
        cdef double load = self.info.load, drift = self.info.drift, time = self.time + QUIET_S
        cdef int _
        self.info.load, self.info.drift = self.watts, 0
        for _ in range(MAX_REPEATS if not self.has_unmeasured_supply else 0):
            if time >= end:
                break
            self.hold_until(time, found)
            self.time = time
            for listener in self.listeners:
                (<Listener>listener).on_reading(time, self.watts, &self.info, found)
            time += REPEAT_S
        self.info.load, self.info.drift = load, drift
        return 0

    cdef int interrupt(self, list found) except -1:
        for listener in self.listeners:
            (<Listener>listener).on_break(found)
        return 0

    cdef int hold_until(self, double end, list found) except -1:
        cdef double boundary, seconds, start = self.time
        cdef Flows* flows = &self.info.flows
        while start < end:
            boundary = 60.0 * (self.minute + 1)
            seconds = min(end, boundary) - start
            self.energy += self.watts * seconds
            self.covered += seconds
            flows.imported += self.flows.imported * seconds
            flows.exported += self.flows.exported * seconds
            flows.solar += self.flows.solar * seconds
            flows.battery += self.flows.battery * seconds
            self.info.has_unmeasured_supply |= self.has_unmeasured_supply
            if end >= boundary:
                self.close_minute(found)
            start = boundary
        return 0

    cdef int close_minute(self, list found) except -1:
        cdef double energy = self.energy, covered = self.covered
        self.energy = self.covered = 0
        self.minute += 1
        if covered > 0:
            self.info.covered = covered
            for listener in self.listeners:
                (<Listener>listener).on_minute(self.minute - 1, energy / covered, &self.info, found)
        self.info.flows, self.info.has_unmeasured_supply = Flows(0, 0, 0, 0), False
        return 0

    cdef void learn(self, double interval) noexcept:
        """The cadence is the third longest recent interval: gaps do not stretch it, a slow meter does."""
        cdef double* place = &self.intervals[self.interval_count % INTERVALS_KEPT]
        self.interval_count += 1
        if place[0] == interval and not self.is_on_change:
            return
        place[0] = interval
        cdef double longest = 0, second = 0, third = 0
        cdef int i, balance = 0
        for i in range(INTERVALS_KEPT):
            balance += (0 < self.intervals[i] <= QUICK_WITHIN) - (self.intervals[i] > QUICK_WITHIN)
            third = max(third, min(second, self.intervals[i]))
            second = max(second, min(longest, self.intervals[i]))
            longest = max(longest, self.intervals[i])
        self.info.cadence = min(third or second or longest, <double>SLOWEST_CADENCE)
        self.info.is_fast = balance > 0
        if self.is_on_change and self.looks_on_change():
            self.info.cadence, self.info.is_fast = REPEAT_S, True
        else:
            self.is_on_change = False

    cdef rewind(self, double time):
        self.time = NAN
        self.energy = self.covered = 0
        self.info.flows, self.info.has_unmeasured_supply = Flows(0, 0, 0, 0), False
        for listener in self.listeners:
            (<Listener>listener).on_clock_set_back(<int64_t>(time / 60))

    cdef dict save(self):
        return {
            "holding": None if isnan(self.time) else [self.time, self.watts],
            "intervals": self.intervals,
            "interval_count": self.interval_count,
            "cadence": self.info.cadence,
            "is_quick": self.info.is_fast,
            "is_absent": self.is_absent,
            "minute_energy": self.energy,
            "minute_covered": self.covered,
            "minute_flows": flows_to_dict(self.info.flows),
            "minute_is_blind": self.info.has_unmeasured_supply,
            "flows": flows_to_dict(self.flows),
            "is_blind": self.has_unmeasured_supply,
            "changes": self.changes,
            "is_on_change": self.is_on_change,
        }

    cdef restore(self, dict state):
        cdef double time = NAN, watts = 0
        if state["holding"] is not None:
            time, watts = state["holding"]
            check_reading(time, watts)
            self.minute = <int64_t>(time / 60)
        energy, covered = state["minute_energy"], state["minute_covered"]
        if not (0 < state["cadence"] <= SLOWEST_CADENCE and 0 <= covered <= 61 and abs(energy) <= 2 * MAX_WATTS * covered):
            raise ValueError("the open minute is not valid")
        if not all([0 <= interval <= MAX_EPOCH_S for interval in state["intervals"]]):
            raise ValueError("the intervals are not valid")
        for flow in [*state["flows"].values(), *state["minute_flows"].values()]:
            check_reading(0, flow / 600)
        self.time, self.watts, self.energy, self.covered = time, watts, energy, covered
        self.flows, self.info.flows = flows_from_dict(state["flows"]), flows_from_dict(state["minute_flows"])
        self.has_unmeasured_supply, self.info.has_unmeasured_supply = state["is_blind"], state["minute_is_blind"]
        self.changes, self.is_on_change = min(as_count(state["changes"]), INTERVALS_KEPT), state["is_on_change"]
        self.intervals, self.interval_count = state["intervals"], as_count(state["interval_count"])
        self.info.cadence, self.info.is_fast, self.is_absent = state["cadence"], state["is_quick"], state["is_absent"]
