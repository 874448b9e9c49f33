"""Declarations for quantiser.pyx, with the inline lookup that turns watts into a symbol (the number of a bin)."""

cimport cython
from libc.stdint cimport uint8_t, uint32_t
from libc.string cimport memcpy
from .symbols cimport MAX_SYMBOLS

cdef enum:
    # A cell is the set of float32 values that share their sign, exponent and top five mantissa bits: 1/32 of an octave.
    CELL_SHIFT = 18  # the remaining low bits
    CELL_COUNT = 1 << (32 - CELL_SHIFT)


@cython.final
cdef class Quantiser:
    cdef readonly int alphabet_size  # the number of bins
    cdef readonly tuple edges  # in watts; one more than there are bins
    cdef float upper_edges[MAX_SYMBOLS]  # of each bin; NaN for the last, so that no value passes it
    cdef uint8_t lowest_symbol_in_cell[CELL_COUNT]

    cdef inline uint8_t symbol(self, float watts) noexcept:
        """Return the bin of a value: look up the lowest bin of its cell, then step over any edges inside the cell."""
        cdef uint32_t bits
        memcpy(&bits, &watts, sizeof(bits))
        cdef int symbol = self.lowest_symbol_in_cell[bits >> CELL_SHIFT]
        while watts >= self.upper_edges[symbol]:
            symbol += 1
        return symbol
