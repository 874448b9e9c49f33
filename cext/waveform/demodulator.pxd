"""Declarations for demodulator.pyx, which turns samples into the harmonics of each mains cycle."""

cimport cython
from libc.stdint cimport int64_t
from .cycle cimport Cycle
from .mixing cimport CycleSums, Mixer
from .tracking cimport FrequencyTracker


cdef enum Outcome:
    NEED_SAMPLES  # the buffers do not hold a whole cycle
    LOCKED  # a cycle was demodulated
    UNLOCKED  # a cycle was skipped, because the signal is unusable or its frequency is not known yet


cdef struct CycleWindow:
    # The samples of one mains period, which may start and end between two samples.
    int offset  # the buffer index of the sample at or before its start
    double fraction  # from that sample to its start, 0 to 1
    double period  # its length in samples
    int count  # how many samples have a weight in it


cdef struct Fundamental:
    # A signal's fundamental, as the phasor of a sine at the window's `offset`. The scale is not applied.
    double real, imaginary, magnitude
    double rms
    double middle_phase  # radians, in the middle of the window


cdef int check_lengths(Py_ssize_t volts, Py_ssize_t amps) except -1


@cython.final
cdef class Demodulator:
    cdef double rate  # samples per second
    cdef double lag  # radians by which the current's own voltage lags the measured one
    cdef double volts_scale, amps_scale
    cdef double stated_volts  # 0 if the voltage is measured; negative for the usual voltage at the mains frequency
    cdef FrequencyTracker tracker
    cdef bint portable
    cdef const Mixer* mixer

    cdef float* memory  # one allocation, which the five arrays below share

    # Samples that wait to be demodulated.
    cdef float* volts
    cdef float* amps
    cdef int capacity, filled
    cdef int64_t first_sample  # the stream's sample number at the front of the buffers
    cdef double next_start  # of the next window, in samples from the front of the buffers

    # The mixer's inputs.
    cdef float* table  # the oscillators: the cosine and sine of each harmonic at each sample
    cdef double table_period  # the period that the table was computed for
    cdef float* weights  # of each sample in the window
    cdef int ones_end  # the weights from index 2 up to here are known to be 1
    cdef float* mixer_scratch  # the mixer's scratch space, for each current sample times its weight

    cdef int allocate(self) except -1
    cdef void restart(self, int64_t position) noexcept nogil
    cdef Py_ssize_t add_samples(self, const float* volts, const float* amps, Py_ssize_t count) noexcept nogil
    cdef Outcome next_cycle(self, Cycle* cycle) noexcept nogil
    cdef void fill_table(self, double period) noexcept nogil
    cdef void mix(self, CycleWindow window, CycleSums* sums) noexcept nogil
    cdef int fill_weights(self, CycleWindow window) noexcept nogil
    cdef Outcome finish_with_voltage(self, CycleWindow window, const CycleSums* sums, Cycle* cycle) noexcept nogil
    cdef Outcome finish_without_voltage(self, CycleWindow window, const CycleSums* sums, Cycle* cycle) noexcept nogil
    cdef Fundamental fundamental(self, CycleWindow window, double sine_sum, double cosine_sum) noexcept nogil
    cdef void rotate_harmonics(
        self, const CycleSums* sums, double period, double real, double imaginary, Cycle* cycle
    ) noexcept nogil
    cdef double active_power(self, const CycleSums* sums, double period) noexcept nogil
    cdef double assumed_volts(self) noexcept nogil
    cdef void advance(self, CycleWindow window, double distance) noexcept nogil

    cdef inline int64_t position(self) noexcept nogil:
        """Return the number of samples in the stream so far."""
        return self.first_sample + self.filled

    cdef inline int nominal_hz(self) noexcept nogil:
        """Return the grid's nominal frequency, 50 or 60."""
        return self.tracker.nominal_hz()

    cdef inline bint is_voltage_assumed(self) noexcept nogil:
        """Return whether there is no voltage channel."""
        return self.stated_volts != 0

    cdef inline void clear_lag(self) noexcept nogil:
        """From now on, treat the current as being on the measured voltage's own phase."""
        self.lag = 0
