cimport cython
from cpython.array cimport array
from libc.stdint cimport int64_t

cdef enum:
    LAGS = 9
    GUESSES = LAGS + 2  # and the means before and after the stamp, as a slow grid meter may give


@cython.final
cdef class Stream:
    cdef array times, watts
    cdef Py_ssize_t head  # the last sample that is no later than the grid's reading
    cdef double cadence  # 0 until it is known
    cdef double window  # seconds between the grid's readings, if those may be means of several samples
    cdef double guesses[GUESSES]
    cdef double changes[GUESSES]
    cdef double misfits[GUESSES]
    cdef int64_t lessons
    cdef int best

    # What it was at the grid's latest reading.
    cdef bint is_fresh, is_held
    cdef double value, change, doubt

    cdef bint add(self, double time, double watts, double since, bint redelivered) except -1
    cdef bint is_ready(self, double time, double interval) noexcept
    cdef double silence_timeout_s(self) noexcept
    cdef int look(self, double time, double interval) except -1
    cdef void learn(self, double house_change) noexcept
    cdef void seek(self, double time, double interval) noexcept
    cdef double longest_step(self) noexcept
    cdef double lag_step(self) noexcept
    cdef Py_ssize_t reach(self, double time) noexcept
    cdef dict save(self)
    cdef restore(self, dict state)
