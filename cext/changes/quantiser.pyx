cimport cython
from libc.math cimport NAN
from libc.stdint cimport uint8_t
from libc.string cimport memcpy
from .jsd cimport MAX_SYMBOLS

import numpy as np


@cython.final
cdef class Quantiser:
    """Watts to symbols. `edges` bound the bins; values beyond them fall in the outer bins."""

    def __cinit__(self, edges):
        self.edges = tuple([float(edge) for edge in edges])
        self.spans = {}
        self.alphabet = min(len(self.edges), 1000) - 1
        if not 2 <= self.alphabet <= MAX_SYMBOLS:
            raise ValueError("a quantiser has 2 to 256 bins")
        if not ((np.abs(self.edges) < 1e30).all() and (np.diff(self.edges) > 0).all()):
            raise ValueError("bin edges must be finite and rise")
        inner = np.array(self.edges[1:self.alphabet], np.float32)
        cdef int k
        for k in range(MAX_SYMBOLS):
            self.upper[k] = inner[k] if k < self.alphabet - 1 else NAN
        cells = np.arange(CELLS, dtype=np.uint32) << CELL_SHIFT
        cells[CELLS // 2:] |= (1 << CELL_SHIFT) - 1  # a negative cell is lowest at its far end
        cdef const uint8_t[::1] lowest = np.searchsorted(inner, cells.view(np.float32), "right").astype(np.uint8)
        memcpy(self.lowest_in_cell, &lowest[0], CELLS)

    cdef tuple edges_around(self, int first, int last):
        key = first * MAX_SYMBOLS + last
        span = self.spans.get(key)
        if span is None:
            span = self.spans[key] = self.edges[first:last + 2]
        return span
