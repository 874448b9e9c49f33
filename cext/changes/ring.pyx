"""The sliding window of the change-point search: a fixed-capacity ring buffer with incremental symbol counts.

A sample is the mean power over one or more minutes. Its `minute` is when it begins, in minutes since 1970.

ring.pxd declares the fields, and the inline accessors `slot`, `symbol_at`, `watts_at` and `minute_at`. Those take an
index that counts from the oldest sample.
"""

cimport cython
from libc.stdint cimport int32_t, uint8_t, uint32_t
from libc.stdlib cimport free
from libc.string cimport memcpy, memset
from ..checks cimport allocate_zeroed
from .symbols cimport MAX_SYMBOLS, MAX_WINDOW_SAMPLES, OccupiedSymbols

import numpy as np


@cython.final
cdef class SymbolRingBuffer:
    """A ring buffer of the newest `capacity` samples, each a symbol (its power bin), its watts and its minute.

    The arrays are allocated once, and samples never move. `head` is the slot of the oldest sample, and sample i is in
    slot (head + i) mod capacity. Two statistics are updated in O(1) as each sample enters or leaves: `counts`, the
    histogram of the symbols, and `squared_steps`, the sum of the squared differences between consecutive symbols, from
    which their lag-one autocorrelation is estimated.
    """

    def __cinit__(self, Py_ssize_t capacity, int alphabet_size):
        if not (2 <= capacity <= MAX_WINDOW_SAMPLES and 2 <= alphabet_size <= MAX_SYMBOLS):
            raise ValueError("a window holds 2 to 10,000,000 samples of 2 to 256 symbols")
        self.capacity = capacity
        self.alphabet_size = alphabet_size
        self.symbols = <uint8_t*>allocate_zeroed(capacity, sizeof(uint8_t))
        self.watts = <float*>allocate_zeroed(capacity, sizeof(float))
        self.minutes = <int32_t*>allocate_zeroed(capacity, sizeof(int32_t))
        self.counts = <uint32_t*>allocate_zeroed(alphabet_size, sizeof(uint32_t))

    def __dealloc__(self):
        free(self.symbols)
        free(self.watts)
        free(self.minutes)
        free(self.counts)

    cpdef int append(self, uint8_t symbol, float watts, int32_t minute) except -1:
        """Add the newest sample. In a full buffer it overwrites the oldest."""
        if symbol >= self.alphabet_size:
            raise ValueError(f"symbol {symbol} is outside the alphabet of {self.alphabet_size}")
        if self.length == self.capacity:
            self.drop_oldest(1)
        if self.length > 0:
            self.squared_steps += squared_step(self.symbol_at(self.length - 1), symbol)
        cdef Py_ssize_t slot = self.slot(self.length)
        self.symbols[slot] = symbol
        self.watts[slot] = watts
        self.minutes[slot] = minute
        self.counts[symbol] += 1
        self.length += 1
        return 0

    cpdef int drop_oldest(self, Py_ssize_t count) except -1:
        """Remove the `count` oldest samples by advancing the head."""
        if not 0 <= count <= self.length:
            raise ValueError(f"cannot drop {count} of {self.length} samples")
        cdef uint8_t oldest
        for _ in range(count):
            oldest = self.symbol_at(0)
            self.counts[oldest] -= 1
            if self.length > 1:
                self.squared_steps -= squared_step(oldest, self.symbol_at(1))
            self.head = self.slot(1)
            self.length -= 1
        return 0

    cpdef void clear(self) noexcept:
        """Remove every sample. The slots keep their contents, and the next sample goes where the oldest was."""
        self.length = 0
        self.squared_steps = 0
        memset(self.counts, 0, self.alphabet_size * sizeof(uint32_t))

    cdef OccupiedSymbols occupied_symbols(self) noexcept:
        """Return the lowest and highest symbol held, and the number of different ones."""
        if self.length == 0:
            return OccupiedSymbols(lowest=0, highest=0, count=0)
        # The search goes outwards from one sample until all are counted, so it skips most of an unused alphabet.
        cdef int start = self.symbol_at(0)
        cdef OccupiedSymbols occupied = OccupiedSymbols(lowest=start, highest=start, count=1)
        cdef Py_ssize_t remaining = self.length - self.counts[start]
        cdef int below = start - 1
        cdef int above = start + 1
        while remaining > 0:
            if below >= 0 and self.counts[below] > 0:
                occupied.lowest = below
                occupied.count += 1
                remaining -= self.counts[below]
            if above < self.alphabet_size and self.counts[above] > 0:
                occupied.highest = above
                occupied.count += 1
                remaining -= self.counts[above]
            below -= 1
            above += 1
        return occupied

    cdef bytearray copy_symbols(self):
        """Return the symbols in one piece, oldest first."""
        cdef Py_ssize_t before_wrap = min(self.length, self.capacity - self.head)
        cdef bytearray copy = bytearray(self.length)
        cdef char* target = copy
        memcpy(target, self.symbols + self.head, before_wrap)
        memcpy(target + before_wrap, self.symbols, self.length - before_wrap)
        return copy

    def symbol_counts(self):
        """Return how often each symbol of the alphabet occurs."""
        return [self.counts[symbol] for symbol in range(self.alphabet_size)]

    def to_arrays(self):
        """Return copies of the symbols, the watts and the minutes, oldest first."""
        symbols = np.empty(self.length, np.uint8)
        watts = np.empty(self.length, np.float32)
        minutes = np.empty(self.length, np.int32)
        cdef uint8_t[::1] symbols_view = symbols
        cdef float[::1] watts_view = watts
        cdef int32_t[::1] minutes_view = minutes
        cdef Py_ssize_t index
        for index in range(self.length):
            symbols_view[index] = self.symbol_at(index)
            watts_view[index] = self.watts_at(index)
            minutes_view[index] = self.minute_at(index)
        return symbols, watts, minutes


cdef inline int squared_step(int previous, int following) noexcept:
    """Return the squared difference between two consecutive symbols."""
    return (following - previous) * (following - previous)
