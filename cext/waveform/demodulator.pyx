cimport cython
from libc.math cimport M_PI, M_SQRT2, NAN, atan2, cos, fabs, fabsf, isnan, remainder, rint, sin, sqrt
from libc.stdint cimport int64_t
from libc.stdlib cimport free
from libc.string cimport memcpy, memmove
from ..checks cimport allocate_zeroed
from .cycle cimport Cycle, FEATURES

import numpy as np

cdef double LOWEST_HZ = 44, HIGHEST_HZ = 66
cdef double LOCK_RADIANS = 0.01, UNLOCK_RADIANS = 0.15
cdef double TABLE_TOLERANCE = 5e-5  # of the frequency; the fundamental leaks into harmonics by as much
cdef double MIN_VOLT_AMPS = 2, SLOW_TURN = 0.003  # of a cycle in each
cdef int MAX_STRAYS = 50
cdef double MIN_VOLTS = 1e-3, MAX_VOLTS = 1e7, MAX_AMPS = 1e7


@cython.final
cdef class Demodulator:
    """IQ demodulation, summed over each mains cycle, with an oscillator locked to the voltage.

    A window is exactly one period long, though that is no whole number of samples, so harmonics do
    not leak into one another and a DC offset drops out. `lag` is the angle in radians by which
    this current's own voltage lags the measured one. With `stated_volts` there is no voltage:
    the current is given in its place too, and is its own reference. -1 stands for the usual voltage at its frequency.
    """

    def __cinit__(
        self, double rate, double mains_hz, double volts_scale=1, double amps_scale=1, double lag=0, bint portable=False,
        double stated_volts=0,
    ):
        if not 3000 <= rate <= 250_000:
            raise ValueError(f"the sample rate must be 3,000 to 250,000 Hz, not {rate:g}")
        if not 45 <= mains_hz <= 65:
            raise ValueError(f"the mains frequency must be 45 to 65 Hz, not {mains_hz:g}")
        if not (0 < fabs(volts_scale) < 1e9 and 0 < fabs(amps_scale) < 1e9 and fabs(lag) <= 7):
            raise ValueError("scales must be finite and not zero, and the phase angle within a turn")
        if not -1 <= stated_volts < MAX_VOLTS:
            raise ValueError("the stated voltage is out of range")
        self.mixer, self.stated_volts = choose_mixer(portable), stated_volts
        self.rate, self.period, self.lag = rate, rate / mains_hz, lag
        self.volts_scale, self.amps_scale = volts_scale, amps_scale
        self.stride = ((<int>(rate / LOWEST_HZ) + (BLOCKS + 1) * LANES) // 16 + 1) * 16
        self.capacity = 3 * self.stride
        self.memory = <float*>allocate_zeroed(2 * (self.capacity + LANES) + (2 + FEATURES) * self.stride + 16, sizeof(float))
        self.table = self.memory + (-(<size_t>self.memory // sizeof(float)) & 15)  # on a cache line
        self.weights = self.table + FEATURES * self.stride
        self.weighted = self.weights + self.stride
        self.volts = self.weighted + self.stride
        self.amps = self.volts + self.capacity + LANES
        self.restart(0)

    def __dealloc__(self):
        free(self.memory)

    @property
    def instructions(self):
        return self.mixer.name.decode()

    cdef void restart(self, int64_t position) noexcept nogil:
        self.first, self.filled, self.start, self.since_centre, self.locked = position, 0, 0, NAN, False
        self.last_angle, self.strays = NAN, 0

    cdef Py_ssize_t take(self, const float* volts, const float* amps, Py_ssize_t count) noexcept nogil:
        """Buffer as many samples as fit; return how many."""
        cdef int used = min(<int>self.start, self.filled)
        if used and self.filled + count > self.capacity:
            self.filled -= used
            self.first += used
            self.start -= used
            memmove(self.volts, self.volts + used, self.filled * sizeof(float))
            memmove(self.amps, self.amps + used, self.filled * sizeof(float))
        count = min(count, self.capacity - self.filled)
        memcpy(self.volts + self.filled, volts, count * sizeof(float))
        memcpy(self.amps + self.filled, amps, count * sizeof(float))
        self.filled += count
        return count

    cdef Outcome next_cycle(self, Cycle* cycle) noexcept nogil:
        cdef int offset = <int>self.start
        cdef double fraction = self.start - offset, period = self.period
        cdef int count = <int>(fraction + period) + 2
        if offset + count > self.filled:
            return NEED_SAMPLES
        if fabs(period - self.table_period) > TABLE_TOLERANCE * period:
            self.mixer.fill_table(self.table, 2 * M_PI / period, <int>period + LANES)
            self.table_period = period
        cdef CycleSums sums
        self.mixer.sum_cycle(
            self.volts + offset, self.amps + offset, self.weights, self.weighted,
            self.table, self.shape_window(fraction, count), &sums,
        )
        if self.stated_volts:
            return self.follow_current(cycle, &sums, offset, fraction, count)
        # The voltage as a sine whose angle is `angle` at the table's first sample.
        cdef double sign = -1 if self.volts_scale < 0 else 1
        cdef double real = sign * sums.volts[1], imaginary = sign * sums.volts[0]
        cdef double size = sqrt(real * real + imaginary * imaginary), volts = M_SQRT2 * size / period
        cdef double mean = sums.volts_sum / period
        cdef bint mains = (
            volts * fabs(self.volts_scale) > MIN_VOLTS and volts * volts > 0.5 * (sums.volts_squared / period - mean * mean)
        )
        cdef double amps = sqrt(sums.amps_squared / period) * fabs(self.amps_scale)
        if not (mains and amps < MAX_AMPS and volts * fabs(self.volts_scale) < MAX_VOLTS):
            self.advance(fraction + period, offset)
            self.since_centre, self.locked = NAN, False
            return UNLOCKED

        cdef double middle = fraction + period / 2
        cdef double error = remainder(atan2(imaginary, real) + 2 * M_PI * middle / self.table_period - M_PI, 2 * M_PI)
        cdef double centre = period / 2 - error * period / (2 * M_PI)
        self.locked = fabs(error) < (UNLOCK_RADIANS if self.locked else LOCK_RADIANS) and not isnan(self.since_centre)
        if not isnan(self.since_centre):
            self.period += (0.4 if self.locked else 0.8) * (self.since_centre + centre - period)
            self.period = min(max(self.period, self.rate / HIGHEST_HZ), self.rate / LOWEST_HZ)
        self.since_centre = self.period / 2
        cycle.start = (self.first + offset) + fraction
        cycle.end = cycle.start + period
        self.advance(fraction + centre + self.period / 2, offset)
        if not self.locked:
            return UNLOCKED
        cycle.volts = volts * fabs(self.volts_scale)
        self.describe(cycle, &sums, real / size, imaginary / size, period)
        cycle.volts_clipped = self.is_clipped(self.volts + offset, count)
        cycle.amps_clipped = self.is_clipped(self.amps + offset, count)
        return LOCKED

    cdef Outcome follow_current(self, Cycle* cycle, CycleSums* sums, int offset, double fraction, int count) noexcept nogil:
        """A switching turns the current's angle at once, and the frequency only slowly, so only slow turns tune the period."""
        cdef double period = self.period, real = sums.amps[1], imaginary = sums.amps[0], mean = sums.amps_sum / period
        cdef double size = sqrt(real * real + imaginary * imaginary), amps = M_SQRT2 * size / period
        cdef double angle = atan2(imaginary, real) + 2 * M_PI * (fraction + period / 2) / self.table_period
        cdef double gained = remainder(angle - self.last_angle, 2 * M_PI) / (2 * M_PI)
        cdef double volts = self.stated_volts if self.stated_volts > 0 else 230 if self.rate / period < 55 else 120
        cdef bint is_clear = (
            amps * fabs(self.amps_scale) * volts > MIN_VOLT_AMPS
            and amps * amps > 0.1 * (sums.amps_squared / period - mean * mean)
        )
        cycle.start = (self.first + offset) + fraction
        cycle.end = cycle.start + period
        self.advance(fraction + period, offset)
        self.last_angle = angle if is_clear else NAN
        if not sqrt(sums.amps_squared / period) * fabs(self.amps_scale) < MAX_AMPS:
            return UNLOCKED
        if is_clear and not isnan(gained):
            self.strays = self.strays + 1 if fabs(gained) > SLOW_TURN else 0
            self.locked = self.strays < MAX_STRAYS if self.locked else self.strays == 0
            self.period *= 1 - (0.05 * min(max(gained, -SLOW_TURN), SLOW_TURN) if self.locked else 0.5 * gained)
            self.period = min(max(self.period, self.rate / HIGHEST_HZ), self.rate / LOWEST_HZ)
        if is_clear and not self.locked:
            return UNLOCKED
        cycle.volts, size = volts, size if self.amps_scale > 0 else -size
        self.describe(cycle, sums, real / size if size else 1, imaginary / size if size else 0, period)
        cycle.watts = cycle.volts * cycle.amps[0]
        cycle.volts_clipped, cycle.amps_clipped = False, self.is_clipped(self.amps + offset, count)
        return LOCKED

    cdef bint is_clipped(self, const float* samples, int count) noexcept nogil:
        cdef Extremes ends
        self.mixer.find_extremes(samples, count, &ends)
        return is_limit(samples, count, ends.highest, ends.lowest, ends.at_highest) or (
            is_limit(samples, count, ends.lowest, ends.highest, ends.at_lowest)
        )

    cdef void advance(self, double distance, int offset) noexcept nogil:
        # On a binary grid the sum is exact, so results do not depend on when the buffer was moved.
        self.start = offset + rint(distance * 1048576) / 1048576

    cdef int shape_window(self, double fraction, int count) noexcept nogil:
        """Weights that integrate the straight lines between samples over one period."""
        cdef int n, padded = (count + LANES - 1) // LANES * LANES
        cdef double tail = fraction + self.period - (count - 2)
        for n in range(self.plain_weights, count):
            self.weights[n] = 1
        self.plain_weights = count - 2
        for n in range(count, padded):
            self.weights[n] = 0
        self.weights[0] = (1 - fraction) * (1 - fraction) / 2
        self.weights[1] = 1 - fraction * fraction / 2
        self.weights[count - 2] = 1 - (1 - tail) * (1 - tail) / 2
        self.weights[count - 1] = tail * tail / 2
        return padded

    cdef void describe(self, Cycle* cycle, CycleSums* sums, double real, double imaginary, double period) noexcept nogil:
        """Turn each harmonic back by its multiple of the voltage's angle, given as a unit phasor."""
        cdef double turned, scale = M_SQRT2 * self.amps_scale / period
        if self.lag != 0:
            turned = real * cos(self.lag) + imaginary * sin(self.lag)
            imaginary = imaginary * cos(self.lag) - real * sin(self.lag)
            real = turned
        cdef double twice_real = real * real - imaginary * imaginary, twice_imaginary = 2 * real * imaginary
        cdef int row
        for row in range(0, FEATURES, 2):
            cycle.amps[row] = scale * (sums.amps[row + 1] * real + sums.amps[row] * imaginary)
            cycle.amps[row + 1] = scale * (sums.amps[row + 1] * imaginary - sums.amps[row] * real)
            turned = real * twice_real - imaginary * twice_imaginary
            imaginary = imaginary * twice_real + real * twice_imaginary
            real = turned
        if self.lag == 0:
            cycle.watts = self.volts_scale * self.amps_scale * (sums.product - <double>sums.volts_sum * sums.amps_sum / period) / period
        else:
            cycle.watts = cycle.volts * cycle.amps[0]

    def cycles(self, const float[::1] volts not None, const float[::1] amps not None):
        """A row for each whole cycle: start and end in seconds, volts, watts, then `Cycle.amps`."""
        cdef Py_ssize_t done = 0
        cdef Cycle cycle
        cdef Outcome outcome
        check_lengths(volts.shape[0], amps.shape[0])
        rows = []
        while done < volts.shape[0]:
            done += self.take(&volts[done], &amps[done], volts.shape[0] - done)
            while True:
                outcome = self.next_cycle(&cycle)
                if outcome == NEED_SAMPLES:
                    break
                if outcome == LOCKED:
                    rows.append([cycle.start / self.rate, cycle.end / self.rate, cycle.volts, cycle.watts] + <list>cycle.amps)
        return np.array(rows).reshape(-1, 4 + FEATURES)


cdef int check_lengths(Py_ssize_t volts, Py_ssize_t amps) except -1:
    if volts != amps:
        raise ValueError(f"there are {volts} voltage samples but {amps} current samples")
    return 0


cdef inline bint is_limit(const float* samples, int count, float peak, float other_peak, int at_peak) noexcept nogil:
    """A converter at its limit repeats its peak value.

    So do flat-topped mains and a signal of a few counts, but they stay about as long just below it.
    So does a half-wave load, but at zero.
    """
    if at_peak < 4 or at_peak * 80 < count or (3 * at_peak > count and 2 * fabsf(peak) < fabsf(other_peak)):
        return False
    cdef float swing = fabsf(peak - other_peak), nearest = swing
    cdef int n, at_next = 0
    for n in range(count):
        if samples[n] != peak:
            nearest = min(nearest, fabsf(samples[n] - peak))
    nearest = max(nearest, <float>0.005 * swing)
    for n in range(count):
        at_next += 0 < fabsf(samples[n] - peak) <= nearest
    return nearest < 0.25 * swing and at_peak > 3 * at_next
