"""Declares SupplyStream, which aligns solar or battery samples with the grid meter's readings."""

cimport cython
from cpython.array cimport array
from libc.stdint cimport int64_t
from .interpolation cimport SampleRun

cdef enum:
    ALIGNMENT_COUNT = 11  # stream.pyx lists them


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
    cdef bint is_reporting  # it has a recent sample; if not, its value is 0
    cdef bint is_held  # its value is a sample's own, or 0, rather than interpolated between two samples
    cdef bint is_just_lost  # it stopped at this grid reading, while delivering power
    cdef double value  # watts
    cdef double change  # watts since the previous grid reading; 0 after a held value, or if it is slow or stopped
    cdef double uncertainty_watts  # the likely error of `value`

    cdef bint add(self, double time, double watts, double grid_time, bint redelivered) except -1
    cdef bint is_empty(self) noexcept
    cdef bint expects_samples_for(self, double time, double grid_interval_s) noexcept
    cdef double max_wait_s_for(self, double time, double grid_interval_s) noexcept
    cdef int advance_to(self, double time, double grid_interval_s) except -1
    cdef void learn_alignment(self, double house_change) noexcept
    cdef dict save(self)
    cdef restore(self, dict state)

    # Private.
    cdef void seek(self, double time, double grid_interval_s) noexcept
    cdef double stopped_after_s(self) noexcept
    cdef double max_wait_s(self) noexcept
    cdef void use_last_sample(self, double age_s) noexcept
    cdef void use_interpolation(self, double time, bint was_interpolated) noexcept
    cdef void evaluate_alignments(self, const SampleRun* run, double time, bint was_interpolated) noexcept
    cdef double error_of_mean(self, const SampleRun* run) noexcept
    cdef double lag_error_s(self) noexcept
    cdef SampleRun run_around(self, double time) noexcept
    cdef Py_ssize_t last_needed(self, double time) noexcept
    cdef bint can_interpolate(self) noexcept
    cdef double lag_s(self, int alignment) noexcept
    cdef double lag_step_s(self) noexcept
    cdef int drop_oldest(self, Py_ssize_t count) except -1
