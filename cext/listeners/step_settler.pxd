"""Declares StepSettler, which sizes a step once the power has settled."""

cimport cython
from .step_merger cimport CandidateStep

cdef extern from *:
    const double MAX_SUBSECOND_CADENCE_S "0.6"  # two readings a second, with jitter


@cython.final
cdef class StepSettler:
    cdef double cadence  # the meter's usual seconds between readings
    cdef bint is_open  # a step is still settling
    cdef CandidateStep step  # that step, as far as it has come

    cdef void open(self, CandidateStep part) noexcept
    cdef bint absorb(self, CandidateStep part, double began, double min_watts) noexcept
    cdef bint has_settled(self, double now) noexcept
    cdef CandidateStep close(self, double level, double now) noexcept
    cdef dict save(self)
    cdef restore(self, dict state)

    # Private.
    cdef bint is_same_switching(self, CandidateStep part, double began, double min_watts) noexcept

    cdef inline bint is_subsecond(self) noexcept:
        return 0 < self.cadence <= MAX_SUBSECOND_CADENCE_S
