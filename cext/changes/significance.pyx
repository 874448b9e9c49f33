"""Significance tests for a split of a window of symbols.

Both tests take the split's gain G: the window's length N times the Jensen-Shannon divergence of its two sides, in
nats. For a fixed split of independent symbols of K kinds, 2G is approximately chi-square with K - 1 degrees of freedom.
`grosse_confidence` corrects that for taking the best of all splits. `calibrated_test` corrects it for autocorrelation.

A symbol is the number of a sample's power bin. The window keeps `counts`, the histogram of its symbols, and
`squared_steps`, the sum of the squared differences between consecutive symbols.
"""

from libc.math cimport M_LN2, M_PI, erfc, exp, log, log1p, sqrt
from libc.stdint cimport uint32_t
from .ring cimport SymbolRingBuffer
from .symbols cimport MAX_SYMBOLS, OccupiedSymbols

import numpy as np

cdef enum:
    FIT_COUNT = 10  # columns in the table below
    BISECTION_STEPS = 50  # narrows a critical value to about 1e-12
    MAX_CACHED_TAILS = 16  # limits the cache of critical values

# The constants of Grosse et al., by alphabet size. They publish those for 2, 4 and 12 symbols. For larger alphabets
# we keep their a and b, and fit beta to a 5% rejection rate, which benchmarks/significance.py measures.
cdef double[FIT_COUNT] FIT_ALPHABET = [2, 4, 12, 16, 24, 32, 48, 64, 128, 256]
cdef double[FIT_COUNT] FIT_A = [2.96, 2.44, 2.32, 2.32, 2.32, 2.32, 2.32, 2.32, 2.32, 2.32]
cdef double[FIT_COUNT] FIT_B = [-7.88, -6.15, -4.32, -4.32, -4.32, -4.32, -4.32, -4.32, -4.32, -4.32]
cdef double[FIT_COUNT] FIT_BETA = [0.80, 0.80, 0.85, 0.86, 0.87, 0.88, 0.885, 0.89, 0.895, 0.895]

cdef double MAX_CRITICAL_VALUE = 1400  # where the bisection starts; exp(-x / 2) underflows soon after
cdef double MAX_CORRELATION = 0.999  # keeps the variance inflation finite
cdef double VARIANCE_EPSILON = 1e-6  # avoids a division by zero when both sides are constant
cdef double MAX_JSD_BITS = 1.000001  # one bit, and room for rounding
cdef double MAX_LENGTH = 1e15  # samples; rejects infinity

cdef dict critical_values_by_tail = {}


cdef double chi_square_tail(double value, int freedom) noexcept:
    """Return P(X > value) for chi-square X. For whole degrees of freedom, the incomplete gamma function is a sum."""
    if value <= 0:
        return 1
    cdef double x = value / 2
    cdef double shape, tail, term
    if freedom % 2 == 1:
        shape = 0.5
        tail = erfc(sqrt(x))
        term = 2 * sqrt(x / M_PI) * exp(-x)
    else:
        shape = 0
        tail = 0
        term = exp(-x)
    while 2 * shape < freedom:
        tail += term
        shape += 1
        term *= x / shape
    return min(tail, 1.0)


cdef double chi_square_critical_value(double tail, int freedom) noexcept:
    """Return the value that chi-square exceeds with probability `tail`, by bisection."""
    cdef double low = 0
    cdef double high = MAX_CRITICAL_VALUE
    cdef double middle
    for _ in range(BISECTION_STEPS):
        middle = (low + high) / 2
        if chi_square_tail(middle, freedom) > tail:
            low = middle
        else:
            high = middle
    return high


cdef object chi_square_critical_values(double tail):
    """Return the critical values for the false-alarm probability `tail`, by degrees of freedom. Meters share them."""
    if tail not in critical_values_by_tail:
        if len(critical_values_by_tail) >= MAX_CACHED_TAILS:
            critical_values_by_tail.clear()
        values = [chi_square_critical_value(tail, max(freedom, 1)) for freedom in range(MAX_SYMBOLS)]
        critical_values_by_tail[tail] = np.array(values)
    return critical_values_by_tail[tail]


cdef double grosse_confidence(double gain, double length, int alphabet) noexcept:
    """Return the probability that, for independent symbols, the gain stays below `gain` at every split.

    This is the approximation of Grosse et al., "Analysis of symbolic sequences using the Jensen-Shannon divergence",
    Phys. Rev. E 65, 041905 (2002):

        F = chi2_cdf(2 beta G, K - 1) ^ (a ln N + b)

    The exponent is the effective number of independent splits, which we keep at 1 or more. Between the tabulated
    alphabet sizes, a, b and beta are interpolated linearly.
    """
    if alphabet < 2 or not gain > 0:
        return 0
    cdef int column = 0
    while column < FIT_COUNT - 2 and FIT_ALPHABET[column + 1] <= alphabet:
        column += 1
    cdef double fraction = (alphabet - FIT_ALPHABET[column]) / (FIT_ALPHABET[column + 1] - FIT_ALPHABET[column])
    cdef double a = interpolate(FIT_A, column, fraction)
    cdef double b = interpolate(FIT_B, column, fraction)
    cdef double beta = interpolate(FIT_BETA, column, fraction)
    cdef double tail = chi_square_tail(2 * beta * gain, alphabet - 1)
    cdef double independent_splits = max(a * log(length) + b, 1.0)
    return exp(independent_splits * log1p(-tail))


cdef double grosse_threshold(double confidence, double length, int alphabet) noexcept:
    """Return the gain at which `grosse_confidence` reaches `confidence`, by bisection."""
    cdef double low = 0
    cdef double high = MAX_CRITICAL_VALUE
    cdef double middle
    for _ in range(BISECTION_STEPS):
        middle = (low + high) / 2
        if grosse_confidence(middle, length, alphabet) > confidence:
            high = middle
        else:
            low = middle
    return high


cdef inline double interpolate(const double* values, int column, double fraction) noexcept:
    """Interpolate linearly between `values[column]` and the next value."""
    return values[column] + fraction * (values[column + 1] - values[column])


def significance(double jsd_bits, double length, int alphabet):
    """Return the confidence of Grosse et al. for a largest divergence of `jsd_bits` among `length` symbols."""
    if not (0 <= jsd_bits <= MAX_JSD_BITS and 2 <= length < MAX_LENGTH and 1 <= alphabet <= MAX_SYMBOLS):
        raise ValueError("significance needs a divergence of 0 to 1 bit, 2 or more samples and 1 to 256 symbols")
    return grosse_confidence(jsd_bits * M_LN2 * length, length, alphabet)


cdef double lag_one_correlation(
    SymbolRingBuffer window, const uint32_t* right_counts, Py_ssize_t right_length, OccupiedSymbols occupied
) noexcept:
    """Estimate the lag-one autocorrelation of the symbols s_t in O(K), from the von Neumann ratio:

        rho = 1 - sum (s_t - s_{t-1})^2 / (2 sum (s_t - mean)^2)

    Each symbol is measured from the mean of its own side of the split, so a real change does not count as correlation.
    The right side is the newest `right_length` samples, and `right_counts` is its histogram. Neither side may be empty.
    `occupied` is the range of symbols that occur in the window.
    """
    cdef double sum_of_squares = 0
    cdef double left_sum = 0
    cdef double right_sum = 0
    cdef int symbol
    for symbol in range(occupied.lowest, occupied.highest + 1):
        sum_of_squares += <double>symbol * symbol * window.counts[symbol]
        right_sum += <double>symbol * right_counts[symbol]
        left_sum += <double>symbol * (window.counts[symbol] - right_counts[symbol])
    cdef Py_ssize_t left_length = window.length - right_length
    sum_of_squares -= left_sum * left_sum / left_length + right_sum * right_sum / right_length
    cdef double correlation = 1 - window.squared_steps / (2 * sum_of_squares + VARIANCE_EPSILON)
    return min(max(correlation, 0.0), MAX_CORRELATION)


cdef TestResult calibrated_test(double gain, int freedom, double correlation, const double* critical_values) noexcept:
    """Test one split of autocorrelated symbols, by comparing 2G with an inflated chi-square critical value.

    This test is our own. Chi-square is a sum of one component per degree of freedom: roughly, the first compares the
    two sides' means, the second their spreads, and so on. If the symbols follow a first-order process with correlation
    rho, component j has correlation rho^j, which inflates its variance by f_j = (1 + rho^j) / (1 - rho^j). False alarms
    come almost wholly from the first component, so it gets its own factor, and the others share their mean. With c_d
    the critical value for d degrees of freedom:

        threshold = f_1 c_1 + mean(f_2 ... f_d) (c_d - c_1)

    The confidence is the chi-square probability of 2G c_d / threshold. At the threshold, that is 1 minus the
    false-alarm probability of the critical values.
    """
    cdef double threshold = calibrated_threshold(freedom, correlation, critical_values)
    cdef double deflated_statistic = 2 * gain * critical_values[freedom] / threshold
    return TestResult(is_significant=2 * gain > threshold, confidence=1 - chi_square_tail(deflated_statistic, freedom))


cdef double calibrated_threshold(int freedom, double correlation, const double* critical_values) noexcept:
    """Return the value that 2G must exceed in `calibrated_test`, which gives the formula."""
    cdef int other_components = max(freedom - 1, 1)
    cdef double first_inflation = variance_inflation(correlation)
    cdef double other_inflation = 0
    cdef double component_correlation = correlation
    for _ in range(other_components):
        component_correlation *= correlation
        other_inflation += variance_inflation(component_correlation) / other_components
    return first_inflation * critical_values[1] + other_inflation * (critical_values[freedom] - critical_values[1])


cdef inline double variance_inflation(double correlation) noexcept:
    """Return the factor by which AR(1) correlation raises the variance of a long mean: (1 + r) / (1 - r)."""
    return (1 + correlation) / (1 - correlation)
