"""The default method for finding appliance events in the harmonics of a current, one mains cycle at a time.

1. A cheap test on every cycle, the screen, finds a disturbance: a span of cycles in which some harmonic moves.
2. When the current is calm again, kernel Fisher discriminant analysis (KFDA) compares the cycles on the two sides of
   the disturbance. A clear difference is reported at once as a step, which is a lasting change of load.
3. An unclear difference becomes a candidate, which is compared again later over long windows. By then a burst from a
   fluctuating load has passed, while a real step remains.
4. Disturbances that hold no step, and ripple that the screen has learned as noise, are reported as fluctuation.

Wild, Barsim and Yang, "A new unsupervised event detector for non-intrusive load monitoring" (GlobalSIP 2015), run KFDA
on every position of a sliding window over filtered amplitudes. This method takes only their features and their test.

For example, a 1 kW heater switches on during cycle 100 of a quiet 50 Hz stream. The screen sees movement at cycles 95
to 106, which is the disturbance. After cycle 127 the current has been calm for long enough, and the change is located:
only cycle 100 is neither at the old level nor at the new. KFDA compares cycles 83 to 98 with 112 to 127. Its statistic
is near 0 for sides that are alike, and here is far above CLEAR_STATISTIC, so a step of +1,000 W is reported.

The base class `Finder` appends each cycle to `history`, where `history.count` is the number of the next one. It calls
`begin` at the first cycle after a gap, `on_cycle` at every cycle, and `flush` when the samples stop. It also provides
`report_step`, and `trace`, an optional list of intermediate values for plots. A Span is the range of cycle numbers from
`start` up to, but not including, `stop`.
"""

cimport cython
from libc.stdint cimport int64_t
from libc.string cimport memmove
from .cycle cimport Cycle, all_harmonic_amps
from .finder cimport Finder
from .fluctuation cimport OpenFluctuation, end_and_report_fluctuation, extend_fluctuation, has_paused_or_run_too_long
from .history cimport Span
from .screen cimport SCREEN_WINDOW, Screen, movement_ratio, noise_watts, reset_screen, screen_cycle
from .transition cimport (
    Transition,
    measure_transition,
    squares_explained_by_step,
    step_watts,
    voltage_corrected_nonactive_va,
    voltage_corrected_watts,
)

from edge_agent.model.findings import CycleTrace, KfdaTrace

cdef enum:
    MAX_CANDIDATES = 16  # with more waiting, the oldest is decided early
    SHORT_WINDOW = 16  # cycles on each side in the first comparison
    MAX_DISTURBANCE_CYCLES = 600  # a disturbance must fit the history, together with its windows
    MAX_PAUSE_CYCLES = 4  # calm cycles inside one transition, as at the top of an inrush
    RIPPLE_CYCLES = 32  # how often a calm current is checked for ripple, and over how many cycles

cdef double MERGE_S = 0.36  # movement this soon after a disturbance's start belongs to that disturbance
cdef double SETTLE_S = 0.3  # a disturbance ends after this much calm
cdef double LONG_WINDOW_S = 1.6  # each side in the second comparison; it outlasts a burst
cdef double STEP_SETTING_LIMIT_W = 1e9  # rejects an infinite setting

# Sizes below are voltage-corrected: they are absolute values, less what a change of supply voltage could have done to
# the loads that stayed on. "Noise" is the change in watts that the screen has learned to ignore.

# The first comparison accepts a step at once if it is clear or large.
cdef double CLEAR_STATISTIC = 100  # a KFDA statistic above this needs no second comparison
cdef double CLEAR_NOISE_FACTOR = 2  # a clear step also exceeds this many times the noise
cdef double LARGE_STATISTIC = 10  # enough for a step that is large
cdef double LARGE_STEP_FACTOR = 4  # a large step exceeds this many minimum steps
cdef double LARGE_NOISE_FACTOR = 8  # a large step also exceeds this many times the noise
# A change of less than this many minimum steps is not compared again, unless it may be a swap.
cdef double CANDIDATE_STEP_FACTOR = 0.6

# The second comparison.
cdef double CONFIRMED_STATISTIC = 20  # the KFDA statistic that confirms a candidate
# A confirmed step exceeds this many times the noise. That is below 1, because the long windows average noise out.
cdef double CONFIRMED_NOISE_FACTOR = 0.75
# A swap changes the non-active (reactive and harmonic) volt-amperes by more than this many minimum steps.
cdef double SWAP_STEP_FACTOR = 2.5

# The swing (highest watts minus lowest) that counts as fluctuation, in minimum steps.
cdef double DISTURBANCE_SWING_FACTOR = 2  # in a disturbance that held no step
cdef double RIPPLE_SWING_FACTOR = 4  # in cycles that the screen found calm


cdef struct Candidate:
    # A possible step that waits for the second comparison.
    Span cycles
    double noise_w


@cython.final
cdef class AdaptiveFinder(Finder):
    """Finds steps of at least `min_step_w`, swaps and fluctuations. A swap is a change of harmonics at equal watts.

    Positions are cycle numbers. The screen compares the means of two windows of SCREEN_WINDOW cycles each:

        ... | earlier window | later window |
                           split           now

    Its result applies at `split`. It sees an edge for as long as that lies within either window, so a disturbance
    reaches up to one window beyond the real change at each end.
    """

    cdef Screen screen

    cdef bint has_disturbance
    cdef Span disturbance  # the cycles in which the screen saw movement
    cdef int64_t steady_since  # the first cycle after the last disturbance that may count as steady
    cdef int64_t last_step_end  # the first cycle at the new level of the last reported step

    cdef Candidate candidates[MAX_CANDIDATES]  # oldest first
    cdef int candidate_count
    cdef OpenFluctuation fluctuation  # the swings so far, merged into one period that is reported when it ends

    # MERGE_S, SETTLE_S and LONG_WINDOW_S in cycles.
    cdef int merge_cycles, settle_cycles, long_window

    def __init__(self, double min_step_w):
        if not 0 < min_step_w < STEP_SETTING_LIMIT_W:
            raise ValueError("the minimum step must be positive and finite")
        self.min_step_w = min_step_w

    cdef void begin(self) noexcept nogil:
        reset_screen(&self.screen, self.min_step_w)
        self.merge_cycles = <int>(MERGE_S * self.cycles_per_second)
        self.settle_cycles = <int>(SETTLE_S * self.cycles_per_second)
        self.long_window = <int>(LONG_WINDOW_S * self.cycles_per_second)
        self.steady_since = self.history.first_since_gap
        self.last_step_end = self.history.first_since_gap

    cdef int on_cycle(self) except -1 nogil:
        """Screen the newest cycle, and take every decision that it makes due."""
        cdef int64_t now = self.history.count
        cdef int64_t split = now - SCREEN_WINDOW
        cdef int64_t usable_stop
        self.update_disturbance(split, self.run_screen(split))
        if self.candidate_count > 0 and now >= self.candidates[0].cycles.stop + self.long_window:
            usable_stop = self.disturbance.start if self.has_disturbance else now  # stop before any new movement
            self.decide_oldest_candidate(usable_stop)
        if now % RIPPLE_CYCLES == 0 and not self.has_disturbance:
            self.check_ripple(split)
        if self.trace is not None:
            self.trace_cycle()
        return 0

    cdef int flush(self) except -1 nogil:
        """Decide everything that is pending, without waiting for more cycles."""
        if self.has_disturbance:
            self.close_disturbance(self.history.count)
        while self.candidate_count > 0:
            self.decide_oldest_candidate(self.history.count)
        return end_and_report_fluctuation(&self.fluctuation, finder=self)

    # Step 1: disturbances.

    cdef bint run_screen(self, int64_t split) noexcept nogil:
        """Return whether the current moves at `split` by more than its noise and the slow tail of a large step."""
        cdef bint was_moving = self.has_disturbance and split == self.disturbance.stop
        return screen_cycle(&self.screen, self.history, was_moving, self.disturbance.start)

    cdef int update_disturbance(self, int64_t split, bint is_moving) except -1 nogil:
        """Close the open disturbance if it is over, and open or extend one if the current moves."""
        cdef int64_t usable_stop
        if self.has_disturbance and self.is_disturbance_over(split, is_moving):
            usable_stop = split if is_moving else self.history.count  # stop before any new movement
            self.close_disturbance(usable_stop)
        if is_moving:
            if not self.has_disturbance:
                self.has_disturbance = True
                self.disturbance.start = split
            self.disturbance.stop = split + 1
        return 0

    cdef bint is_disturbance_over(self, int64_t split, bint is_moving) noexcept nogil:
        """Return whether the disturbance is too long, has settled, or is followed by movement that is a new event."""
        if split >= self.disturbance.start + MAX_DISTURBANCE_CYCLES:
            return True
        if is_moving:
            return split >= max(self.disturbance.stop + MAX_PAUSE_CYCLES, self.disturbance.start + self.merge_cycles)
        return split >= self.disturbance.stop + self.settle_cycles

    # Step 2: the first comparison, over short windows.

    cdef int close_disturbance(self, int64_t usable_stop) except -1 nogil:
        """Treat the disturbance as a step, a candidate or fluctuation, using the cycles before `usable_stop`."""
        cdef Span usable = Span(max(self.steady_since, self.last_step_end), usable_stop)
        self.has_disturbance = False
        # A disturbance overshoots the real change by up to one screen window. Half of that is counted as steady.
        self.steady_since = self.disturbance.stop - SCREEN_WINDOW // 2
        cdef Transition step
        if not self.measure(self.disturbance, usable, SHORT_WINDOW, &step):
            return 0

        cdef double watts = voltage_corrected_watts(&step)
        cdef double noise_w = noise_watts(&self.screen, step.after.volts)
        cdef double min_clear_w = max(self.min_step_w, CLEAR_NOISE_FACTOR * noise_w)
        cdef double min_large_w = max(LARGE_STEP_FACTOR * self.min_step_w, LARGE_NOISE_FACTOR * noise_w)
        cdef bint is_clear = step.statistic > CLEAR_STATISTIC and watts > min_clear_w
        cdef bint is_large = step.statistic > LARGE_STATISTIC and watts > min_large_w
        if is_clear or is_large:
            self.trace_test(&step, LARGE_STATISTIC if is_large else CLEAR_STATISTIC)
            while self.candidate_count > 0:  # they came earlier, and their windows cannot extend past this step
                self.decide_oldest_candidate(step.moving.start)
            return self.accept(&step, is_swap=False)

        cdef double min_swap_va = SWAP_STEP_FACTOR * self.min_step_w
        cdef double nonactive_va = voltage_corrected_nonactive_va(&step)
        if watts < CANDIDATE_STEP_FACTOR * self.min_step_w and nonactive_va < min_swap_va:
            self.trace_test(&step, CLEAR_STATISTIC)
            self.note_fluctuation(self.disturbance, min_swing_w=DISTURBANCE_SWING_FACTOR * self.min_step_w)
            return 0

        if self.candidate_count == MAX_CANDIDATES:
            self.decide_oldest_candidate(step.moving.start)
        self.candidates[self.candidate_count].cycles = step.moving
        self.candidates[self.candidate_count].noise_w = noise_w
        self.candidate_count += 1
        return 0

    cdef bint measure(self, Span cycles, Span usable, int window, Transition* step) noexcept nogil:
        """Locate the change within `cycles`, and compare its two sides. Return False if too few cycles are `usable`.

            usable.start ... | step.before | . | step.moving | ... | step.after | usable.stop

        This fills `step`. Its `moving` is `cycles` narrowed to those that are at neither level. `before` and `after`
        are the means of up to `window` cycles each: `before` ends one cycle short of `moving`, and `after` lies as late
        as it can. `statistic` is the KFDA between those two windows. A long window is first averaged into a few groups.
        """
        # In locating the change, a harmonic counts for less the higher its `jitter`, which is its cycle-to-cycle noise.
        # `min_step_w` sets a noise floor, so that a far smaller change gets a low statistic even on a clean signal.
        return measure_transition(self.history, cycles, usable, window, self.screen.jitter, self.min_step_w, step)

    cdef int accept(self, const Transition* step, bint is_swap) except -1 nogil:
        """Report a step or a swap, and keep later comparisons from reaching back across it."""
        self.last_step_end = step.moving.stop
        return self.report_step(step, is_swap)

    # Step 3: the second comparison, over long windows.

    cdef int decide_oldest_candidate(self, int64_t usable_stop) except -1 nogil:
        """Treat the oldest candidate as a step, a swap or fluctuation, using the cycles before `usable_stop`."""
        cdef Candidate candidate = self.candidates[0]
        self.candidate_count -= 1
        memmove(self.candidates, self.candidates + 1, self.candidate_count * sizeof(Candidate))
        if not self.confirm(candidate, usable_stop):
            self.note_fluctuation(candidate.cycles, min_swing_w=DISTURBANCE_SWING_FACTOR * self.min_step_w)
        return 0

    cdef bint confirm(self, Candidate candidate, int64_t usable_stop) except -1 nogil:
        """Report a candidate if it is a step or a swap over long windows, and return whether it was."""
        # A stream may begin inside a burst, whose end would look like a small step.
        if candidate.cycles.start < self.history.first_since_gap + 2 * SHORT_WINDOW:
            return False
        # Unlike a short window, a long one may span other disturbances, so only a reported step limits it.
        cdef int64_t window_start = candidate.cycles.start - 1 - self.long_window  # `measure` leaves one cycle out
        cdef Span usable = Span(max(self.last_step_end, window_start), usable_stop)
        if self.has_better_candidate(candidate.cycles, usable):
            return False
        cdef Transition step
        if not self.measure(candidate.cycles, usable, self.long_window, &step):
            return False

        cdef double min_swap_va = SWAP_STEP_FACTOR * self.min_step_w
        if voltage_corrected_watts(&step) > max(self.min_step_w, CONFIRMED_NOISE_FACTOR * candidate.noise_w):
            self.trace_test(&step, CONFIRMED_STATISTIC)
            if step.statistic > CONFIRMED_STATISTIC:
                self.accept(&step, is_swap=False)
                return True
        else:
            self.trace_test(&step, CLEAR_STATISTIC)
            if step.statistic > CLEAR_STATISTIC and voltage_corrected_nonactive_va(&step) > min_swap_va:
                self.accept(&step, is_swap=True)
                return True
        return False

    cdef bint has_better_candidate(self, Span cycles, Span usable) noexcept nogil:
        """Return whether a step at a later candidate fits the `usable` cycles better, by least squares, than one here.

        If a burst comes shortly before a real step, the long windows around the burst differ too. Without this check,
        the step would be reported at the time of the burst.
        """
        if self.candidate_count == 0:
            return False
        cdef double explained = squares_explained_by_step(self.history, usable, cycles)
        cdef int index
        for index in range(self.candidate_count):
            if squares_explained_by_step(self.history, usable, self.candidates[index].cycles) > explained:
                return True
        return False

    # Step 4: fluctuation in calm cycles.

    cdef int check_ripple(self, int64_t split) except -1 nogil:
        """Close a fluctuation that is over, and look for a swing in the latest calm cycles."""
        if has_paused_or_run_too_long(&self.fluctuation, split, self.cycles_per_second):
            end_and_report_fluctuation(&self.fluctuation, finder=self)
        cdef Span cycles = Span(split - RIPPLE_CYCLES, split)
        cdef bint is_clear_of_disturbance = cycles.start >= self.steady_since + SCREEN_WINDOW
        if is_clear_of_disturbance:
            self.note_fluctuation(cycles, min_swing_w=RIPPLE_SWING_FACTOR * self.min_step_w)
        return 0

    cdef void note_fluctuation(self, Span cycles, double min_swing_w) noexcept nogil:
        """Add the cycles to the open fluctuation, if their power swings by more than `min_swing_w`."""
        extend_fluctuation(&self.fluctuation, self.history, cycles, min_swing_w)

    # Intermediate values for reports.

    cdef int trace_cycle(self) except -1 nogil:
        """Record the newest cycle, with the screen's result as a ratio whose threshold is 1."""
        cdef Cycle* cycle = self.history.newest()
        cdef double ratio = movement_ratio(&self.screen)
        with gil:
            self.trace.append(CycleTrace(cycle.start, cycle.watts, ratio, 1.0, all_harmonic_amps(cycle)))
        return 0

    cdef int trace_test(self, const Transition* step, double threshold) except -1 nogil:
        """Record a KFDA test and the threshold that applied to it, if a trace is being kept."""
        if self.trace is not None:
            with gil:
                self.trace.append(KfdaTrace(step.onset, step_watts(step), step.statistic, threshold))
        return 0
