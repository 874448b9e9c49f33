"""The statistics of one side of a change point: symbol counts, mean, median and base load.

A symbol is the number of a sample's power bin, so a higher symbol means more watts.
"""

from libc.math cimport fabs
from libc.stdint cimport uint32_t
from libc.stdlib cimport free
from libc.string cimport memset
from ..checks cimport allocate_zeroed
from .ring cimport SymbolRingBuffer

cdef double BASE_LOAD_QUANTILE = 0.05  # the level that is nearly always exceeded

# How far a statistic must move for a change to be worth reporting. Shares are of the smaller of its two values.
cdef double MIN_CHANGE_W = 2.0  # applies at any level
cdef double MIN_CHANGE_SHARE = 0.05  # applies at any level
cdef double SUFFICIENT_CHANGE_SHARE = 0.25  # overrides the caller's minimum in watts, for homes that use little


cdef int summarise(SegmentStats* segment, SymbolRingBuffer window, Py_ssize_t start, Py_ssize_t stop) except -1:
    """Fill `segment` with the statistics of the window's samples from `start` up to `stop`."""
    segment.start = start
    segment.length = stop - start
    memset(segment.counts, 0, window.alphabet * sizeof(uint32_t))
    cdef double total_watts = 0
    cdef Py_ssize_t index
    for index in range(start, stop):
        segment.counts[window.symbol_at(index)] += 1
        total_watts += window.watts_at(index)
    segment.mean_w = total_watts / segment.length
    segment.median_w = watts_at_rank(segment, window, segment.length // 2)
    segment.base_w = watts_at_rank(segment, window, <Py_ssize_t>(BASE_LOAD_QUANTILE * segment.length))
    return 0


cdef int symbol_at_rank(const SegmentStats* segment, Py_ssize_t rank) noexcept:
    """Return the symbol that sorting the segment would put at `rank`, counted from 0."""
    cdef int symbol = 0
    while rank >= segment.counts[symbol]:
        rank -= segment.counts[symbol]
        symbol += 1
    return symbol


cdef float watts_at_rank(const SegmentStats* segment, SymbolRingBuffer window, Py_ssize_t rank) except? -1:
    """Return the watts that sorting the segment would put at `rank`. Only the bin that holds that rank is searched."""
    cdef int symbol = symbol_at_rank(segment, rank)
    cdef Py_ssize_t rank_in_bin = rank
    cdef int lower_symbol
    for lower_symbol in range(symbol):
        rank_in_bin -= segment.counts[lower_symbol]

    cdef float* watts_in_bin = <float*>allocate_zeroed(segment.counts[symbol], sizeof(float))
    cdef Py_ssize_t count = 0
    cdef Py_ssize_t index
    for index in range(segment.start, segment.start + segment.length):
        if window.symbol_at(index) == symbol:
            watts_in_bin[count] = window.watts_at(index)
            count += 1
    cdef float watts = select(watts_in_bin, count, rank_in_bin)
    free(watts_in_bin)
    return watts


cdef bint is_material(const SegmentStats* before, const SegmentStats* after, double min_change_w) noexcept:
    """Return whether the mean, the median or the base load moved enough to report.

    A steady load that only drifts over the edge of a bin changes every symbol, but hardly any watts.
    """
    return (
        differs_enough(before.mean_w, after.mean_w, min_change_w)
        or differs_enough(before.median_w, after.median_w, min_change_w)
        or differs_enough(before.base_w, after.base_w, min_change_w)
    )


cdef inline bint differs_enough(double before_w, double after_w, double min_change_w) noexcept:
    cdef double level = min(fabs(before_w), fabs(after_w))
    cdef double requested = min(min_change_w, SUFFICIENT_CHANGE_SHARE * level)
    return fabs(after_w - before_w) > max(MIN_CHANGE_W, MIN_CHANGE_SHARE * level, requested)


cdef float select(float* values, Py_ssize_t count, Py_ssize_t rank) noexcept:
    """Return the value that sorting would put at `rank`, by quickselect. This overwrites `values`.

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
