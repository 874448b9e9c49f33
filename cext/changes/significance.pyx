"""How surprising a gain is."""

from libc.math cimport M_LN2, M_PI, erfc, exp, log, log1p, sqrt
from .jsd cimport MAX_SYMBOLS

import numpy as np

cdef enum:
    FITS = 10

# Grosse et al. (Phys. Rev. E 65, 041905) give a, b and beta for 2, 4 and 12 symbols. For larger
# alphabets we keep their a and b and fit beta to a 5% rejection rate (benchmarks/significance.py).
cdef double[FITS] FIT_ALPHABET = [2, 4, 12, 16, 24, 32, 48, 64, 128, 256]
cdef double[FITS] FIT_A = [2.96, 2.44, 2.32, 2.32, 2.32, 2.32, 2.32, 2.32, 2.32, 2.32]
cdef double[FITS] FIT_B = [-7.88, -6.15, -4.32, -4.32, -4.32, -4.32, -4.32, -4.32, -4.32, -4.32]
cdef double[FITS] FIT_BETA = [0.80, 0.80, 0.85, 0.86, 0.87, 0.88, 0.885, 0.89, 0.895, 0.895]


cdef double chi_square_tail(double value, int freedom) noexcept:
    """P(X > value). For whole degrees of freedom the incomplete gamma function is a finite sum."""
    if value <= 0:
        return 1
    cdef double x = value / 2, shape, term, tail
    if freedom % 2:
        shape, tail, term = 0.5, erfc(sqrt(x)), 2 * sqrt(x / M_PI) * exp(-x)
    else:
        shape, tail, term = 0, 0, exp(-x)
    while 2 * shape < freedom:
        tail += term
        shape += 1
        term *= x / shape
    return min(tail, 1.0)


cdef double chi_square_limit(double tail, int freedom) noexcept:
    cdef double low = 0, high = 1400, middle
    for _ in range(50):
        middle = (low + high) / 2
        if chi_square_tail(middle, freedom) > tail:
            low = middle
        else:
            high = middle
    return high


cdef double grosse_confidence(double gain, double length, int alphabet) noexcept:
    """The chance that a contour of independent symbols stays below `gain` everywhere."""
    if alphabet < 2 or not gain > 0:
        return 0
    cdef int row = 0
    while row < FITS - 2 and FIT_ALPHABET[row + 1] <= alphabet:
        row += 1
    cdef double part = (alphabet - FIT_ALPHABET[row]) / (FIT_ALPHABET[row + 1] - FIT_ALPHABET[row])
    cdef double a = FIT_A[row] + part * (FIT_A[row + 1] - FIT_A[row])
    cdef double b = FIT_B[row] + part * (FIT_B[row + 1] - FIT_B[row])
    cdef double beta = FIT_BETA[row] + part * (FIT_BETA[row + 1] - FIT_BETA[row])
    cdef double tail = chi_square_tail(2 * beta * gain, alphabet - 1)
    return exp(max(a * log(length) + b, 1.0) * log1p(-tail))


def significance(double jsd_bits, double length, int alphabet):
    if not (0 <= jsd_bits <= 1.000001 and 2 <= length < 1e15 and 1 <= alphabet <= MAX_SYMBOLS):
        raise ValueError("significance needs a divergence of 0 to 1 bit, 2 or more samples and 1 to 256 symbols")
    return grosse_confidence(jsd_bits * M_LN2 * length, length, alphabet)


cdef Inflation inflation_for(double rho, int freedom) noexcept:
    cdef Inflation result
    cdef double power = rho
    cdef int others = max(freedom - 1, 1)
    result.first = (1 + rho) / (1 - rho)
    result.others = 0
    for _ in range(others):
        power *= rho
        result.others += (1 + power) / (1 - power) / others
    return result


cdef dict known_limits = {}


cdef object chi_square_limits(double tail):
    """The limit for every degree of freedom, shared by meters with the same setting."""
    if tail not in known_limits:
        if len(known_limits) >= 16:
            known_limits.clear()
        known_limits[tail] = np.array([chi_square_limit(tail, max(k, 1)) for k in range(MAX_SYMBOLS)])
    return known_limits[tail]
