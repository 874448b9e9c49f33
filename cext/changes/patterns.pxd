cimport cython
from libc.stdint cimport int64_t
from .summary cimport Side

cdef enum:
    MAX_PATTERNS = 16
    PATTERN_QUANTILES = 8
    PATTERN_MEMORY = 50  # segments over which a pattern follows slow drift
    PATTERN_RETIREMENT = 200  # segments without a match, after which its place may be reused


cdef struct Pattern:
    int64_t number, matches, last_match
    double symbols[PATTERN_QUANTILES]


@cython.final
cdef class PatternTable:
    cdef Pattern patterns[MAX_PATTERNS]
    cdef int count
    cdef int64_t segments, issued
    cdef double radius

    cdef int64_t match(self, const Side* side, int first) noexcept
    cdef int open(self, int place) noexcept
    cdef dict save(self)
    cdef restore(self, dict state, bint same_bins)
