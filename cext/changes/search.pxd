"""Declarations for search.pyx, the online search for change points."""

cimport cython
from libc.stdint cimport int32_t, int64_t
from .bins cimport AdaptiveBins
from .patterns cimport PatternTable
from .ring cimport SymbolRingBuffer
from .splits cimport Split, SplitFinder
from .symbols cimport OccupiedSymbols


@cython.final
cdef class ChangeSearch:
    cdef object make_message
    cdef public object on_test  # if it is not None, it is called with a `SearchTest` after each test
    cdef bint is_paper_rule
    cdef bint is_calibrated_rule
    cdef double min_change_w
    cdef Py_ssize_t min_segment  # in samples

    cdef AdaptiveBins bins
    cdef SymbolRingBuffer window  # each sample's symbol, watts and first minute; index 0 is the oldest
    cdef SplitFinder split_finder  # reads the window; it must count each new sample, but need not know of dropped ones
    cdef PatternTable patterns  # None if patterns are off

    cdef int64_t next_minute
    cdef int64_t samples_to_wait  # before the next test
    cdef double minutes_per_reading  # above 1 for a slow meter, whose reading is repeated in several minutes

    # A sample is the mean of a block of minutes. The last three fields describe the block that is being filled.
    cdef int block_minutes
    cdef int64_t block_end
    cdef int block_count
    cdef double block_sum

    cdef object add_minute(self, int64_t minute, double watts)
    cdef discard_from(self, int64_t minute)
    cdef shift_to(self, int64_t minute)
    cdef dict save(self)
    cdef restore(self, dict state)

    # Private.
    cdef object close_block(self)
    cdef object add_sample(self, int64_t minute, float watts)
    cdef bint store(self, int64_t minute, float watts) except -1
    cdef object search(self)
    cdef OccupiedSymbols adapt_bins(self) except *
    cdef object act_on(self, Split split)
    cdef int defer_search(self, Py_ssize_t left_length) except -1
    cdef object split_window(self, Split split)
    cdef double adjusted_confidence(self, Split split) except -1
    cdef double samples_per_reading(self) noexcept
    cdef restart_at(self, int64_t next_minute, minutes, watts)
    cdef refill(self, const int32_t[::1] minutes, const float[::1] watts, int64_t sample_count)
    cdef list describe_bins(self)

    cdef inline void set_cadence(self, double cadence_s) noexcept:
        """Note that the minutes that follow come from readings that are `cadence_s` seconds apart."""
        self.minutes_per_reading = cadence_s / 60 if cadence_s > 60 else 1
