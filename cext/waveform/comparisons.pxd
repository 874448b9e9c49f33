"""Declarations for comparisons.pyx, which decides whether a transition is a step."""

cimport cython
from libc.stdint cimport int64_t
from .finder cimport Finder
from .history cimport CycleHistory, Span
from .irregular cimport IrregularLoad
from .pulses cimport PulseFilter
from .transition cimport Background, Transition

cdef enum:
    SHORT_WINDOW = 16  # cycles on each side in the first comparison
    MAX_CANDIDATES = 16  # with more waiting, the oldest is decided early
    SCAN_CYCLES = 16  # how often distributions are compared beside a hopping load


cdef struct Candidate:
    # A possible step that waits for the second comparison.
    Span cycles
    double noise_w


@cython.final
cdef class StepTester:
    cdef CycleHistory history
    cdef PulseFilter pulses  # steps are reported through it, because it may hold them back
    cdef IrregularLoad irregular
    cdef Background background  # the caller keeps it up to date
    cdef int long_window  # in cycles
    cdef int64_t last_step_end  # the first cycle at the new level of the last step
    cdef Candidate candidates[MAX_CANDIDATES]  # oldest first
    cdef int candidate_count

    cdef void begin(self, double cycles_per_second) noexcept nogil
    cdef bint is_distinct(self, const Transition* step) noexcept nogil
    cdef bint could_be_hop(self, const Transition* step) noexcept nogil
    cdef int compare_first(self, const Transition* step, Span cycles, double noise_w, Finder finder) except -1 nogil
    cdef int accept(self, const Transition* step, bint is_swap, Finder finder) except -1 nogil
    cdef int decide_all(self, int64_t usable_stop, Finder finder) except -1 nogil
    cdef int decide_oldest(self, int64_t usable_stop, Finder finder) except -1 nogil
    cdef bint confirm(self, Candidate candidate, int64_t usable_stop, Finder finder) except -1 nogil
    cdef bint has_better_candidate(self, Span cycles, Span usable) noexcept nogil
    cdef void drop_candidates_after(self, int64_t number) noexcept nogil
    cdef int compare_distributions(self, int64_t now, Finder finder) except -1 nogil

    cdef inline bint is_candidate_due(self, int64_t now) noexcept nogil:
        """Return whether the oldest candidate has a long window between it and cycle `now`."""
        return self.candidate_count > 0 and now >= self.candidates[0].cycles.stop + self.long_window
