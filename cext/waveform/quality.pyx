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

# Clipping leaves a plateau: consecutive samples that equal the cycle's highest or lowest value.
cdef int MIN_PLATEAU_SAMPLES = 4  # fewer equal samples can be chance
cdef int MIN_PLATEAU_DIVISOR = 80  # they must also fill 1/80 of the cycle, which matters at high sample rates

# A half-wave load has a plateau too, where it draws no current. These are shares of the cycle.
cdef double MIN_IDLE_SHARE = 0.45  # about half, at whatever offset the converter has
cdef double MIN_IDLE_SHARE_NEAR_ZERO = 1.0 / 3  # an inductive one conducts for longer

cdef float IDLE_NOISE_SHARE = 0.06  # of the swing; that is 7 counts of noise in one half of an 8-bit converter

# The signal falls away steeply on both sides of a clipped plateau, and gently beside a rounded peak.
cdef int MIN_FALL_SAMPLES = 2  # the fall is measured at least this far from the plateau, as the first step is partial
cdef int FALL_DIVISOR = 48  # and at most 1/48 of the cycle from it, before the flanks of a flat top become steep
cdef float MIN_FALL_SHARE = 0.004  # of the peak-to-peak swing; flat-topped mains falls by less
cdef float MIN_FALL_COUNTS = 5.5  # a rounded peak falls by up to 4 counts, and noise adds to that
cdef int CONVINCING_PLATEAU_SAMPLES = 9  # noise can level a sharp peak for fewer, so those must fall by more counts
cdef float MIN_SWING_COUNTS = 240  # a smaller signal does not span even an 8-bit converter
cdef float MIN_QUANTISED_ROUGHNESS = 0.25  # in counts; rounding usually gives about 0.5, and a smooth flank under 0.1


cdef struct Peak:
    float value  # the highest or the lowest in a cycle
    int samples  # how many samples have that value


cdef struct Plateau:
    int first  # the index of its first sample
    int length  # in samples; it may continue from the end of the cycle to the start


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
    cdef Peak top = Peak(value=extremes.highest, samples=extremes.at_highest)
    cdef Peak bottom = Peak(value=extremes.lowest, samples=extremes.at_lowest)
    return is_clipped_at(samples, count, top, bottom) or is_clipped_at(samples, count, bottom, top)


cdef inline bint is_clipped_at(const float* samples, int count, Peak peak, Peak opposite) noexcept nogil:
    """Return whether a peak is a limit of the converter, or of an amplifier before it.

    The limit itself is unknown, because samples may be scaled and offset. So the shape decides. A signal at its limit
    repeats one value, but so does a rounded peak that stays within one count of the converter. Only the clipped signal
    has sharp corners, beyond which it falls by many counts at once.
    """
    if not is_long_enough(peak.samples, count) or is_idle_level(count, peak, opposite):
        return False
    cdef Plateau plateau = longest_plateau(samples, count, peak.value)
    if not is_long_enough(plateau.length, count):
        return False
    cdef float swing = fabsf(peak.value - opposite.value)
    cdef float fall = fall_beside(samples, count, plateau)
    # At a low sample rate the fall is measured further round the cycle, where a rounded peak has fallen further too.
    cdef float stretch = max(1.0, MIN_FALL_SAMPLES * FALL_DIVISOR / <double>count)
    if fall <= MIN_FALL_SHARE * stretch * stretch * swing:
        return False
    cdef float resolution = estimate_resolution(samples, count, peak.value, opposite.value)
    cdef float shortness = max(1.0, CONVINCING_PLATEAU_SAMPLES / <double>plateau.length)
    cdef float min_fall_counts = MIN_FALL_COUNTS * shortness * shortness
    if fall < min_fall_counts * resolution:
        return False
    if swing >= MIN_SWING_COUNTS * resolution:
        return True
    # A half-wave load uses only one half of the converter's range.
    return 2 * swing >= MIN_SWING_COUNTS * resolution and idles_near(samples, count, opposite.value, swing)


cdef inline bint idles_near(const float* samples, int count, float level, float swing) noexcept nogil:
    """Return whether about half of a cycle lies within noise of `level`, as that of a half-wave load does."""
    cdef int near = 0
    cdef int n
    for n in range(count):
        near += fabsf(samples[n] - level) <= IDLE_NOISE_SHARE * swing
    return near > MIN_IDLE_SHARE * count


cdef inline bint is_long_enough(int plateau_samples, int count) noexcept nogil:
    return plateau_samples >= MIN_PLATEAU_SAMPLES and plateau_samples * MIN_PLATEAU_DIVISOR >= count


cdef inline bint is_idle_level(int count, Peak peak, Peak opposite) noexcept nogil:
    """Return whether a peak is the level at which a half-wave load draws no current."""
    if 2 * opposite.samples > peak.samples:
        return False  # long plateaus on both sides are heavy clipping
    cdef bint is_near_zero = 2 * fabsf(peak.value) < fabsf(opposite.value)
    return peak.samples > count * (MIN_IDLE_SHARE_NEAR_ZERO if is_near_zero else MIN_IDLE_SHARE)


cdef Plateau longest_plateau(const float* samples, int count, float value) noexcept nogil:
    """Return the longest run of samples that equal `value`. The cycle's end is taken to lead on to its start."""
    cdef int length = 0
    while length < count and samples[count - 1 - length] == value:
        length += 1  # a run at the end is counted as the beginning of the run at the start
    cdef int longest = 0
    cdef int last = 0
    cdef int n
    for n in range(count):
        length = length + 1 if samples[n] == value else 0
        if length > longest:
            longest = length
            last = n
    longest = min(longest, count)
    return Plateau(first=(last + 1 - longest + count) % count, length=longest)


cdef inline float fall_beside(const float* samples, int count, Plateau plateau) noexcept nogil:
    """Return how far the signal has left a plateau shortly before and after it, on the side where that is less.

    The distance is at most half the plateau's length. A parabola that stays within one count on the plateau has then
    fallen by about four.
    """
    cdef int distance = max(MIN_FALL_SAMPLES, min(plateau.length // 2, count // FALL_DIVISOR))
    cdef float before = samples[(plateau.first - distance + count) % count]
    cdef float after = samples[(plateau.first + plateau.length - 1 + distance) % count]
    cdef float value = samples[plateau.first]
    return min(fabsf(before - value), fabsf(after - value))


cdef float estimate_resolution(const float* samples, int count, float peak, float opposite_peak) noexcept nogil:
    """Return the size of one count of the converter, or something small if the samples are not visibly quantised.

    One count is usually the smallest step between samples. But a heavily clipped signal has only steep flanks, whose
    steps are all many counts. The roughness tells the two apart: it is the mean difference between consecutive steps,
    which is small on a smooth flank, and about half a count where the samples are rounded.
    """
    cdef float smallest_step = fabsf(peak - opposite_peak)
    cdef float step
    cdef int n
    for n in range(1, count):
        step = fabsf(samples[n] - samples[n - 1])
        if 0 < step < smallest_step:
            smallest_step = step

    cdef float total = 0
    cdef int terms = 0
    cdef float before, middle, after
    for n in range(2, count):
        before, middle, after = samples[n - 2], samples[n - 1], samples[n]
        if before == peak or after == peak or before == opposite_peak or after == opposite_peak:
            continue  # a plateau's corner says nothing about the resolution
        if before != middle or middle != after:
            total += min(fabsf((after - middle) - (middle - before)), smallest_step)
            terms += 1
    cdef float roughness = total / terms if terms else smallest_step
    return smallest_step if roughness >= MIN_QUANTISED_ROUGHNESS * smallest_step else roughness
