cimport cython
from libc.stdint cimport int64_t
from .listener cimport Flows, ReadingInfo

cdef enum:
    INTERVALS_KEPT = 16
    SLOWEST_CADENCE = 3600

cdef enum:  # as Trust in model/readings.py
    SURE = 0
    UNDATED = 1
    RESUMED = 2


@cython.final
cdef class MinuteGrid:
    cdef tuple listeners
    cdef double gap_after
    cdef ReadingInfo info
    cdef bint is_absent  # the source has said so, and no length of silence is needed
    cdef double time, watts  # of the reading that is holding
    cdef Flows flows
    cdef bint has_unmeasured_supply
    cdef int changes  # readings in a row that had news
    cdef bint is_on_change
    cdef double intervals[INTERVALS_KEPT]
    cdef int64_t interval_count
    cdef int64_t minute
    cdef double energy, covered  # of the open minute

    cdef int add(
        self, double time, double watts, double solar, double battery, bint has_unmeasured_supply, int trust, list found
    ) except -1
    cdef double longest_hold(self, int trust) noexcept
    cdef int vouch_until(self, double end, list found) except -1
    cdef bint looks_on_change(self) noexcept
    cdef int interrupt(self, list found) except -1
    cdef int hold_until(self, double end, list found) except -1
    cdef int close_minute(self, list found) except -1
    cdef void learn(self, double interval) noexcept
    cdef rewind(self, double time)
    cdef dict save(self)
    cdef restore(self, dict state)
