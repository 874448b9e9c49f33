"""Declarations for splits.pyx, which decides whether a window has a significant split, and where."""

cimport cython
from libc.stdint cimport int64_t, uint8_t
from .checkpoints cimport CountCheckpoints
from .ring cimport SymbolRingBuffer
from .significance cimport TestResult
from .symbols cimport OccupiedSymbols


cdef enum Rule:
    PAPER
    FAST
    CALIBRATED


cdef struct Split:
    bint is_significant  # the other fields are set only if this is true
    Py_ssize_t left_length  # the number of samples before the split
    double jsd_bits  # the Jensen-Shannon divergence between its two sides
    double confidence  # 0 to 1


@cython.final
cdef class SplitFinder:
    cdef SymbolRingBuffer window
    cdef CountCheckpoints checkpoints
    cdef Rule rule
    cdef Py_ssize_t min_segment  # in samples
    cdef double min_confidence  # for the test of Grosse et al.
    cdef const double[::1] critical_values  # of chi-square, by degrees of freedom; only for the calibrated rule
    cdef const double[::1] n_log_n  # the table from which gains are computed

    # The last call of `find_best_split`.
    cdef bint has_tested  # false if no split was due for a test
    cdef double tested_gain  # of the split that decided the result
    cdef double correlation  # of consecutive symbols; only for the calibrated rule

    cdef Split find_best_split(self, OccupiedSymbols occupied, double samples_per_reading) noexcept
    cdef double threshold_gain(self, OccupiedSymbols occupied, double samples_per_reading) noexcept
    cdef TestResult test_checkpoints(self, OccupiedSymbols occupied, double samples_per_reading) noexcept
    cdef double greatest_gain(self, Py_ssize_t right_length) noexcept
    cdef double correlation_at_peak(self, OccupiedSymbols occupied) noexcept
    cdef TestResult grosse_test(self, double gain, int alphabet, double samples_per_reading) noexcept

    cdef inline bint count_sample(self, uint8_t symbol) except -1:
        """Count the sample that was just appended to the window, and return whether a test is due."""
        return self.checkpoints.add(symbol) or self.rule == PAPER

    cdef inline int64_t sample_count(self) noexcept:
        """Return the number of samples counted since the search first began, which decides when tests are due."""
        return self.checkpoints.sample_count()

    cdef inline void set_sample_count(self, int64_t count) noexcept:
        """Continue counting from `count`. The window must be empty."""
        self.checkpoints.set_sample_count(count)
