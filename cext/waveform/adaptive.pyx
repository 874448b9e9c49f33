cimport cython
from libc.math cimport INFINITY, fabs, fabsf, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memmove, memset
from .cycle cimport Cycle, FEATURES
from .finder cimport Finder, Span, Transition, span, step_watts
from .screen cimport HALF, Screen, screen_cycle
from .transition cimport contrast, examine, switched_volt_amps, switched_watts

from edge_agent.model.findings import CycleTrace, Fluctuation, KfdaTrace

cdef enum:
    MAX_DOUBTS = 16
    SHORT_WINDOW = 16
    LONGEST_SECTION = 600
    LONGEST_LULL = 4  # calm splits inside one transition, as at the top of an inrush
    SWING_WINDOW = 32

cdef double MERGE_S = 0.36  # movement this soon after an onset belongs to it
cdef double SETTLE_S = 0.3, LONG_WINDOW_S = 1.6
cdef double SURE_STATISTIC = 100, MIN_STATISTIC = 20
cdef double SWAP_STEPS = 2.5  # least steps of reactive and harmonic change that make a swap
cdef double TAIL_SHARE = 0.03, TAIL_MARGIN = 1.25
cdef double FLUCTUATION_LEAST_S = 1, FLUCTUATION_LULL_S = 3, FLUCTUATION_LONGEST_S = 600


cdef struct Doubt:
    Span cycles
    double noise_watts


cdef struct OpenFluctuation:
    Span cycles
    double start, end, swing


@cython.final
cdef class AdaptiveFinder(Finder):
    """The default method.

    The screen marks a section in which something moves. Once it is calm again, KFDA compares the
    cycles on its two sides. A clear difference is reported at once. A doubtful one is compared again
    over long windows, in which a burst from a restless load has passed and a real step has not.
    Sections that come to nothing, and ripple that the screen has got used to, are fluctuation.
    """

    cdef Screen screen
    cdef Span section
    cdef bint is_open
    cdef float tail
    cdef Doubt doubts[MAX_DOUBTS]
    cdef int doubt_count
    cdef OpenFluctuation fluctuation
    cdef int64_t steady_from, calm_from  # the end of the last event, and of the last section
    cdef int merge_cycles, settle_cycles, long_window

    def __init__(self, double least_watts):
        if not 0 < least_watts < 1e9:
            raise ValueError("the least step must be positive")
        self.least_watts = least_watts

    cdef void begin(self) noexcept nogil:
        memset(&self.screen, 0, sizeof(Screen))
        self.screen.least_movement = 3.0 / 8 * self.least_watts
        self.merge_cycles = <int>(MERGE_S * self.cycles_a_second)
        self.settle_cycles = <int>(SETTLE_S * self.cycles_a_second)
        self.long_window = <int>(LONG_WINDOW_S * self.cycles_a_second)
        self.steady_from = self.calm_from = self.first
        self.tail = 0

    cdef int observe(self) except -1 nogil:
        if self.count == self.first + 1:
            self.begin()
        cdef int64_t split = self.count - HALF
        cdef bint was_moving = self.is_open and split == self.section.stop
        cdef bint moving = screen_cycle(&self.screen, self.history, self.count - 1, self.slack(split, was_moving))
        if not moving:
            self.tail = self.screen.largest if was_moving else min(self.tail, self.screen.largest)
        if self.is_open and self.section_is_over(split, moving):
            self.close_section(split if moving else self.count)
        if moving:
            if not self.is_open:
                self.is_open, self.section.start = True, split
            self.section.stop = split + 1
        if self.doubt_count and self.count >= self.doubts[0].cycles.stop + self.long_window:
            self.resolve_doubt(self.section.start if self.is_open else self.count)
        if self.count % SWING_WINDOW == 0 and not self.is_open:
            self.watch_fluctuation(split)
        return 0 if self.trace is None else self.trace_cycle()

    cdef int trace_cycle(self) except -1 nogil:
        """The screen's verdict as a ratio: over 1, something moves."""
        cdef Cycle* cycle = self.at(self.count - 1)
        cdef double ratio = 0
        cdef int k
        for k in range(FEATURES):
            if self.screen.limit[k] > 0:
                ratio = max(ratio, fabs(self.screen.difference[k]) / HALF / self.screen.limit[k])
        with gil:
            amplitudes = [sqrt(cycle.amps[k] ** 2 + cycle.amps[k + 1] ** 2) for k in range(0, FEATURES, 2)]
            self.trace.append(CycleTrace(cycle.start, cycle.watts, ratio, 1.0, amplitudes))
        return 0

    cdef int trace_test(self, Transition* step, double threshold) except -1 nogil:
        if self.trace is not None:
            with gil:
                self.trace.append(KfdaTrace(step.onset, step_watts(step), step.statistic, threshold))
        return 0

    cdef int settle(self) except -1 nogil:
        if self.is_open:
            self.close_section(self.count)
        while self.doubt_count:
            self.resolve_doubt(self.count)
        return self.end_fluctuation()

    cdef inline float slack(self, int64_t split, bint was_moving) noexcept nogil:
        """Movement to overlook: the slow tail of a large step neither prolongs it nor is a new event."""
        if not was_moving:
            return TAIL_MARGIN * self.tail
        cdef float* before = self.at(self.section.start - 1).amps
        cdef float* now = self.at(split).amps
        return TAIL_SHARE * max(fabsf(now[0] - before[0]), fabsf(now[1] - before[1]))

    cdef inline bint section_is_over(self, int64_t split, bint moving) noexcept nogil:
        if split >= self.section.start + LONGEST_SECTION:
            return True
        if moving:
            return split >= max(self.section.stop + LONGEST_LULL, self.section.start + self.merge_cycles)
        return split >= self.section.stop + self.settle_cycles

    cdef int close_section(self, int64_t limit) except -1 nogil:
        cdef Transition step
        cdef Span usable = span(max(self.calm_from, self.steady_from), limit)
        self.is_open = False
        self.calm_from = self.section.stop - HALF // 2
        if not examine(self, &step, self.screen.jitter, self.section, usable, SHORT_WINDOW):
            return 0
        cdef double watts = switched_watts(&step), noise = self.screen.limit[0] * step.after.volts
        cdef bint separate = step.statistic > SURE_STATISTIC and watts > max(self.least_watts, 2 * noise)
        cdef bint large = step.statistic > MIN_STATISTIC / 2 and watts > max(4 * self.least_watts, 8 * noise)
        if separate or large:
            self.trace_test(&step, MIN_STATISTIC / 2 if large else SURE_STATISTIC)
            while self.doubt_count:
                self.resolve_doubt(step.moving.start)
            return self.accept(&step, False)
        if watts < 0.6 * self.least_watts and switched_volt_amps(&step) < SWAP_STEPS * self.least_watts:
            self.trace_test(&step, SURE_STATISTIC)
            return self.note_fluctuation(self.section, 2)
        if self.doubt_count == MAX_DOUBTS:
            self.resolve_doubt(step.moving.start)
        self.doubts[self.doubt_count].cycles = step.moving
        self.doubts[self.doubt_count].noise_watts = noise
        self.doubt_count += 1
        return 0

    cdef int resolve_doubt(self, int64_t limit) except -1 nogil:
        cdef Doubt doubt = self.doubts[0]
        cdef Span usable = span(max(self.steady_from, doubt.cycles.start - self.long_window - 1), limit)
        cdef Transition step
        cdef bint is_step
        self.doubt_count -= 1
        memmove(self.doubts, self.doubts + 1, self.doubt_count * sizeof(Doubt))
        # A stream may begin inside a burst, whose end would look like a small step.
        if doubt.cycles.start >= self.first + 2 * SHORT_WINDOW and not self.has_better_rival(doubt.cycles, usable):
            if examine(self, &step, self.screen.jitter, doubt.cycles, usable, self.long_window):
                is_step = switched_watts(&step) > max(self.least_watts, 0.75 * doubt.noise_watts)
                self.trace_test(&step, MIN_STATISTIC if is_step else SURE_STATISTIC)
                if is_step:
                    if step.statistic > MIN_STATISTIC:
                        return self.accept(&step, False)
                elif step.statistic > SURE_STATISTIC and switched_volt_amps(&step) > SWAP_STEPS * self.least_watts:
                    return self.accept(&step, True)
        return self.note_fluctuation(doubt.cycles, 2)

    cdef bint has_better_rival(self, Span cycles, Span usable) noexcept nogil:
        """A burst just before a real step would otherwise be given that step."""
        cdef double own = contrast(self, usable, cycles) if self.doubt_count else 0
        cdef int i
        for i in range(self.doubt_count):
            if contrast(self, usable, self.doubts[i].cycles) > own:
                return True
        return False

    cdef int accept(self, Transition* step, bint is_swap) except -1 nogil:
        self.steady_from = step.moving.stop
        return self.report(step, is_swap)

    cdef int watch_fluctuation(self, int64_t split) except -1 nogil:
        cdef Span cycles = self.fluctuation.cycles
        if (
            split - cycles.stop > FLUCTUATION_LULL_S * self.cycles_a_second
            or cycles.stop - cycles.start > FLUCTUATION_LONGEST_S * self.cycles_a_second
        ):
            self.end_fluctuation()
        if split - SWING_WINDOW >= self.calm_from + HALF:
            self.note_fluctuation(span(split - SWING_WINDOW, split), 4)
        return 0

    cdef int note_fluctuation(self, Span cycles, double least_steps) except -1 nogil:
        cdef float low = INFINITY, high = -INFINITY, volts = self.at(cycles.start).volts
        cdef int64_t index
        for index in range(cycles.start, cycles.stop):
            low, high = min(low, self.at(index).amps[0]), max(high, self.at(index).amps[0])
        if not (high - low) * volts > max(least_steps * self.least_watts, 0.06 * min(fabsf(low), fabsf(high)) * volts):
            return 0
        cdef OpenFluctuation* open_one = &self.fluctuation
        if not open_one.swing:
            open_one.cycles, open_one.start, open_one.end = cycles, self.at(cycles.start).start, 0
        open_one.cycles.stop = max(open_one.cycles.stop, cycles.stop)
        open_one.end = max(open_one.end, self.at(cycles.stop - 1).end)
        open_one.swing = max(open_one.swing, (high - low) * volts)
        return 0

    cdef int end_fluctuation(self) except -1 nogil:
        cdef OpenFluctuation ended = self.fluctuation
        self.fluctuation.swing = 0
        if ended.swing and ended.cycles.stop - ended.cycles.start >= FLUCTUATION_LEAST_S * self.cycles_a_second:
            with gil:
                self.found.append(Fluctuation(ended.start, ended.end, self.at(self.count - 1).end, ended.swing))
        return 0
