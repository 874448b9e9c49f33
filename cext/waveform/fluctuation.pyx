"""Collects fluctuations: periods in which a load keeps varying, each of which is reported once, when it ends.

The filters for bursts, pulses and ramps each keep a fluctuation for the load that they take out, and irregular.pyx
keeps one for any other. A swing is the highest power minus the lowest.

fluctuation.pxd declares OpenFluctuation: its `variation`, its `start` and `end` in samples, its largest swing
`swing_w`, which is 0 while none is open, and for pulses their number and energy.
"""

from libc.math cimport fabs
from .finder cimport Finder

from edge_agent.model.findings import Fluctuation

cdef double MIN_SWING_SHARE = 0.06  # a smooth or irregular swing of less than this share of the load is not reported
cdef double MIN_DURATION_S = 1  # a shorter fluctuation is not reported
cdef double MAX_DURATION_S = 600  # a longer one is reported in parts, so that its message is not delayed for ever

cdef dict VARIATION_NAMES = {IRREGULAR: "irregular", BURSTS: "bursts", PULSES: "pulses", RAMPS: "ramps"}


cdef void extend_fluctuation(OpenFluctuation* fluctuation, double start, double end, double swing_w) noexcept nogil:
    """Open the fluctuation at `start` unless it is open, and extend it to `end`. It never overlaps the previous one."""
    if fluctuation.swing_w == 0:
        fluctuation.start = max(start, fluctuation.end)
    fluctuation.end = max(fluctuation.end, end)
    fluctuation.swing_w = max(fluctuation.swing_w, swing_w)


cdef bint is_worth_reporting(double swing_w, double load_w) noexcept nogil:
    """Return whether a swing is more than a varying supply voltage would cause in a load of this size."""
    return swing_w > MIN_SWING_SHARE * fabs(load_w)


cdef int report_part_if_long(OpenFluctuation* fluctuation, Finder finder) except -1 nogil:
    """Report the fluctuation so far, if it has run for MAX_DURATION_S. Its next extension opens the next part."""
    if fluctuation.end - fluctuation.start > MAX_DURATION_S * samples_per_second(finder):
        end_and_report_fluctuation(fluctuation, finder)
    return 0


cdef int end_and_report_fluctuation(OpenFluctuation* fluctuation, Finder finder) except -1 nogil:
    """End the open fluctuation, if there is one, and emit it through `finder` if it lasted long enough."""
    cdef OpenFluctuation ended = fluctuation[0]
    fluctuation.swing_w = 0
    fluctuation.pulses = 0
    fluctuation.energy = 0
    if ended.swing_w == 0:
        return 0
    if ended.pulses == 0 and ended.end - ended.start < MIN_DURATION_S * samples_per_second(finder):
        return 0
    with gil:
        finding = Fluctuation(
            start=ended.start,
            end=ended.end,
            decided=finder.newest_time(),
            watts=ended.swing_w,
            variation=VARIATION_NAMES[ended.variation],
            pulses=ended.pulses,
            energy=ended.energy,
        )
        return finder.emit(finding)
