cdef struct Inflation:
    # Correlated samples stretch each of chi-square's components. If symbols follow a first-order
    # process with correlation rho, component j has correlation rho**j. A false alarm comes almost
    # wholly from the first, so it gets its own factor and the others share their mean.
    double first, others


cdef double chi_square_tail(double value, int freedom) noexcept
cdef double grosse_confidence(double gain, double length, int alphabet) noexcept
cdef Inflation inflation_for(double rho, int freedom) noexcept
cdef object chi_square_limits(double tail)
