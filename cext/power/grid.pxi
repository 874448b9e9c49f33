cdef enum:
    INTERVALS_KEPT = 16

cdef double SLOWEST_CADENCE = 3600
cdef double GAP_CADENCES = 1.75  # one missed reading is a gap; jitter is not
cdef double SHORTEST_GAP = 90
cdef double SLOWEST_FOR_STEPS = 15.5


@cython.final
cdef class MinuteGrid:
    """Averages ordered readings over time into minutes, and feeds those to the searches.

    A reading holds until the next. If that comes much later than usual, it holds for one usual
    interval and the rest is a gap. `gap_after` fixes that limit; 0 learns it from the readings.
    The readings themselves go to the step finder, as long as most of them come quickly enough.
    """

    cdef list searches
    cdef StepFinder steps
    cdef Recorder recorder
    cdef double gap_after
    cdef readonly double cadence
    cdef readonly bint is_quick
    cdef bint is_absent  # the source has said so, and no length of silence is needed
    cdef double time, watts  # of the reading that is holding
    cdef double intervals[INTERVALS_KEPT]
    cdef int64_t interval_count
    cdef int64_t minute
    cdef double energy, covered  # of the open minute

    def __cinit__(self, searches, double gap_after, StepFinder steps=None, Recorder recorder=None):
        self.steps, self.recorder = steps, recorder
        self.searches = [<ChangeSearch?>search for search in searches]
        for search in self.searches:
            if search is None or (<ChangeSearch>search).ring is None:
                raise TypeError("a grid feeds initialised searches")
        if not 0 <= gap_after <= 86_400:
            raise ValueError("a reading holds for at most a day")
        self.gap_after, self.cadence, self.time = gap_after, SLOWEST_CADENCE, NAN

    cdef inline int add(self, double time, double watts, bint find_steps, list found) except -1:
        cdef double held_until, interval = time - self.time
        if interval > (0 if self.is_absent else self.gap_after or max(GAP_CADENCES * self.cadence, SHORTEST_GAP)):
            self.settle(found)
            self.interrupt()
            held_until = self.time
            if not self.is_absent:
                held_until += min(self.cadence if self.interval_count else 60, self.gap_after or INFINITY)
            self.hold_until(held_until, found)
            if <int64_t>(time / 60) != self.minute:
                self.close_minute(found)
            found.append(("gap", held_until, time))
            self.learn(interval)
        elif interval > 0:
            self.learn(interval)
            self.hold_until(time, found)
        self.minute = <int64_t>(time / 60)
        self.time, self.watts, self.is_absent = time, watts, False
        if self.recorder is not None:
            self.recorder.add_reading(time, watts)
        if self.steps is not None and find_steps and (self.is_quick or not self.interval_count):
            return self.steps.add(time, watts, found)
        self.interrupt()
        return 0

    cdef inline int settle(self, list found) except -1:
        return 0 if self.steps is None else self.steps.settle(found)

    cdef inline void interrupt(self) noexcept:
        if self.steps is not None:
            self.steps.forget()

    cdef inline int hold_until(self, double end, list found) except -1:
        cdef double boundary, start = self.time
        while start < end:
            boundary = 60.0 * (self.minute + 1)
            self.energy += self.watts * (min(end, boundary) - start)
            self.covered += min(end, boundary) - start
            if end >= boundary:
                self.close_minute(found)
            start = boundary
        return 0

    cdef inline int close_minute(self, list found) except -1:
        cdef double energy = self.energy, covered = self.covered
        self.energy = self.covered = 0
        self.minute += 1
        if covered > 0:
            if self.recorder is not None:
                self.recorder.add_minute(self.minute - 1, energy / covered)
            for search in self.searches:
                (<ChangeSearch>search).repeats = max(self.cadence / 60, 1.0)
                change = (<ChangeSearch>search).take(self.minute - 1, energy / covered)
                if change is not None:
                    found.append(change)
        return 0

    cdef inline void learn(self, double interval) noexcept:
        """The cadence is the third longest recent interval: gaps do not stretch it, a slow meter does."""
        cdef double* place = &self.intervals[self.interval_count % INTERVALS_KEPT]
        self.interval_count += 1
        if place[0] == interval:
            return
        place[0] = interval
        cdef double longest = 0, second = 0, third = 0
        cdef int i, balance = 0
        for i in range(INTERVALS_KEPT):
            balance += (0 < self.intervals[i] <= SLOWEST_FOR_STEPS) - (self.intervals[i] > SLOWEST_FOR_STEPS)
            third = max(third, min(second, self.intervals[i]))
            second = max(second, min(longest, self.intervals[i]))
            longest = max(longest, self.intervals[i])
        self.cadence = min(third or second or longest, SLOWEST_CADENCE)
        self.is_quick = balance > 0

    cdef rewind(self, double time):
        self.interrupt()
        self.time = NAN
        self.energy = self.covered = 0
        for search in self.searches:
            (<ChangeSearch>search).rewind(<int64_t>(time / 60))

    cdef dict save(self):
        return {
            "holding": None if isnan(self.time) else [self.time, self.watts],
            "intervals": self.intervals,
            "interval_count": self.interval_count,
            "cadence": self.cadence,
            "is_quick": self.is_quick,
            "is_absent": self.is_absent,
            "open_minute": [self.energy, self.covered],
            "steps": None if self.steps is None else self.steps.save(),
        }

    cdef restore(self, dict state):
        cdef double time = NAN, watts = 0
        if state["holding"] is not None:
            time, watts = state["holding"]
            check_reading(time, watts)
            self.minute = <int64_t>(time / 60)
        energy, covered = state["open_minute"]
        if not (0 < state["cadence"] <= SLOWEST_CADENCE and 0 <= covered <= 61 and abs(energy) <= 2 * LARGEST_WATTS * covered):
            raise ValueError("the open minute is not valid")
        if not all([0 <= interval <= LATEST_TIME for interval in state["intervals"]]):
            raise ValueError("the intervals are not valid")
        self.time, self.watts, self.energy, self.covered = time, watts, energy, covered
        self.intervals, self.interval_count = state["intervals"], whole(state["interval_count"])
        self.cadence, self.is_quick, self.is_absent = state["cadence"], state["is_quick"], state["is_absent"]
        if self.steps is not None and state["steps"] is not None:
            self.steps.restore(state["steps"])


cdef inline int check_reading(double time, double watts) except -1:
    if not (0 <= time < LATEST_TIME and fabs(watts) <= LARGEST_WATTS):
        raise ValueError(f"{watts} W at {time} s is not a valid reading")
    return 0
