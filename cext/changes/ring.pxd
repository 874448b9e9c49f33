cimport cython
from libc.math cimport fabs
from libc.stdint cimport int32_t, int64_t, uint8_t, uint32_t
from libc.string cimport memset
from ..checks cimport MAX_WATTS
from .jsd cimport MAX_SYMBOLS, Split
from .quantiser cimport Quantiser


cdef inline int64_t sum_squared_steps(const uint8_t* symbols, Py_ssize_t count) noexcept:
    cdef int64_t total = 0
    cdef Py_ssize_t first = 0, i
    cdef int part
    cdef short step
    while first < count:  # narrow numbers go many to a vector
        part = 0
        for i in range(first, min(first + 16_384, count)):
            step = symbols[i + 1] - symbols[i]
            part += step * step
        total, first = total + part, first + 16_384
    return total


@cython.final
cdef class SymbolWindow:
    cdef void* memory
    cdef uint8_t* symbols  # these three start at the oldest sample
    cdef float* watts
    cdef int32_t* minutes  # NULL while the samples are `step` minutes apart, as they nearly always are
    cdef uint32_t* counts
    cdef const double* table
    cdef object table_owner
    cdef Py_ssize_t capacity, length, size, room
    cdef int alphabet, step
    cdef int32_t newest_minute
    cdef int64_t squared_steps  # between neighbouring symbols; gives their correlation

    cdef int make_room(self, bint has_gap) except -1
    cdef void drop_counted(self, Py_ssize_t count, const uint32_t* counts) noexcept
    cdef void clear(self) noexcept
    cdef int occupied(self, int* first, int* last) noexcept
    cdef Split sweep(self) noexcept
    cdef double correlation(self, const uint32_t* right, Py_ssize_t right_length, int first, int last) noexcept

    cdef inline int64_t minute_at(self, Py_ssize_t index) noexcept:
        return self.minutes[index] if self.minutes else self.newest_minute - (self.length - 1 - index) * self.step

    cdef inline int append(self, uint8_t symbol, float watts, int32_t minute) except -1:
        if self.length == self.capacity:
            self.drop_oldest(1)
        cdef Py_ssize_t at = self.length
        cdef bint has_gap = at and <int64_t>minute - self.newest_minute != self.step
        if not self.room or (has_gap and not self.minutes):
            self.make_room(has_gap)
        if at:
            self.squared_steps += (symbol - self.symbols[at - 1]) * (symbol - self.symbols[at - 1])
        if self.minutes:
            self.minutes[at] = minute
        self.length, self.room, self.newest_minute = at + 1, self.room - 1, minute
        self.counts[symbol] += 1
        self.watts[at] = watts
        self.symbols[at] = symbol
        return 0

    cdef inline Py_ssize_t append_run(self, Quantiser quantiser, const double* values, Py_ssize_t count, uint32_t* seen) noexcept:
        """Append the minutes that follow the newest, while there is room as it is; return how many."""
        cdef Py_ssize_t i, done = 0
        cdef uint8_t* symbols = self.symbols + self.length
        cdef float* watts = self.watts + self.length
        cdef uint32_t added[MAX_SYMBOLS]
        cdef int k, symbol, alphabet = self.alphabet
        cdef uint32_t* counts = self.counts
        count = min(count, self.room, self.capacity - self.length)
        memset(added, 0, alphabet * sizeof(uint32_t))
        while done < count and fabs(values[done]) <= MAX_WATTS:
            symbol = quantiser.symbol(values[done])
            watts[done], symbols[done] = values[done], symbol
            added[symbol] += 1
            done += 1
        for k in range(alphabet):
            counts[k] += added[k]
        for k in range(alphabet):
            seen[k] += added[k]
        for i in range(done if self.minutes else 0):
            self.minutes[self.length + i] = self.newest_minute + 1 + i
        self.length += done
        self.room -= done
        self.newest_minute += done
        self.squared_steps += sum_squared_steps(symbols - 1, done)
        return done

    cdef inline void drop_oldest(self, Py_ssize_t count) noexcept:
        """Forget fewer samples than are held."""
        cdef Py_ssize_t i
        for i in range(count):
            self.counts[self.symbols[i]] -= 1
        self.pass_over(count)

    cdef inline void pass_over(self, Py_ssize_t count) noexcept:
        self.squared_steps -= sum_squared_steps(self.symbols, count)
        self.symbols += count
        self.watts += count
        if self.minutes:
            self.minutes += count
        self.length -= count
