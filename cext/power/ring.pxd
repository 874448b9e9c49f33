cimport cython
from libc.math cimport fabs
from libc.stdint cimport int32_t, int64_t, uint8_t, uint32_t
from ..checks cimport LARGEST_WATTS
from .jsd cimport Sweep
from .quantiser cimport Quantiser


@cython.final
cdef class SymbolRing:
    cdef uint8_t* symbols
    cdef float* watts
    cdef int32_t* minutes
    cdef uint32_t* counts
    cdef const double* table
    cdef object table_owner
    cdef Py_ssize_t capacity, oldest, length
    cdef int alphabet, newest_symbol
    cdef int64_t squared_steps  # between neighbouring symbols; gives their correlation

    cdef void drop_counted(self, Py_ssize_t count, const uint32_t* counts) noexcept
    cdef void clear(self) noexcept
    cdef int occupied(self, int* first, int* last) noexcept
    cdef void sweep(self, Sweep* sweep) noexcept
    cdef double correlation(self, const uint32_t* right, Py_ssize_t right_length, int first, int last) noexcept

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
