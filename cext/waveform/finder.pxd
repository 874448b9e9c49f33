"""Declarations for finder.pyx, the base class of the finders of events in demodulated mains cycles."""

cimport cython
from .cycle cimport Cycle
from .history cimport CycleHistory
from .transition cimport Transition


cdef class Finder:
    cdef CycleHistory history
    cdef double min_step_w  # smaller steps are not reported
    cdef double cycles_per_second  # the nominal mains frequency
    cdef double energy_at_step  # the history's energy total at the last step that was reported
    cdef list findings  # not yet collected by the caller
    cdef list trace  # the finder's intermediate values, for reports; None unless they were asked for

    # A subclass overrides these four.
    cdef void begin(self) noexcept nogil
    cdef int on_cycle(self) except -1 nogil
    cdef int flush(self) except -1 nogil
    cdef int flush_before_gap(self) except -1 nogil

    @cython.final
    cdef int add_cycle(self, const Cycle* cycle, int nominal_hz) except -1 nogil

    @cython.final
    cdef int emit(self, finding) except -1

    @cython.final
    cdef list take_findings(self)

    @cython.final
    cdef list start_trace(self)

    @cython.final
    cdef int report_step(self, const Transition* step, bint is_swap) except -1 nogil

    @cython.final
    cdef int trace_test(self, const Transition* step, double threshold) except -1 nogil

    @cython.final
    cdef inline double newest_time(self) noexcept nogil:
        """Return the end of the newest cycle, in samples."""
        return self.history.newest().end
