"""Declarations for adjusted.pyx, which computes the confidence of a change with autocorrelation allowed for."""

from libc.stdint cimport uint8_t


cdef double change_p_value(const uint8_t[::1] symbols, Py_ssize_t left_length, double samples_per_reading) except -1
cdef double confidence_after_search(double p_value, Py_ssize_t length, Py_ssize_t min_segment) noexcept
