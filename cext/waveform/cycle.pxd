cdef enum:
    HARMONICS = 11
    FEATURES = 22

cdef extern from *:
    const float TINY "1e-12f"  # keeps decaying means out of the subnormal range, where arithmetic is slow


cdef struct Cycle:
    double start, end  # in samples
    float volts  # RMS of the fundamental
    float watts
    bint volts_clipped, amps_clipped
    # RMS amperes of harmonics 1, 3, ... 21, each as a part in phase with the voltage and a part
    # lagging it. Unlike amplitudes these add, so a step does not depend on what else is running.
    float amps[FEATURES]
