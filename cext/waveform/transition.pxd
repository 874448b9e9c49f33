"""A transition between two steady states of a current, and the declarations for transition.pyx, which measures one."""

from .cycle cimport FEATURES
from .history cimport CycleHistory, MeanLevel, Span


cdef struct Transition:
    Span moving  # the cycles between the two steady states
    double onset, end  # when it began and ended, in samples
    double peak_w  # the largest departure from the earlier level, such as a motor's inrush
    double energy_at_onset  # since the stream began, in watts times samples
    MeanLevel before, after
    double statistic  # of the kernel Fisher discriminant analysis between the two states


cdef struct Background:
    # What a transition is measured against.
    float jitter[FEATURES]  # each feature's usual change from one cycle to the next, in amperes
    double swing_w  # the usual swing of a load that keeps hopping between levels; 0 if there is none
    double min_step_w  # the smallest change of load that is reported
    bint is_linear  # the test uses a linear kernel in place of the Gaussian one


cdef inline double step_volts(const Transition* step) noexcept nogil:
    """Return the mean voltage of the two steady states."""
    return (step.before.volts + step.after.volts) / 2


cdef inline double step_watts(const Transition* step) noexcept nogil:
    """Return the change in active power, at the mean voltage."""
    return (step.after.active_amps - step.before.active_amps) * step_volts(step)


cdef bint measure_transition(
    CycleHistory history, Span candidate, Span usable, int window, const Background* background, Transition* step
) noexcept nogil
cdef int best_sharp_edge(const double* progress, int start, int stop) noexcept nogil
cdef void measure_transient(CycleHistory history, Transition* step) noexcept nogil
cdef double squares_explained_by_step(CycleHistory history, Span whole, Span candidate) noexcept nogil
cdef double voltage_corrected_watts(const Transition* step) noexcept nogil
cdef double voltage_corrected_nonactive_va(const Transition* step) noexcept nogil
