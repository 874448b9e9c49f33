"""Decides whether a transition is a step, which is a lasting change of load, and reports it if so.

Each comparison is a kernel Fisher discriminant analysis (KFDA) of the mains cycles on the two sides of a moment. Its
statistic is near 0 for sides that are alike.

1. The first comparison is over short windows. A clear difference is reported at once.
2. An unclear difference becomes a candidate, which is compared again later over long windows. By then a burst from a
   fluctuating load has passed, while a real step remains. A change of harmonics at equal watts is reported as a swap.
3. Beside a load that hops between levels, neither can tell a small step from a hop. Long windows then slide over the
   cycles, and are compared as whole distributions (shifts.pyx).

A Transition (transition.pxd) has the `moving` cycles between two levels, the means `before` and `after`, and the
`statistic`. A Span is a range of cycle numbers in `history`. The `background` has the minimum step, which is the
smallest change that is reported, and the `swing_w` of a hopping load. What is not a step is passed to `irregular`.
"""

cimport cython
from libc.stdint cimport int64_t
from libc.string cimport memmove
from .finder cimport Finder
from .history cimport Span
from .irregular cimport IrregularLoad
from .pulses cimport PulseFilter
from .shifts cimport SHIFT_STATISTIC, find_shift
from .transition cimport (
    Transition,
    measure_transition,
    squares_explained_by_step,
    voltage_corrected_nonactive_va,
    voltage_corrected_watts,
)

cdef double LONG_WINDOW_S = 1.6  # each side in the second comparison; it outlasts a burst

# Sizes below are voltage-corrected: they are absolute values, less what a change of supply voltage could have done to
# the loads that stayed on. "Noise" is the change in watts that the caller's screen has learned to ignore.

# The first comparison accepts a step at once if it is clear or large.
cdef double CLEAR_STATISTIC = 100  # a KFDA statistic above this needs no second comparison
cdef double CLEAR_NOISE_FACTOR = 2  # a clear step also exceeds this many times the noise
cdef double LARGE_STATISTIC = 10  # enough for a step that is large
cdef double LARGE_STEP_FACTOR = 4  # a large step exceeds this many minimum steps
cdef double LARGE_NOISE_FACTOR = 8  # a large step also exceeds this many times the noise
# A change of less than this many minimum steps is not compared again, unless it may be a swap.
cdef double CANDIDATE_STEP_FACTOR = 0.6
cdef double FLUCTUATION_STEP_FACTOR = 2  # a disturbance without a step fluctuates if it swings by this many

# The second comparison.
cdef double CONFIRMED_STATISTIC = 20  # the KFDA statistic that confirms a candidate
# A confirmed step exceeds this many times the noise. That is below 1, because the long windows average noise out.
cdef double CONFIRMED_NOISE_FACTOR = 0.75
# A swap changes the non-active (reactive and harmonic) volt-amperes by more than this many minimum steps.
cdef double SWAP_STEP_FACTOR = 2.5

# The comparison of distributions. It and the first comparison both take steps between these two sizes, because a
# hop can make a step look larger to one than to the other.
cdef double MAX_HOP_FACTOR = 1.8  # a change of less than this many times a hopping load's usual swing is left to it
cdef double MAX_SHIFT_FACTOR = 4  # and it leaves a change of more than this many to the first comparison
cdef int GAP_CYCLES = 2 * SCAN_CYCLES  # between its windows, so that a step lies wholly in the gap of some test


@cython.final
@cython.auto_pickle(True)
cdef class StepTester:
    """Tests the transitions of one current, and keeps those that must wait for more cycles."""

    def __init__(
        self, PulseFilter pulses not None, IrregularLoad irregular not None, double min_step_w, bint is_linear
    ):
        self.history = pulses.history
        self.pulses = pulses
        self.irregular = irregular
        self.background.min_step_w = min_step_w
        self.background.is_linear = is_linear

    cdef void begin(self, double cycles_per_second) noexcept nogil:
        """Start at the first cycle after a gap."""
        self.long_window = <int>(LONG_WINDOW_S * cycles_per_second)
        self.last_step_end = self.history.first_since_gap

    # The first comparison, over short windows.

    cdef bint is_distinct(self, const Transition* step) noexcept nogil:
        """Return whether a transition's two sides differ enough for it to be the edge of a pulse."""
        if self.could_be_hop(step):
            return False
        return voltage_corrected_watts(step) > self.background.min_step_w and step.statistic > LARGE_STATISTIC

    cdef bint could_be_hop(self, const Transition* step) noexcept nogil:
        return self.background.swing_w > 0 and voltage_corrected_watts(step) < MAX_HOP_FACTOR * self.background.swing_w

    cdef int compare_first(self, const Transition* step, Span cycles, double noise_w, Finder finder) except -1 nogil:
        """Treat the transition that was measured in some disturbed `cycles` as a step, a candidate or fluctuation."""
        if self.could_be_hop(step):
            self.irregular.note_swing(cycles, FLUCTUATION_STEP_FACTOR)
            return 0

        cdef double min_step_w = self.background.min_step_w
        cdef double watts = voltage_corrected_watts(step)
        cdef double min_clear_w = max(min_step_w, CLEAR_NOISE_FACTOR * noise_w)
        cdef double min_large_w = max(LARGE_STEP_FACTOR * min_step_w, LARGE_NOISE_FACTOR * noise_w)
        cdef bint is_clear = step.statistic > CLEAR_STATISTIC and watts > min_clear_w
        cdef bint is_large = step.statistic > LARGE_STATISTIC and watts > min_large_w
        if is_clear or is_large:
            finder.trace_test(step, LARGE_STATISTIC if is_large else CLEAR_STATISTIC)
            self.decide_all(step.moving.start, finder)  # they came earlier, and their windows must stop at this step
            return self.accept(step, False, finder)

        cdef bint may_be_swap = voltage_corrected_nonactive_va(step) >= SWAP_STEP_FACTOR * min_step_w
        if watts < CANDIDATE_STEP_FACTOR * min_step_w and not may_be_swap:
            finder.trace_test(step, CLEAR_STATISTIC)
            self.irregular.note_swing(cycles, FLUCTUATION_STEP_FACTOR)
            return 0

        if self.candidate_count == MAX_CANDIDATES:
            self.decide_oldest(step.moving.start, finder)
        self.candidates[self.candidate_count].cycles = step.moving
        self.candidates[self.candidate_count].noise_w = noise_w
        self.candidate_count += 1
        return 0

    cdef int accept(self, const Transition* step, bint is_swap, Finder finder) except -1 nogil:
        """Report a step or a swap, and keep later comparisons from reaching back across it."""
        self.last_step_end = step.moving.stop
        return self.pulses.report_step(step, is_swap, finder)

    # The second comparison, over long windows. Only the cycles before `usable_stop` are used.

    cdef int decide_all(self, int64_t usable_stop, Finder finder) except -1 nogil:
        while self.candidate_count > 0:
            self.decide_oldest(usable_stop, finder)
        return 0

    cdef int decide_oldest(self, int64_t usable_stop, Finder finder) except -1 nogil:
        """Treat the oldest candidate as a step, a swap or fluctuation."""
        cdef Candidate candidate = self.candidates[0]
        self.candidate_count -= 1
        memmove(self.candidates, self.candidates + 1, self.candidate_count * sizeof(Candidate))
        if not self.confirm(candidate, usable_stop, finder):
            self.irregular.note_swing(candidate.cycles, FLUCTUATION_STEP_FACTOR)
        return 0

    cdef bint confirm(self, Candidate candidate, int64_t usable_stop, Finder finder) except -1 nogil:
        """Report a candidate if it is a step or a swap over long windows, and return whether it was."""
        # A stream may begin inside a burst, whose end would look like a small step.
        if candidate.cycles.start < self.history.first_since_gap + 2 * SHORT_WINDOW:
            return False
        # Unlike a short window, a long one may span other disturbances, so only a reported step limits it.
        cdef int64_t window_start = candidate.cycles.start - 1 - self.long_window  # one cycle is left out before it
        cdef Span usable = Span(max(self.last_step_end, window_start), usable_stop)
        if self.has_better_candidate(candidate.cycles, usable):
            return False
        cdef Transition step
        if not measure_transition(self.history, candidate.cycles, usable, self.long_window, &self.background, &step):
            return False

        cdef double min_step_w = self.background.min_step_w
        cdef double min_swap_va = SWAP_STEP_FACTOR * min_step_w
        if voltage_corrected_watts(&step) > max(min_step_w, CONFIRMED_NOISE_FACTOR * candidate.noise_w):
            finder.trace_test(&step, CONFIRMED_STATISTIC)
            if step.statistic > CONFIRMED_STATISTIC:
                self.accept(&step, False, finder)
                return True
        else:
            finder.trace_test(&step, CLEAR_STATISTIC)
            if step.statistic > CLEAR_STATISTIC and voltage_corrected_nonactive_va(&step) > min_swap_va:
                self.accept(&step, True, finder)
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

    cdef void drop_candidates_after(self, int64_t number) noexcept nogil:
        """Forget the candidates that end after a cycle, because the cycles from there on have been explained."""
        while self.candidate_count > 0 and self.candidates[self.candidate_count - 1].cycles.stop > number:
            self.candidate_count -= 1

    # The comparison of distributions.

    cdef int compare_distributions(self, int64_t now, Finder finder) except -1 nogil:
        """Look for a step that lies one long window before cycle `now`. Call this every SCAN_CYCLES.

        The earlier side is up to twice as long, so that it holds all of the hopping load's levels.
        """
        cdef Span after = Span(now - self.long_window, now)
        cdef int64_t gap_start = after.start - GAP_CYCLES
        cdef Span before = Span(max(gap_start - 2 * self.long_window, self.last_step_end), gap_start)
        if before.stop - before.start < self.long_window // 2:
            return 0
        cdef Transition step
        cdef bint is_shift = find_shift(self.history, before, after, &self.background, &step)
        finder.trace_test(&step, SHIFT_STATISTIC)
        if is_shift and voltage_corrected_watts(&step) < MAX_SHIFT_FACTOR * self.background.swing_w:
            self.accept(&step, False, finder)
        return 0
