"""Declarations for screen.pyx, the cheap test of every mains cycle for movement in the current's harmonics."""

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


cdef void reset_screen(Screen* screen, double min_step_w) noexcept nogil
cdef bint screen_cycle(Screen* screen, CycleHistory history, float allowance) noexcept nogil
cdef double movement_ratio(const Screen* screen) noexcept nogil
