cimport cython

cdef enum:
    LOOKS_AHEAD = 2


@cython.final
@cython.no_gc
@cython.freelist(8)
cdef class Joined:
    """A grid reading, and once it is joined, what the other streams add to it."""

    cdef double time, grid, solar, battery
    cdef double change  # in the house since the reading before, as far as the streams are smooth
    cdef double doubt  # by how much the sum may be off
    cdef double blur  # seconds between the streams' samples
    cdef int trust
    cdef long delivery
    cdef bint is_derived, has_unmeasured_supply, is_rough
    cdef bint is_unlike  # it has other streams than the reading before


@cython.final
cdef class RampFilter:
    cdef double load, drift, variance, roughness, away_since
    cdef double slopes[2]

    cdef void follow(self, double watts) noexcept
    cdef void take(self, Joined now, Joined second, Joined third) noexcept
    cdef void weigh(self, Joined now, Joined second, Joined third) noexcept
    cdef dict save(self)
    cdef restore(self, dict state)
