"""Declares RampFilter, which removes the ramps that clouds leave in the house's load."""

cimport cython
from .joined cimport JoinedReading

cdef enum:
    LOOKAHEAD = 2  # the later readings that the filter needs in order to judge one


@cython.final
cdef class RampFilter:
    # The output for the latest reading, in watts.
    cdef double load
    cdef double drift  # the part of the change in `load` that is not a step
    cdef double roughness  # a moving average of how far each change departs from the trend

    cdef double variance  # of `load` as an estimate of the true level, in watts squared
    cdef double deviating_since  # when the measured load left the filter's bounds; 0 while it is inside them
    cdef double past_changes[2]  # of the two previous readings, oldest first, with jumps replaced by the trend

    cdef void reset(self, double load, double drift) noexcept
    cdef void update(self, JoinedReading reading, JoinedReading second, JoinedReading third) noexcept
    cdef dict save(self)
    cdef restore(self, dict state)

    # Private.
    cdef void follow_jump(self, JoinedReading reading, JoinedReading second, JoinedReading third) noexcept
    cdef void track_level(self, JoinedReading reading, JoinedReading second, JoinedReading third) noexcept

    cdef inline void bypass(self, double load) noexcept:
        """Follow an exact reading. This is a cheaper `reset`, for when the filter has not run since the last one."""
        self.load = load
