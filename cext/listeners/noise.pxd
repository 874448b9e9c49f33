"""Declares the estimate of a meter's noise that the step finder uses."""

from libc.stdint cimport int64_t

cdef enum:
    JUMPS_KEPT = 64  # the recent differences between readings from which the noise is estimated


cdef double estimate_noise(const float* jumps, int64_t jump_count) noexcept
