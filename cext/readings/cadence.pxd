"""Declares CadenceEstimator, which learns how often a meter reports."""

cimport cython
from libc.stdint cimport int64_t

cdef enum:
    INTERVALS_KEPT = 16  # the recent intervals from which the cadence is estimated
    MAX_CADENCE_S = 3600  # the slowest meter that is supported
    # For a meter that reports on change:
    QUIET_S = 3  # after this long without a report, the last value counts as confirmed
    ON_CHANGE_CADENCE_S = 10  # the cadence that it is treated as having

cdef enum:  # The values of `Continuity` in model/readings.py: whether readings may have been lost before this one.
    CONTINUOUS = 0  # none were lost
    UNDATED = 1  # the readings are stamped on arrival, and one that is lost is never sent again
    RESUMED = 2  # the agent was disconnected, and the sender does not resend


@cython.final
cdef class CadenceEstimator:
    cdef double seconds  # the cadence: the usual time between readings
    cdef bint is_fast  # most recent intervals are at most FAST_CADENCE_S
    cdef bint reports_on_change
    cdef double gap_after_s  # the setting `power.gap_after_s`; 0 if it is not set
    cdef double intervals[INTERVALS_KEPT]  # a ring buffer, in seconds
    cdef int64_t interval_count  # ever added
    cdef int consecutive_changes  # the latest readings that each differed from the one before

    cdef void add_change(self, double previous_watts, double watts, double interval) noexcept
    cdef void add_interval(self, double interval) noexcept
    cdef double max_hold_s(self, int continuity) noexcept
    cdef double usual_interval_s(self) noexcept
    cdef bint looks_like_on_change(self) noexcept
    cdef dict save(self)
    cdef restore(self, dict state)
