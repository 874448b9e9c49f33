"""Declarations for quality.pyx, the checks of whether one cycle of samples is usable."""

from .mixing cimport CycleSums, Mixer

cdef extern from *:
    const double MAX_VOLTS "1e7"  # RMS; more is a wrong scale or corrupt samples


cdef bint is_mains_voltage(const CycleSums* sums, double period, double fundamental, double scale) noexcept nogil
cdef bint is_current_in_range(const CycleSums* sums, double period, double scale) noexcept nogil
cdef bint has_clear_fundamental(
    const CycleSums* sums, double period, double fundamental, double scale, double volts
) noexcept nogil
cdef bint is_clipped(const Mixer* mixer, const float* samples, int count) noexcept nogil
