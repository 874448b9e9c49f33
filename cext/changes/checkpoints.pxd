"""Declarations for checkpoints.pyx, which keeps symbol counts at geometrically spaced points in the past."""

cimport cython
from libc.stdint cimport int64_t, uint8_t, uint32_t
from .symbols cimport OccupiedSymbols

cdef enum:
    MAX_DUE_CHECKPOINTS = 96  # four on each level; the longest window has fewer than 24 levels


cdef struct DueCheckpoint:
    Py_ssize_t lag  # the number of samples since it was taken
    const uint32_t* row  # its totals within `CountCheckpoints.rows`, valid until the next sample


@cython.final
cdef class CountCheckpoints:
    cdef int alphabet_size  # the number of possible symbols
    cdef int levels
    cdef Py_ssize_t samples_per_tick  # checkpoints are taken and tested only at ticks
    cdef Py_ssize_t samples_until_tick
    cdef int64_t ticks
    cdef uint32_t* totals  # of each symbol since the start; they may overflow, as only differences are used

    # One row of saved totals per checkpoint. To save memory, a row covers only the `row_width` symbols from
    # `lowest_symbol` on that have occurred so far. A home uses about a quarter of the alphabet.
    cdef uint32_t* rows
    cdef int lowest_symbol
    cdef int row_width

    cpdef bint add(self, uint8_t symbol) except -1
    cdef int list_due(self, Py_ssize_t max_lag, DueCheckpoint* due) noexcept
    cdef void counts_since(self, DueCheckpoint checkpoint, OccupiedSymbols occupied, uint32_t* counts) noexcept
    cdef int64_t sample_count(self) noexcept
    cdef void set_sample_count(self, int64_t count) noexcept
    cdef int64_t shortest_lag(self, int level) noexcept
    cdef uint32_t* row(self, int level, int64_t number) noexcept
    cdef void take_checkpoints(self) noexcept
    cdef int widen_rows(self, int symbol) except -1
