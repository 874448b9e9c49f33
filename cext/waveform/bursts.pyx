"""Takes a burst-fired load out of the recent mains cycles, so that other appliances can be found beside it.

A burst-fired heater or cooker conducts in some mains cycles and rests in the others. Its jumps look like noise of
hundreds of watts. But every cycle in which it rests shows the rest of the home undisturbed, so the filter keeps those
cycles, and overwrites each burst with its two neighbours. Here a 50 W lamp comes on during the second burst:

    measured   100  100 1300 1300  100  100 1300 1350  150  150
    filtered   100  100  100  100  100  100  100  150  150  150

A cycle belongs to a burst if a cycle shortly before it and a cycle shortly after it are both clearly lower. In image
processing this is a morphological opening. It needs no fixed period, duty or size, and it keeps steps and slopes. If a
load is on for long and rests only briefly, the filter takes out those dips instead.

The filter is off until it has counted several short excursions of similar size, because it would also take out a
motor's inrush. The cycles are edited in place in `history` (history.pyx). bursts.pxd describes the fields.
"""

cimport cython
from libc.math cimport fabs
from libc.stdint cimport int64_t
from .cycle cimport TINY, Cycle
from .finder cimport Finder
from .fluctuation cimport (
    BURSTS,
    end_and_report_fluctuation,
    extend_fluctuation,
    report_part_if_long,
    samples_per_second,
)
from .history cimport CycleHistory, Span

cdef enum:
    PEAKS = 0
    DIPS = 1

# Recognising bursts. The minimum step is the smallest change of load that is reported.
cdef double MIN_JUMP_STEPS = 4  # an edge is a jump of this many minimum steps from one cycle to the next
cdef double VOLTAGE_NOISE_SHARE = 0.015  # and of this share of the load more, which the voltage's noise can cause
cdef double MIN_SHARPNESS = 0.4  # the share of an edge in its largest jump; a smooth wobble has less
cdef double MAX_BURST_S = 0.4  # the two edges of a longer pulse are found as steps, and pulses.pyx handles those
cdef double SIZE_TOLERANCE = 0.08  # bursts in a row are equal within this share, or one is half of the other
cdef double SIZE_TOLERANCE_STEPS = 2  # other loads' noise adds this many minimum steps to that
cdef int MAX_CYCLES_BETWEEN = 150  # bursts that are further apart leave enough calm cycles without this filter
cdef int MIN_BURSTS = 6  # more than the spikes of a starting motor or magnetron
cdef double MAX_PAUSE_S = 10  # the filter turns off after this long without a burst

# A load whose excursions are often too long, or of several sizes, is left alone. The filter would cut it into steps.
cdef double LONG_MISFIT = 4  # what a long excursion counts for, where one of another size counts for 1
cdef double START_MISFIT = 0.12  # the filter turns on only if the mean over the excursions is below this
cdef double STOP_MISFIT = 0.4  # and off above this, which other appliances' steps do not reach
cdef double MISFIT_RATE = 1.0 / 64  # the weight of one excursion in that mean
cdef int MISFIT_MEMORY_CYCLES = 500  # it is forgotten after this long without a short excursion

# Taking them out.
cdef int SPARE_CYCLES = 4  # a burst may grow by this much beyond MAX_BURST_S and still be taken out
cdef double MARGIN_SHARE = 0.03  # of a burst's size: enough for noise, and little of a partly conducting cycle


@cython.final
@cython.auto_pickle(True)
cdef class BurstFilter:
    """Recognises a burst-fired load in a history of cycles, takes it out, and reports it as one fluctuation."""

    def __init__(self, CycleHistory history not None, double min_step_w):
        self.history = history
        self.min_step_w = min_step_w
        self.fluctuation.variation = BURSTS

    cdef void begin(self, double cycles_per_second) noexcept nogil:
        """Start at the first cycle after a gap. A filter that was on stays on, since the load is likely still there."""
        self.max_cycles = <int>(MAX_BURST_S * cycles_per_second)
        self.previous_watts = self.history.newest().watts
        self.edge_w = 0
        self.done = self.history.first_since_gap
        self.undecided = self.done

    cdef int64_t advance(self) noexcept nogil:
        """Take the history's newest cycle, and return the number of the first cycle that is not final yet."""
        self.find_edge()
        if self.is_on():
            self.remove_bursts()
        else:
            self.drain()
        return self.done

    cdef void drain(self) noexcept nogil:
        """Make all cycles final. Those that were still undecided are taken for a burst that was cut short."""
        if self.is_on():
            self.history.fill(Span(self.done, self.history.count), &self.resting, &self.resting)
        self.done = self.history.count
        self.undecided = self.done

    cdef int report_if_due(self, Finder finder) except -1 nogil:
        """Report the load and turn off, if its bursts have stopped."""
        if finder.newest_time() - self.fluctuation.end > MAX_PAUSE_S * samples_per_second(finder):
            return self.end(finder)
        return report_part_if_long(&self.fluctuation, finder)

    cdef int end(self, Finder finder) except -1 nogil:
        """Report the load, if there is one, and turn off."""
        self.sign = 0
        return end_and_report_fluctuation(&self.fluctuation, finder)

    # Recognising bursts.

    cdef void find_edge(self) noexcept nogil:
        """Note a jump in the newest cycle. If it reverses the previous edge, the two enclose an excursion."""
        cdef Cycle* cycle = self.history.newest()
        cdef int64_t number = self.history.count - 1
        cdef double jump_w = cycle.watts - self.previous_watts
        cdef double earlier_jump_w = self.previous_jump_w
        self.previous_watts = cycle.watts
        self.previous_jump_w = jump_w
        if jump_w * self.edge_w > 0 and number == self.edge_last + 1:
            self.edge_w += jump_w
            self.steepest_jump_w = max(self.steepest_jump_w, fabs(jump_w))
            self.edge_last = number
            return
        if fabs(jump_w) < MIN_JUMP_STEPS * self.min_step_w + VOLTAGE_NOISE_SHARE * fabs(cycle.watts):
            return

        if jump_w * self.edge_w < 0:
            self.count_excursion(cycle)
        self.edge_w = jump_w + earlier_jump_w if jump_w * earlier_jump_w > 0 else jump_w
        self.steepest_jump_w = fabs(jump_w)
        self.edge_first = number
        self.edge_last = number
        self.edge_time = cycle.start

    cdef void count_excursion(self, const Cycle* closing) noexcept nogil:
        """Count the excursion from the previous edge to the `closing` cycle."""
        cdef int sign = 1 if self.edge_w > 0 else -1
        cdef Excursions* series = &self.excursions[PEAKS if sign > 0 else DIPS]
        cdef double cycles_between = (closing.start - series.end) / (closing.end - closing.start)
        cdef bint is_long = self.history.count - 1 - self.edge_first > self.max_cycles
        cdef double size_w = fabs(self.edge_w)
        cdef double swing_w = min(size_w, series.size_w)  # another appliance's step may have enlarged one of the two
        cdef double tolerance_w = SIZE_TOLERANCE * max(size_w, series.size_w) + SIZE_TOLERANCE_STEPS * self.min_step_w
        cdef double difference_w = fabs(size_w - series.size_w)
        cdef bint is_alike = difference_w < tolerance_w or fabs(difference_w - swing_w) < tolerance_w  # or double
        cdef double misfit = LONG_MISFIT if is_long else not is_alike
        if cycles_between > MISFIT_MEMORY_CYCLES:
            series.misfit = 0
        else:
            series.misfit += MISFIT_RATE * (misfit - series.misfit + TINY)
        if is_long or self.steepest_jump_w < MIN_SHARPNESS * fabs(self.edge_w):
            series.count = 0
            series.failures = min(series.failures + 1, MIN_BURSTS)
            return

        if series.count == 0 or not is_alike or cycles_between > MAX_CYCLES_BETWEEN:
            series.count = 0
            series.start = self.edge_time
        series.count = min(series.count + 1, MIN_BURSTS)
        series.failures = 0
        series.end = closing.start
        series.size_w = size_w
        if series.misfit <= (STOP_MISFIT if self.is_on() else START_MISFIT):
            if series.count == MIN_BURSTS:
                self.follow_series(sign, swing_w)
        elif self.sign == sign:
            self.sign = 0

    cdef void follow_series(self, int sign, double swing_w) noexcept nogil:
        """Take out the peaks (`sign` +1) or the dips, of which there is now a whole series, from the next one on.

        If peaks and dips are both short, the peaks are taken out, which leaves the level without the load. But the
        filter changes sides only when it must, because that change looks like a step.
        """
        cdef Excursions* series = &self.excursions[PEAKS if sign > 0 else DIPS]
        cdef bint is_opposite_short = self.excursions[DIPS if sign > 0 else PEAKS].failures < MIN_BURSTS // 2
        if self.sign != sign:
            if is_opposite_short and (self.is_on() or sign < 0):
                return
            self.sign = sign
            self.resting = self.history.at(self.edge_first - 1)[0]
            self.done = self.history.count - 1
            self.undecided = self.done
        self.margin_w = self.min_step_w + MARGIN_SHARE * swing_w
        extend_fluctuation(&self.fluctuation, series.start, series.end, swing_w)

    # Taking them out.

    cdef void remove_bursts(self) noexcept nogil:
        """Decide for as many cycles as possible whether they are at rest, and overwrite each burst that has ended."""
        cdef int64_t latest_return
        cdef float watts
        while self.undecided < self.history.count:
            watts = self.history.at(self.undecided).watts
            latest_return = self.done + self.max_cycles + SPARE_CYCLES
            if self.sign * (watts - self.resting.watts) <= self.margin_w:
                self.rest_at(self.undecided)
            elif self.has_return(watts, min(latest_return + 1, self.history.count)):
                self.undecided += 1
            elif self.history.count > latest_return:  # the level has moved for good
                self.rest_at(self.undecided)
            else:
                return

    cdef bint has_return(self, float watts, int64_t stop) noexcept nogil:
        """Return whether a later cycle before `stop` falls back from `watts`, those of the first undecided cycle."""
        cdef int64_t number
        for number in range(self.undecided + 1, stop):
            if self.sign * (watts - self.history.at(number).watts) > self.margin_w:
                return True
        return False

    cdef void rest_at(self, int64_t number) noexcept nogil:
        """Keep a cycle as it is, and overwrite the burst before it, if there is one."""
        cdef Cycle* cycle = self.history.at(number)
        self.history.fill(Span(self.done, number), &self.resting, cycle)
        self.resting = cycle[0]
        self.done = number + 1
        self.undecided = self.done
