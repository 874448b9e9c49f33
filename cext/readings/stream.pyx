cimport cython
from cpython.array cimport array
from libc.math cimport fabs, log
from ..checks cimport check_reading, as_count

import numpy as np

from edge_agent.model.readings import MAX_STEP_CADENCE_S

cdef enum:
    MAX_SAMPLES = 50_000
    KEPT_BEHIND = 80
    MEAN_POINTS = 12
    BENDS_KEPT = 12
    EARLIEST_LAG = 2  # the place of "no lag"
    LESSONS_KEPT = 2000

cdef double SLOWEST = MAX_STEP_CADENCE_S
# The doubt between samples, as shares of how the curve bends there and has bent of late.
cdef double BEND_SHARE = 0.085, USUAL_BEND_SHARE = 0.06, AT_SAMPLE_SHARE = 0.23
cdef double UNSEEN_SHARE = 0.01  # of its power, for each second beyond the last sample
cdef double UNSURE_LAG = 0.4  # in steps of lag, once that is learned


@cython.final
cdef class Stream:
    """An inverter's or a battery's readings, as values at the grid's times, with how far off those may be.

    Its stamps are seldom the grid meter's, so it learns the lag that leaves the house calmest.
    A value depends on the samples alone, and not on when they came.
    """

    def __cinit__(self):
        self.times, self.watts, self.best = array("d"), array("d"), EARLIEST_LAG

    cdef bint add(self, double time, double watts, double since, bint redelivered) except -1:
        """False if it is late. `since` is the last time that was looked at."""
        cdef Py_ssize_t count = len(self.times)
        while count and self.times.data.as_doubles[count - 1] > time:
            count -= 1
        if count and self.times.data.as_doubles[count - 1] == time:
            return False
        if count < len(self.times):
            if redelivered or time < since - self.silence_timeout_s():
                return False
            del self.times[count:], self.watts[count:]  # those were stamped by a wrong clock
            self.head = min(self.head, max(count - 1, 0))
        if count >= MAX_SAMPLES:
            del self.times[:MAX_SAMPLES // 8], self.watts[:MAX_SAMPLES // 8]
            self.head = 0
        self.times.append(time)
        self.watts.append(watts)
        return True

    cdef inline double longest_step(self) noexcept:
        return max(4 * self.cadence, 20.0) if self.cadence else 3600

    cdef inline double lag_step(self) noexcept:
        return max(self.cadence / 6, 1.0)

    cdef double silence_timeout_s(self) noexcept:
        """After so many seconds, no sample that could matter is still to come."""
        if not 0 < self.cadence <= SLOWEST:
            return 20
        return self.longest_step() + LAGS * self.lag_step() + self.window + 10

    cdef void seek(self, double time, double interval) noexcept:
        cdef double* times = self.times.data.as_doubles
        cdef double longest = 0, second = 0
        cdef Py_ssize_t i, count = len(self.times)
        while self.head and times[self.head] > time:
            self.head -= 1
        while self.head + 1 < count and times[self.head + 1] <= time:
            self.head += 1
        for i in range(max(self.head - 5, 0), self.head):
            second = max(second, min(longest, times[i + 1] - times[i]))
            longest = max(longest, times[i + 1] - times[i])
        self.cadence = min(second or longest, 3600.0)
        self.window = interval if 2 * self.cadence <= interval <= SLOWEST else 0

    cdef Py_ssize_t reach(self, double time) noexcept:
        """The last sample that may be used for this time; one past the end if that is still to come."""
        cdef double* times = self.times.data.as_doubles
        cdef Py_ssize_t last = self.head, count = len(self.times)
        while times[last] < time + max((LAGS - 1 - EARLIEST_LAG) * self.lag_step(), self.window):
            if last + 1 == count:
                return count
            if times[last + 1] - times[last] > self.longest_step():
                break
            last += 1
        return last

    cdef bint is_ready(self, double time, double interval) noexcept:
        cdef Py_ssize_t count = len(self.times)
        self.seek(time, interval)
        cdef double age = time - self.times.data.as_doubles[self.head]
        if age < 0 or (age > self.longest_step() and not self.is_fresh):
            return True
        if not 0 < self.cadence <= SLOWEST:
            return self.head + 1 < count or age <= 0.9 * self.cadence
        return self.reach(time) < count

    cdef int look(self, double time, double interval) except -1:
        self.seek(time, interval)
        if self.head > 2 * KEPT_BEHIND:
            del self.times[:self.head - KEPT_BEHIND], self.watts[:self.head - KEPT_BEHIND]
            self.head = KEPT_BEHIND
        cdef double* times = self.times.data.as_doubles
        cdef double* watts = self.watts.data.as_doubles
        cdef double value, age = time - times[self.head]
        cdef bint follows = self.is_fresh and not self.is_held
        self.is_fresh = 0 <= age <= self.longest_step()
        self.is_held = not (self.is_fresh and 0 < self.cadence <= SLOWEST)
        if self.is_held:
            self.value, self.change = watts[self.head] if self.is_fresh else 0, 0
            self.doubt = 0.3 * fabs(self.value) if age or not self.cadence else 0
            return 0
        cdef Py_ssize_t first = self.head, last = min(self.reach(time), len(self.times) - 1)
        while first > max(self.head - KEPT_BEHIND, 0) and times[first] - times[first - 1] <= self.longest_step():
            first -= 1
        cdef Run run = Run(times, watts, first, last)
        cdef int lag
        for lag in range(GUESSES):
            if lag < LAGS:
                value = between(&run, self.head, time + (lag - EARLIEST_LAG) * self.lag_step())
            else:
                value = mean(&run, self.head, time - self.window * (lag == LAGS), self.window)
            self.changes[lag], self.guesses[lag] = value - self.guesses[lag] if follows else 0, value
        self.value, self.change = self.guesses[self.best], self.changes[self.best]
        cdef double unsure_s = self.lag_step() * (UNSURE_LAG + 3 / (1 + self.lessons / 20.0))
        if self.best < LAGS or not self.window:
            time += (self.best - EARLIEST_LAG) * self.lag_step() * (self.best < LAGS)
            self.doubt, self.is_held = doubt_at(&run, self.head, time, unsure_s), time > times[last]
        else:
            self.doubt = fabs(self.guesses[LAGS + 1] - self.guesses[LAGS]) * 2 / self.window
            self.doubt += USUAL_BEND_SHARE * usual_bend(&run, self.head)
        return 0

    cdef void learn(self, double house_change) noexcept:
        cdef double rest = house_change - self.change
        cdef int lag
        if self.is_held or fabs(self.changes[0] - self.changes[LAGS - 1]) < 10:
            return
        self.lessons = min(self.lessons + 1, LESSONS_KEPT)
        for lag in range(GUESSES):  # the logarithm keeps the house's own steps from counting for much
            self.misfits[lag] += (log(fabs(rest + self.changes[lag]) + 3) - self.misfits[lag]) / self.lessons
        for lag in range(GUESSES):
            if self.misfits[lag] < self.misfits[self.best]:
                self.best = lag

    cdef dict save(self):
        return {
            "times": np.array(self.times),
            "watts": np.array(self.watts),
            "guesses": self.guesses,
            "misfits": self.misfits,
            "lessons": self.lessons,
            "best": self.best,
            "is_fresh": self.is_fresh,
            "is_held": self.is_held,
            "value": self.value,
        }

    cdef restore(self, dict state):
        for time, watts in zip(state["times"].tolist(), state["watts"].tolist(), strict=True):
            check_reading(time, watts)
            self.add(time, watts, time, False)
        for watts in [*state["guesses"], *state["misfits"], state["value"]]:
            check_reading(0, watts)
        if not len(self.times) or as_count(state["best"]) >= GUESSES:
            raise ValueError("a stream is not valid")
        self.guesses, self.misfits, self.best = state["guesses"], state["misfits"], state["best"]
        self.lessons, self.value = as_count(state["lessons"]), state["value"]
        self.is_fresh, self.is_held = state["is_fresh"], state["is_held"]


cdef struct Run:
    # Samples with no gap among them.
    double* times
    double* watts
    Py_ssize_t first, last


cdef inline Py_ssize_t before(Run* run, Py_ssize_t at, double time) noexcept:
    while at > run.first and run.times[at] > time:
        at -= 1
    while at < run.last and run.times[at + 1] <= time:
        at += 1
    return at


cdef inline double slope(Run* run, Py_ssize_t at) noexcept:
    """From this sample to the next; beyond the ends, the nearest that is known."""
    at = max(min(at, run.last - 1), run.first)
    return (run.watts[at + 1] - run.watts[at]) / (run.times[at + 1] - run.times[at]) if at < run.last else 0


cdef double between(Run* run, Py_ssize_t at, double time) noexcept:
    """A cubic that does not overshoot its samples."""
    at = before(run, at, time)
    if at == run.last or time <= run.times[at]:
        return run.watts[at]
    cdef double span = run.times[at + 1] - run.times[at], own = slope(run, at), part = (time - run.times[at]) / span
    cdef double start = tangent(slope(run, at - 1), own) - own, end = tangent(slope(run, at + 1), own) - own
    return run.watts[at] + span * part * (own + (1 - part) * ((1 - part) * start - part * end))


cdef double mean(Run* run, Py_ssize_t at, double start, double seconds) noexcept:
    cdef double total = 0
    cdef int i, count = MEAN_POINTS if seconds else 1
    for i in range(count):
        total += between(run, at, start + seconds * (i + 0.5) / count)
    return total / count


cdef double usual_bend(Run* run, Py_ssize_t at) noexcept:
    """In watts. Among broken clouds, a calm between two samples cannot be trusted."""
    cdef Py_ssize_t i, first = max(at - BENDS_KEPT, run.first)
    cdef double total = 0
    for i in range(first + 1, at + 1):
        total += fabs(slope(run, i) - slope(run, i - 1)) * (run.times[i] - run.times[i - 1])
    return total / max(at - first, 1)


cdef inline double tangent(double other, double own) noexcept:
    return own * min(max((1 + other / own) / 2, 0.0), 3.0) if own else 0


cdef double doubt_at(Run* run, Py_ssize_t at, double time, double unsure_s) noexcept:
    """Between samples, by how much the curve bends around there; anywhere, by what a wrong lag would do."""
    at = before(run, at, time)
    cdef double own = slope(run, at), earlier = slope(run, at - 1), beyond = fabs(time - run.times[at])
    cdef double steepest = max(fabs(own), fabs(earlier), fabs(slope(run, at + 1)))
    if at == run.last or time < run.times[at]:
        return (steepest + UNSEEN_SHARE * fabs(run.watts[at])) * (unsure_s + beyond)
    cdef double span = run.times[at + 1] - run.times[at], part = beyond / span
    cdef double bend = fabs(own - earlier) + fabs(slope(run, at + 1) - own) + 2 * fabs(earlier - slope(run, at - 2))
    bend = BEND_SHARE * bend * span + USUAL_BEND_SHARE * usual_bend(run, at)
    return bend * (AT_SAMPLE_SHARE + 4 * part * (1 - part)) + steepest * unsure_s
