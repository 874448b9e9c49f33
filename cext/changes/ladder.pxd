cimport cython
from libc.stdint cimport int64_t, uint8_t, uint32_t
from .ring cimport SymbolWindow


@cython.final
cdef class Ladder:
    cdef uint32_t* seen  # of each symbol, ever; only differences are used, so it may wrap
    cdef uint32_t* saved
    cdef int alphabet, rungs
    cdef int lowest, width  # of the symbols that have been seen; a home uses a quarter of them
    cdef Py_ssize_t stride, until_tick
    cdef int64_t ticks
    cdef int64_t uncounted  # of the position, which may be moved

    cdef uint32_t* checkpoint(self, int rung, int64_t number) noexcept
    cdef int save(self) except -1
    cdef int widen(self) except -1
    cdef int64_t position(self) noexcept
    cdef int move_to(self, int64_t position) except -1
    cdef Py_ssize_t best_due_split(
        self, SymbolWindow window, Py_ssize_t least, int first, int last, double* best_gain, uint32_t* best_right
    ) noexcept

    cdef inline bint count(self, uint8_t symbol) except -1:
        """True once a stride, when splits are due for a test."""
        self.seen[symbol] += 1
        self.until_tick -= 1
        if self.until_tick:
            return False
        self.until_tick = self.stride
        self.ticks += 1
        self.save()
        return True
