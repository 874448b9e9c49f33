cimport cython
from libc.stdint cimport uint8_t, uint32_t
from libc.string cimport memcpy
from .jsd cimport MAX_SYMBOLS

cdef enum:
    CELL_SHIFT = 18  # leaves a float's sign, exponent and five bits: 32 cells an octave
    CELLS = 1 << (32 - CELL_SHIFT)


@cython.final
cdef class Quantiser:
    cdef float upper[MAX_SYMBOLS]
    cdef uint8_t lowest_in_cell[CELLS]
    cdef readonly int alphabet
    cdef readonly tuple edges
    cdef dict spans  # at most one for each pair of bins

    cdef tuple edges_around(self, int first, int last)

    cdef inline uint8_t symbol(self, float watts) noexcept:
        cdef uint32_t bits
        memcpy(&bits, &watts, sizeof(bits))
        cdef int found = self.lowest_in_cell[bits >> CELL_SHIFT]
        while watts >= self.upper[found]:
            found += 1
        return found
