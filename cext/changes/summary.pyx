"""Computes the statistics of one side of a change point, and decides whether two sides differ enough to report.

The window is a buffer of power samples, and a segment is the part of it on one side of the change. A symbol is the
number of a sample's power bin, so a higher symbol means more watts.

summary.pxd declares SegmentStats: a segment's `start` and `length` in the window, the `counts` of each symbol, and its
mean, median and base load in watts.
"""

from libc.math cimport fabs
from libc.stdint cimport uint32_t
from libc.stdlib cimport free
from libc.string cimport memset
from ..checks cimport allocate_zeroed
from .ring cimport SymbolRingBuffer

cdef double BASE_LOAD_QUANTILE = 0.05  # the base load is the power that is nearly always exceeded

# How far a statistic must move for a change to be worth reporting. Shares are of the smaller of its two values.
# It must always move by more than both of these.
cdef double NOISE_FLOOR_W = 2.0
cdef double MIN_CHANGE_SHARE = 0.05
# It must also move by more than the caller's `min_change_w`, which is capped at this share for homes that use little.
cdef double MIN_CHANGE_CAP_SHARE = 0.25


cdef int summarise(SegmentStats* segment, SymbolRingBuffer window, Py_ssize_t start, Py_ssize_t stop) except -1:
    """Fill `segment` with the statistics of the window's samples from `start` up to `stop`, at least one."""
    segment.start = start
    segment.length = stop - start
    memset(segment.counts, 0, window.alphabet_size * sizeof(uint32_t))
    cdef double total_watts = 0
    cdef Py_ssize_t index
    for index in range(start, stop):
        segment.counts[window.symbol_at(index)] += 1
        total_watts += window.watts_at(index)
    segment.lowest_symbol = 0
    while segment.counts[segment.lowest_symbol] == 0:
        segment.lowest_symbol += 1
    segment.mean_w = total_watts / segment.length
    segment.median_w = watts_at_rank(segment, window, segment.length // 2)
    segment.base_w = watts_at_rank(segment, window, <Py_ssize_t>(BASE_LOAD_QUANTILE * segment.length))
    return 0


cdef int symbol_at_rank(const SegmentStats* segment, Py_ssize_t rank) noexcept:
    """Return the symbol that sorting the segment would put at `rank`, counted from 0."""
    cdef int symbol = segment.lowest_symbol
    while rank >= segment.counts[symbol]:
        rank -= segment.counts[symbol]
        symbol += 1
    return symbol


cdef float watts_at_rank(const SegmentStats* segment, SymbolRingBuffer window, Py_ssize_t rank) except? -1:
    """Return the watts that sorting the segment would put at `rank`. Only the bin that holds that rank is searched."""
    cdef int symbol = symbol_at_rank(segment, rank)
    cdef Py_ssize_t rank_in_bin = rank
    cdef int lower_symbol
    for lower_symbol in range(segment.lowest_symbol, symbol):
        rank_in_bin -= segment.counts[lower_symbol]

    cdef float* watts_in_bin = <float*>allocate_zeroed(segment.counts[symbol], sizeof(float))
    cdef Py_ssize_t count = 0
    cdef Py_ssize_t index
    for index in range(segment.start, segment.start + segment.length):
        if window.symbol_at(index) == symbol:
            watts_in_bin[count] = window.watts_at(index)
            count += 1
    cdef float watts = quickselect(watts_in_bin, count, rank_in_bin)
    free(watts_in_bin)
    return watts


cdef bint watts_differ_enough(const SegmentStats* before, const SegmentStats* after, double min_change_w) noexcept:
    """Return whether the mean, the median or the base load moved enough to report.

    A steady load that only drifts over the edge of a bin changes every symbol, but hardly any watts.
    """
    return (
        differs_enough(before.mean_w, after.mean_w, min_change_w)
        or differs_enough(before.median_w, after.median_w, min_change_w)
        or differs_enough(before.base_w, after.base_w, min_change_w)
    )


cdef inline bint differs_enough(double before_w, double after_w, double min_change_w) noexcept:
    """Return whether one statistic of the power has changed by more than all of the limits above.

    With a `min_change_w` of 20, a rise must exceed 10 W from 40 W, 20 W from 200 W, and 50 W from 1,000 W.
    """
    cdef double smaller_w = min(fabs(before_w), fabs(after_w))
    cdef double capped_min_change_w = min(min_change_w, MIN_CHANGE_CAP_SHARE * smaller_w)
    return fabs(after_w - before_w) > max(NOISE_FLOOR_W, MIN_CHANGE_SHARE * smaller_w, capped_min_change_w)


cdef float quickselect(float* values, Py_ssize_t count, Py_ssize_t rank) noexcept:
    """Return the value that sorting would put at `rank`. This overwrites `values`.

    Each round keeps the values on the wanted side of a pivot at the front of the array. The loops add the result of
    a comparison instead of branching on it, because such a branch would be mispredicted half the time.
    """
    cdef int remaining = count
    cdef int index, kept, below, not_above
    cdef float pivot, value
    while remaining > 1:
        pivot = choose_pivot(values, remaining, rank)
        below = 0
        not_above = 0
        for index in range(remaining):
            below += values[index] < pivot
            not_above += values[index] <= pivot
        if below <= rank < not_above:
            return pivot
        kept = 0
        if rank < below:
            for index in range(remaining):
                value = values[index]
                values[kept] = value
                kept += value < pivot
        else:
            for index in range(remaining):
                value = values[index]
                values[kept] = value
                kept += value > pivot
            rank -= not_above
        remaining = kept
    return values[0]


cdef inline float choose_pivot(const float* values, Py_ssize_t count, Py_ssize_t rank) noexcept:
    """Return the smallest of three values for a rank in the lowest quarter, the largest for one in the highest
    quarter, and otherwise their median.
    """
    cdef float first = values[0]
    cdef float middle = values[count // 2]
    cdef float last = values[count - 1]
    if 4 * rank < count:
        return min(first, middle, last)
    if 4 * rank > 3 * count:
        return max(first, middle, last)
    return max(min(first, middle), min(max(first, middle), last))
