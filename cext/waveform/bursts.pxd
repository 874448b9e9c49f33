"""Declarations for bursts.pyx, which takes a burst-fired load out of the recent mains cycles."""

cimport cython
from libc.stdint cimport int64_t
from .cycle cimport Cycle
from .finder cimport Finder
from .fluctuation cimport OpenFluctuation
from .history cimport CycleHistory


cdef struct Excursions:
    # A series of short excursions in one direction, which are of similar size and follow each other closely.
    int count
    int failures  # excursions in a row that were too long or too smooth, up to the same limit as `count`
    double start, end  # in samples
    double size_w  # of the latest one
    double misfit  # a running mean that counts those which were too long for a burst, or of another size


@cython.final
cdef class BurstFilter:
    cdef CycleHistory history
    cdef double min_step_w
    cdef int max_cycles  # the longest burst

    # The latest edge, which is a jump in power together with the moves in the same direction around it.
    cdef float previous_watts
    cdef double previous_jump_w
    cdef double edge_w  # negative for a fall
    cdef double steepest_jump_w  # within it
    cdef int64_t edge_first, edge_last  # cycle numbers
    cdef double edge_time  # in samples
    cdef Excursions excursions[2]  # the peaks and the dips

    cdef int sign  # +1 while peaks are taken out, -1 for dips, and 0 while the filter is off
    cdef double margin_w  # a cycle within this of the resting level is at rest
    cdef Cycle resting  # the latest cycle at rest
    cdef int64_t done  # the cycles before this one are final
    cdef int64_t undecided  # the cycles from `done` up to this one are part of a burst
    cdef OpenFluctuation fluctuation

    cdef void begin(self, double cycles_per_second) noexcept nogil
    cdef int64_t advance(self) noexcept nogil
    cdef void drain(self) noexcept nogil
    cdef int report_if_due(self, Finder finder) except -1 nogil
    cdef int end(self, Finder finder) except -1 nogil
    cdef void find_edge(self) noexcept nogil
    cdef void count_excursion(self, const Cycle* closing) noexcept nogil
    cdef void follow_series(self, int sign, double swing_w) noexcept nogil
    cdef void remove_bursts(self) noexcept nogil
    cdef bint has_return(self, float watts, int64_t stop) noexcept nogil
    cdef void rest_at(self, int64_t number) noexcept nogil

    cdef inline bint is_on(self) noexcept nogil:
        return self.sign != 0

    cdef inline double remainder_w(self) noexcept nogil:
        """Return the swing that the filter may leave behind, from cycles in which the load conducted only briefly."""
        return 2 * self.margin_w if self.is_on() else 0
