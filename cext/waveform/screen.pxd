"""The cheap test that runs on every cycle: is any harmonic moving by more than its own noise?

It spares the KFDA solve in steady state, and bounds the cycles that KFDA must leave out.
"""

from libc.math cimport fabsf
from libc.stdint cimport int64_t
from .cycle cimport Cycle, FEATURES, TINY
from .finder cimport HISTORY

cdef enum:
    HALF = 6  # cycles in each of the two windows


cdef struct Screen:
    int64_t seen
    float least_movement  # in volt-amperes
    double difference[FEATURES]  # the later window's sum minus the earlier one's
    float jitter[FEATURES]  # mean change from one cycle to the next
    float rises[FEATURES]  # mean upward and downward movement: both are high in a load
    float falls[FEATURES]  # that swings slowly, but not in a ramp
    float limit[FEATURES]
    float largest  # movement of any feature, in amperes


cdef inline bint screen_cycle(Screen* screen, Cycle* history, int64_t index, float slack) noexcept nogil:
    """Take the cycle at `index`. True if the split HALF cycles back moves by `slack` over the noise."""
    cdef float FLOOR_SHARE = 0.0005  # of the standing current
    cdef float JITTERS = 1.85, JITTER_RATE = 1.0 / 16, SWINGS = 7, SWING_RATE = 1.0 / 200
    cdef float* newest = history[index & (HISTORY - 1)].amps
    cdef float* previous = history[(index - 1) & (HISTORY - 1)].amps
    cdef float* middle = history[(index - HALF) & (HISTORY - 1)].amps
    cdef float* oldest = history[(index - 2 * HALF) & (HISTORY - 1)].amps
    cdef int k, moving = 0
    screen.seen += 1
    if screen.seen <= 2 * HALF:
        for k in range(FEATURES):
            screen.difference[k] += newest[k] if screen.seen > HALF else -newest[k]
            if screen.seen > 1:
                screen.jitter[k] += fabsf(newest[k] - previous[k]) / (2 * HALF - 1)
        return False

    cdef float sizes[FEATURES]
    cdef float movement, limit, jitter, largest = 0, per_cycle = 1.0 / HALF, three = 3, zero = 0
    cdef float floor = screen.least_movement / history[index & (HISTORY - 1)].volts
    floor += FLOOR_SHARE * (fabsf(newest[0]) + fabsf(newest[1]))
    for k in range(FEATURES):
        screen.difference[k] += (<double>newest[k] - middle[k]) - (<double>middle[k] - oldest[k])
        movement = <float>screen.difference[k] * per_cycle
        jitter = screen.jitter[k]
        limit = max(floor, max(JITTERS * jitter, SWINGS * min(screen.rises[k], screen.falls[k])))
        sizes[k] = fabsf(movement)
        moving |= sizes[k] > limit + slack
        screen.limit[k] = limit
        # Each estimate takes clipped values, so a step or an inrush barely raises it.
        screen.jitter[k] += JITTER_RATE * (min(fabsf(newest[k] - previous[k]), floor + three * jitter) - jitter + TINY)
        screen.rises[k] += SWING_RATE * (min(max(movement, zero), limit) - screen.rises[k] + TINY)
        screen.falls[k] += SWING_RATE * (min(max(-movement, zero), limit) - screen.falls[k] + TINY)
    for k in range(FEATURES):
        largest = max(largest, sizes[k])
    screen.largest = largest
    return moving
