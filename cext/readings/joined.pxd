"""Declares JoinedReading: a grid reading together with the solar and battery power at its time."""

cimport cython


@cython.final
@cython.no_gc
@cython.freelist(8)
cdef class JoinedReading:
    # Set when the grid reading arrives.
    cdef double time
    cdef double grid  # watts
    cdef int continuity  # CONTINUOUS, UNDATED or RESUMED
    cdef bint is_from_waveform
    cdef long message_number  # of the message that it came in

    # Set by the join.
    cdef double solar  # watts
    cdef double battery  # watts
    cdef double change  # watts in the house's load since the previous reading, without the jumps of held streams
    cdef double uncertainty_watts  # the likely error of the house's load
    cdef double stream_cadence  # seconds between the samples of the slowest interpolated stream
    cdef bint has_unmeasured_generation
    cdef bint is_coarse  # a stream's last sample was held, and may be far from its true value
    cdef bint streams_changed  # a stream has started or stopped since the previous reading

    cdef dict save(self, long message_count, bint is_joined)
    cdef restore(self, dict state, bint is_joined)

    cdef inline double house_watts(self) noexcept:
        return self.grid + self.solar + self.battery
