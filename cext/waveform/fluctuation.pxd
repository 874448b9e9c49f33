"""Declarations for fluctuation.pyx, which finds the periods in which a load varies without switching."""

from libc.stdint cimport int64_t
from .finder cimport Finder
from .history cimport CycleHistory, Span


cdef struct OpenFluctuation:
    Span cycles
    double start, end  # in samples
    double swing_w  # the largest so far; 0 if no fluctuation is open


cdef void extend_fluctuation(
    OpenFluctuation* fluctuation, CycleHistory history, Span cycles, double min_swing_w
) noexcept nogil
cdef bint has_paused_or_run_too_long(
    const OpenFluctuation* fluctuation, int64_t now, double cycles_per_second
) noexcept nogil
cdef int end_and_report_fluctuation(OpenFluctuation* fluctuation, Finder finder) except -1 nogil
