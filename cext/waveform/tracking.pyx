"""Frequency tracking: keeps the demodulator's window exactly one mains period long.

The demodulator follows Wild, Barsim and Yang (GlobalSIP 2015), who assume a fixed line frequency. We track it, because
a drift of 0.3 Hz moves the 21st harmonic by 6.3 Hz, which is beyond their 6 Hz low-pass filter.

tracking.pxd declares the fields. `period` is in samples, and so is `since_crossing`, the distance from the voltage's
last falling zero crossing to the next window. It and `last_phase` are NaN while they are unknown.
"""

cimport cython
from libc.math cimport M_PI, NAN, fabs, isnan, remainder

# The range that is tracked: the 45 to 65 Hz that we support, with a margin.
cdef double MIN_HZ = 44
cdef double MAX_HZ = 66
cdef double NOMINAL_BOUNDARY_HZ = 55  # separates 50 Hz grids from 60 Hz grids

# Following the voltage. A gain is the share of the period's measured error that one cycle corrects.
cdef double LOCK_RADIANS = 0.01  # a phase error below this acquires the lock
cdef double UNLOCK_RADIANS = 0.15  # a phase error above this loses it; the difference is hysteresis
cdef double VOLTAGE_ACQUIRING_GAIN = 0.8  # high, to lock within a few cycles
cdef double VOLTAGE_LOCKED_GAIN = 0.4  # lower, to smooth noise

# Following the current. A shift is the change of its phase from one window to the next, as a share of a cycle.
cdef double MAX_SLOW_SHIFT = 0.003  # a frequency error of 0.15 Hz at 50 Hz; a larger shift is taken for a load
cdef int MAX_FAST_SHIFTS = 50  # after this many larger shifts in a row (about a second), the frequency must be wrong
cdef double CURRENT_ACQUIRING_GAIN = 0.5  # high, to lock within a few cycles
cdef double CURRENT_LOCKED_GAIN = 0.05  # low, because loads disturb the current's phase


@cython.final
@cython.auto_pickle(True)
cdef class FrequencyTracker:
    """Estimates the mains period from the fundamental's phase in consecutive windows of one cycle.

    Phases are in radians, of the signal as a sine, in the middle of the window.
    """

    def __init__(self, double rate, double mains_hz):
        self.rate = rate
        self.period = rate / mains_hz
        self.drop_lock()

    cdef void drop_lock(self) noexcept nogil:
        """Forget the phase and the lock, but keep the period as the next first guess."""
        self.is_locked = False
        self.since_crossing = NAN
        self.last_phase = NAN
        self.fast_shifts = 0

    cdef int max_period(self) noexcept nogil:
        """Return the longest period that can be tracked, in whole samples."""
        return <int>(self.rate / MIN_HZ)

    cdef int nominal_hz(self) noexcept nogil:
        """Return the grid's nominal frequency, 50 or 60."""
        return 50 if self.rate / self.period < NOMINAL_BOUNDARY_HZ else 60

    cdef double follow_voltage(self, double phase) noexcept nogil:
        """Update the period from the voltage's phase, and return the position of its falling zero crossing.

        This is a phase-locked loop that keeps that crossing, where the phase is pi, in the middle of the window. The
        distance between two crossings measures the period. The position is in samples from the window's start, and the
        caller must start the next window half a period after it.
        """
        cdef double period = self.period
        cdef double error = remainder(phase - M_PI, 2 * M_PI)
        cdef double crossing = period / 2 - error * period / (2 * M_PI)
        cdef double gain, measured_period
        if isnan(self.since_crossing):
            self.is_locked = False
        else:
            self.is_locked = fabs(error) < (UNLOCK_RADIANS if self.is_locked else LOCK_RADIANS)
            gain = VOLTAGE_LOCKED_GAIN if self.is_locked else VOLTAGE_ACQUIRING_GAIN
            measured_period = self.since_crossing + crossing
            self.set_period(period + gain * (measured_period - period))
        self.since_crossing = self.period / 2
        return crossing

    cdef void follow_current(self, double phase) noexcept nogil:
        """Update the period from the current's phase, when no voltage is measured.

        This is a frequency-locked loop. A load that switches shifts the phase at once, while a change of frequency
        shifts it slowly. So, once locked, each shift counts only up to MAX_SLOW_SHIFT.
        """
        cdef double shift = remainder(phase - self.last_phase, 2 * M_PI) / (2 * M_PI)  # in cycles
        self.last_phase = phase
        if isnan(shift):
            return
        if fabs(shift) > MAX_SLOW_SHIFT:
            self.fast_shifts += 1
        else:
            self.fast_shifts = 0
        # This is hysteresis: one slow shift acquires the lock, and only a long run of fast ones loses it.
        if self.is_locked:
            self.is_locked = self.fast_shifts < MAX_FAST_SHIFTS
        else:
            self.is_locked = self.fast_shifts == 0
        cdef double correction
        if self.is_locked:
            correction = CURRENT_LOCKED_GAIN * min(max(shift, -MAX_SLOW_SHIFT), MAX_SLOW_SHIFT)
        else:
            correction = CURRENT_ACQUIRING_GAIN * shift
        self.set_period(self.period * (1 - correction))

    cdef void note_phase_only(self, double phase) noexcept nogil:
        """Pass a window whose current is out of range, without tuning the period.

        Its `phase`, which is NaN if it could not be measured, is kept so that the next shift spans only one window.
        """
        self.last_phase = phase

    cdef void set_period(self, double period) noexcept nogil:
        self.period = min(max(period, self.rate / MAX_HZ), self.rate / MIN_HZ)
