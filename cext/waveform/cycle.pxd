"""One demodulated mains cycle: what the demodulator produces and the event finders consume."""

from libc.math cimport sqrt

cdef enum:
    HARMONICS = 11  # the odd harmonics 1, 3, ... 21
    FEATURES = 22  # an in-phase and a lagging part of each harmonic

cdef extern from *:
    # Added to decaying means to keep them out of the subnormal range, where arithmetic is slow.
    const float TINY "1e-12f"


cdef struct Cycle:
    double start, end  # in samples since the stream began
    float volts  # RMS of the fundamental
    float watts
    bint volts_clipped, amps_clipped
    # RMS amperes of harmonics 1, 3, ... 21, each as a part in phase with the voltage and then a part lagging it.
    # Unlike amplitudes, these parts add up over loads, so a step does not depend on what else is running.
    float amps[FEATURES]


cdef inline double harmonic_amps(const Cycle* cycle, int index) noexcept nogil:
    """Return the RMS amperes of harmonic 2 * index + 1."""
    return sqrt(cycle.amps[2 * index] ** 2 + cycle.amps[2 * index + 1] ** 2)


cdef inline list all_harmonic_amps(const Cycle* cycle):
    """Return the RMS amperes of harmonics 1, 3, ... 21."""
    return [harmonic_amps(cycle, index) for index in range(HARMONICS)]
