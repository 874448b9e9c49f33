"""Declares StepSettler, which sizes a step once the power has settled."""

cimport cython
from .step_merger cimport CandidateStep


@cython.final
cdef class StepSettler:
    cdef double cadence  # the meter's usual seconds between readings
    cdef bint is_open  # a step is still settling
    cdef CandidateStep step  # that step, as far as it has come

    cdef bint is_subsecond(self) noexcept
    cdef void open(self, CandidateStep part) noexcept
    cdef bint absorb(self, CandidateStep part, double began, double min_watts) noexcept
    cdef bint has_settled(self, double now) noexcept
    cdef CandidateStep close(self, double level, double now) noexcept
    cdef dict save(self)
    cdef restore(self, dict state)

    # Private.
    cdef bint is_same_switching(self, CandidateStep part, double began, double min_watts) noexcept
