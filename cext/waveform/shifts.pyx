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

from libc.math cimport INFINITY, log, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memcpy, memset
from .cycle cimport FEATURES
from .history cimport HISTORY_CYCLES, CycleHistory, MeanLevel, Span, add_to_level, scale_level
from .kfda cimport MAX_CLASS_POINTS, MAX_POINTS, Points, fisher_ratio
from .transition cimport Background, Transition, best_sharp_edge, measure_transient, voltage_corrected_watts

cdef enum:
    SIDE = MAX_CLASS_POINTS  # the points of each side; those before come first
    ANCHORS = 4  # shifts are tried to this many of the points after, since some points lie between levels

cdef double SIGMA_IN_SPACINGS = 3  # the kernel's width, in typical distances from a cycle to its nearest neighbour
cdef double SIGMA_FLOOR_STEPS = 0.5  # it is widened by this many minimum steps, for levels that have no noise
cdef double GAMMA = 0.01  # the regularisation; sides that share no level score up to about 1 / GAMMA
cdef double MAX_ALIGNED_SHARE = 0.25  # of the statistic that may remain when the step is subtracted
cdef double SIZE_COST = 1  # the cost of the logarithm of a shift's size, in points without a partner
cdef double MIN_SHIFT_STEPS = 1.25  # a step exceeds this many minimum steps, since it is measured from few cycles


cdef bint find_shift(
    CycleHistory history, Span before, Span after, const Background* background, Transition* step
) noexcept nogil:
    """Return whether the distribution of the cycles moved as a whole between two spans, and if so describe the step.

    In any case, the step gets its `statistic`, and rough values for its `onset`, `before` and `after`.
    """
    cdef Points points
    cdef int64_t numbers[MAX_POINTS]
    sample_cycles(history, before, after, &points, numbers)
    history.average(before, &step.before)
    history.average(after, &step.after)
    step.onset = history.at((before.stop + after.start) // 2).start

    cdef double sigma = SIGMA_IN_SPACINGS * median_spacing(&points)
    sigma += SIGMA_FLOOR_STEPS * background.min_step_w / step.before.volts
    step.statistic = fisher_ratio(&points, sigma, GAMMA, background.is_linear)
    if step.statistic <= SHIFT_STATISTIC:
        return False

    cdef double shift[FEATURES]
    find_best_shift(&points, sigma, shift)
    average_pairs(history, &points, numbers, shift, sigma, step)
    if voltage_corrected_watts(step) <= MIN_SHIFT_STEPS * background.min_step_w:
        return False

    # If the load itself changed its levels, or a soft start is under way, the sides differ by more than a shift.
    cdef int i, k
    for i in range(SIDE):
        for k in range(FEATURES):
            points.rows[i][k] += step.after.amps[k] - step.before.amps[k]
    if fisher_ratio(&points, sigma, GAMMA, background.is_linear) > MAX_ALIGNED_SHARE * step.statistic:
        return False
    locate_shift(history, before, after, step)
    return True


cdef void sample_cycles(CycleHistory history, Span before, Span after, Points* points, int64_t* numbers) noexcept nogil:
    """Take evenly spaced cycles from each side as points, and note their `numbers`. Means would blur the levels."""
    cdef Span side
    cdef int row, k
    points.width = FEATURES
    points.left_count = SIDE
    points.right_count = SIDE
    for row in range(MAX_POINTS):
        side = before if row < SIDE else after
        numbers[row] = side.start + row % SIDE * (side.stop - side.start) // SIDE
        for k in range(FEATURES):
            points.rows[row][k] = history.at(numbers[row]).amps[k]


cdef double median_spacing(const Points* points) noexcept nogil:
    """Return the median distance from a point to the nearest other one of its side, which measures a level's noise."""
    cdef double nearest[MAX_POINTS]  # squared
    cdef double squares
    cdef int i, j, k
    for i in range(MAX_POINTS):
        nearest[i] = INFINITY
        for j in range(i - i % SIDE, i):
            squares = 0
            for k in range(FEATURES):
                squares += (points.rows[i][k] - points.rows[j][k]) ** 2
            nearest[i] = min(nearest[i], squares)
            nearest[j] = min(nearest[j], squares)
    for i in range(SIDE + 1):  # a selection sort, as far as the median
        for j in range(i + 1, MAX_POINTS):
            nearest[i], nearest[j] = min(nearest[i], nearest[j]), max(nearest[i], nearest[j])
    return sqrt(nearest[SIDE])


# Measuring the step. A point before and a point after are a pair if the shift moves the one onto the other.

cdef void find_best_shift(const Points* points, double sigma, double* best_shift) noexcept nogil:
    """Set `best_shift` to the difference between two points that leaves the fewest points without a partner.

    A side may lack one of the levels, so that several shifts fit about as well. The smallest is then the likeliest.
    """
    cdef double shift[FEATURES]
    cdef double lowest_cost = INFINITY
    cdef double cost, squared_size
    cdef int anchor, earlier, later, k
    for anchor in range(ANCHORS):
        later = SIDE + anchor * SIDE // ANCHORS
        for earlier in range(SIDE):
            squared_size = 0
            for k in range(FEATURES):
                shift[k] = points.rows[later][k] - points.rows[earlier][k]
                squared_size += shift[k] ** 2
            cost = count_unpaired(points, shift, sigma) + SIZE_COST * log(1 + sqrt(squared_size) / sigma)
            if cost < lowest_cost:
                lowest_cost = cost
                memcpy(best_shift, shift, sizeof(shift))


cdef inline double pair_error(const Points* points, int earlier, int later, const double* shift) noexcept nogil:
    """Return the squared distance between a shifted point before and a point after."""
    cdef double squares = 0
    cdef int k
    for k in range(FEATURES):
        squares += (points.rows[later][k] - points.rows[earlier][k] - shift[k]) ** 2
    return squares


cdef int count_unpaired(const Points* points, const double* shift, double sigma) noexcept nogil:
    """Return how many points of both sides have no partner within `sigma`."""
    cdef bint is_paired[MAX_POINTS]
    cdef int earlier, later, row
    memset(is_paired, 0, sizeof(is_paired))
    for earlier in range(SIDE):
        for later in range(SIDE, MAX_POINTS):
            if pair_error(points, earlier, later, shift) < sigma * sigma:
                is_paired[earlier] = True
                is_paired[later] = True
    cdef int count = 0
    for row in range(MAX_POINTS):
        count += not is_paired[row]
    return count


cdef void average_pairs(
    CycleHistory history, const Points* points, const int64_t* numbers, const double* shift, double sigma,
    Transition* step,
) noexcept nogil:
    """Set the step's two levels to the means over all pairs, in which the hopping load's own level cancels."""
    cdef MeanLevel before_sum, after_sum, level
    cdef int count = 0  # it will be at least 1, for the two points that gave the shift
    cdef int earlier, later
    memset(&before_sum, 0, sizeof(MeanLevel))
    memset(&after_sum, 0, sizeof(MeanLevel))
    for earlier in range(SIDE):
        for later in range(SIDE, MAX_POINTS):
            if pair_error(points, earlier, later, shift) < sigma * sigma:
                history.average(Span(numbers[earlier], numbers[earlier] + 1), &level)
                add_to_level(&before_sum, &level, 1)
                history.average(Span(numbers[later], numbers[later] + 1), &level)
                add_to_level(&after_sum, &level, 1)
                count += 1
    scale_level(&before_sum, 1.0 / count, &step.before)
    scale_level(&after_sum, 1.0 / count, &step.after)


# Placing the step.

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
