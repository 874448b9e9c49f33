"""Declarations for screen.pyx, the cheap test of every mains cycle for movement in the current's harmonics."""

from libc.stdint cimport int64_t
from .cycle cimport FEATURES
from .history cimport CycleHistory

cdef enum:
    SCREEN_WINDOW = 6  # cycles in each of the two windows that are compared


cdef struct Screen:
    # The state of the test. Arrays hold a value in amperes for each feature: the two parts of each harmonic.
    float min_movement_va  # smaller movement is ignored, however quiet the signal
    double difference[FEATURES]  # the later window's sum minus the earlier window's
    float jitter[FEATURES]  # the mean absolute change from one cycle to the next
    float rises[FEATURES]  # the mean upward movement
    float falls[FEATURES]  # the mean downward movement
    float threshold[FEATURES]  # the movement that noise could explain
    float largest_movement  # of any feature, at the newest cycle
    float tail_amps  # the lowest that `largest_movement` has been since the last movement ended


cdef inline double noise_watts(const Screen* screen, double volts) noexcept nogil:
    """Return the change in active power that noise could explain, from the in-phase fundamental's threshold."""
    return screen.threshold[0] * volts


cdef void reset_screen(Screen* screen, double min_step_w) noexcept nogil
cdef bint screen_cycle(
    Screen* screen, CycleHistory history, int64_t now, bint was_moving, int64_t disturbance_start
) noexcept nogil
cdef void resume_screen(Screen* screen, CycleHistory history, int64_t now) noexcept nogil
cdef void relearn_noise(
    Screen* screen, const Screen* earlier, CycleHistory history, int64_t start, int64_t now
) noexcept nogil
cdef double jitter_amps(const Screen* screen) noexcept nogil
cdef double movement_ratio(const Screen* screen) noexcept nogil
