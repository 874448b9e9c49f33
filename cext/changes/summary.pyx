"""One side of a change, in watts."""

from cpython.ref cimport Py_INCREF
from cpython.tuple cimport PyTuple_New, PyTuple_SET_ITEM
from libc.math cimport fabs, rint
from libc.stdint cimport int64_t, uint8_t, uint32_t
from libc.stdlib cimport free
from ..checks cimport allocate_zeroed
from .records cimport assemble, slots_of, untrack
from .ring cimport SymbolWindow

from edge_agent.model.messages import Segment

cdef double BASE_LOAD_QUANTILE = 0.05
cdef object NO_SHARE = 0.0
cdef tuple SEGMENT_SLOTS = slots_of(Segment, ("duration_s", "mean_w", "median_w", "base_w", "distribution"))


cdef inline float pivot_near(const float* values, Py_ssize_t count, Py_ssize_t rank) noexcept:
    """The least, middle or greatest of three values, by where the rank lies."""
    cdef float a = values[0], b = values[count // 2], c = values[count - 1]
    if 4 * rank < count:
        return min(a, b, c)
    return max(a, b, c) if 4 * rank > 3 * count else max(min(a, b), min(max(a, b), c))


cdef float select(float* values, Py_ssize_t count, Py_ssize_t rank) noexcept:
    """The value that sorting would put at `rank`. Overwrites `values`."""
    cdef int i, kept, below, not_above, left = count
    cdef float pivot, value
    while left > 1:  # counting is done in vectors, and keeping one side needs no branch
        pivot, below, not_above, kept = pivot_near(values, left, rank), 0, 0, 0
        for i in range(left):
            below += values[i] < pivot
            not_above += values[i] <= pivot
        if rank < below:
            for i in range(left):
                values[kept] = value = values[i]
                kept += value < pivot
        elif rank < not_above:
            return pivot
        else:
            for i in range(left):
                values[kept] = value = values[i]
                kept += value > pivot
            rank -= not_above
        left = kept
    return values[0]


cdef int symbol_at_rank(const uint32_t* counts, int first, Py_ssize_t* rank) noexcept:
    """The bin that holds a rank; `rank` becomes the rank inside that bin."""
    while rank[0] >= counts[first]:
        rank[0] -= counts[first]
        first += 1
    return first


cdef int summarise(Side* side, SymbolWindow window, int first) except -1:
    """Fill in the watts of a side whose place and counts are set."""
    cdef Py_ssize_t median_rank = side.length // 2, base_rank = <Py_ssize_t>(BASE_LOAD_QUANTILE * side.length)
    cdef int median_symbol = symbol_at_rank(side.counts, first, &median_rank)
    cdef int base_symbol = symbol_at_rank(side.counts, first, &base_rank)
    # The counts say which bin holds each quantile, so only those two bins' samples are ranked.
    cdef float usual[1024]
    cdef Py_ssize_t needed = side.counts[median_symbol] + side.counts[base_symbol] + 2
    cdef float* near_median = &usual[0] if needed <= 1024 else <float*>allocate_zeroed(needed, sizeof(float))
    cdef float* near_base = near_median + side.counts[median_symbol] + 1
    cdef Py_ssize_t i, median_count = 0, base_count = 0
    cdef const float* watts = window.watts + side.start
    cdef const uint8_t* symbols = window.symbols + side.start
    cdef double total = 0
    cdef float value
    for i in range(side.length):
        value = watts[i]
        total += value
        near_median[median_count] = near_base[base_count] = value
        median_count += symbols[i] == median_symbol
        base_count += symbols[i] == base_symbol
    side.mean = total / side.length
    side.median = select(near_median, median_count, median_rank)
    side.base = select(near_base, base_count, base_rank)
    if needed > 1024:
        free(near_median)
    return 0


cdef inline bint differ(double before, double after, double least_watts) noexcept:
    cdef double level = min(fabs(before), fabs(after))
    return fabs(after - before) > max(2.0, 0.05 * level, min(least_watts, 0.25 * level))


cdef bint is_material(const Side* before, const Side* after, double least_watts) noexcept:
    """False for a steady load that only drifted over the edge of a bin."""
    return (
        differ(before.mean, after.mean, least_watts)
        or differ(before.median, after.median, least_watts)
        or differ(before.base, after.base, least_watts)
    )


cdef inline double hundredths(double value) noexcept:
    return rint(value * 100) / 100 + 0.0


cdef object as_segment(const Side* side, int first, int last, int64_t minutes):
    cdef tuple distribution = PyTuple_New(last + 1 - first)
    cdef int k
    for k in range(first, last + 1):
        share = <object>(<double>side.counts[k] / side.length) if side.counts[k] else NO_SHARE
        Py_INCREF(share)
        PyTuple_SET_ITEM(distribution, k - first, share)
    untrack(distribution)
    values = 60.0 * minutes, hundredths(side.mean), hundredths(side.median), hundredths(side.base), distribution
    return assemble(Segment, SEGMENT_SLOTS, values)
