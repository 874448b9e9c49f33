"""Measures one transition for the adaptive method: where it lies, how large it is, and how clearly its sides differ.

The features of a mains cycle are the in-phase and lagging amperes of each odd harmonic. Features 0 and 1 belong to the
fundamental. The standing current is that of the loads that stay on throughout.

A transition, or step, is a change from one steady load to another. transition.pxd declares its struct: the `moving`
cycles between the two, the `onset` in samples, the means `before` and `after`, and the test's `statistic`. A mean has
`volts`, the features in `amps`, and `active_amps`, which is watts over volts. A Span is a range of cycle numbers.
transition.pxd also defines `step_volts`, the mean voltage of the two sides, and `step_watts`, the change in
`active_amps` times that voltage. A Background holds each feature's `jitter` (its usual change from one cycle to the
next), the `swing_w` of a load that hops between levels, the minimum step and the choice of kernel.
"""

from libc.math cimport fabs, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memcpy
from .cycle cimport FEATURES, Cycle
from .history cimport HISTORY_CYCLES, CycleHistory, MeanLevel, Span
from .kfda cimport MAX_CLASS_POINTS, Points, fisher_ratio

cdef int MIN_STEADY_CYCLES = 3  # on each side of a transition

# Locating a transition. Progress runs from 0 at the level before it to 1 at the level after it.
cdef double NOISE_FLOOR_VA = 1  # added to each feature's jitter, so that a noiseless feature cannot take all the weight
cdef double NORM_EPSILON = 1e-30  # avoids a division by zero when nothing changed
cdef double ONSET_DEVIATIONS = 4  # a cycle has left the old level if its progress exceeds this many noise deviations
cdef double MIN_ONSET_PROGRESS = 0.02  # that progress must also exceed this share of the step
cdef double END_DEVIATIONS = 3  # a cycle has reached the new level if it is within this many noise deviations
cdef double MIN_END_TOLERANCE = 0.05  # a cycle within this share of the step has also reached the new level
cdef double HOP_MARGIN = 1.3  # so has one within this many times a hopping load's usual swing, at either end

# The kernel, and the noise floor that regularises it.
cdef double SIGMA_IN_SPREADS = 4  # wide enough that the kernel does not saturate
cdef double FLOOR_SHARE_OF_MIN_STEP = 3.0 / 16  # keeps changes far below the minimum step from scoring highly
cdef double FLOOR_SHARE_OF_STANDING = 0.0007  # real loads are no steadier than this
cdef double MIN_GAMMA = 1e-9  # keeps the Cholesky factorisation well conditioned

# What a change of supply voltage can do to the standing current, in relative change per relative change of voltage.
cdef double ACTIVE_VOLTAGE_SENSITIVITY = 1.1  # at most proportional, with a margin
cdef double HARMONIC_VOLTAGE_SENSITIVITY = 4  # reactive and harmonic currents respond several times as steeply

# A change in reactive and harmonic current is ignored up to this share of the in-phase fundamental before it, some of
# which leaks into those features.
cdef double LEAKAGE_SHARE = 0.005


cdef bint measure_transition(
    CycleHistory history, Span candidate, Span usable, int window, const Background* background, Transition* step
) noexcept nogil:
    """Fill `step` with the change that happened within the `candidate` cycles. Return False if cycles are too few.

    The steady states are up to `window` cycles each. `after` lies as late as it can, where the load has settled most:

        usable.start ... | before | candidate | ... | after | usable.stop
    """
    # Trim the candidate, so that it leaves MIN_STEADY_CYCLES usable cycles on each side.
    candidate.stop = min(candidate.stop, usable.stop - MIN_STEADY_CYCLES)
    candidate.start = min(max(candidate.start, usable.start + MIN_STEADY_CYCLES), candidate.stop)
    if candidate.start < usable.start + MIN_STEADY_CYCLES:
        return False
    cdef Span before = Span(max(usable.start, candidate.start - window), candidate.start)
    cdef Span after = Span(max(candidate.stop, usable.stop - window), usable.stop)
    history.average(before, &step.before)
    history.average(after, &step.after)
    locate(history, before, candidate, after, background, step)

    # Measure both sides again, now that the ends are known. The cycle before the onset is left out, because it may
    # hold the first few samples of the change.
    before.stop = step.moving.start - 1
    before.start = max(usable.start, before.stop - window)
    after.start = max(step.moving.stop, usable.stop - window)
    history.average(before, &step.before)
    history.average(after, &step.after)
    step.statistic = scaled_kfda(history, before, after, step, background)
    measure_transient(history, step)
    return True


cdef void measure_transient(CycleHistory history, Transition* step) noexcept nogil:
    """Set the `end`, `peak_w` and `energy_at_onset` of a step whose place and levels are known."""
    step.end = step.onset
    if step.moving.stop > step.moving.start:
        step.end = max(history.at(step.moving.stop).start, step.onset)
    step.energy_at_onset = history.energy_until(step.moving.start, step.onset)
    step.peak_w = step_watts(step)
    cdef double departure_w
    cdef Cycle* cycle
    cdef int64_t number
    for number in range(step.moving.start, step.moving.stop):
        cycle = history.at(number)
        departure_w = (cycle.watts / cycle.volts - step.before.active_amps) * step_volts(step)
        if fabs(departure_w) > fabs(step.peak_w):
            step.peak_w = departure_w


cdef void locate(
    CycleHistory history, Span before, Span candidate, Span after, const Background* background, Transition* step
) noexcept nogil:
    """Set `step.moving` and `step.onset` to where the current leaves one level and reaches the other."""
    # Indices in this function count cycles from `before.start`.
    cdef double progress[HISTORY_CYCLES]
    cdef int length = after.stop - before.start
    cdef int candidate_start = candidate.start - before.start
    cdef int candidate_stop = candidate.stop - before.start
    fill_progress(history, Span(before.start, after.stop), background.jitter, step, progress)
    cdef double noise_before = rms_deviation(progress, 0, candidate_start, 0)
    cdef double noise_after = rms_deviation(progress, after.start - before.start, length, 1)

    # Fit one sharp edge, and then widen it in both directions.
    cdef int earliest = max(candidate_start - 1, MIN_STEADY_CYCLES)
    cdef int edge = best_sharp_edge(progress, earliest, candidate_stop)
    cdef double hop_progress = HOP_MARGIN * background.swing_w / max(fabs(step_watts(step)), background.min_step_w)
    cdef double onset_tolerance = max(ONSET_DEVIATIONS * noise_before, MIN_ONSET_PROGRESS, hop_progress)
    cdef int onset = edge
    while onset > earliest and fabs(progress[onset - 1]) > onset_tolerance:
        onset -= 1
    cdef double end_tolerance = max(END_DEVIATIONS * noise_after, MIN_END_TOLERANCE, hop_progress)
    cdef int end = candidate_stop
    while end > edge and fabs(progress[end - 1] - 1) < end_tolerance:
        end -= 1

    step.moving = Span(before.start + onset, before.start + end)
    cdef Cycle* cycle = history.at(step.moving.start)
    step.onset = cycle.start
    if end == onset + 1:  # the progress of a single partly changed cycle shows how far into it the step came
        step.onset += (cycle.end - cycle.start) * min(max(1 - progress[onset], 0.0), 1.0)


cdef void fill_progress(
    CycleHistory history, Span cycles, const float* jitter, const Transition* step, double* progress
) noexcept nogil:
    """Project each cycle onto the step, so that the level before is 0 and the level after is 1.

    Each feature is weighted by the inverse of its noise variance.
    """
    cdef double direction[FEATURES]
    cdef double norm = NORM_EPSILON
    cdef double change, projection
    cdef int i, k
    for k in range(FEATURES):
        change = step.after.amps[k] - step.before.amps[k]
        direction[k] = change / (jitter[k] + NOISE_FLOOR_VA / step.before.volts) ** 2
        norm += direction[k] * change
    for i in range(cycles.stop - cycles.start):
        projection = 0
        for k in range(FEATURES):
            projection += direction[k] * (history.at(cycles.start + i).amps[k] - step.before.amps[k])
        progress[i] = projection / norm


cdef double rms_deviation(const double* values, int start, int stop, double expected) noexcept nogil:
    """Return the root mean square of how far the values from `start` up to `stop` lie from `expected`."""
    cdef double mean_square = 0
    cdef int i
    for i in range(start, stop):
        mean_square += (values[i] - expected) ** 2 / (stop - start)
    return sqrt(mean_square)


cdef int best_sharp_edge(const double* progress, int start, int stop) noexcept nogil:
    """Return the first index after the jump from 0 to 1 that fits `progress` best, by least squares.

    Placing a cycle of progress p before the edge instead of after it costs p^2 - (p - 1)^2 = 2p - 1. A cycle that lies
    more than the whole step from the old level, in either direction, is given p = 1. An inrush is such a case. Any
    other negative progress is given p = 0.
    """
    cdef int edge = start
    cdef double cost = 0
    cdef double lowest_cost = 0
    cdef int i
    for i in range(start, stop):
        if fabs(progress[i]) > 1:
            cost += 1
        else:
            cost += 2 * max(progress[i], 0.0) - 1
        if cost < lowest_cost:
            lowest_cost = cost
            edge = i + 1
    return edge


cdef double scaled_kfda(
    CycleHistory history, Span before, Span after, const Transition* step, const Background* background
) noexcept nogil:
    """Return the statistic of a kernel Fisher discriminant analysis (KFDA) between the two sides.

    It is near 0 for sides that are alike, and grows with the square of the step over the noise. A kernel of fixed
    width saturates, so that large steps score no higher than small ones. Here the width sigma follows the points' RMS
    distance from the middle of the step (their spread), and the regulariser gamma stands for a fixed noise floor:

        sigma = 4 sqrt(spread^2 + floor^2)        gamma = (floor / sigma)^2
    """
    cdef Points points
    points.width = FEATURES
    points.left_count = add_points(history, before, &points, 0)
    points.right_count = add_points(history, after, &points, points.left_count)
    cdef int count = points.left_count + points.right_count
    cdef double squared_distances = 0
    cdef int i, k
    for i in range(count):
        for k in range(FEATURES):
            squared_distances += (points.rows[i][k] - (step.before.amps[k] + step.after.amps[k]) / 2) ** 2

    cdef double standing_amps = sqrt(min(squared_fundamental(&step.before), squared_fundamental(&step.after)))
    cdef double floor = FLOOR_SHARE_OF_MIN_STEP * background.min_step_w / step_volts(step)
    floor += FLOOR_SHARE_OF_STANDING * standing_amps
    cdef double sigma = SIGMA_IN_SPREADS * sqrt(squared_distances / count + floor * floor)
    cdef double gamma = max((floor / sigma) ** 2, MIN_GAMMA)
    return fisher_ratio(&points, sigma, gamma, background.is_linear)


cdef inline double squared_fundamental(const MeanLevel* level) noexcept nogil:
    """Return the square of the current's fundamental, from its in-phase and quadrature parts."""
    return level.amps[0] ** 2 + level.amps[1] ** 2


cdef int add_points(CycleHistory history, Span cycles, Points* points, int first_row) noexcept nogil:
    """Add one side's cycles as points, and return how many. A long side is averaged in groups, which cancels ripple."""
    cdef int length = cycles.stop - cycles.start
    cdef int count = min(length, <int>MAX_CLASS_POINTS)
    cdef MeanLevel level
    cdef Span group
    cdef int i
    for i in range(count):
        group = Span(cycles.start + i * length // count, cycles.start + (i + 1) * length // count)
        history.average(group, &level)
        memcpy(points.rows[first_row + i], level.amps, sizeof(level.amps))
    return count


cdef double squares_explained_by_step(CycleHistory history, Span whole, Span candidate) noexcept nogil:
    """Return the sum of squares in `whole` that a step at the `candidate` cycles would explain.

    The caller uses it to choose among candidates that lie close together.
    """
    cdef double left_cycles = candidate.start - whole.start
    cdef double right_cycles = whole.stop - candidate.stop
    if left_cycles < 1 or right_cycles < 1:
        return 0
    cdef MeanLevel before, after
    history.average(Span(whole.start, candidate.start), &before)
    history.average(Span(candidate.stop, whole.stop), &after)
    cdef double squared_change = 0
    cdef int k
    for k in range(FEATURES):
        squared_change += (after.amps[k] - before.amps[k]) ** 2
    return squared_change * left_cycles * right_cycles / (left_cycles + right_cycles)


cdef double voltage_corrected_watts(const Transition* step) noexcept nogil:
    """Return the size of a step in watts, less what the change of voltage could have done to the standing loads.

    Their current rises with the voltage (heaters) or falls with it (electronics).
    """
    cdef double standing_amps = min(fabs(step.before.active_amps), fabs(step.after.active_amps))
    cdef double volts_change = fabs(step.after.volts - step.before.volts)
    return fabs(step_watts(step)) - ACTIVE_VOLTAGE_SENSITIVITY * volts_change * standing_amps


cdef double voltage_corrected_nonactive_va(const Transition* step) noexcept nogil:
    """Return the change in reactive and harmonic current in volt-amperes, less what the voltage could have caused."""
    cdef double squared_change = 0
    cdef double squared_standing = 0
    cdef int k
    for k in range(1, FEATURES):
        squared_change += (step.after.amps[k] - step.before.amps[k]) ** 2
        squared_standing += step.before.amps[k] ** 2
    cdef double change_amps = sqrt(squared_change) - LEAKAGE_SHARE * fabs(step.before.amps[0])
    cdef double volts_change = fabs(step.after.volts - step.before.volts)
    return change_amps * step_volts(step) - HARMONIC_VOLTAGE_SENSITIVITY * sqrt(squared_standing) * volts_change
