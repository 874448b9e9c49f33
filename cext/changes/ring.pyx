cimport cython
from libc.stdint cimport int32_t, int64_t, uint8_t, uint32_t
from libc.stdlib cimport free, malloc
from libc.string cimport memcpy, memmove, memset
from ..checks cimport allocate_zeroed
from .jsd cimport MAX_SYMBOLS, Split, best_split, entropy_table

cdef enum:
    GRAIN = 128  # samples; blocks of few sizes are easily used again


@cython.final
cdef class SymbolWindow:
    """The newest samples as symbols, with running counts. It takes little more memory than they need."""

    def __cinit__(self, Py_ssize_t capacity, int alphabet, int step):
        if not (2 <= capacity <= 10_000_000 and 2 <= alphabet <= MAX_SYMBOLS):
            raise ValueError("a window holds 2 to 10,000,000 samples of 2 to 256 symbols")
        self.capacity, self.alphabet, self.step = capacity, alphabet, step
        self.counts = <uint32_t*>allocate_zeroed(alphabet, sizeof(uint32_t))
        self.table_owner = entropy_table(capacity)
        cdef const double[::1] table = self.table_owner
        self.table = &table[0]

    def __dealloc__(self):
        free(self.memory)
        free(self.counts)

    cdef int make_room(self, bint has_gap) except -1:
        """Move to a block that fits, which may be smaller."""
        cdef Py_ssize_t i, length = self.length, size = (length + length // 16 + GRAIN // 2) // GRAIN * GRAIN + GRAIN
        for i in range(1, length if self.minutes else 0):
            has_gap |= <int64_t>self.minutes[i] - self.minutes[i - 1] != self.step
        if self.memory and not (has_gap or self.minutes) and size <= self.size <= size + 4 * GRAIN:
            self.watts = <float*>memmove(self.memory, self.watts, length * sizeof(float))
            self.symbols, self.room = <uint8_t*>memmove(self.watts + self.size, self.symbols, length), self.size - length
            return 0
        cdef float* watts = <float*>malloc(size * (sizeof(float) + has_gap * sizeof(int32_t) + 1))
        if watts == NULL:
            raise MemoryError()
        cdef int32_t* minutes = <int32_t*>(watts + size) if has_gap else NULL
        cdef uint8_t* symbols = <uint8_t*>(watts + size + has_gap * size)
        for i in range(length * has_gap):
            minutes[i] = self.minute_at(i)
        if length:
            memcpy(watts, self.watts, length * sizeof(float))
            memcpy(symbols, self.symbols, length)
        free(self.memory)
        self.memory, self.watts, self.minutes, self.symbols, self.room = watts, watts, minutes, symbols, size - length
        self.size = size
        return 0

    cdef void drop_counted(self, Py_ssize_t count, const uint32_t* counts) noexcept:
        """As `drop_oldest`, when the symbols that go have been counted already."""
        cdef int k
        for k in range(self.alphabet):
            self.counts[k] -= counts[k]
        self.pass_over(count)

    cdef void clear(self) noexcept:
        self.length = self.room = self.squared_steps = 0
        memset(self.counts, 0, self.alphabet * sizeof(uint32_t))

    cdef int occupied(self, int* first, int* last) noexcept:
        """How many symbols occur. `first` and `last` close in on the lowest and highest of them."""
        cdef int k, count = 0
        while first[0] < last[0] and not self.counts[first[0]]:
            first[0] += 1
        while last[0] > first[0] and not self.counts[last[0]]:
            last[0] -= 1
        for k in range(first[0], last[0] + 1):
            count += self.counts[k] > 0
        return count

    cdef Split sweep(self) noexcept:
        """The exact contour over every split."""
        return best_split(self.table, self.counts, self.alphabet, self.symbols, self.length)

    cdef double correlation(self, const uint32_t* right, Py_ssize_t right_length, int first, int last) noexcept:
        """Lag-one correlation of the symbols about the mean of their own side of a split."""
        cdef double squares = 0, left_sum = 0, right_sum = 0
        cdef int k
        for k in range(first, last + 1):
            squares += <double>k * k * self.counts[k]
            right_sum += <double>k * right[k]
            left_sum += <double>k * (self.counts[k] - right[k])
        squares -= left_sum * left_sum / (self.length - right_length) + right_sum * right_sum / right_length
        return min(max(1 - self.squared_steps / (2 * squares + 1e-6), 0.0), 0.999)
