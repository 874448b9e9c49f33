cimport cython
from libc.stdint cimport int64_t
from .cycle cimport Cycle, FEATURES

cdef enum:
    HISTORY = 1024  # cycles: the longest transition and a long window on each side of it


cdef struct Span:
    int64_t start, stop


cdef struct Level:
    # The mean of some cycles.
    double volts
    double active_amps  # watts over volts, so that a sag under load is not counted as a change
    double amps[FEATURES]


cdef struct Transition:
    Span moving  # the cycles between two steady states
    double onset  # in samples
    Level before, after
    double statistic


cdef inline Span span(int64_t start, int64_t stop) noexcept nogil:
    cdef Span result
    result.start, result.stop = start, stop
    return result


cdef inline double step_volts(Transition* step) noexcept nogil:
    return (step.before.volts + step.after.volts) / 2


cdef inline double step_watts(Transition* step) noexcept nogil:
    return (step.after.active_amps - step.before.active_amps) * step_volts(step)


cdef class Finder:
    cdef Cycle* history
    cdef int64_t count, first  # cycles ever seen, and the first since the last gap
    cdef double least_watts
    cdef double cycles_a_second
    cdef double energy_since_step  # in watts times samples
    cdef list found
    cdef list trace

    cdef int observe(self) except -1 nogil
    cdef int settle(self) except -1 nogil
    @cython.final
    cdef void measure(self, Span cycles, Level* level) noexcept nogil
    @cython.final
    cdef int report(self, Transition* step, bint is_swap) except -1 nogil

    @cython.final
    cdef inline Cycle* at(self, int64_t index) noexcept nogil:
        return &self.history[index & (HISTORY - 1)]
