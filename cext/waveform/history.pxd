"""Declarations for history.pyx, the ring buffer of recent mains cycles, with its inline accessors."""

cimport cython
from libc.stdint cimport int64_t
from .cycle cimport FEATURES, Cycle

cdef enum:
    HISTORY_CYCLES = 1024  # a power of two that holds the longest transition and a long window on each side of it


cdef struct Span:
    # A range of cycle numbers.
    int64_t start
    int64_t stop  # exclusive


cdef struct MeanLevel:
    # The mean of some cycles, or the difference between two such means.
    double volts
    double active_amps  # watts over volts, so that a voltage sag under load does not count as a change of load
    double amps[FEATURES]  # the in-phase and lagging part of each harmonic


@cython.final
cdef class CycleHistory:
    cdef Cycle cycles[HISTORY_CYCLES]
    cdef double energy_at_start[HISTORY_CYCLES]  # of each cycle: the value that `energy` had before it
    cdef double energy  # measured since the stream began, in watts times samples
    cdef int64_t count  # cycles so far, which is the number of the next one
    cdef int64_t first_since_gap  # the number of the first cycle since the last gap

    cdef void append(self, const Cycle* cycle) noexcept nogil
    cdef void mark_gap(self) noexcept nogil
    cdef void set_volts(self, float volts) noexcept nogil
    cdef void average(self, Span cycles, MeanLevel* level) noexcept nogil
    cdef double energy_until(self, int64_t number, double time) noexcept nogil
    cdef void shift(self, Span cycles, const MeanLevel* change, double times) noexcept nogil
    cdef void shift_before(self, int64_t stop, const MeanLevel* change) noexcept nogil
    cdef void fill(self, Span cycles, const Cycle* left, const Cycle* right) noexcept nogil

    cdef inline Cycle* at(self, int64_t number) noexcept nogil:
        """Return a cycle by its number. The mask is a modulo that also wraps negative numbers."""
        return &self.cycles[number & (HISTORY_CYCLES - 1)]

    cdef inline Cycle* newest(self) noexcept nogil:
        return self.at(self.count - 1)

    cdef inline int64_t count_since_gap(self) noexcept nogil:
        return self.count - self.first_since_gap

    cdef inline int64_t oldest(self) noexcept nogil:
        """Return the number of the oldest cycle that is still held and that follows the last gap."""
        return max(self.first_since_gap, self.count - HISTORY_CYCLES)


cdef void subtract_levels(const MeanLevel* after, const MeanLevel* before, MeanLevel* change) noexcept nogil
cdef void add_to_level(MeanLevel* level, const MeanLevel* change, double times) noexcept nogil
cdef void scale_level(const MeanLevel* level, double times, MeanLevel* result) noexcept nogil
cdef double distance_amps(const MeanLevel* level, const MeanLevel* other, double times) noexcept nogil


cdef inline double size_amps(const MeanLevel* level) noexcept nogil:
    """Return the RMS current of a level or a change, over all harmonics."""
    return distance_amps(level, level, 0)
