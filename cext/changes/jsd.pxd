"""Declarations for jsd.pyx, which derives and computes the generalised Jensen-Shannon divergence (JSD)."""

from libc.stdint cimport uint32_t
from .ring cimport SymbolRingBuffer
from .symbols cimport OccupiedSymbols


cdef struct ContourPeak:
    Py_ssize_t left_length  # the number of samples before the split
    double gain  # the window's length times the JSD, in nats


cdef object n_log_n_table(Py_ssize_t max_count)
cdef double gain_to_bits(double gain, Py_ssize_t length) noexcept
cdef double split_gain(
    const double* n_log_n,
    const uint32_t* total_counts,
    const uint32_t* right_counts,
    OccupiedSymbols occupied,
    Py_ssize_t length,
    Py_ssize_t right_length,
) noexcept
cdef ContourPeak contour_peak(const double* n_log_n, SymbolRingBuffer window) noexcept
