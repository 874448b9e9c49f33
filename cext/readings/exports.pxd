"""Declares ExportMonitor, which infers unmeasured generation from exported power."""

cimport cython
from libc.stdint cimport int32_t

cdef enum:
    HALF_HOURS_A_DAY = 48


@cython.final
cdef class ExportMonitor:
    cdef int streams  # the bit mask of measured streams for which the rest was learned
    cdef double export_s  # the total seconds of export, up to a day
    cdef double last_export_time
    cdef double unmeasured_until  # unmeasured generation is assumed until this time; 0 if it never has been
    cdef int32_t expiry_days[HALF_HOURS_A_DAY]  # and in each half hour of the UTC day, until this day since the epoch
    cdef bint has_warned

    cdef bint add_export(self, double time, double seconds, int streams) noexcept
    cdef void add_lost_stream(self, double time, int streams) noexcept
    cdef bint has_unmeasured_generation(self, double time, int streams) noexcept
    cdef bint has_state(self) noexcept
    cdef dict save(self)
    cdef restore(self, dict state)

    # Private.
    cdef void set_streams(self, int streams) noexcept
