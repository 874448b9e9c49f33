"""Follows a load that varies with no pattern that a filter could take out, such as a washing machine's drum.

AdaptiveFinder passes in each span of mains cycles that holds no step (no lasting change of load). Its swing is its
highest power minus its lowest. Spans with a large enough swing are merged into one fluctuation (fluctuation.pyx).

Some such loads hop: they jump between a few levels, and are steady at each for a moment, as a computer is. Every hop
looks like a small step. So while a load hops, small steps are left to the test of whole distributions in shifts.pyx.

A Span is a range of cycle numbers in `history`. A cycle's `volts`, and `amps[0]`, the in-phase current of its
fundamental, are RMS values. The minimum step is the smallest change of load that is reported.
"""

cimport cython
from libc.math cimport INFINITY, fabsf
from libc.stdint cimport int64_t
from .cycle cimport TINY
from .finder cimport Finder
from .fluctuation cimport (
    IRREGULAR,
    end_and_report_fluctuation,
    extend_fluctuation,
    is_worth_reporting,
    report_part_if_long,
    samples_per_second,
)
from .history cimport CycleHistory, Span

cdef double MAX_PAUSE_S = 3  # a longer calm ends the fluctuation

# A hop is a jump from one cycle to the next that exceeds both of these.
cdef double HOP_STEPS = 1.5  # in minimum steps
cdef double HOP_JITTERS = 5.5  # in usual changes from one cycle to the next, so that a noisy load does not count

cdef double SPAN_WEIGHT = 0.2  # of one span, in the share of spans with hops and in their usual swing
cdef double START_SHARE = 0.55  # a load is hopping from this share on, which takes four spans in a row
cdef double STOP_SHARE = 0.03  # and until the share falls below this, which takes about ten seconds of calm


cdef struct PowerRange:
    double swing_w
    double load_w  # its end that is nearer to zero


@cython.final
@cython.auto_pickle(True)
cdef class IrregularLoad:
    """Reports the irregular swings of one current as a fluctuation, and knows whether they are hops."""

    def __init__(self, CycleHistory history not None, double min_step_w):
        self.history = history
        self.min_step_w = min_step_w
        self.fluctuation.variation = IRREGULAR

    cdef void note_swing(self, Span cycles, double min_steps) noexcept nogil:
        """Add the cycles to the fluctuation, if their power swings by more than this many minimum steps."""
        if cycles.start < self.explained_until:
            return
        cdef PowerRange power = measure_range(self.history, cycles)
        if power.swing_w <= min_steps * self.min_step_w + self.explained_w:
            return
        cdef double start = self.history.at(cycles.start).start
        if is_worth_reporting(power.swing_w, power.load_w):
            extend_fluctuation(&self.fluctuation, start, self.history.at(cycles.stop - 1).end, power.swing_w)

    cdef void count_hops(self, Span cycles, double jitter_amps) noexcept nogil:
        """Take the next span of about half a second, and update `is_hopping`."""
        cdef double min_hop_amps = HOP_STEPS * self.min_step_w / self.history.at(cycles.start).volts
        min_hop_amps = max(min_hop_amps, HOP_JITTERS * jitter_amps)
        cdef bint has_risen = False
        cdef bint has_fallen = False
        cdef double jump_amps, swing_w
        cdef int64_t number
        for number in range(cycles.start + 1, cycles.stop):
            jump_amps = self.history.at(number).amps[0] - self.history.at(number - 1).amps[0]
            has_risen |= jump_amps > min_hop_amps
            has_fallen |= jump_amps < -min_hop_amps

        cdef bint has_hopped = has_risen and has_fallen
        if has_hopped:
            swing_w = measure_range(self.history, cycles).swing_w
            if self.hopping_share < SPAN_WEIGHT / 2:
                self.usual_swing_w = swing_w
            # The limit keeps a large appliance's step from counting as a hop.
            self.usual_swing_w += SPAN_WEIGHT * (min(swing_w, 2 * self.usual_swing_w) - self.usual_swing_w)
        self.hopping_share += SPAN_WEIGHT * (has_hopped - self.hopping_share + TINY)
        self.is_hopping = self.hopping_share > (STOP_SHARE if self.is_hopping else START_SHARE)

    cdef void forget(self) noexcept nogil:
        """Drop the swings so far, because they were the first bursts of a load that is now taken out."""
        self.fluctuation.swing_w = 0
        self.explained_until = self.history.count
        self.hopping_share = 0
        self.is_hopping = False

    cdef int report_if_due(self, double time, Finder finder) except -1 nogil:
        """Report the fluctuation, if the load has been calm for long enough at `time`, which is in samples."""
        if not self.is_hopping and time - self.fluctuation.end > MAX_PAUSE_S * samples_per_second(finder):
            return end_and_report_fluctuation(&self.fluctuation, finder)
        return report_part_if_long(&self.fluctuation, finder)

    cdef int end(self, Finder finder) except -1 nogil:
        """Report the fluctuation, if there is one, because the samples have stopped."""
        return end_and_report_fluctuation(&self.fluctuation, finder)


cdef PowerRange measure_range(CycleHistory history, Span cycles) noexcept nogil:
    """Return the range of the fundamental's active power within `cycles`."""
    cdef float lowest_amps = INFINITY
    cdef float highest_amps = -INFINITY
    cdef int64_t number
    for number in range(cycles.start, cycles.stop):
        lowest_amps = min(lowest_amps, history.at(number).amps[0])
        highest_amps = max(highest_amps, history.at(number).amps[0])
    cdef float volts = history.at(cycles.start).volts
    cdef float load_amps = min(fabsf(lowest_amps), fabsf(highest_amps))
    return PowerRange(swing_w=(highest_amps - lowest_amps) * volts, load_w=load_amps * volts)
