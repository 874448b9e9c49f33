"""A transition between two steady states of a current, and the declarations for transition.pyx, which measures one."""

from .history cimport CycleHistory, MeanLevel, Span


cdef struct Transition:
    Span moving  # the cycles between the two steady states
    double onset  # when it began, in samples
    MeanLevel before, after
    double statistic  # of the kernel Fisher discriminant analysis between the two states


cdef inline double step_volts(const Transition* step) noexcept nogil:
    """Return the mean voltage of the two steady states."""
    return (step.before.volts + step.after.volts) / 2


cdef inline double step_watts(const Transition* step) noexcept nogil:
    """Return the change in active power, at the mean voltage."""
    return (step.after.active_amps - step.before.active_amps) * step_volts(step)


cdef bint measure_transition(
    CycleHistory history, Span candidate, Span usable, int window, const float* jitter, double min_step_w,
    Transition* step,
) noexcept nogil
cdef double squares_explained_by_step(CycleHistory history, Span whole, Span candidate) noexcept nogil
cdef double voltage_corrected_watts(const Transition* step) noexcept nogil
cdef double voltage_corrected_nonactive_va(const Transition* step) noexcept nogil
