cimport cython
from libc.math cimport fabs
from libc.stdint cimport int64_t
from ..checks cimport LARGEST_WATTS, check_reading, whole
from .listener cimport Listener, Pace

import numpy as np

from edge_agent.model.findings import Step

cdef enum:
    JUMPS_KEPT = 64
    LEAST_JUMPS = 4  # before which the noise is unknown
    LONGEST_MOVE = 32
    TAIL_READINGS = 8

cdef double STEADY_NOISES = 4, STEP_NOISES = 8, NOISE_QUANTILE = 0.4
cdef double CALM_QUANTILE = 0.2, CALM_RATIO = 12
cdef double STEADY_SHARE = 0.003  # of the level: the supply's wander moves a large load that much
cdef double SETTLED_SHARE = 0.2  # of a move's largest jump
cdef double PLAIN_WATTS = 100, PLAIN_SHARE = 0.5  # a step that needs no knowledge of the noise
cdef double PAUSE_SHARE = 0.8, TAIL_SHARE = 0.12


cdef struct StepState:
    double level  # follows slow drift
    double before  # the level one reading earlier, since a step may have begun in the last steady one
    double last, tail_watts
    int64_t readings, tail_until
    int moved  # readings since the level was left
    double move_times[LONGEST_MOVE]
    double move_watts[LONGEST_MOVE]
    float jumps[JUMPS_KEPT]  # from each reading to the next


@cython.final
cdef class StepFinder(Listener):
    """Steps between steady states in plain power.

    A level needs two readings that agree, so one wild reading is no step.
    """

    cdef StepState state
    cdef double least_watts
    cdef readonly double cadence

    def __cinit__(self, double least_watts):
        if not 0 < least_watts < LARGEST_WATTS:
            raise ValueError("the least step must be positive")
        self.least_watts = least_watts

    @property
    def pending(self):
        return self.state.moved > 0

    def flush(self):
        """Decide the step that is waiting for another reading."""
        found = []
        self.settle(found)
        return found

    cdef int on_reading(self, double time, double watts, const Pace* pace, list found) except -1:
        self.cadence = pace.cadence
        if pace.is_quick and not pace.is_derived:
            return self.add(time, watts, found)
        self.forget()
        return 0

    cdef int on_break(self, list found) except -1:
        self.settle(found)
        self.forget()
        return 0

    cdef int on_rewind(self, int64_t minute) except -1:
        self.forget()
        return 0

    cdef int add(self, double time, double watts, list found) except -1:
        cdef StepState* state = &self.state
        cdef double jump = fabs(watts - state.last)
        if state.readings == 0:
            state.level = state.before = watts
        elif state.moved <= 1 and self.is_steady(fabs(watts - state.level)):
            state.moved, state.before = 0, state.level
            state.level += (watts - state.level) / 2
        elif state.moved and (self.is_steady(jump) or jump <= SETTLED_SHARE * self.largest_jump()):
            self.close((watts + state.last) / 2, time, found)
            state.level = state.before = watts
        else:
            if state.moved == LONGEST_MOVE:
                self.settle(found)
            state.move_times[state.moved], state.move_watts[state.moved] = time, watts
            state.moved += 1
        if state.readings:
            state.jumps[(state.readings - 1) % JUMPS_KEPT] = jump
        state.readings += 1
        state.last = watts
        return 0

    cdef int settle(self, list found) except -1:
        """Take the last reading for the new level, as no other has come."""
        if self.state.moved:
            self.close(self.state.last, self.state.move_times[self.state.moved - 1], found)
            self.state.level = self.state.before = self.state.last
        return 0

    cdef inline void forget(self) noexcept:
        self.state.readings = self.state.moved = self.state.tail_until = 0

    cdef double noise(self) noexcept:
        """A low quantile of recent jumps, which steps do not raise. Few jumps earn a wider margin."""
        cdef float ordered[JUMPS_KEPT]
        cdef int i, place, count = min(self.state.readings - 1, <int64_t>JUMPS_KEPT)
        for i in range(count):
            place = i
            while place and ordered[place - 1] > self.state.jumps[i]:
                ordered[place] = ordered[place - 1]
                place -= 1
            ordered[place] = self.state.jumps[i]
        if count <= 0:
            return 0
        cdef double usual = ordered[<int>(NOISE_QUANTILE * count)], least = ordered[<int>(CALM_QUANTILE * count)]
        # Between slow readings most jumps may be steps, and then only the calmest show the noise.
        return (least if usual > CALM_RATIO * least else usual) * max(1.0, 16.0 / count)

    cdef inline bint is_steady(self, double distance) noexcept:
        if distance <= max(self.least_watts / 2, STEADY_SHARE * fabs(self.state.level)):
            return True
        return self.state.readings > LEAST_JUMPS and distance <= STEADY_NOISES * self.noise()

    cdef double largest_jump(self) noexcept:
        cdef double largest = fabs(self.state.move_watts[0] - self.state.level)
        cdef int i
        for i in range(1, self.state.moved):
            largest = max(largest, fabs(self.state.move_watts[i] - self.state.move_watts[i - 1]))
        return largest

    cdef int close(self, double after, double now, list found) except -1:
        """Report a move, in parts where it paused or turned back: events a few readings apart leave no level."""
        cdef double* watts = self.state.move_watts
        cdef double base = self.state.before, previous, rise
        cdef int i, start = 0, top = 0, count = self.state.moved
        for i in range(count):
            if fabs(watts[i] - base) > fabs(watts[top] - base):
                top = i
        for i in range(count - 1):
            if i < start:
                continue
            previous, rise = watts[i - 1] if i > start else base, watts[i] - base
            if i + 2 < count and is_pause(previous, watts[i], watts[i + 1], watts[i + 2]):
                self.report(base, watts[i + 1], start, i, now, found)
                base, start = watts[i + 1], i + 2
            elif i == top and count - start >= 3 and rise != 0 and (after - base) / rise < 0.25:
                if max((previous - base) / rise, (watts[i + 1] - base) / rise) > 0.5:
                    self.report(base, watts[i], start, i, now, found)
                    base, start = watts[i], i + 1
        self.report(base, after, start, count - 1, now, found)
        self.state.moved = 0
        return 0

    cdef int report(self, double before, double after, int first, int last, double now, list found) except -1:
        cdef StepState* state = &self.state
        cdef double change = after - before, lower = min(fabs(before), fabs(after))
        cdef double noise = self.noise() if state.readings > LEAST_JUMPS else 0
        cdef double least = max(self.least_watts, STEP_NOISES * noise, 2 * STEADY_SHARE * lower)
        if state.readings <= LEAST_JUMPS:
            least = max(least, PLAIN_WATTS, PLAIN_SHARE * lower)
        if fabs(change) < least:
            return 0
        if state.readings < state.tail_until and -TAIL_SHARE * state.tail_watts < change < 0:
            if fabs(state.move_watts[first] - before) < 0.7 * fabs(change):
                return 0  # a motor easing off after its start
        while first < last and fabs(state.move_watts[first] - before) < fabs(change) / 2:
            first += 1
        state.tail_watts, state.tail_until = change, state.readings + TAIL_READINGS
        return self.tell(Step(state.move_times[first], state.move_times[last], now, change, noise), found)

    def save(self):
        cdef StepState* state = &self.state
        return {
            "cadence": self.cadence,
            "level": state.level,
            "before": state.before,
            "last": state.last,
            "tail_watts": state.tail_watts,
            "tail_until": state.tail_until,
            "readings": state.readings,
            "move": [[state.move_times[i], state.move_watts[i]] for i in range(state.moved)],
            "jumps": np.array(state.jumps, np.float32),
        }

    def restore(self, dict saved not None):
        cdef StepState state
        state.level, state.before, state.last = saved["level"], saved["before"], saved["last"]
        state.tail_watts, state.tail_until = saved["tail_watts"], whole(saved["tail_until"])
        state.readings, state.moved, state.jumps = whole(saved["readings"]), 0, saved["jumps"]
        for watts in [state.level, state.before, state.last, state.tail_watts / 2, *saved["jumps"] / 2]:
            check_reading(0, watts)
        for time, watts in saved["move"][:LONGEST_MOVE]:
            check_reading(time, watts)
            state.move_times[state.moved], state.move_watts[state.moved] = time, watts
            state.moved += 1
        self.state, self.cadence = state, saved["cadence"]


cdef inline bint is_pause(double first, double second, double third, double fourth) noexcept:
    return fabs(third - second) <= PAUSE_SHARE * min(fabs(second - first), fabs(fourth - third))
