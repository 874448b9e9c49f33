"""The default method for finding appliance events in the harmonics of a current, one mains cycle at a time.

1. Filters take out the fluctuating loads: a burst-fired heater (bursts.pyx), and then an inverter's or a drive's
   ramps (ramps.pyx). Each is off until it recognises its load, and then reports that load once.
2. A cheap test on every cycle, the screen, finds a disturbance: a span of cycles in which some harmonic moves.
3. When the current is calm again, the change within the disturbance is located and measured (transition.pyx).
4. If it is the edge of a load that keeps pulsing, it is cut out of the cycles (pulses.pyx).
5. Otherwise kernel Fisher discriminant analysis (KFDA) decides whether it is a step, which is a lasting change of load
   (comparisons.pyx). Swings that hold no step are reported as fluctuation (irregular.pyx).

Wild, Barsim and Yang, "A new unsupervised event detector for non-intrusive load monitoring" (GlobalSIP 2015), run KFDA
on every position of a sliding window over filtered amplitudes. This method takes only their features and their test.

For example, a 1 kW heater switches on during cycle 100 of a quiet 50 Hz stream. The screen sees movement at cycles 95
to 106, which is the disturbance. After cycle 127 the current has been calm for long enough, and the change is located:
only cycle 100 is neither at the old level nor at the new. KFDA compares cycles 83 to 98 with 112 to 127. Its statistic
is far above the threshold, so a step of +1,000 W is reported.

The base class `Finder` appends each cycle to `history`, where `history.count` is the number of the next one. It calls
`begin` at the first cycle after a gap, `on_cycle` at every cycle, and `flush` when the samples stop. It also provides
`trace`, an optional list of intermediate values for plots. A Span is the range of cycle numbers from `start` up to, but
not including, `stop`.
"""

cimport cython
from libc.stdint cimport int64_t
from .bursts cimport BurstFilter
from .comparisons cimport SCAN_CYCLES, SHORT_WINDOW, StepTester
from .cycle cimport Cycle, all_harmonic_amps
from .finder cimport Finder
from .history cimport Span
from .irregular cimport IrregularLoad
from .pulses cimport PulseFilter
from .ramps cimport RampFilter
from .screen cimport (
    SCREEN_WINDOW,
    Screen,
    jitter_amps,
    movement_ratio,
    noise_watts,
    relearn_noise,
    reset_screen,
    resume_screen,
    screen_cycle,
)
from .transition cimport Transition, measure_transition

from edge_agent.model.findings import CycleTrace

cdef enum:
    MAX_DISTURBANCE_CYCLES = 600  # a disturbance must fit the history, together with its windows
    MAX_PAUSE_CYCLES = 4  # calm cycles inside one transition, as at the top of an inrush
    MAX_SHARP_CYCLES = 30  # a longer disturbance is gradual, and may be the start of a ramping load
    REVIEW_CYCLES = 32  # how often the cycles are checked for ripple and hops, and fluctuations for their end

cdef double MERGE_S = 0.36  # movement this soon after a disturbance's start belongs to that disturbance
cdef double SETTLE_S = 0.3  # a disturbance ends after this much calm
cdef double RIPPLE_STEPS = 4  # cycles that the screen found calm fluctuate if they swing by this many minimum steps

# How far the other loads' noise could move the measured edge of a pulse: the sum of these two.
cdef double EDGE_NOISE_STEPS = 0.6  # in minimum steps, so that a step that could be reported is more
cdef double EDGE_NOISE_JITTERS = 0.6  # in usual changes from one cycle to the next

cdef double STEP_SETTING_LIMIT_W = 1e9  # rejects an infinite setting
cdef double PULSE_SETTING_LIMIT_S = 3600


cdef enum Closing:
    # What a disturbance turned out to hold.
    FAILED = -1  # an exception was raised
    NO_PULSE
    ONLY_PULSE  # the edge of a pulsing load, and nothing else
    WENT_BACK  # such an edge and more, so its cycles will be screened again


@cython.final
@cython.auto_pickle(True)
cdef class AdaptiveFinder(Finder):
    """Finds steps of at least `min_step_w`, swaps and fluctuations. A swap is a change of harmonics at equal watts.

    A pulsing load stays on, and off, for at most `max_pulse_s` at a time. `is_linear` replaces KFDA's Gaussian kernel.

    Positions are cycle numbers. The screen compares the means of two windows of SCREEN_WINDOW cycles each:

        ... | earlier window | later window | cycles that the filters still hold |
                           split           now                             history.count

    Its result applies at `split`. It sees an edge for as long as that lies within either window, so a disturbance
    reaches up to one window beyond the real change at each end. `now` goes back when earlier cycles are edited.
    """

    cdef BurstFilter bursts
    cdef RampFilter ramps
    cdef PulseFilter pulses
    cdef IrregularLoad irregular
    cdef StepTester tester

    cdef int64_t now
    cdef Screen screen
    cdef int64_t reviewed_until  # the largest `now` so far
    cdef list untraced  # with a trace, the cycles from `reviewed_until` on as they were measured

    cdef bint has_disturbance
    cdef Span disturbance  # the cycles in which the screen saw movement
    cdef Screen screen_at_start  # as it was when that began
    cdef int64_t steady_since  # the first cycle after the last disturbance that may count as steady
    cdef int merge_cycles, settle_cycles  # MERGE_S and SETTLE_S in cycles

    def __init__(self, double min_step_w, double max_pulse_s=10, bint is_linear=False):
        if not 0 < min_step_w < STEP_SETTING_LIMIT_W:
            raise ValueError("the minimum step must be positive and finite")
        if not 0 <= max_pulse_s <= PULSE_SETTING_LIMIT_S:
            raise ValueError("the longest pulse must be 0 to 3,600 s")
        super().__init__(min_step_w)
        self.bursts = BurstFilter(self.history, min_step_w)
        self.ramps = RampFilter(self.history, min_step_w)
        self.pulses = PulseFilter(self.history, max_pulse_s)
        self.irregular = IrregularLoad(self.history, min_step_w)
        self.tester = StepTester(self.pulses, self.irregular, min_step_w, is_linear)
        self.untraced = []

    cdef void begin(self) noexcept nogil:
        reset_screen(&self.screen, self.min_step_w)
        self.merge_cycles = <int>(MERGE_S * self.cycles_per_second)
        self.settle_cycles = <int>(SETTLE_S * self.cycles_per_second)
        self.now = self.history.first_since_gap
        self.steady_since = self.now
        self.bursts.begin(self.cycles_per_second)
        self.ramps.begin(self.cycles_per_second)
        self.pulses.mark_gap()
        self.tester.begin(self.cycles_per_second)

    cdef int on_cycle(self) except -1 nogil:
        """Pass the newest cycle through the filters, and examine the cycles that they have finished with."""
        if self.trace is not None:
            self.keep_for_trace()
        if self.history.count % REVIEW_CYCLES == 0 or self.history.count_since_gap() == 1:
            self.bursts.report_if_due(self)
            self.ramps.report_if_due(self)

        cdef bint had_bursts = self.bursts.is_on()
        cdef int64_t ready = self.bursts.advance()
        if self.bursts.is_on() and not had_bursts:
            self.irregular.forget()
        self.irregular.explained_w = self.bursts.remainder_w()

        ready = self.ramps.advance(ready, earliest=self.tester.last_step_end)
        if ready < self.now:
            self.go_back(ready)
        return self.examine_until(ready)

    cdef int flush_before_gap(self) except -1 nogil:
        """Decide every step that is pending, without waiting for more cycles. Fluctuations stay open."""
        self.bursts.drain()
        self.ramps.drain(self.history.count)
        self.examine_until(self.history.count)
        while self.has_disturbance:
            self.close_disturbance(self.now)
            self.examine_until(self.history.count)  # in case that went back
        return self.tester.decide_all(self.now, self)

    cdef int flush(self) except -1 nogil:
        """Decide every step that is pending, and end every fluctuation."""
        self.flush_before_gap()
        self.pulses.end(self)
        self.bursts.end(self)
        self.ramps.end(self)
        return self.irregular.end(self)

    # Screening.

    cdef int examine_until(self, int64_t stop) except -1 nogil:
        """Screen each cycle before `stop`, and take every decision that it makes due."""
        cdef int64_t split
        cdef bint was_moving, is_moving
        while self.now < stop:
            self.now += 1
            split = self.now - SCREEN_WINDOW
            was_moving = self.has_disturbance and split == self.disturbance.stop
            is_moving = screen_cycle(&self.screen, self.history, self.now, was_moving, self.disturbance.start)
            if self.trace is not None and self.now > self.reviewed_until:
                self.trace_cycle()
            self.update_disturbance(split, is_moving)
            if self.tester.is_candidate_due(self.now):
                self.update_background()
                # Its window stops before any new movement.
                self.tester.decide_oldest(self.disturbance.start if self.has_disturbance else self.now, self)
            if self.now > self.reviewed_until:
                self.reviewed_until = self.now
                self.review(split)
        return 0

    cdef int update_disturbance(self, int64_t split, bint is_moving) except -1 nogil:
        """Close the open disturbance if it is over, and open or extend one if the current moves."""
        if self.has_disturbance and self.is_disturbance_over(split, is_moving):
            if self.close_disturbance(split if is_moving else self.now) == WENT_BACK:  # stop before any new movement
                return 0
        if is_moving:
            if not self.has_disturbance:
                self.has_disturbance = True
                self.disturbance.start = split
                self.screen_at_start = self.screen
            self.disturbance.stop = split + 1
        return 0

    cdef bint is_disturbance_over(self, int64_t split, bint is_moving) noexcept nogil:
        """Return whether the disturbance is too long, has settled, or is followed by movement that is a new event."""
        if split >= self.disturbance.start + MAX_DISTURBANCE_CYCLES:
            return True
        # The screen gets used to a steady slope. Wait until the ramp filter has taken it out, or it has ended.
        if self.ramps.is_undecided and self.disturbance.stop - self.disturbance.start > MAX_SHARP_CYCLES:
            return False
        if is_moving:
            return split >= max(self.disturbance.stop + MAX_PAUSE_CYCLES, self.disturbance.start + self.merge_cycles)
        return split >= self.disturbance.stop + self.settle_cycles

    cdef void go_back(self, int64_t now) noexcept nogil:
        """Screen the cycles from `now` on again, because they have been edited."""
        self.now = now
        self.has_disturbance = False
        self.steady_since = min(self.steady_since, max(now - SCREEN_WINDOW - SHORT_WINDOW, self.history.oldest()))
        self.tester.drop_candidates_after(now - SCREEN_WINDOW)
        resume_screen(&self.screen, self.history, now)

    # Closing a disturbance.

    cdef Closing close_disturbance(self, int64_t usable_stop) except FAILED nogil:
        """Measure the change in the disturbance, using the cycles before `usable_stop`, and pass it on."""
        cdef Span usable = Span(max(self.steady_since, self.tester.last_step_end), usable_stop)
        cdef Transition step
        cdef Closing closing = NO_PULSE
        self.has_disturbance = False
        self.update_background()
        if measure_transition(self.history, self.disturbance, usable, SHORT_WINDOW, &self.tester.background, &step):
            closing = self.look_for_pulse(&step, usable)
            if closing == NO_PULSE:
                self.tester.compare_first(&step, self.disturbance, self.noise_w(step.after.volts), self)
        if closing != WENT_BACK:
            # A disturbance overshoots the real change by up to one screen window. Half of that is counted as steady.
            self.steady_since = self.disturbance.stop - SCREEN_WINDOW // 2
        return closing

    cdef Closing look_for_pulse(self, const Transition* step, Span usable) except FAILED nogil:
        """Let the pulse filter take the edge of a pulsing load out of the disturbance, if there is one."""
        cdef double noise_amps = EDGE_NOISE_STEPS * self.min_step_w / step.after.volts
        noise_amps += EDGE_NOISE_JITTERS * jitter_amps(&self.screen_at_start)
        cdef int64_t first_moving_now = self.disturbance.start + SCREEN_WINDOW
        cdef int64_t settled = max(step.moving.stop, usable.stop - SHORT_WINDOW)

        # The disturbance is just an edge. The screen must not learn that as noise.
        cdef bint is_lone = self.pulses.remove_lone_edge(step, settled, noise_amps)
        cdef bint has_moved_earlier = first_moving_now < step.moving.start
        if is_lone and not has_moved_earlier:
            relearn_noise(&self.screen, &self.screen_at_start, self.history, first_moving_now, self.now)
            return ONLY_PULSE

        # It holds an edge and something else, which shows when the cycles are screened again without the edge.
        cdef Span readable = Span(self.history.oldest(), self.ramps.done)
        if is_lone or self.pulses.remove_mixed_edge(self.disturbance, readable, noise_amps):
            self.screen = self.screen_at_start
            self.go_back(first_moving_now - 1)
            return WENT_BACK

        # It confirms a new train. The earlier edges are still in the history, so no comparison may reach back to them.
        if self.tester.is_distinct(step) and self.pulses.confirms_train(step, noise_amps, self):
            self.tester.candidate_count = 0
            self.tester.last_step_end = step.moving.stop
            return ONLY_PULSE
        return NO_PULSE

    cdef double noise_w(self, double volts) noexcept nogil:
        """Return the change in watts that noise, or what the ramp filter leaves behind, could explain."""
        return max(noise_watts(&self.screen, volts), self.ramps.remainder_w)

    cdef void update_background(self) noexcept nogil:
        self.tester.background.jitter = self.screen.jitter
        self.tester.background.swing_w = self.irregular.hop_w()

    # Looking at longer spans.

    cdef int review(self, int64_t split) except -1 nogil:
        """Do the work that depends on time passing, and not on a disturbance. It is called once for each cycle."""
        if split < self.history.first_since_gap + SCREEN_WINDOW:
            return 0
        if not self.has_disturbance:
            self.pulses.report_if_due(self.history.at(split).start, self)
        if self.irregular.is_hopping and self.now % SCAN_CYCLES == 0:
            self.update_background()
            self.tester.compare_distributions(self.now, self)
        if self.now % REVIEW_CYCLES != 0:
            return 0

        # Hops are counted one span late, by when a pulsing load's edges have been cut out.
        cdef Span cycles = Span(self.now - 2 * REVIEW_CYCLES, self.now - REVIEW_CYCLES)
        if cycles.start >= self.history.first_since_gap:
            self.irregular.count_hops(cycles, self.screen.jitter[0])
        if self.has_disturbance:
            return 0
        self.irregular.report_if_due(self.history.at(split).start, self)
        cycles = Span(split - REVIEW_CYCLES, split)
        if cycles.start >= self.steady_since + SCREEN_WINDOW:  # clear of the last disturbance
            self.irregular.note_swing(cycles, RIPPLE_STEPS)
        return 0

    # Intermediate values for reports.

    cdef int keep_for_trace(self) except -1 nogil:
        """Keep the newest cycle's values until it is screened, by when a filter may have changed them."""
        cdef Cycle* cycle = self.history.newest()
        with gil:
            self.untraced.append((cycle.start, cycle.watts, all_harmonic_amps(cycle)))
        return 0

    cdef int trace_cycle(self) except -1 nogil:
        """Record the cycle that was just screened, with the screen's result as a ratio whose threshold is 1."""
        cdef double ratio = movement_ratio(&self.screen)
        with gil:
            if len(self.untraced) > self.history.count - self.now:  # or else it came before the trace was started
                start, watts, amplitudes = self.untraced.pop(0)
                self.trace.append(CycleTrace(start, watts, ratio, 1.0, amplitudes))
        return 0
