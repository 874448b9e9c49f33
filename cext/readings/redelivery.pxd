"""Declares RedeliveryFilter, which drops the readings that a broker sends a second time."""

cimport cython


@cython.final
cdef class RedeliveryFilter:
    cdef list held  # of (time, watts): redelivered readings that may or may not be duplicates
    # The last reading that got past the filter, whatever became of it afterwards.
    cdef double last_time  # -1 if there is none
    cdef double last_watts

    cdef int hold_or_drop(self, double time, double watts) except -1
    cdef list take_held(self)
    cdef double last_held_time(self) except? -1
    cdef dict save(self)
    cdef restore(self, dict state)

    cdef inline bint is_holding(self) noexcept:
        return len(self.held) > 0

    cdef inline void record_passed(self, double time, double watts) noexcept:
        self.last_time = time
        self.last_watts = watts
