cimport cython
from libc.stdint cimport int64_t
from .listener cimport Pace

cdef enum:
    INTERVALS_KEPT = 16
    SLOWEST_CADENCE = 3600


@cython.final
cdef class MinuteGrid:
    cdef tuple listeners
    cdef double gap_after
    cdef Pace pace
    cdef bint is_absent  # the source has said so, and no length of silence is needed
    cdef double time, watts  # of the reading that is holding
    cdef double intervals[INTERVALS_KEPT]
    cdef int64_t interval_count
    cdef int64_t minute
    cdef double energy, covered  # of the open minute

    cdef int add(self, double time, double watts, list found) except -1
    cdef int interrupt(self, list found) except -1
    cdef int hold_until(self, double end, list found) except -1
    cdef int close_minute(self, list found) except -1
    cdef void learn(self, double interval) noexcept
    cdef rewind(self, double time)
    cdef dict save(self)
    cdef restore(self, dict state)
