"""Declarations for kfda.pyx, the kernel Fisher discriminant analysis (KFDA) of two classes of points."""

from .cycle cimport FEATURES

cdef enum:
    MAX_CLASS_POINTS = 16  # limits the cost of a test, which is cubic in the number of points
    MAX_POINTS = 2 * MAX_CLASS_POINTS


cdef struct Points:
    int left_count  # the first rows are the left class
    int right_count  # the rows after them are the right class
    int width  # the columns in use
    double rows[MAX_POINTS][FEATURES]


cdef double fisher_ratio(const Points* points, double sigma, double gamma, bint is_linear) noexcept nogil
