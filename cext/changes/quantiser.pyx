"""Quantisation of power into symbols, which are the numbers of bins.

This file builds the lookup tables. quantiser.pxd declares them, with CELL_COUNT and CELL_SHIFT, and holds the inline
lookup `Quantiser.symbol`. That starts at the lowest symbol of the value's cell, and moves up while the value is at or
above that symbol's upper edge.
"""

cimport cython
from libc.math cimport NAN
from libc.stdint cimport uint8_t
from libc.string cimport memcpy
from .symbols cimport MAX_SYMBOLS

import numpy as np

cdef double MAX_EDGE_WATTS = 1e30  # keeps the edges finite as float32


@cython.final
cdef class Quantiser:
    """Maps watts to symbols: symbol k means edges[k] <= watts < edges[k + 1].

    Values beyond the outer edges fall in the outer bins. The lookup runs on every sample, so it replaces a binary
    search with a table that is indexed by the leading bits of the float32 value. The values that share those bits
    are called a cell, such as 1,024 W up to 1,056 W. Only the low CELL_SHIFT bits vary within one.
    """

    def __cinit__(self, edges):
        self.edges = tuple([float(edge) for edge in edges])
        if not 2 <= len(self.edges) - 1 <= MAX_SYMBOLS:
            raise ValueError("a quantiser has 2 to 256 bins")
        if not ((np.abs(self.edges) < MAX_EDGE_WATTS).all() and (np.diff(self.edges) > 0).all()):
            raise ValueError("bin edges must be finite and increasing")
        self.alphabet_size = len(self.edges) - 1

        inner_edges = np.array(self.edges[1:self.alphabet_size], np.float32)
        # The last bin's upper edge is NaN, which no value passes.
        cdef int symbol
        for symbol in range(MAX_SYMBOLS):
            self.upper_edges[symbol] = inner_edges[symbol] if symbol < self.alphabet_size - 1 else NAN

        symbols = np.searchsorted(inner_edges, lowest_value_in_each_cell(), "right")
        cdef const uint8_t[::1] table = symbols.astype(np.uint8)
        memcpy(self.lowest_symbol_in_cell, &table[0], CELL_COUNT)


cdef object lowest_value_in_each_cell():
    """Return the lowest float32 value of each cell of the lookup table."""
    bits = np.arange(CELL_COUNT, dtype=np.uint32) << CELL_SHIFT
    # The second half has the sign bit set. A negative value is lowest when all its remaining bits are set.
    bits[CELL_COUNT // 2:] |= (1 << CELL_SHIFT) - 1
    return bits.view(np.float32)
