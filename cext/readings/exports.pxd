cimport cython
from libc.stdint cimport int32_t

cdef enum:
    HALF_HOURS = 48


@cython.final
cdef class ExportWatch:
    cdef int streams  # a bit for each that was fresh when all this was seen
    cdef double seconds, last, blind_until
    cdef int32_t days[HALF_HOURS]  # until which each half hour of the day is blind
    cdef bint has_told

    cdef bint note(self, double time, double interval, int streams) noexcept
    cdef void lose_sight(self, double time, int streams) noexcept
    cdef bint has_unmeasured_supply(self, double time, int streams) noexcept
    cdef dict save(self)
    cdef restore(self, dict state)
