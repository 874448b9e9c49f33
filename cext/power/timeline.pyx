cimport cython
from libc.math cimport isnan
from libc.stdint cimport int64_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memcpy
from ..checks cimport LATEST_TIME, check_reading, whole
from .grid cimport MinuteGrid, SLOWEST_CADENCE, SURE
from .supply cimport Supply

import numpy as np

from edge_agent.model.findings import SetBack

cdef enum:
    HOURS_MARKED = 2048  # 85 days
    LEAP_WITNESSES = 3
    SET_BACK_HOURS = 2

cdef double DAY = 86_400


cdef inline uint16_t fingerprint(double time, float watts) noexcept:
    cdef uint32_t bits
    memcpy(&bits, &watts, sizeof(bits))
    return ((<uint64_t>(time * 1000) * 31 + bits) * 0x9E3779B97F4A7C15ULL) >> 48


@cython.final
cdef class Timeline:
    """Decides which readings count, and passes them on in order.

    A reading counts if it is later than the newest so far. Two exceptions keep a wrong clock from
    silencing a meter. A leap (over a day ahead, or behind all we remember) is followed only once
    three readings in a row agree. And if old readings run on in order through two changes of hour
    and are not the ones seen then, the clock was set back and is followed.
    """

    cdef MinuteGrid grid
    cdef Supply supply
    cdef int trust
    cdef bint is_derived
    cdef readonly double newest
    cdef public int64_t late, stray
    cdef uint16_t marks[HOURS_MARKED]  # the first reading of each hour, to tell repeats
    cdef list leap
    cdef double old_run_time
    cdef int old_run_strikes

    def __cinit__(self, Supply supply not None):
        self.supply, self.grid, self.newest, self.old_run_time, self.leap = supply, supply.grid, -1, -1, []

    @property
    def cadence(self):
        return self.grid.pace.cadence

    @property
    def is_quick(self):
        return self.grid.pace.is_quick

    def add(self, times, watts, tell, list messages, bint redelivered=False, bint is_derived=False, int trust=SURE):
        """Take readings; `tell` gets what is found, and `messages`, before the next is taken."""
        cdef list found = []
        self.is_derived, self.trust = is_derived, trust
        cdef double newest = self.newest
        cdef const double[::1] time_view, watts_view
        cdef Py_ssize_t i
        if len(times) != len(watts):
            raise ValueError("times and watts differ in length")
        if isinstance(times, list):  # as most messages are one reading, spare them an array
            for time, power in zip(times, watts):
                check_reading(time, power)
            for time, power in zip(times, watts):
                self.take(time, power, redelivered, found)
                found = self.pass_on(tell, messages, found)
            self.supply.deliveries += self.newest != newest
            return
        time_view, watts_view = times, watts
        for i in range(time_view.shape[0]):
            check_reading(time_view[i], watts_view[i])
        for i in range(time_view.shape[0]):
            self.take(time_view[i], watts_view[i], redelivered, found)
            found = self.pass_on(tell, messages, found)
        self.supply.deliveries += self.newest != newest

    cdef inline list pass_on(self, tell, list messages, list found):
        if found:
            tell(found, messages)
            found = []
        if self.supply.waiting:
            self.supply.release(tell, messages, False)
        return found

    def finish(self):
        """Count the last reading for one usual interval, in the minutes alone. Nothing may follow."""
        if not isnan(self.grid.time):
            self.grid.hold_until(self.grid.time + (self.grid.pace.cadence if self.grid.interval_count else 60), [])
            self.grid.close_minute([])

    def interrupt(self, bint is_gap):
        """The next reading is no step from the last: it measures something else, or follows a gap."""
        found = []
        self.grid.is_absent |= is_gap
        self.grid.interrupt(found)
        return found

    cdef inline int take(self, double time, double watts, bint redelivered, list found) except -1:
        cdef double ahead = time - self.newest
        if self.newest < 0 or 0 < ahead <= DAY:
            if self.leap:
                self.drop_leap()
            self.accept(time, watts, found)
        elif ahead <= 0 and redelivered:
            self.late += 1
            self.leap.clear()  # what followed this reading will be redelivered too
        elif ahead > 0 or ahead < -3600.0 * (HOURS_MARKED - 1):
            self.witness_leap(time, watts, found)
        elif self.clock_was_set_back(time, watts):
            self.set_back(time, found)
            self.accept(time, watts, found)
        else:
            self.late += 1
        return 0

    cdef inline int accept(self, double time, double watts, list found) except -1:
        cdef int64_t hour = <int64_t>(time / 3600)
        if self.newest < 3600.0 * hour:
            self.marks[hour % HOURS_MARKED] = fingerprint(time, watts)
        self.newest, self.old_run_time = time, -1
        self.supply.add(time, watts, self.trust, self.is_derived, found)
        self.trust = SURE  # only the first of a message can follow a loss
        return 0

    cdef drop_leap(self):
        self.stray += len(self.leap)
        self.leap.clear()

    cdef witness_leap(self, double time, double watts, list found):
        cdef double step
        if self.leap:
            step = time - self.leap[len(self.leap) - 1][0]
            if -DAY <= step <= 0:
                self.late += 1
                return
            if not 0 < step <= 32 * DAY:
                self.drop_leap()
        self.leap.append([time, watts])
        if len(self.leap) == LEAP_WITNESSES:
            witnesses, self.leap = self.leap, []
            if witnesses[0][0] < self.newest:
                self.set_back(witnesses[0][0], found)
            for time, watts in witnesses:
                self.accept(time, watts, found)

    cdef bint clock_was_set_back(self, double time, double watts) noexcept:
        cdef int64_t hour = <int64_t>(time / 3600)
        if self.old_run_time < 0 or not 0 <= time - self.old_run_time <= 2 * SLOWEST_CADENCE:
            self.old_run_strikes = 0
        elif self.old_run_time < 3600.0 * hour:
            if self.marks[hour % HOURS_MARKED] == fingerprint(time, watts):
                self.old_run_strikes = 0
            else:
                self.old_run_strikes += 1
        self.old_run_time = time
        return self.old_run_strikes >= SET_BACK_HOURS

    cdef set_back(self, double time, list found):
        self.supply.drain(found)
        found.append(SetBack(self.newest, time))
        self.grid.rewind(time)
        self.newest, self.supply.time = -1, 0

    def save(self):
        marks = np.frombuffer((<char*>self.marks)[:sizeof(self.marks)], np.uint16)
        return {
            "newest": self.newest,
            "marks": marks,
            "leap": list(self.leap),
            "old_run_time": self.old_run_time,
            "old_run_strikes": self.old_run_strikes,
            **self.grid.save(),
        }

    def restore(self, dict state not None):
        cdef const uint16_t[::1] marks = state["marks"]
        old_run_time, strikes = state["old_run_time"], state["old_run_strikes"]
        if marks.shape[0] != HOURS_MARKED or len(state["leap"]) >= LEAP_WITNESSES or whole(strikes) > SET_BACK_HOURS:
            raise ValueError("the timeline is not valid")
        if not -1 <= state["newest"] < LATEST_TIME:
            raise ValueError("the newest time is not valid")
        for time, watts in state["leap"]:
            check_reading(time, watts)
        self.grid.restore(state)
        memcpy(self.marks, &marks[0], sizeof(self.marks))
        self.newest, self.leap = state["newest"], list(state["leap"])
        self.old_run_time, self.old_run_strikes = old_run_time, strikes
