from .cycle cimport FEATURES

cdef enum:
    MOST_POINTS = 32


cdef struct Points:
    int left, right, width  # the first `left` rows are one class, the next `right` the other
    double rows[MOST_POINTS][FEATURES]


cdef double fisher_ratio(const Points* points, double sigma, double gamma) noexcept nogil
