"""Declarations for patterns.pyx, which clusters finished segments online into recurring patterns."""

cimport cython
from libc.stdint cimport int64_t
from .bins cimport AdaptiveBins
from .summary cimport SegmentStats

cdef enum:
    MAX_PATTERNS = 16  # limits the memory and the stored state of a meter
    QUANTILE_COUNT = 8  # how many quantiles describe a segment


cdef struct Pattern:
    int64_t number  # the id that messages carry
    int64_t matches  # how many segments its mean stands for
    int64_t last_match  # the table's `segment_count` when it was last matched
    double quantiles[QUANTILE_COUNT]  # the mean over its segments, in bins


@cython.final
cdef class PatternTable:
    cdef Pattern patterns[MAX_PATTERNS]
    cdef int pattern_count
    cdef int64_t segment_count  # segments matched so far
    cdef int64_t last_number  # the newest pattern's id
    cdef double radius  # in bins

    cdef int64_t assign(self, const SegmentStats* segment, AdaptiveBins bins) noexcept
    cdef Pattern* choose_pattern(self, const double* quantiles) noexcept
    cdef Pattern* start_pattern(self, int slot) noexcept
    cdef dict save(self)
    cdef restore(self, dict state, bint has_same_bins)
