"""Declarations for significance.pyx, which tests whether a split's divergence could be due to chance."""

from libc.stdint cimport uint32_t
from .ring cimport SymbolRingBuffer
from .symbols cimport OccupiedSymbols


cdef struct TestResult:
    bint is_significant
    double confidence  # 0 to 1


cdef double grosse_confidence(double gain, double length, int alphabet) noexcept
cdef double grosse_threshold(double confidence, double length, int alphabet) noexcept
cdef object chi_square_critical_values(double tail)
cdef double lag_one_correlation(
    SymbolRingBuffer window, const uint32_t* right_counts, Py_ssize_t right_length, OccupiedSymbols occupied
) noexcept
cdef TestResult calibrated_test(double gain, int freedom, double correlation, const double* critical_values) noexcept
cdef double calibrated_threshold(int freedom, double correlation, const double* critical_values) noexcept
