cimport cython
from libc.stdint cimport int32_t, int64_t, uint8_t, uint32_t
from libc.stdlib cimport free
from libc.string cimport memset
from ..checks cimport zeroed
from .jsd cimport MOST_SYMBOLS, Sweep, entropy_table, start_sweep, sweep_over


cdef inline int64_t sum_squared_steps(const uint8_t* symbols, Py_ssize_t count) noexcept:
    cdef int64_t total = 0
    cdef Py_ssize_t i
    for i in range(count):
        total += (symbols[i + 1] - symbols[i]) * (symbols[i + 1] - symbols[i])
    return total


@cython.final
cdef class SymbolRing:
    """The newest samples as symbols, with running counts. Appending allocates nothing."""

    def __cinit__(self, Py_ssize_t capacity, int alphabet):
        if not (2 <= capacity <= 10_000_000 and 2 <= alphabet <= MOST_SYMBOLS):
            raise ValueError("a window holds 2 to 10,000,000 samples of 2 to 256 symbols")
        self.capacity, self.alphabet = capacity, alphabet
        self.symbols = <uint8_t*>zeroed(capacity, sizeof(uint8_t))
        self.watts = <float*>zeroed(capacity, sizeof(float))
        self.minutes = <int32_t*>zeroed(capacity, sizeof(int32_t))
        self.counts = <uint32_t*>zeroed(alphabet, sizeof(uint32_t))
        self.table_owner = entropy_table(capacity)
        cdef const double[::1] table = self.table_owner
        self.table = &table[0]

    def __dealloc__(self):
        free(self.symbols)
        free(self.watts)
        free(self.minutes)
        free(self.counts)

    cdef void drop_counted(self, Py_ssize_t count, const uint32_t* counts) noexcept:
        """As `drop_oldest`, when the symbols that go have been counted already."""
        cdef Py_ssize_t before_wrap = min(count, self.capacity - 1 - self.oldest)
        cdef int k
        self.squared_steps -= sum_squared_steps(self.symbols + self.oldest, before_wrap)
        if before_wrap < count:
            self.squared_steps -= (self.symbols[0] - self.symbols[self.capacity - 1]) ** 2
            self.squared_steps -= sum_squared_steps(self.symbols, count - before_wrap - 1)
        for k in range(self.alphabet):
            self.counts[k] -= counts[k]
        self.oldest = self.slot(count)
        self.length -= count

    cdef void clear(self) noexcept:
        self.oldest = self.length = self.squared_steps = 0
        memset(self.counts, 0, self.alphabet * sizeof(uint32_t))

    cdef int occupied(self, int* first, int* last) noexcept:
        """How many symbols occur, and the lowest and highest of them."""
        cdef int k, count = 0
        first[0], last[0] = 0, self.alphabet - 1
        while first[0] < last[0] and not self.counts[first[0]]:
            first[0] += 1
        while last[0] > first[0] and not self.counts[last[0]]:
            last[0] -= 1
        for k in range(first[0], last[0] + 1):
            count += self.counts[k] > 0
        return count

    cdef void sweep(self, Sweep* sweep) noexcept:
        """The exact contour over every split."""
        cdef Py_ssize_t splits = self.length - 1
        cdef Py_ssize_t before_wrap = min(splits, self.capacity - self.oldest)
        start_sweep(sweep, self.length, self.alphabet)
        sweep_over(sweep, self.table, self.counts, self.symbols + self.oldest, before_wrap)
        sweep_over(sweep, self.table, self.counts, self.symbols, splits - before_wrap)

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
