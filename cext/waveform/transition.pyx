"""Measuring one transition: where it lies, how large it is, and how surely its sides differ."""

from libc.math cimport fabs, sqrt
from libc.string cimport memcpy
from .cycle cimport Cycle, FEATURES
from .finder cimport Finder, HISTORY, Level, Span, Transition, span, step_volts, step_watts
from .kfda cimport MAX_POINTS, Points, fisher_ratio

cdef enum:
    MIN_WINDOW = 3

cdef double KERNEL_WIDTHS = 4  # sigma, in spreads of the points
cdef double NOISE_SHARE = 0.0007  # of the standing current: real loads are no steadier


cdef bint examine(
    Finder finder, Transition* step, const float* jitter, Span cycles, Span usable, int window
) noexcept nogil:
    """Measure what changed among `cycles`, with `window` cycles a side. False if there are too few."""
    cycles.stop = min(cycles.stop, usable.stop - MIN_WINDOW)
    cycles.start = min(max(cycles.start, usable.start + MIN_WINDOW), cycles.stop)
    if cycles.start < usable.start + MIN_WINDOW:
        return False
    cdef Span before = span(max(usable.start, cycles.start - window), cycles.start)
    cdef Span after = span(max(cycles.stop, usable.stop - window), usable.stop)
    finder.measure(before, &step.before)
    finder.measure(after, &step.after)
    place(finder, step, jitter, before, cycles, after)
    # The cycle before the onset may hold the first few samples of the change.
    before = span(max(usable.start, step.moving.start - 1 - window), step.moving.start - 1)
    after.start = max(step.moving.stop, usable.stop - window)
    finder.measure(before, &step.before)
    finder.measure(after, &step.after)
    step.statistic = separation(finder, step, before, after)
    return True


cdef void place(Finder finder, Transition* step, const float* jitter, Span before, Span cycles, Span after) noexcept nogil:
    """Find the onset and the end on the unfiltered cycles."""
    cdef double direction[FEATURES]
    cdef double progress[HISTORY]  # 0 at the level before, 1 at the level after; quiet features count most
    cdef double change, total = 1e-30
    cdef int i, k, length = after.stop - before.start
    for k in range(FEATURES):
        change = step.after.amps[k] - step.before.amps[k]
        direction[k] = change / (jitter[k] + 1 / step.before.volts) ** 2
        total += direction[k] * change
    for i in range(length):
        change = 0
        for k in range(FEATURES):
            change += direction[k] * (finder.at(before.start + i).amps[k] - step.before.amps[k])
        progress[i] = change / total

    cdef int start = cycles.start - before.start, stop = cycles.stop - before.start
    cdef double noise_before = 0, noise_after = 0
    for i in range(start):
        noise_before += progress[i] ** 2 / start
    for i in range(after.start - before.start, length):
        noise_after += (progress[i] - 1) ** 2 / (after.stop - after.start)

    # The one sharp step that fits best, with overshoot either way counted as "changed"...
    cdef int earliest = max(start - 1, <int>MIN_WINDOW)
    cdef int edge = earliest
    cdef double cost = 0, least = 0
    for i in range(earliest, stop):
        cost += 1 if fabs(progress[i]) > 1 else 2 * max(progress[i], 0.0) - 1
        if cost < least:
            least, edge = cost, i + 1
    # ...widened to where the signal leaves one level and joins the other.
    cdef int onset = edge, end = stop
    while onset > earliest and fabs(progress[onset - 1]) > max(4 * sqrt(noise_before), 0.02):
        onset -= 1
    while end > edge and fabs(progress[end - 1] - 1) < max(3 * sqrt(noise_after), 0.05):
        end -= 1
    step.moving = span(before.start + onset, before.start + end)
    cdef Cycle* cycle = finder.at(step.moving.start)
    step.onset = cycle.start
    if end == onset + 1:  # a partly changed cycle tells how far into it the step came
        step.onset += (cycle.end - cycle.start) * min(max(1 - progress[onset], 0.0), 1.0)


cdef double separation(Finder finder, Transition* step, Span before, Span after) noexcept nogil:
    """KFDA between the two sides, in units of their noise.

    A fixed kernel saturates, so that large steps score no higher than small ones. Here sigma follows
    the points' spread, and gamma stands for a fixed noise floor at that sigma.
    """
    cdef Points points
    cdef double spread = 0
    cdef int i, k
    points.width = FEATURES
    points.left = gather(finder, &points, 0, before)
    points.right = gather(finder, &points, points.left, after)
    for i in range(points.left + points.right):
        for k in range(FEATURES):
            spread += (points.rows[i][k] - (step.before.amps[k] + step.after.amps[k]) / 2) ** 2
    cdef double standing = sqrt(min(
        step.before.amps[0] ** 2 + step.before.amps[1] ** 2, step.after.amps[0] ** 2 + step.after.amps[1] ** 2
    ))
    cdef double floor = 3.0 / 16 * finder.least_watts / step_volts(step) + NOISE_SHARE * standing
    cdef double sigma = KERNEL_WIDTHS * sqrt(spread / (points.left + points.right) + floor * floor)
    return fisher_ratio(&points, sigma, max((floor / sigma) ** 2, 1e-9))


cdef int gather(Finder finder, Points* points, int row, Span cycles) noexcept nogil:
    """Add a side's cycles as points; a long side is averaged down, which also cancels ripple."""
    cdef Level level
    cdef int i, length = cycles.stop - cycles.start
    cdef int count = min(length, <int>MAX_POINTS // 2)
    for i in range(count):
        finder.measure(span(cycles.start + i * length // count, cycles.start + (i + 1) * length // count), &level)
        memcpy(points.rows[row + i], level.amps, sizeof(level.amps))
    return count


cdef double contrast(Finder finder, Span whole, Span cycles) noexcept nogil:
    """How much of the variance in `whole` a step at `cycles` explains."""
    cdef Level before, after
    cdef double total = 0, left = cycles.start - whole.start, right = whole.stop - cycles.stop
    cdef int k
    if left < 1 or right < 1:
        return 0
    finder.measure(span(whole.start, cycles.start), &before)
    finder.measure(span(cycles.stop, whole.stop), &after)
    for k in range(FEATURES):
        total += (after.amps[k] - before.amps[k]) ** 2
    return total * left * right / (left + right)


cdef double switched_watts(Transition* step) noexcept nogil:
    """The size of a step, less what a change of supply could do to the loads that stayed on.

    Their current follows the voltage (heaters) or opposes it (electronics), at most in proportion.
    """
    cdef double standing = min(fabs(step.before.active_amps), fabs(step.after.active_amps))
    return fabs(step_watts(step)) - 1.1 * fabs(step.after.volts - step.before.volts) * standing


cdef double switched_volt_amps(Transition* step) noexcept nogil:
    """The same for reactive and harmonic current, which follow the voltage several times as steeply."""
    cdef double change = 0, standing = 0
    cdef int k
    for k in range(1, FEATURES):
        change += (step.after.amps[k] - step.before.amps[k]) ** 2
        standing += step.before.amps[k] ** 2
    return (sqrt(change) - 0.005 * fabs(step.before.amps[0])) * step_volts(step) - (
        4 * sqrt(standing) * fabs(step.after.volts - step.before.volts)
    )
