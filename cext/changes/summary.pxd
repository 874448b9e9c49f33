from libc.stdint cimport int64_t, uint32_t
from .jsd cimport MAX_SYMBOLS
from .ring cimport SymbolWindow


cdef struct Side:
    Py_ssize_t start, length
    double mean, median, base
    uint32_t counts[MAX_SYMBOLS]


cdef float select(float* values, Py_ssize_t count, Py_ssize_t rank) noexcept
cdef int symbol_at_rank(const uint32_t* counts, int first, Py_ssize_t* rank) noexcept
cdef int summarise(Side* side, SymbolWindow window, int first) except -1
cdef bint is_material(const Side* before, const Side* after, double least_watts) noexcept
cdef object as_segment(const Side* side, int first, int last, int64_t minutes)
