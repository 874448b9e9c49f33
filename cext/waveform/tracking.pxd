"""Declarations for tracking.pyx, which locks the demodulator's period to the mains frequency."""

cimport cython


@cython.final
cdef class FrequencyTracker:
    cdef double rate  # samples per second
    cdef double period  # of the mains, in samples
    cdef bint is_locked

    # When following the voltage: samples from the last falling zero crossing to the next window. NaN if unknown.
    cdef double since_crossing

    # When following the current:
    cdef double last_phase  # radians, in the middle of the last window; NaN if unknown
    cdef int fast_shifts  # consecutive cycles in which the phase shifted by more than MAX_SLOW_SHIFT

    cdef void drop_lock(self) noexcept nogil
    cdef int max_period(self) noexcept nogil
    cdef int nominal_hz(self) noexcept nogil
    cdef double follow_voltage(self, double phase) noexcept nogil
    cdef void follow_current(self, double phase) noexcept nogil
    cdef void note_phase_only(self, double phase) noexcept nogil
    cdef void set_period(self, double period) noexcept nogil
