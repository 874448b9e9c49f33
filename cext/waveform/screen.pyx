"""The screen: a cheap test, on every mains cycle, of whether any harmonic of the current moves by more than its noise.

The caller, AdaptiveFinder, runs its expensive test for a change of load only where the screen has seen movement.

The features of a cycle are the in-phase and lagging amperes of each odd harmonic, with the fundamental's first.
A feature's movement is its mean over the newest SCREEN_WINDOW cycles minus its mean over as many cycles before those.

screen.pxd declares SCREEN_WINDOW and the struct Screen. For each feature it has the `difference` between the two
windows' sums, the `jitter` (the mean absolute change from one cycle to the next), the mean upward and downward movement
(`rises` and `falls`), and the `threshold`. `largest_movement` is the newest cycle's over all features. These are in
amperes. The minimum step is the smallest change of load that is reported.
"""

from libc.math cimport fabs, fabsf, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memset
from .cycle cimport FEATURES, TINY
from .history cimport CycleHistory

# A feature's threshold is the largest of a floor, a multiple of its jitter, and a multiple of its slow swing.
cdef double FLOOR_SHARE_OF_MIN_STEP = 3.0 / 8  # low enough that the smallest step to report is well above it
cdef float FLOOR_SHARE_OF_CURRENT = 0.0005  # this share of the fundamental is added, as no large load is quite steady
cdef float JITTER_FACTOR = 1.85  # for white noise, this is 3.6 standard deviations of the movement
cdef float SWING_FACTOR = 7  # the swing is the smaller of the mean rise and the mean fall, so a ramp has none

# The noise estimates are exponential means. Their inputs are clipped, so a step or an inrush barely raises them.
cdef float JITTER_RATE = 1.0 / 16  # the weight of one cycle: a memory of about 0.3 s
cdef float SWING_RATE = 1.0 / 200  # the weight of one cycle: a memory of about 4 s
cdef float JITTER_CLIP_FACTOR = 3  # one cycle counts for at most the floor plus this many times the jitter

# The slow tail of a large step should not count as movement, so an allowance is added to every threshold.
cdef double TAIL_SHARE = 0.03  # while the current moves, the allowance is this share of the step so far
cdef double TAIL_MARGIN = 1.25  # afterwards, it is this many times the tail's own movement, `tail_amps`


cdef void reset_screen(Screen* screen, double min_step_w) noexcept nogil:
    """Forget everything. Call this at the first cycle after a gap."""
    memset(screen, 0, sizeof(Screen))
    screen.min_movement_va = FLOOR_SHARE_OF_MIN_STEP * min_step_w


cdef bint screen_cycle(
    Screen* screen, CycleHistory history, int64_t now, bint was_moving, int64_t disturbance_start
) noexcept nogil:
    """Take the cycle before `now`, and return whether the current moves by more than its noise and a step's tail.

    The result applies to the boundary between the two windows, which lies SCREEN_WINDOW cycles back. `was_moving` says
    that the previous cycle moved, as part of a disturbance that began at the cycle numbered `disturbance_start`.
    """
    cdef float allowance
    if was_moving:
        allowance = TAIL_SHARE * fundamental_change(history, disturbance_start - 1, now - SCREEN_WINDOW)
    else:
        allowance = TAIL_MARGIN * screen.tail_amps
    if test_features(screen, history, now, allowance):
        return True
    if was_moving:
        screen.tail_amps = screen.largest_movement
    else:
        screen.tail_amps = min(screen.tail_amps, screen.largest_movement)
    return False


cdef void resume_screen(Screen* screen, CycleHistory history, int64_t now) noexcept nogil:
    """Sum the two windows that end before cycle `now` again, after the history was edited. The noise is kept."""
    cdef int seen = min(now - history.first_since_gap, 2 * SCREEN_WINDOW)
    cdef const float* amps
    cdef int i, k
    memset(screen.difference, 0, sizeof(screen.difference))
    for i in range(seen):
        amps = history.at(now - seen + i).amps
        for k in range(FEATURES):
            screen.difference[k] += amps[k] if i >= SCREEN_WINDOW else -amps[k]


cdef void relearn_noise(
    Screen* screen, const Screen* earlier, CycleHistory history, int64_t start, int64_t now
) noexcept nogil:
    """Learn the noise of the cycles from `start` up to `now` again, after movement was cut out of them.

    `earlier` is a copy of the screen at `start`. The allowance for the tail of that movement is kept.
    """
    cdef float tail_amps = screen.tail_amps
    cdef int64_t number
    screen[0] = earlier[0]
    resume_screen(screen, history, start)
    for number in range(start, now):
        test_features(screen, history, number + 1, 0)
    screen.tail_amps = tail_amps


cdef float fundamental_change(CycleHistory history, int64_t earlier, int64_t later) noexcept nogil:
    """Return by how many amperes the fundamental's in-phase or lagging part differs between two numbered cycles."""
    cdef const float* before = history.at(earlier).amps
    cdef const float* after = history.at(later).amps
    return max(fabsf(after[0] - before[0]), fabsf(after[1] - before[1]))


cdef bint test_features(Screen* screen, CycleHistory history, int64_t now, float allowance) noexcept nogil:
    """Update each feature's movement and noise, and return whether one exceeds its threshold plus `allowance`."""
    if now - history.first_since_gap <= 2 * SCREEN_WINDOW:
        warm_up(screen, history, now)
        return False

    cdef const float* newest = history.at(now - 1).amps
    cdef const float* previous = history.at(now - 2).amps
    cdef const float* middle = history.at(now - 1 - SCREEN_WINDOW).amps  # passes into the earlier window
    cdef const float* oldest = history.at(now - 1 - 2 * SCREEN_WINDOW).amps  # leaves the earlier window
    cdef float floor = screen.min_movement_va / history.at(now - 1).volts
    cdef float fundamental_amps = fabsf(newest[0]) + fabsf(newest[1])  # in phase and lagging
    floor += FLOOR_SHARE_OF_CURRENT * fundamental_amps

    # The loop has no branches, and keeps to single precision where it can, so that the compiler can vectorise it.
    cdef float cycle_weight = 1.0 / SCREEN_WINDOW
    cdef float sizes[FEATURES]
    cdef float movement, jitter, swing, threshold, cycle_change
    cdef int is_moving = False
    cdef int k
    for k in range(FEATURES):
        screen.difference[k] += (<double>newest[k] - middle[k]) - (<double>middle[k] - oldest[k])
        movement = <float>screen.difference[k] * cycle_weight
        jitter = screen.jitter[k]
        swing = min(screen.rises[k], screen.falls[k])
        threshold = max(floor, max(JITTER_FACTOR * jitter, SWING_FACTOR * swing))
        screen.threshold[k] = threshold
        sizes[k] = fabsf(movement)
        is_moving |= sizes[k] > threshold + allowance

        cycle_change = min(fabsf(newest[k] - previous[k]), floor + JITTER_CLIP_FACTOR * jitter)
        screen.jitter[k] = smooth(jitter, cycle_change, JITTER_RATE)
        screen.rises[k] = smooth(screen.rises[k], clip(movement, 0, threshold), SWING_RATE)
        screen.falls[k] = smooth(screen.falls[k], clip(-movement, 0, threshold), SWING_RATE)

    screen.largest_movement = 0
    for k in range(FEATURES):
        screen.largest_movement = max(screen.largest_movement, sizes[k])
    return is_moving


cdef void warm_up(Screen* screen, CycleHistory history, int64_t now) noexcept nogil:
    """Add one of the first cycles to the two windows, and to a first estimate of the jitter."""
    cdef int seen = now - history.first_since_gap
    cdef const float* newest = history.at(now - 1).amps
    cdef const float* previous = history.at(now - 2).amps
    cdef int k
    for k in range(FEATURES):
        screen.difference[k] += newest[k] if seen > SCREEN_WINDOW else -newest[k]
        if seen > 1:
            screen.jitter[k] += fabsf(newest[k] - previous[k]) / (2 * SCREEN_WINDOW - 1)


cdef double jitter_amps(const Screen* screen) noexcept nogil:
    """Return the usual change from one cycle to the next, in RMS amperes over all harmonics."""
    cdef double squares = 0
    cdef int k
    for k in range(FEATURES):
        squares += screen.jitter[k] ** 2
    return sqrt(squares)


cdef double movement_ratio(const Screen* screen) noexcept nogil:
    """Return the largest ratio of a feature's movement to its threshold. Above 1, something moves."""
    cdef double ratio = 0
    cdef int k
    for k in range(FEATURES):
        if screen.threshold[k] > 0:
            ratio = max(ratio, fabs(screen.difference[k]) / SCREEN_WINDOW / screen.threshold[k])
    return ratio


cdef inline float smooth(float mean, float value, float rate) noexcept nogil:
    """Return an exponential mean after one more value. TINY keeps it from becoming subnormal, which is slow."""
    return mean + rate * (value - mean + TINY)


cdef inline float clip(float value, float low, float high) noexcept nogil:
    """Limit a value to the range from `low` to `high`."""
    return min(max(value, low), high)
