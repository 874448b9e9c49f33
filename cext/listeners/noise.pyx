"""Estimates the noise in a meter's power readings, for the step finder's thresholds.

A jump is the absolute difference between two consecutive readings. The noise is a low quantile of the recent
jumps, so that steps (appliances switching on or off) do not raise it. noise.pxd sets JUMPS_KEPT.

The estimate is 0 if a meter often repeats a value. The step finder's thresholds have floors of their own.
"""

from libc.stdint cimport int64_t
from libc.string cimport memcpy
from ..changes.summary cimport quickselect

cdef double NOISE_QUANTILE = 0.4
# Between slow readings most jumps may be real steps, and then only the very smallest show the noise.
cdef double FALLBACK_QUANTILE = 0.2
cdef double FALLBACK_RATIO = 12  # the fallback is used if the usual quantile is over this many times as large
cdef double ENOUGH_JUMPS = 16  # an estimate from fewer is scaled up in proportion, as a safety margin


cdef double estimate_noise(const float* jumps, int64_t jump_count) noexcept:
    """Return the noise in watts. `jumps` is a ring buffer of JUMPS_KEPT, to which `jump_count` have been written."""
    cdef int count = min(jump_count, <int64_t>JUMPS_KEPT)
    if count <= 0:
        return 0
    cdef double noise = quantile(jumps, count, NOISE_QUANTILE)
    cdef double fallback = quantile(jumps, count, FALLBACK_QUANTILE)
    if noise > FALLBACK_RATIO * fallback:
        noise = fallback
    return noise * max(1.0, ENOUGH_JUMPS / count)


cdef inline double quantile(const float* jumps, int count, double share) noexcept:
    """Return a quantile of the first `count` jumps, by nearest rank."""
    cdef float scratch[JUMPS_KEPT]  # `quickselect` reorders its input
    memcpy(scratch, jumps, sizeof(scratch))
    return quickselect(scratch, count, <int>(share * count))
