"""Declarations for summary.pyx, which computes the statistics of one side of a change point."""

from libc.stdint cimport uint32_t
from .ring cimport SymbolRingBuffer
from .symbols cimport MAX_SYMBOLS


cdef struct SegmentStats:
    Py_ssize_t start  # the index of its first sample in the window
    Py_ssize_t length  # in samples
    double mean_w
    double median_w
    double base_w  # the base load: the 5th percentile
    int lowest_symbol  # no symbol below this one occurs
    uint32_t counts[MAX_SYMBOLS]  # how often each symbol occurs


cdef int summarise(SegmentStats* segment, SymbolRingBuffer window, Py_ssize_t start, Py_ssize_t stop) except -1
cdef int symbol_at_rank(const SegmentStats* segment, Py_ssize_t rank) noexcept
cdef bint watts_differ_enough(const SegmentStats* before, const SegmentStats* after, double min_change_w) noexcept
cdef float quickselect(float* values, Py_ssize_t count, Py_ssize_t rank) noexcept
