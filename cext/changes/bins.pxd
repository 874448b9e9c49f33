"""Declarations for bins.pyx, with the inline lookup that turns watts into a symbol."""

cimport cython
from libc.stdint cimport uint8_t
from .quantiser cimport Quantiser
from .ring cimport SymbolRingBuffer
from .symbols cimport MAX_SYMBOLS, OccupiedSymbols

cdef enum:
    PARTS_PER_BIN = 8  # a part of a default bin is 4.4% wide, just under the smallest change that is reported
    MAX_DIVIDED_BINS = 2  # each holds more than a third of the window (see bins.pyx), so there are never more


@cython.final
cdef class AdaptiveBins:
    cdef Quantiser quantiser  # the fixed bins
    cdef tuple part_edges  # in watts, of the parts of all fixed bins; None if they are never divided
    cdef int alphabet_size  # the most symbols that there can be

    cdef int divided_count
    cdef int divided[MAX_DIVIDED_BINS]  # the numbers of the divided bins, in rising order
    cdef float inner_edges[MAX_DIVIDED_BINS][PARTS_PER_BIN - 1]  # between the parts of each of them
    cdef uint8_t divided_below[MAX_SYMBOLS + 1]  # for each fixed bin, how many lower ones are divided

    cdef bint adapt(self, SymbolRingBuffer window, OccupiedSymbols occupied) except -1
    cdef int divide(self, list fixed_bins) except -1
    cdef list divided_bins(self)
    cdef int fixed_bin(self, int symbol) noexcept
    cdef tuple edges(self, OccupiedSymbols occupied)

    cdef inline int first_symbol(self, int fixed_bin) noexcept:
        """Return the symbol of a fixed bin, or of its lowest part if it is divided."""
        return fixed_bin + (PARTS_PER_BIN - 1) * self.divided_below[fixed_bin]

    cdef inline bint is_divided(self, int fixed_bin) noexcept:
        return self.divided_below[fixed_bin + 1] > self.divided_below[fixed_bin]

    cdef inline uint8_t symbol(self, float watts) noexcept:
        """Return the symbol of a value."""
        cdef int fixed_bin = self.quantiser.symbol(watts)
        cdef int symbol = self.first_symbol(fixed_bin)
        cdef int edge
        if self.is_divided(fixed_bin):
            for edge in range(PARTS_PER_BIN - 1):
                symbol += watts >= self.inner_edges[self.divided_below[fixed_bin]][edge]
        return symbol
