"""Declarations for irregular.pyx, which follows a load that varies with no pattern that a filter could take out."""

cimport cython
from libc.stdint cimport int64_t
from .finder cimport Finder
from .fluctuation cimport OpenFluctuation
from .history cimport CycleHistory, Span


@cython.final
cdef class IrregularLoad:
    cdef CycleHistory history
    cdef double min_step_w
    cdef OpenFluctuation fluctuation
    cdef int64_t explained_until  # swings that begin before this cycle belong to a load that a filter took over
    cdef double explained_w  # the swing that the filter leaves behind of its load; the caller keeps it up to date

    cdef double hopping_share  # of the recent spans, those in which the load hopped both up and down
    cdef double usual_swing_w  # in such a span
    cdef bint is_hopping

    cdef void note_swing(self, Span cycles, double min_steps) noexcept nogil
    cdef void count_hops(self, Span cycles, double jitter_amps) noexcept nogil
    cdef void forget(self) noexcept nogil
    cdef int report_if_due(self, double time, Finder finder) except -1 nogil
    cdef int end(self, Finder finder) except -1 nogil

    cdef inline double hop_w(self) noexcept nogil:
        """Return the usual swing of a hopping load, or 0 if there is none."""
        return self.usual_swing_w if self.is_hopping else 0
