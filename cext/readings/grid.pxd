"""Declares MinuteGrid, which averages readings into minutes, and the LoadReading struct that it takes."""

cimport cython
from libc.stdint cimport int64_t
from .cadence cimport CadenceEstimator
from .listener cimport Flows, ReadingInfo


cdef struct LoadReading:
    # One reading of the house's load. All powers are in watts.
    double time
    double watts  # the house's load: the sum of the grid, solar and the battery
    double solar
    double battery
    int continuity  # CONTINUOUS, UNDATED or RESUMED
    # These are passed on to the listeners. ReadingInfo describes them.
    double watts_without_cloud_ramps
    double drift_watts
    double uncertainty_watts
    bint is_from_waveform
    bint has_unmeasured_supply


@cython.final
cdef class MinuteGrid:
    cdef tuple listeners
    cdef CadenceEstimator cadence
    cdef ReadingInfo info  # passed to the listeners; it also accumulates the open minute's flows

    # The latest reading, which holds until the next.
    cdef double time  # NaN if there is none
    cdef double watts
    cdef Flows flow_watts
    cdef bint has_unmeasured_supply
    cdef bint is_offline  # the source has since said that it is offline, so the reading does not hold at all

    # The open minute.
    cdef int64_t minute
    cdef double watt_seconds
    cdef double covered_s

    cdef int add(self, const LoadReading* reading, list found) except -1
    cdef double max_hold_s(self, int continuity) noexcept
    cdef int interrupt(self, bint is_offline, list found) except -1
    cdef int set_clock_back(self, double time) except -1
    cdef int report_unmeasured_supply(self, double since) except -1
    cdef int finish(self) except -1
    cdef dict save(self)
    cdef restore(self, dict state)

    # Private.
    cdef int skip_gap(self, double end, list found) except -1
    cdef int repeat_until(self, double end, list found) except -1
    cdef int hold_until(self, double end, list found) except -1
    cdef int close_minute(self, list found) except -1
    cdef void clear_minute(self) noexcept
    cdef int send_reading(self, list found) except -1
    cdef void learn_interval(self, double interval) noexcept
    cdef void copy_cadence(self) noexcept
