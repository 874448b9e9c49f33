"""Finds fluctuations: periods in which power keeps swinging without a step, as under a washing machine's drum.

AdaptiveFinder passes in each span of mains cycles that holds no step (no lasting change of load). Its swing is its
highest power minus its lowest. Spans with a large enough swing are merged into one open fluctuation, which is reported
when it ends.

fluctuation.pxd declares OpenFluctuation: its `cycles`, its `start` and `end` in samples, and its largest swing
`swing_w`, which is 0 while none is open. A cycle's `volts`, and `amps[0]`, the in-phase current of its fundamental,
are RMS values.
"""

from libc.math cimport INFINITY, fabsf
from libc.stdint cimport int64_t
from .finder cimport Finder
from .history cimport CycleHistory, Span

from edge_agent.model.findings import Fluctuation

cdef double MIN_SWING_SHARE = 0.06  # a swing of less than this share of the load is not worth reporting
cdef double MIN_DURATION_S = 1  # a shorter fluctuation is not reported
cdef double MAX_PAUSE_S = 3  # a longer calm ends it
cdef double MAX_DURATION_S = 600  # a longer one is reported in parts, so that its message is not delayed for ever


cdef void extend_fluctuation(
    OpenFluctuation* fluctuation, CycleHistory history, Span cycles, double min_swing_w
) noexcept nogil:
    """Open or extend the fluctuation, if the fundamental's active power swings enough within `cycles`."""
    cdef float lowest_amps = INFINITY
    cdef float highest_amps = -INFINITY
    cdef int64_t number
    for number in range(cycles.start, cycles.stop):
        lowest_amps = min(lowest_amps, history.at(number).amps[0])
        highest_amps = max(highest_amps, history.at(number).amps[0])
    cdef float volts = history.at(cycles.start).volts
    cdef float swing_w = (highest_amps - lowest_amps) * volts
    cdef float load_amps = min(fabsf(lowest_amps), fabsf(highest_amps))
    if not swing_w > max(min_swing_w, MIN_SWING_SHARE * load_amps * volts):
        return
    if fluctuation.swing_w == 0:
        fluctuation.cycles = cycles
        fluctuation.start = history.at(cycles.start).start
        fluctuation.end = 0
    fluctuation.cycles.stop = max(fluctuation.cycles.stop, cycles.stop)
    fluctuation.end = max(fluctuation.end, history.at(cycles.stop - 1).end)
    fluctuation.swing_w = max(fluctuation.swing_w, swing_w)


cdef bint has_paused_or_run_too_long(
    const OpenFluctuation* fluctuation, int64_t now, double cycles_per_second
) noexcept nogil:
    """Return whether, at cycle number `now`, the fluctuation is due to be ended."""
    cdef int64_t pause = now - fluctuation.cycles.stop
    cdef int64_t duration = fluctuation.cycles.stop - fluctuation.cycles.start
    return pause > MAX_PAUSE_S * cycles_per_second or duration > MAX_DURATION_S * cycles_per_second


cdef int end_and_report_fluctuation(OpenFluctuation* fluctuation, Finder finder) except -1 nogil:
    """End the open fluctuation, if there is one, and emit it through `finder` if it lasted long enough."""
    cdef double swing_w = fluctuation.swing_w
    cdef int64_t duration = fluctuation.cycles.stop - fluctuation.cycles.start
    fluctuation.swing_w = 0
    if swing_w == 0 or duration < MIN_DURATION_S * finder.cycles_per_second:
        return 0
    cdef double decided_at_sample = finder.history.newest().end
    with gil:
        return finder.emit(Fluctuation(fluctuation.start, fluctuation.end, decided_at_sample, swing_w))
