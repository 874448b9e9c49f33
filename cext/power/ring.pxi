cdef inline int64_t sum_squared_steps(const uint8_t* symbols, Py_ssize_t count) noexcept:
    cdef int64_t total = 0
    cdef Py_ssize_t i
    for i in range(count):
        total += (symbols[i + 1] - symbols[i]) * (symbols[i + 1] - symbols[i])
    return total


@cython.final
cdef class SymbolRing:
    """The newest samples as symbols, with running counts. Appending allocates nothing."""

    cdef uint8_t* symbols
    cdef float* watts
    cdef int32_t* minutes
    cdef uint32_t* counts
    cdef const double* table
    cdef object table_owner
    cdef Py_ssize_t capacity, oldest, length
    cdef int alphabet, newest_symbol
    cdef int64_t squared_steps  # between neighbouring symbols; gives their correlation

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

    cdef inline Py_ssize_t slot(self, Py_ssize_t position) noexcept:
        position += self.oldest
        return position - self.capacity if position >= self.capacity else position

    cdef inline void append(self, uint8_t symbol, float watts, int32_t minute) noexcept:
        if self.length == self.capacity:
            self.drop_oldest(1)
        cdef Py_ssize_t slot = self.slot(self.length)
        if self.length:
            self.squared_steps += (symbol - self.newest_symbol) * (symbol - self.newest_symbol)
        self.length += 1
        self.newest_symbol = symbol
        self.counts[symbol] += 1
        self.watts[slot] = watts
        self.minutes[slot] = minute
        self.symbols[slot] = symbol

    cdef inline Py_ssize_t append_run(
        self, Quantiser quantiser, const double* values, Py_ssize_t count, int32_t minute, uint32_t* seen
    ) noexcept:
        """Append minutes that follow the newest, while that needs no sample dropped; return how many."""
        cdef Py_ssize_t done = 0, slot = self.slot(self.length)
        cdef uint8_t* symbols = self.symbols + slot
        cdef float* watts = self.watts + slot
        cdef int32_t* minutes = self.minutes + slot
        cdef uint32_t* counts = self.counts
        cdef int symbol, previous = self.newest_symbol
        cdef int64_t steps = 0
        count = min(count, self.capacity - max(slot, self.length))
        while done < count and fabs(values[done]) <= LARGEST_WATTS:
            symbol = quantiser.symbol(values[done])
            watts[done], minutes[done], symbols[done] = values[done], minute + done, symbol
            counts[symbol] += 1
            seen[symbol] += 1
            steps += (symbol - previous) * (symbol - previous)
            previous = symbol
            done += 1
        self.length += done
        self.squared_steps += steps
        self.newest_symbol = previous
        return done

    cdef inline void drop_oldest(self, Py_ssize_t count) noexcept:
        """Forget fewer samples than are held."""
        cdef Py_ssize_t slot = self.oldest
        cdef int symbol = self.symbols[slot], following
        cdef int64_t steps = 0
        for _ in range(count):
            self.counts[symbol] -= 1
            slot = slot + 1 if slot + 1 < self.capacity else 0
            following = self.symbols[slot]
            steps += (following - symbol) * (following - symbol)
            symbol = following
        self.oldest = slot
        self.length -= count
        self.squared_steps -= steps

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
