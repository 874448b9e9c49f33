"""Declares SupplyStream, which aligns solar or battery samples with the grid meter's readings."""

cimport cython
from cpython.array cimport array
from libc.stdint cimport int64_t
from .interpolation cimport SampleRun

cdef enum:
    # The candidate alignments of a stream with the grid meter, as indices. The first LAG_COUNT are time lags.
    LAG_COUNT = 9
    ZERO_LAG = 2  # so the lags run from -2 to +6 steps
    MEAN_BEFORE = LAG_COUNT  # the grid meter reports the mean of the interval before its timestamp
    MEAN_AFTER = LAG_COUNT + 1  # or of the interval after it
    ALIGNMENT_COUNT = LAG_COUNT + 2


@cython.final
cdef class SupplyStream:
    # The samples, in time order.
    cdef array times
    cdef array watts

    # Set by `seek`, for the time of one grid reading.
    cdef Py_ssize_t cursor  # the index of the last sample at or before that time
    cdef double cadence  # seconds between samples there; 0 if it is not known
    cdef double averaging_s  # the grid meter's interval, if that spans several samples; otherwise 0

    # For each candidate alignment.
    cdef double values[ALIGNMENT_COUNT]  # watts at the latest grid reading
    cdef double changes[ALIGNMENT_COUNT]  # watts since the grid reading before
    cdef double losses[ALIGNMENT_COUNT]  # the running mean of how much the house's load then appears to change
    cdef int64_t update_count  # of `losses`, up to a limit
    cdef int best  # the alignment with the lowest loss

    # The result of `advance_to`.
    cdef bint is_fresh  # it has a recent sample; if not, its value is 0
    cdef bint is_held  # its value is not interpolated between two samples
    cdef double value  # watts
    cdef double change  # watts since the previous grid reading; 0 unless both values were interpolated
    cdef double uncertainty_watts  # the likely error of `value`

    cdef bint add(self, double time, double watts, double grid_time, bint redelivered) except -1
    cdef bint is_empty(self) noexcept
    cdef bint is_ready(self, double time, double interval) noexcept
    cdef int advance_to(self, double time, double interval) except -1
    cdef void learn_alignment(self, double house_change) noexcept
    cdef void seek(self, double time, double interval) noexcept
    cdef double max_interval_s(self) noexcept
    cdef double max_wait_s(self) noexcept
    cdef dict save(self)
    cdef restore(self, dict state)

    # Private.
    cdef void interpolate(self, double time, bint was_interpolated) noexcept
    cdef void estimate_uncertainty(self, const SampleRun* run, double time) noexcept
    cdef SampleRun run_around(self, double time) noexcept
    cdef Py_ssize_t last_needed(self, double time) noexcept
    cdef bint can_interpolate(self) noexcept
    cdef double lag_step_s(self) noexcept
    cdef int drop_oldest(self, Py_ssize_t count) except -1
