cimport cython
from libc.stdint cimport int64_t, uint32_t
from libc.stdlib cimport free
from libc.string cimport memcpy
from ..checks cimport allocate_zeroed
from .jsd cimport MAX_SYMBOLS, split_gain
from .ring cimport SymbolWindow

cdef enum:
    RUNG_SLOTS = 8  # checkpoints kept on a rung
    RUNG_NEAREST = 4  # younger ones are covered by the finer rung below


@cython.final
cdef class Ladder:
    """Symbol counts saved at geometrically spaced lags, so a split there costs O(K).

    Rung j saves every `stride << j` samples and is tested about as rarely. The work over all rungs
    is a geometric series, so the cost of a sample does not grow with the window.
    """

    def __cinit__(self, Py_ssize_t least, Py_ssize_t capacity, int alphabet):
        if not (1 <= least <= capacity <= 10_000_000 and 2 <= alphabet <= MAX_SYMBOLS):
            raise ValueError("the least segment must fit the window")
        self.alphabet = alphabet
        self.stride = self.until_tick = (least + RUNG_NEAREST - 1) // RUNG_NEAREST
        self.rungs = 1
        while (RUNG_NEAREST * self.stride) << self.rungs <= capacity - least:
            self.rungs += 1
        self.seen = <uint32_t*>allocate_zeroed(alphabet, sizeof(uint32_t))
        self.saved = <uint32_t*>allocate_zeroed(1, sizeof(uint32_t))

    def __dealloc__(self):
        free(self.seen)
        free(self.saved)

    cdef uint32_t* checkpoint(self, int rung, int64_t number) noexcept:
        return self.saved + (rung * RUNG_SLOTS + (number & (RUNG_SLOTS - 1))) * self.width

    cdef int save(self) except -1:
        cdef int k, rung = 0
        cdef uint32_t inside = 0
        for k in range(self.lowest, self.lowest + self.width):
            inside += self.seen[k]
        if inside != <uint32_t>(self.position() - self.uncounted):
            self.widen()
        while rung < self.rungs and self.ticks & ((<int64_t>1 << rung) - 1) == 0:
            memcpy(self.checkpoint(rung, self.ticks >> rung), self.seen + self.lowest, self.width * sizeof(uint32_t))
            rung += 1
        return 0

    cdef int widen(self) except -1:
        cdef int k, first = self.lowest if self.width else self.alphabet, stop = self.lowest + self.width
        for k in range(self.alphabet):
            if self.seen[k]:
                first, stop = min(first, k), max(stop, k + 1)
        cdef uint32_t* saved = <uint32_t*>allocate_zeroed(self.rungs * RUNG_SLOTS * (stop - first), sizeof(uint32_t))
        for k in range(self.rungs * RUNG_SLOTS if self.width else 0):
            memcpy(saved + k * (stop - first) + self.lowest - first, self.saved + k * self.width, self.width * sizeof(uint32_t))
        free(self.saved)
        self.saved, self.lowest, self.width = saved, first, stop - first
        return 0

    cdef int64_t position(self) noexcept:
        return (self.ticks + 1) * self.stride - self.until_tick

    cdef int move_to(self, int64_t position) except -1:
        self.uncounted += position - self.position()
        self.ticks = position // self.stride
        self.until_tick = self.stride - position % self.stride
        return self.save() if self.until_tick == self.stride else 0

    cdef Py_ssize_t best_due_split(
        self, SymbolWindow window, Py_ssize_t least, int first, int last, double* best_gain, uint32_t* best_right
    ) noexcept:
        """The right side's length at the best split due now, or 0; its gain and counts go out too."""
        cdef uint32_t right[MAX_SYMBOLS]
        cdef const uint32_t* saved
        cdef int rung, age, k
        cdef int64_t number
        cdef Py_ssize_t lag, best_lag = 0
        cdef double gain
        best_gain[0] = 0
        for rung in range(self.rungs):
            if rung > 2 and self.ticks & ((<int64_t>1 << (rung - 2)) - 1):
                break
            for age in range(RUNG_NEAREST, RUNG_SLOTS):
                number = (self.ticks >> rung) - age
                lag = (self.ticks - number * (<int64_t>1 << rung)) * self.stride
                if lag > window.length - least:
                    return best_lag
                saved = self.checkpoint(rung, number)
                for k in range(first, last + 1):
                    right[k] = self.seen[k] - saved[k - self.lowest]
                gain = split_gain(window.table, window.counts, right, first, last, window.length, lag)
                if gain > best_gain[0]:
                    best_gain[0], best_lag = gain, lag
                    memcpy(best_right + first, right + first, (last - first + 1) * sizeof(uint32_t))
        return best_lag
