from .cycle cimport FEATURES

cdef enum:
    MAX_POINTS = 32


cdef struct Points:
    int left, right, width  # the first `left` rows are one class, the next `right` the other
    double rows[MAX_POINTS][FEATURES]


cdef double fisher_ratio(const Points* points, double sigma, double gamma) noexcept nogil
