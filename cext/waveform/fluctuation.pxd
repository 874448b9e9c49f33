"""Declarations for fluctuation.pyx, which collects the periods in which a load varies without switching."""

from .finder cimport Finder


cdef enum Variation:
    IRREGULAR
    BURSTS
    PULSES
    RAMPS


cdef struct OpenFluctuation:
    Variation variation
    double start, end  # in samples
    double swing_w  # the largest so far; 0 if no fluctuation is open
    int pulses  # with PULSES, how many have ended
    double energy  # of those pulses, in watts times samples


cdef inline double samples_per_second(Finder finder) noexcept nogil:
    """Return about how many samples make a second, from the length of the newest cycle."""
    return (finder.history.newest().end - finder.history.newest().start) * finder.cycles_per_second


cdef void extend_fluctuation(OpenFluctuation* fluctuation, double start, double end, double swing_w) noexcept nogil
cdef bint is_worth_reporting(double swing_w, double load_w) noexcept nogil
cdef int report_part_if_long(OpenFluctuation* fluctuation, Finder finder) except -1 nogil
cdef int end_and_report_fluctuation(OpenFluctuation* fluctuation, Finder finder) except -1 nogil
