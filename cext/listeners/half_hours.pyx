cimport cython
from libc.math cimport INFINITY, NAN
from libc.stdint cimport int64_t
from ..checks cimport MAX_WATTS, check_reading, as_count
from ..readings.listener cimport Listener, ReadingInfo

import numpy as np

from edge_agent.model.findings import ReadingSeen, HalfHourReview

cdef enum:
    KEPT = 30 * 48
    MIN_MINUTES = 20
    REVIEW_EVERY = 6
    HIGH_FOR = 7
    YEAR = 366 * 48  # a longer gap is a wrong clock's

cdef double HIGH_WATTS = 500


@cython.final
cdef class HalfHourListener(Listener):
    """The mean and the lowest minute of each half hour of the last 30 days; NaN where the house was not seen.

    It asks for a review every three hours, and each half hour while power has long been high or from `due` on.
    Half hours are counted by `position`, which a clock that is set does not move.
    """

    cdef float means[KEPT]
    cdef float lows[KEPT]
    cdef readonly int64_t position
    cdef int64_t number  # of the open half hour, since 1970
    cdef double total, lowest
    cdef int minutes
    cdef bint was_high
    cdef readonly double time, cadence, hold
    cdef readonly bint is_derived
    cdef public bint wakes
    cdef public int64_t due

    def __cinit__(self):
        self.number, self.lowest, self.due = -1, INFINITY, 1LL << 60
        for i in range(KEPT):
            self.means[i] = self.lows[i] = NAN

    def recent(self, Py_ssize_t count, bint lows=False):
        """The oldest first."""
        cdef Py_ssize_t stop = self.position % KEPT
        ring = np.frombuffer((<char*>(&self.lows[0] if lows else &self.means[0]))[:sizeof(self.means)], np.float32)
        count = min(max(count, 0), <Py_ssize_t>KEPT)
        return ring[stop - count:stop] if count <= stop else np.concatenate((ring[stop - count:], ring[:stop]))

    def time_of(self, int64_t position):
        return max(1800.0 * (self.number - self.position + position), 0.0)

    cdef int on_reading(self, double time, double watts, const ReadingInfo* info, list found) except -1:
        self.time, self.cadence, self.hold, self.is_derived = time, info.cadence, info.hold, info.is_derived
        if self.wakes:
            found.append(ReadingSeen(time))
        return 0

    cdef int on_minute(self, int64_t minute, double watts, const ReadingInfo* info, list found) except -1:
        cdef int64_t skipped = minute // 30 - self.number
        if skipped:
            if self.number >= 0 and 0 < skipped < YEAR:
                for _ in range(min(skipped, <int64_t>KEPT)):
                    self.close()
                self.position += max(skipped - KEPT, 0)
            self.number, self.total, self.minutes, self.lowest = minute // 30, 0, 0, INFINITY
        if not info.has_unmeasured_supply:
            self.total, self.minutes, self.lowest = self.total + watts, self.minutes + 1, min(self.lowest, watts)
        if minute % 30 < 29:
            return 0
        self.close()
        self.number += 1
        cdef bint was_high = self.was_high
        self.was_high = self.is_high()
        cdef bint is_regular = self.number % REVIEW_EVERY == 0
        if was_high or self.was_high or is_regular or self.position >= self.due:
            found.append(HalfHourReview(1800.0 * self.number, self.position, is_regular, was_high or self.was_high))
        return 0

    cdef void close(self) noexcept:
        cdef bint is_known = self.minutes >= MIN_MINUTES
        self.means[self.position % KEPT] = self.total / self.minutes if is_known else NAN
        self.lows[self.position % KEPT] = self.lowest if is_known else NAN
        self.position, self.total, self.minutes, self.lowest = self.position + 1, 0, 0, INFINITY

    cdef bint is_high(self) noexcept:
        cdef double level = INFINITY
        cdef int back
        for back in range(1, HIGH_FOR + 1):
            if not self.lows[(self.position + KEPT - back) % KEPT] > HIGH_WATTS:
                return False
            level = min(level, self.lows[(self.position + KEPT - back) % KEPT])
        for back in range(HIGH_FOR + 1, 2 * 48):
            if self.lows[(self.position + KEPT - back) % KEPT] < level - HIGH_WATTS:
                return True
        return False

    def save(self):
        return {
            "means": self.recent(min(self.position, KEPT)),
            "lows": self.recent(min(self.position, KEPT), True),
            "position": self.position,
            "open": None if self.number < 0 else [self.number, self.minutes, self.total, self.lowest if self.minutes else 0],
            "was_high": self.was_high,
            "time": self.time,
            "cadence": self.cadence,
            "hold": self.hold,
            "is_derived": self.is_derived,
        }

    def restore(self, dict state not None):
        cdef const float[::1] means = state["means"], lows = state["lows"]
        cdef Py_ssize_t i, count = means.shape[0]
        self.position = as_count(state["position"])
        if not count == lows.shape[0] <= min(self.position, KEPT):
            raise ValueError("the half hours do not fit together")
        if (np.abs([state["means"], state["lows"]]) > 4 * MAX_WATTS).any():
            raise ValueError("the half hours are not valid")
        for i in range(count):
            self.means[(self.position - count + i) % KEPT], self.lows[(self.position - count + i) % KEPT] = means[i], lows[i]
        if state["open"] is not None:
            number, minutes, total, lowest = state["open"]
            check_reading(1800.0 * as_count(number), (abs(total) + abs(lowest)) / 200)
            self.number, self.minutes, self.total = number, min(as_count(minutes), 30), total
            self.lowest = lowest if minutes else INFINITY
        check_reading(state["time"], state["cadence"] + state["hold"])
        self.time, self.cadence, self.hold = state["time"], state["cadence"], state["hold"]
        self.was_high, self.is_derived = state["was_high"], state["is_derived"]
