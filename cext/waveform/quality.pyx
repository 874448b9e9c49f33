"""Signal checks on one mains cycle: whether there is mains at all, and whether the analogue-to-digital converter clips.

`sums` are the weighted sums of the raw samples over a cycle of `period` samples. `fundamental` is the RMS of the
fundamental in those raw units, and `scale` converts them to volts or amperes. A NaN fails every check.
quality.pxd declares MAX_VOLTS, because the demodulator uses it too.
"""

from libc.math cimport fabs, fabsf, sqrt
from .mixing cimport CycleSums, Extremes, Mixer

cdef double MIN_VOLTS = 1e-3  # RMS; less counts as no signal
cdef double MAX_AMPS = 1e7  # RMS; more is a wrong scale or corrupt samples
cdef double MIN_VOLT_AMPS = 2  # a smaller load has no reliable phase

# The share of a signal's variance that its fundamental must hold.
cdef double MIN_VOLTAGE_SHARE = 0.5  # mains voltage is nearly a pure sine
cdef double MIN_CURRENT_SHARE = 0.1  # electronic loads draw mostly harmonics

# Clipping. The samples at a peak are compared with those in a band that reaches from it to the nearest other value.
cdef int MIN_CLIPPED_SAMPLES = 4  # fewer equal samples in one cycle can be chance
cdef int MIN_CLIPPED_DIVISOR = 80  # they must also fill 1/80 of the cycle, which matters at high sample rates
cdef int HALF_WAVE_DIVISOR = 3  # a half-wave load rests at zero for more than 1/3 of the cycle
cdef float MIN_BAND_SHARE = 0.005  # a narrower band is widened to this share of the peak-to-peak swing
cdef double TOO_COARSE_BAND_SHARE = 0.25  # if the band spans this share of the swing, the signal is too coarse to judge
cdef int MIN_PEAK_TO_BAND_RATIO = 3  # how many times more samples lie at a clipped peak than next to it


cdef bint is_mains_voltage(const CycleSums* sums, double period, double fundamental, double scale) noexcept nogil:
    """Return whether the voltage has a plausible size and is mostly its fundamental."""
    if not MIN_VOLTS < fundamental * fabs(scale) < MAX_VOLTS:
        return False
    return fundamental * fundamental > MIN_VOLTAGE_SHARE * variance(sums.volts_sum, sums.volts_squared, period)


cdef bint is_current_in_range(const CycleSums* sums, double period, double scale) noexcept nogil:
    """Return whether the RMS current is a plausible number."""
    return sqrt(sums.amps_squared / period) * fabs(scale) < MAX_AMPS


cdef bint has_clear_fundamental(
    const CycleSums* sums, double period, double fundamental, double scale, double volts
) noexcept nogil:
    """Return whether the current's fundamental is strong enough to take the mains frequency from."""
    if not fundamental * fabs(scale) * volts > MIN_VOLT_AMPS:
        return False
    return fundamental * fundamental > MIN_CURRENT_SHARE * variance(sums.amps_sum, sums.amps_squared, period)


cdef inline double variance(double total, double total_of_squares, double period) noexcept nogil:
    """Return the variance over one cycle of `period` samples, from their sum and their sum of squares."""
    cdef double mean = total / period
    return total_of_squares / period - mean * mean


cdef bint is_clipped(const Mixer* mixer, const float* samples, int count) noexcept nogil:
    """Return whether a cycle's samples rest against the converter's upper or lower limit.

    `mixer` is a table of SIMD functions. Its `find_extremes` also counts the samples that equal each extreme.
    """
    cdef Extremes extremes
    mixer.find_extremes(samples, count, &extremes)
    if is_clipped_at(samples, count, extremes.highest, extremes.lowest, extremes.at_highest):
        return True
    return is_clipped_at(samples, count, extremes.lowest, extremes.highest, extremes.at_lowest)


cdef inline bint is_clipped_at(
    const float* samples, int count, float peak, float opposite_peak, int at_peak
) noexcept nogil:
    """Return whether a peak value, which `at_peak` samples share, is a limit of the converter.

    A converter at its limit repeats one value, but so do some healthy signals. A half-wave load repeats a value near
    zero. Flat-topped mains, and a signal with few levels, stay about as long in the band next to their peak.
    """
    if at_peak < MIN_CLIPPED_SAMPLES or at_peak * MIN_CLIPPED_DIVISOR < count:
        return False
    cdef bint is_near_zero = 2 * fabsf(peak) < fabsf(opposite_peak)
    if is_near_zero and at_peak * HALF_WAVE_DIVISOR > count:
        return False

    cdef float swing = fabsf(peak - opposite_peak)
    cdef float band = swing
    cdef int n
    for n in range(count):
        if samples[n] != peak:
            band = min(band, fabsf(samples[n] - peak))
    band = max(band, MIN_BAND_SHARE * swing)

    cdef int in_band = 0
    for n in range(count):
        if 0 < fabsf(samples[n] - peak) <= band:
            in_band += 1
    return band < TOO_COARSE_BAND_SHARE * swing and at_peak > MIN_PEAK_TO_BAND_RATIO * in_band
