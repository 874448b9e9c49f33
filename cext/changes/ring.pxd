"""Declarations for ring.pyx, the fixed-capacity ring buffer of symbols, with its inline accessors."""

cimport cython
from libc.stdint cimport int32_t, int64_t, uint8_t, uint32_t
from .symbols cimport OccupiedSymbols


@cython.final
cdef class SymbolRingBuffer:
    cdef readonly Py_ssize_t capacity
    cdef readonly int alphabet_size  # the number of possible symbols
    cdef readonly Py_ssize_t head  # the slot of the oldest sample
    cdef readonly Py_ssize_t length  # the number of samples held
    cdef readonly int64_t squared_steps  # the sum of (symbol - previous symbol)^2 over the samples held

    # Three parallel arrays of `capacity` slots.
    cdef uint8_t* symbols
    cdef float* watts
    cdef int32_t* minutes  # since 1970

    cdef uint32_t* counts  # how often each symbol occurs among the samples held

    cpdef int append(self, uint8_t symbol, float watts, int32_t minute) except -1
    cpdef int drop_oldest(self, Py_ssize_t count) except -1
    cpdef void clear(self) noexcept
    cdef OccupiedSymbols occupied_symbols(self) noexcept
    cdef bytearray copy_symbols(self)

    # In the accessors below, index 0 is the oldest sample and `length - 1` the newest.

    cdef inline Py_ssize_t slot(self, Py_ssize_t index) noexcept:
        """Return the array slot of a sample, wrapping around at the end of the arrays."""
        cdef Py_ssize_t slot = self.head + index
        return slot if slot < self.capacity else slot - self.capacity

    cdef inline uint8_t symbol_at(self, Py_ssize_t index) noexcept:
        return self.symbols[self.slot(index)]

    cdef inline float watts_at(self, Py_ssize_t index) noexcept:
        return self.watts[self.slot(index)]

    cdef inline int32_t minute_at(self, Py_ssize_t index) noexcept:
        return self.minutes[self.slot(index)]
