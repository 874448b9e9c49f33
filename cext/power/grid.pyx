cimport cython
from libc.math cimport INFINITY, NAN, isnan
from libc.stdint cimport int64_t
from ..checks cimport LARGEST_WATTS, LATEST_TIME, check_reading, whole
from .listener cimport Listener

from edge_agent.model.findings import Missing
from edge_agent.model.readings import QUICK_WITHIN_S

cdef double GAP_CADENCES = 1.75  # one missed reading is a gap; jitter is not
cdef double SHORTEST_GAP = 90
cdef double QUICK_WITHIN = QUICK_WITHIN_S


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
        self.gap_after, self.pace.cadence, self.time = gap_after, SLOWEST_CADENCE, NAN
        self.pace.is_quick = True  # until an interval shows otherwise

    cdef int add(self, double time, double watts, list found) except -1:
        cdef double held_until, interval = time - self.time
        if interval > (0 if self.is_absent else self.gap_after or max(GAP_CADENCES * self.pace.cadence, SHORTEST_GAP)):
            self.interrupt(found)
            held_until = self.time
            if not self.is_absent:
                held_until += min(self.pace.cadence if self.interval_count else 60, self.gap_after or INFINITY)
            self.hold_until(held_until, found)
            if <int64_t>(time / 60) != self.minute:
                self.close_minute(found)
            found.append(Missing(held_until, time))
            self.learn(interval)
        elif interval > 0:
            self.learn(interval)
            self.hold_until(time, found)
        self.minute = <int64_t>(time / 60)
        self.time, self.watts, self.is_absent = time, watts, False
        for listener in self.listeners:
            (<Listener>listener).on_reading(time, watts, &self.pace, found)
        return 0

    cdef int interrupt(self, list found) except -1:
        for listener in self.listeners:
            (<Listener>listener).on_break(found)
        return 0

    cdef int hold_until(self, double end, list found) except -1:
        cdef double boundary, start = self.time
        while start < end:
            boundary = 60.0 * (self.minute + 1)
            self.energy += self.watts * (min(end, boundary) - start)
            self.covered += min(end, boundary) - start
            if end >= boundary:
                self.close_minute(found)
            start = boundary
        return 0

    cdef int close_minute(self, list found) except -1:
        cdef double energy = self.energy, covered = self.covered
        self.energy = self.covered = 0
        self.minute += 1
        if covered > 0:
            self.pace.covered = covered
            for listener in self.listeners:
                (<Listener>listener).on_minute(self.minute - 1, energy / covered, &self.pace, found)
        return 0

    cdef void learn(self, double interval) noexcept:
        """The cadence is the third longest recent interval: gaps do not stretch it, a slow meter does."""
        cdef double* place = &self.intervals[self.interval_count % INTERVALS_KEPT]
        self.interval_count += 1
        if place[0] == interval:
            return
        place[0] = interval
        cdef double longest = 0, second = 0, third = 0
        cdef int i, balance = 0
        for i in range(INTERVALS_KEPT):
            balance += (0 < self.intervals[i] <= QUICK_WITHIN) - (self.intervals[i] > QUICK_WITHIN)
            third = max(third, min(second, self.intervals[i]))
            second = max(second, min(longest, self.intervals[i]))
            longest = max(longest, self.intervals[i])
        self.pace.cadence = min(third or second or longest, <double>SLOWEST_CADENCE)
        self.pace.is_quick = balance > 0

    cdef rewind(self, double time):
        self.time = NAN
        self.energy = self.covered = 0
        for listener in self.listeners:
            (<Listener>listener).on_rewind(<int64_t>(time / 60))

    cdef dict save(self):
        return {
            "holding": None if isnan(self.time) else [self.time, self.watts],
            "intervals": self.intervals,
            "interval_count": self.interval_count,
            "cadence": self.pace.cadence,
            "is_quick": self.pace.is_quick,
            "is_absent": self.is_absent,
            "minute_energy": self.energy,
            "minute_covered": self.covered,
        }

    cdef restore(self, dict state):
        cdef double time = NAN, watts = 0
        if state["holding"] is not None:
            time, watts = state["holding"]
            check_reading(time, watts)
            self.minute = <int64_t>(time / 60)
        energy, covered = state["minute_energy"], state["minute_covered"]
        if not (0 < state["cadence"] <= SLOWEST_CADENCE and 0 <= covered <= 61 and abs(energy) <= 2 * LARGEST_WATTS * covered):
            raise ValueError("the open minute is not valid")
        if not all([0 <= interval <= LATEST_TIME for interval in state["intervals"]]):
            raise ValueError("the intervals are not valid")
        self.time, self.watts, self.energy, self.covered = time, watts, energy, covered
        self.intervals, self.interval_count = state["intervals"], whole(state["interval_count"])
        self.pace.cadence, self.pace.is_quick, self.is_absent = state["cadence"], state["is_quick"], state["is_absent"]
