"""IQ demodulation: from samples of voltage and current to the current's odd harmonics in each mains cycle.

Wild, Barsim and Yang, "A new unsupervised event detector for non-intrusive load monitoring" (GlobalSIP 2015), mix the
current i(n) with a cosine and a sine at each harmonic k of the mains, and low-pass filter the two products:

    I_k = LP(i(n) cos(k w n))        Q_k = LP(i(n) sin(k w n))        w = 2 pi / P, for a period of P samples

Mixing moves harmonic k to 0 Hz, and every other harmonic, like any DC offset, to a multiple of the mains frequency.
Our low-pass filter is the mean over exactly one period, whose response is zero at all those multiples:

    LP(x) = (1 / P) sum_n weight(n) x(n)

The RMS current of harmonic k is then sqrt(2) sqrt(I_k^2 + Q_k^2). We take phases relative to a sine, so despite the
letters, Q_k is the real part of the harmonic's phasor and I_k the imaginary part.

Where we differ from the authors:
- They use an 8th-order 6 Hz filter at the sample rate. The one-cycle mean is cheaper and does not smear an edge.
- Their oscillator is fixed, and ours follows the mains frequency.
- They keep only amplitudes, without the factor sqrt(2). We keep both parts, relative to the voltage's phase.

The samples are cut into windows of one mains period. Each is mixed (`mix`), checked for a plausible signal, and used to
tune the `tracker`. That corrects its `period` by how far the fundamental's phase, in the middle of the window, has
drifted since the last one. It `is_locked` once that drift is small, and windows are skipped while it is still locking.

demodulator.pxd declares the fields and structs. The buffers `volts` and `amps` hold `filled` samples, from the stream's
sample number `first_sample` on, and the next window starts `next_start` samples into them. A CycleWindow is one
`period`, which starts a `fraction` of a sample after the buffer index `offset`. `table` holds the cosines and sines for
`table_period`. An Outcome is LOCKED for a usable cycle, UNLOCKED for a skipped one, or NEED_SAMPLES.

The `mixer` holds the vector loops, which take LANES samples at a time. They give CycleSums, which are weighted sums of
the raw samples over one window. Its `amps` are FEATURES sums, two for each harmonic of the current, and its `volts` are
the two for the voltage's fundamental. `volts_sum`, `amps_sum` and `volts_times_amps` are not mixed with an oscillator.
"""

cimport cython
from libc.math cimport M_PI, M_SQRT2, NAN, atan2, cos, fabs, rint, sin, sqrt
from libc.stdint cimport int64_t
from libc.stdlib cimport free
from libc.string cimport memcpy, memmove
from ..checks cimport allocate_zeroed
from .cycle cimport FEATURES, Cycle
from .mixing cimport BLOCKS, LANES, CycleSums, choose_mixer
from .quality cimport MAX_VOLTS, has_clear_fundamental, is_clipped, is_current_in_range, is_mains_voltage
from .tracking cimport FrequencyTracker

import numpy as np

cdef enum:
    CACHE_LINE_FLOATS = 16  # 64 bytes; the arrays are aligned to this for the vector loops
    BUFFERED_CYCLES = 3  # the sample buffers' capacity, in the longest periods
    # The order of a harmonic's two sums in CycleSums.
    COSINE = 0
    SINE = 1

# The oscillator table is recomputed when the period has moved by this share.
# The fundamental leaks into the harmonics by about the same share.
cdef double TABLE_TOLERANCE = 5e-5
cdef double POSITIONS_PER_SAMPLE = 1 << 20  # windows start on this binary grid, on which sums are exact
cdef double MAX_SCALE = 1e9  # rejects infinite scales
cdef double MAX_LAG_RADIANS = 7  # a full turn, with a margin
cdef double USUAL_VOLTS_AT_50_HZ = 230
cdef double USUAL_VOLTS_AT_60_HZ = 120


@cython.final
cdef class Demodulator:
    """Demodulates one current, sampled at `rate` Hz, into a `Cycle` for each mains period.

    `mains_hz` is a first guess. The scales convert samples to volts and amperes, and a negative one reverses the
    signal. `lag` is the angle in radians by which this current's own voltage lags the measured one. `portable` turns
    off the processor's wider vector instructions.

    `stated_volts` is 0 if the voltage is measured. Otherwise `is_voltage_assumed`, and it is the RMS voltage to assume,
    or -1 for the usual one at the frequency that is found. The current is then its own phase reference, and is passed
    as the `volts` array too.
    """

    def __cinit__(
        self,
        double rate,
        double mains_hz,
        double volts_scale=1,
        double amps_scale=1,
        double lag=0,
        bint portable=False,
        double stated_volts=0,
    ):
        if not 3000 <= rate <= 250_000:
            raise ValueError(f"the sample rate must be 3,000 to 250,000 Hz, not {rate:g}")
        if not 45 <= mains_hz <= 65:
            raise ValueError(f"the mains frequency must be 45 to 65 Hz, not {mains_hz:g}")
        if not (0 < fabs(volts_scale) < MAX_SCALE and 0 < fabs(amps_scale) < MAX_SCALE):
            raise ValueError("the voltage and current scales must be finite and not zero")
        if not fabs(lag) <= MAX_LAG_RADIANS:
            raise ValueError("the phase lag must be within one turn")
        if not -1 <= stated_volts < MAX_VOLTS:
            raise ValueError("the stated voltage is out of range")
        self.rate = rate
        self.volts_scale = volts_scale
        self.amps_scale = amps_scale
        self.lag = lag
        self.stated_volts = stated_volts
        self.tracker = FrequencyTracker(rate, mains_hz)
        self.portable = portable
        self.mixer = choose_mixer(portable)
        self.allocate()

    def __dealloc__(self):
        free(self.memory)

    def __reduce__(self):
        """Support `pickle` and `copy`. The copy continues from the same sample."""
        arguments = (
            self.rate,
            self.nominal_hz(),
            self.volts_scale,
            self.amps_scale,
            self.lag,
            self.portable,
            self.stated_volts,
        )
        waiting = [(self.volts[n], self.amps[n]) for n in range(self.filled)]
        return Demodulator, arguments, (self.tracker, self.table_period, self.first_sample, self.next_start, waiting)

    def __setstate__(self, state):
        self.tracker, table_period, self.first_sample, self.next_start, waiting = state
        if len(waiting) > self.capacity or not 0 <= table_period < self.tracker.max_period() + 1:
            raise ValueError("the demodulator's state does not fit its sample rate")
        if table_period > 0:
            self.fill_table(table_period)
        self.filled = len(waiting)
        for n, (volts, amps) in enumerate(waiting):
            self.volts[n] = volts
            self.amps[n] = amps

    cdef int allocate(self) except -1:
        """Lay out the arrays in one block. Each is padded, because the vector loops run past a window's end."""
        # `fill_table` asks the mixer for a period and LANES samples more, and that overshoots by up to BLOCKS * LANES.
        cdef int padded_period = self.tracker.max_period() + LANES + BLOCKS * LANES
        cdef int window_floats = (padded_period // CACHE_LINE_FLOATS + 1) * CACHE_LINE_FLOATS
        self.capacity = BUFFERED_CYCLES * window_floats
        cdef int buffer_floats = self.capacity + LANES
        cdef int table_floats = FEATURES * window_floats
        cdef int total_floats = CACHE_LINE_FLOATS + table_floats + 2 * window_floats + 2 * buffer_floats
        self.memory = <float*>allocate_zeroed(total_floats, sizeof(float))
        cdef size_t misalignment = <size_t>self.memory // sizeof(float) % CACHE_LINE_FLOATS
        self.table = self.memory + (CACHE_LINE_FLOATS - misalignment)
        self.weights = self.table + table_floats
        self.mixer_scratch = self.weights + window_floats
        self.volts = self.mixer_scratch + window_floats
        self.amps = self.volts + buffer_floats
        return 0

    @property
    def instructions(self):
        """The instruction set in use: "avx2", "neon" or "portable"."""
        return self.mixer.name.decode()

    def cycles(self, const float[::1] volts not None, const float[::1] amps not None):
        """Demodulate the next samples, and return a row for each usable cycle.

        The columns are its start and end in seconds, RMS volts, watts, and then the in-phase and lagging RMS amperes
        of harmonics 1, 3, ... 21.
        """
        check_lengths(volts.shape[0], amps.shape[0])
        cdef Py_ssize_t done = 0
        cdef Cycle cycle
        cdef Outcome outcome
        rows = []
        while done < volts.shape[0]:
            done += self.add_samples(&volts[done], &amps[done], volts.shape[0] - done)
            outcome = self.next_cycle(&cycle)
            while outcome != NEED_SAMPLES:
                if outcome == LOCKED:
                    row = [cycle.start / self.rate, cycle.end / self.rate, cycle.volts, cycle.watts]
                    rows.append(row + <list>cycle.amps)
                outcome = self.next_cycle(&cycle)
        return np.array(rows).reshape(-1, 4 + FEATURES)

    cdef void restart(self, int64_t position) noexcept nogil:
        """Drop the buffered samples and the lock, and continue from sample number `position`."""
        self.first_sample = position
        self.filled = 0
        self.next_start = 0
        self.tracker.drop_lock()

    cdef Py_ssize_t add_samples(self, const float* volts, const float* amps, Py_ssize_t count) noexcept nogil:
        """Buffer as many of the samples as fit, and return how many that was."""
        cdef int consumed = min(<int>self.next_start, self.filled)
        if consumed > 0 and self.filled + count > self.capacity:
            self.filled -= consumed
            self.first_sample += consumed
            self.next_start -= consumed
            memmove(self.volts, self.volts + consumed, self.filled * sizeof(float))
            memmove(self.amps, self.amps + consumed, self.filled * sizeof(float))
        count = min(count, self.capacity - self.filled)
        memcpy(self.volts + self.filled, volts, count * sizeof(float))
        memcpy(self.amps + self.filled, amps, count * sizeof(float))
        self.filled += count
        return count

    cdef Outcome next_cycle(self, Cycle* cycle) noexcept nogil:
        """Demodulate the next buffered period. `cycle` is valid only if the outcome is LOCKED."""
        cdef CycleWindow window
        window.offset = <int>self.next_start
        window.fraction = self.next_start - window.offset
        window.period = self.tracker.period
        window.count = <int>(window.fraction + window.period) + 2  # it includes a sample beyond each end
        if window.offset + window.count > self.filled:
            return NEED_SAMPLES
        cycle.start = (self.first_sample + window.offset) + window.fraction
        cycle.end = cycle.start + window.period

        cdef CycleSums sums
        self.mix(window, &sums)
        if self.is_voltage_assumed():
            return self.finish_without_voltage(window, &sums, cycle)
        return self.finish_with_voltage(window, &sums, cycle)

    # Mixing and low-pass filtering.

    cdef void fill_table(self, double period) noexcept nogil:
        """Compute the oscillators for a mains period."""
        self.mixer.fill_table(self.table, 2 * M_PI / period, <int>period + LANES)
        self.table_period = period

    cdef void mix(self, CycleWindow window, CycleSums* sums) noexcept nogil:
        """Compute P I_k = sum_n weight(n) i(n) cos(k w n), and P Q_k with the sine, for each odd harmonic k.

        The same pass gives the voltage's fundamental, and the plain sums from which power and variances follow.
        """
        if fabs(window.period - self.table_period) > TABLE_TOLERANCE * window.period:
            self.fill_table(window.period)
        cdef int count = self.fill_weights(window)
        cdef const float* volts = self.volts + window.offset
        cdef const float* amps = self.amps + window.offset
        self.mixer.sum_cycle(volts, amps, self.weights, self.mixer_scratch, self.table, count, sums)

    cdef int fill_weights(self, CycleWindow window) noexcept nogil:
        """Set the weights of the one-cycle mean, and return their number, padded with zeros to a multiple of LANES.

        A period is not a whole number of samples. These weights integrate the straight lines between the samples over
        exactly one period, so they are 1 except for the two at each end.
        """
        cdef int count = window.count
        cdef int padded_count = (count + LANES - 1) // LANES * LANES
        cdef int n
        for n in range(self.ones_end, count):  # those before `ones_end` are still 1 from the previous window
            self.weights[n] = 1
        self.ones_end = count - 2
        for n in range(count, padded_count):
            self.weights[n] = 0
        cdef double head = window.fraction  # how far the start lies past the first sample
        cdef double tail = window.fraction + window.period - (count - 2)  # and the end past the last sample but one
        self.weights[0] = (1 - head) * (1 - head) / 2
        self.weights[1] = 1 - head * head / 2
        self.weights[count - 2] = 1 - (1 - tail) * (1 - tail) / 2
        self.weights[count - 1] = tail * tail / 2
        return padded_count

    # From the mixed sums to a cycle.

    cdef Outcome finish_with_voltage(self, CycleWindow window, const CycleSums* sums, Cycle* cycle) noexcept nogil:
        """Check the signal, track its frequency and fill in the cycle, with the voltage as the phase reference."""
        cdef double sign = -1 if self.volts_scale < 0 else 1
        cdef Fundamental voltage = self.fundamental(window, sign * sums.volts[SINE], sign * sums.volts[COSINE])
        if not (
            is_mains_voltage(sums, window.period, voltage.rms, self.volts_scale)
            and is_current_in_range(sums, window.period, self.amps_scale)
        ):
            self.tracker.drop_lock()
            self.advance(window, window.fraction + window.period)
            return UNLOCKED

        # `crossing` is the voltage's falling zero crossing, in samples from the window's start. Starting the next
        # window half a period after it keeps that crossing in the middle of each window.
        cdef double crossing = self.tracker.follow_voltage(voltage.middle_phase)
        self.advance(window, window.fraction + crossing + self.tracker.period / 2)
        if not self.tracker.is_locked:
            return UNLOCKED

        cycle.volts = voltage.rms * fabs(self.volts_scale)
        self.rotate_harmonics(
            sums, window.period, voltage.real / voltage.magnitude, voltage.imaginary / voltage.magnitude, cycle
        )
        if self.lag == 0:
            cycle.watts = self.active_power(sums, window.period)
        else:  # the measured voltage belongs to another phase, so the products of the samples mean nothing
            cycle.watts = cycle.volts * cycle.amps[0]
        cycle.volts_clipped = is_clipped(self.mixer, self.volts + window.offset, window.count)
        cycle.amps_clipped = is_clipped(self.mixer, self.amps + window.offset, window.count)
        return LOCKED

    cdef Outcome finish_without_voltage(self, CycleWindow window, const CycleSums* sums, Cycle* cycle) noexcept nogil:
        """Check the signal, track its frequency and fill in the cycle, with the current as its own phase reference.

        A current that is too weak to track still gives a cycle, because it shows that the load is off.
        """
        cdef Fundamental current = self.fundamental(window, sums.amps[SINE], sums.amps[COSINE])
        cdef double volts = self.assumed_volts()
        # The phase is reliable only if the load has a few volt-amperes, and is not nearly all harmonics or noise.
        cdef bint is_clear = has_clear_fundamental(sums, window.period, current.rms, self.amps_scale, volts)
        cdef double phase = current.middle_phase if is_clear else NAN  # NaN leaves the period and the lock as they are
        self.advance(window, window.fraction + window.period)
        if not is_current_in_range(sums, window.period, self.amps_scale):
            self.tracker.note_phase_only(phase)  # the period is not tuned, but the next window is compared with this
            return UNLOCKED

        self.tracker.follow_current(phase)
        if is_clear and not self.tracker.is_locked:
            return UNLOCKED

        # The reference takes the sign of the scale, so that the fundamental always comes out positive.
        cdef double magnitude = current.magnitude if self.amps_scale > 0 else -current.magnitude
        if magnitude == 0:
            self.rotate_harmonics(sums, window.period, 1, 0, cycle)
        else:
            self.rotate_harmonics(sums, window.period, current.real / magnitude, current.imaginary / magnitude, cycle)
        cycle.volts = volts
        cycle.watts = cycle.volts * cycle.amps[0]
        cycle.volts_clipped = False
        cycle.amps_clipped = is_clipped(self.mixer, self.amps + window.offset, window.count)
        return LOCKED

    cdef Fundamental fundamental(self, CycleWindow window, double sine_sum, double cosine_sum) noexcept nogil:
        """Describe a signal's fundamental. For A sin(w n + phi), the sums are (A P / 2) times cos phi and sin phi."""
        cdef double magnitude = sqrt(sine_sum * sine_sum + cosine_sum * cosine_sum)
        # The sums give the phase at the window's first sample, against oscillators whose period is `table_period`.
        cdef double middle = window.fraction + window.period / 2  # in samples from that one
        return Fundamental(
            real=sine_sum,
            imaginary=cosine_sum,
            magnitude=magnitude,
            rms=M_SQRT2 * magnitude / window.period,
            middle_phase=atan2(cosine_sum, sine_sum) + 2 * M_PI * middle / self.table_period,
        )

    cdef void rotate_harmonics(
        self, const CycleSums* sums, double period, double real, double imaginary, Cycle* cycle
    ) noexcept nogil:
        """Fill `cycle.amps` with each harmonic in RMS amperes, relative to the phase of the reference.

        The reference is the unit phasor real + j imaginary = exp(j phi). With theta = phi - lag, harmonic k becomes

            in-phase - j lagging = sqrt(2) (Q_k + j I_k) exp(-j k theta)
        """
        cdef double next_real
        if self.lag != 0:
            next_real = real * cos(self.lag) + imaginary * sin(self.lag)
            imaginary = imaginary * cos(self.lag) - real * sin(self.lag)
            real = next_real
        # Multiplying by exp(2 j theta) leads from one odd harmonic's phasor to the next.
        cdef double step_real = real * real - imaginary * imaginary
        cdef double step_imaginary = 2 * real * imaginary
        cdef double scale = M_SQRT2 * self.amps_scale / period
        cdef double cosine_sum, sine_sum
        cdef int index
        for index in range(0, FEATURES, 2):
            cosine_sum = sums.amps[index + COSINE]
            sine_sum = sums.amps[index + SINE]
            cycle.amps[index] = scale * (sine_sum * real + cosine_sum * imaginary)  # in phase
            cycle.amps[index + 1] = scale * (sine_sum * imaginary - cosine_sum * real)  # lagging
            next_real = real * step_real - imaginary * step_imaginary
            imaginary = imaginary * step_real + real * step_imaginary
            real = next_real

    cdef double active_power(self, const CycleSums* sums, double period) noexcept nogil:
        """Return the mean of voltage times current in watts, without the product of their DC offsets."""
        cdef double offsets = <double>sums.volts_sum * sums.amps_sum / period
        return self.volts_scale * self.amps_scale * (sums.volts_times_amps - offsets) / period

    cdef double assumed_volts(self) noexcept nogil:
        """Return the RMS voltage to use when none is measured."""
        if self.stated_volts > 0:
            return self.stated_volts
        return USUAL_VOLTS_AT_50_HZ if self.tracker.nominal_hz() == 50 else USUAL_VOLTS_AT_60_HZ

    cdef void advance(self, CycleWindow window, double distance) noexcept nogil:
        """Start the next window `distance` samples after this one's offset.

        The rounding makes the sum exact, so that results do not depend on when the buffers were last shifted.
        """
        self.next_start = window.offset + rint(distance * POSITIONS_PER_SAMPLE) / POSITIONS_PER_SAMPLE


cdef int check_lengths(Py_ssize_t volts, Py_ssize_t amps) except -1:
    """Raise a ValueError unless there are as many voltage samples as current samples."""
    if volts != amps:
        raise ValueError(f"there are {volts} voltage samples but {amps} current samples")
    return 0
