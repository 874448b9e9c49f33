"""Finds a step beside a load that keeps hopping between several levels, such as a computer or a television.

The mean of such a load wanders by more than a lamp draws, so means cannot show the lamp. The distribution can. When
the lamp comes on, every level moves, and the cycles after it lie where none lay before:

    before   60  85  85  60 120  60  60  85        mean 77 W
    after    83  83 143  83 108  83  83  83        mean 94 W, which the computer alone could cause

This is where kernel Fisher discriminant analysis (KFDA) needs its Gaussian kernel. With a width that is just above the
noise of one level, its statistic is large only if the two sides share no level, however widely each is spread. A linear
kernel divides the change of the mean by that spread, so it finds the lamp only if their harmonics differ.

A cycle's `amps` are its FEATURES: the in-phase and lagging amperes of each odd harmonic. A Span is a range of cycle
numbers, and a Transition (transition.pxd) describes a step. The Background has the minimum step, which is the
smallest that is reported, and the choice of kernel. Points (kfda.pxd) holds the two classes of a test.
"""

from libc.math cimport INFINITY, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memset
from .cycle cimport FEATURES, Cycle
from .history cimport HISTORY_CYCLES, CycleHistory, MeanLevel, Span, add_to_level
from .kfda cimport MAX_CLASS_POINTS, MAX_POINTS, Points, fisher_ratio
from .transition cimport Background, Transition, best_sharp_edge, measure_transient, voltage_corrected_watts

cdef double SIGMA_IN_SPACINGS = 3  # the kernel's width, in typical distances from a cycle to its nearest neighbour
cdef double SIGMA_FLOOR_STEPS = 0.5  # it is widened by this many minimum steps, for levels that have no noise
cdef double GAMMA = 0.01  # the regularisation; sides that share no level score up to about 1 / GAMMA
cdef double MAX_ALIGNED_SHARE = 0.25  # of the statistic that may remain when the step is subtracted
cdef double LOWEST_SHARE = 0.125  # of each side's cycles, from which the step is measured
cdef double MIN_SHIFT_STEPS = 1.25  # a step exceeds this many minimum steps, since those few cycles are noisy


cdef bint find_shift(
    CycleHistory history, Span before, Span after, const Background* background, Transition* step
) noexcept nogil:
    """Return whether the distribution of the cycles moved as a whole between two spans, and if so describe the step.

    The step's `statistic`, `before` and `after` are set in any case, and its `onset` at least to the middle of the gap.
    """
    cdef Points points
    sample_cycles(history, before, after, &points)
    average_lowest(history, before, &step.before)
    average_lowest(history, after, &step.after)
    step.onset = history.at((before.stop + after.start) // 2).start

    cdef double sigma = SIGMA_IN_SPACINGS * median_spacing(&points)
    sigma += SIGMA_FLOOR_STEPS * background.min_step_w / step.before.volts
    step.statistic = fisher_ratio(&points, sigma, GAMMA, background.is_linear)
    if step.statistic <= SHIFT_STATISTIC or voltage_corrected_watts(step) <= MIN_SHIFT_STEPS * background.min_step_w:
        return False

    # If the load itself changed its levels, or a soft start is under way, the sides differ by more than a shift.
    cdef int i, k
    for i in range(points.left_count):
        for k in range(FEATURES):
            points.rows[i][k] += step.after.amps[k] - step.before.amps[k]
    if fisher_ratio(&points, sigma, GAMMA, background.is_linear) > MAX_ALIGNED_SHARE * step.statistic:
        return False
    locate_shift(history, before, after, step)
    return True


cdef void sample_cycles(CycleHistory history, Span before, Span after, Points* points) noexcept nogil:
    """Take evenly spaced cycles from each side as the two classes. Averaging them would blur the levels."""
    cdef Span side
    cdef Cycle* cycle
    cdef int row, k
    points.width = FEATURES
    points.left_count = MAX_CLASS_POINTS
    points.right_count = MAX_CLASS_POINTS
    for row in range(MAX_POINTS):
        side = before if row < MAX_CLASS_POINTS else after
        cycle = history.at(side.start + row % MAX_CLASS_POINTS * (side.stop - side.start) // MAX_CLASS_POINTS)
        for k in range(FEATURES):
            points.rows[row][k] = cycle.amps[k]


cdef double median_spacing(const Points* points) noexcept nogil:
    """Return the median distance from a point to the nearest other one of its class, which measures a level's noise."""
    cdef double nearest[MAX_POINTS]
    cdef double squares
    cdef int i, j, k, first
    for i in range(MAX_POINTS):
        nearest[i] = INFINITY
        first = i - i % MAX_CLASS_POINTS
        for j in range(first, i):
            squares = 0
            for k in range(FEATURES):
                squares += (points.rows[i][k] - points.rows[j][k]) ** 2
            nearest[i] = min(nearest[i], squares)
            nearest[j] = min(nearest[j], squares)
    return sqrt(nth_lowest(nearest, MAX_POINTS, MAX_POINTS // 2))


cdef double nth_lowest(double* values, int count, int rank) noexcept nogil:
    """Return the value that has `rank` others below it. The values are partly sorted in place."""
    cdef int i, j
    for i in range(rank + 1):
        for j in range(i + 1, count):
            values[i], values[j] = min(values[i], values[j]), max(values[i], values[j])
    return values[rank]


cdef void average_lowest(CycleHistory history, Span cycles, MeanLevel* level) noexcept nogil:
    """Set `level` to the mean of the cycles with the least active current, where the hopping load is lowest."""
    cdef double active_amps[HISTORY_CYCLES]
    cdef int length = cycles.stop - cycles.start
    cdef int64_t number
    for number in range(cycles.start, cycles.stop):
        active_amps[number - cycles.start] = history.at(number).amps[0]
    cdef double limit = nth_lowest(active_amps, length, <int>(LOWEST_SHARE * length))

    cdef MeanLevel total, one
    cdef int count = 0
    memset(&total, 0, sizeof(MeanLevel))
    for number in range(cycles.start, cycles.stop):
        if history.at(number).amps[0] <= limit:
            history.average(Span(number, number + 1), &one)
            add_to_level(&total, &one, 1)
            count += 1
    memset(level, 0, sizeof(MeanLevel))
    add_to_level(level, &total, 1.0 / count)


cdef void locate_shift(CycleHistory history, Span before, Span after, Transition* step) noexcept nogil:
    """Place the step where the cycles between the two sides stop resembling those before, and resemble those after."""
    cdef double progress[HISTORY_CYCLES]
    cdef double to_before, to_after
    cdef int length = after.start - before.stop
    cdef int i
    for i in range(length):
        to_before = distance_to_nearest(history, before.stop + i, before)
        to_after = distance_to_nearest(history, before.stop + i, after)
        progress[i] = 1 if to_after < to_before else 0
    cdef int64_t edge = before.stop + best_sharp_edge(progress, 0, length)
    step.moving = Span(edge, edge)
    step.onset = history.at(edge).start
    measure_transient(history, step)


cdef double distance_to_nearest(CycleHistory history, int64_t number, Span cycles) noexcept nogil:
    """Return the squared distance from one cycle's features to those of the most similar one among `cycles`."""
    cdef const float* amps = history.at(number).amps
    cdef double nearest = INFINITY
    cdef double squares
    cdef int64_t other
    cdef int k
    for other in range(cycles.start, cycles.stop):
        squares = 0
        for k in range(FEATURES):
            squares += (amps[k] - history.at(other).amps[k]) ** 2
        nearest = min(nearest, squares)
    return nearest
