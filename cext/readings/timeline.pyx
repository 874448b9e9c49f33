cimport cython
from libc.math cimport isnan
from libc.stdint cimport int64_t
from ..checks cimport MAX_EPOCH_S, check_reading, as_count
from .grid cimport MinuteGrid, SLOWEST_CADENCE, SURE
from .fingerprints cimport SEEN, UNDECIDED, UNMARKED, UNSEEN, ReadingFingerprints, Verdict
from .house_load cimport HouseLoad
from .listener cimport flows_to_dict

from edge_agent.model.findings import ClockSetBack

cdef enum:
    WITNESSES = 6
    LAST_WITNESSES = 3  # of a leap of over a day, when no more will come
    STRIKES = 2
    MAX_AHEAD = 2000
    MAX_BEHIND = 7500  # two hours at one a second, which the hours' marks may need

cdef enum:  # as Dating in model/readings.py
    UNKNOWN = 0
    RIGHT = 1
    EARLY = 2

cdef double DAY = 86_400, PROBATION_S = 600, MIN_SET_BACK_S = 120
cdef double LEAP_CADENCES = 5, MIN_LEAP_S = 10


@cython.final
cdef class Timeline:
    """Decides which readings count, and passes them on in order.

    A reading that does not follow the newest is held, `ahead` or `behind`. If the clock keeps to its new
    line for ten minutes, it is followed, and those held count. If it comes back first, they are dated
    into the time that they left empty. So a short spell of a wrong clock leaves no trace.
    """

    cdef MinuteGrid grid
    cdef HouseLoad house_load
    cdef ReadingFingerprints marks
    cdef readonly double newest
    cdef double newest_watts
    cdef public int64_t late, stray
    cdef list ahead, behind  # of (time, watts)
    cdef int ahead_trust
    cdef bint is_early  # those ahead are from the future
    cdef double behind_time  # of the last old reading, which may have been dropped
    cdef int strikes
    cdef bint is_repeat
    cdef list resent  # since a redelivery began, until it is known whether they came before
    cdef double last_time, last_watts  # of the last reading that came, whatever became of it

    # Of the call that is under way.
    cdef object dispatch
    cdef list found
    cdef int trust, dating
    cdef bint is_derived, redelivered

    def __cinit__(self, HouseLoad house_load not None):
        self.house_load, self.grid, self.marks = house_load, house_load.grid, ReadingFingerprints()
        self.newest, self.behind_time, self.ahead, self.behind, self.found = -1, -1, [], [], []
        self.resent, self.last_time = [], -1

    @property
    def cadence(self):
        return self.grid.info.cadence

    @property
    def is_fast(self):
        return self.grid.info.is_fast

    @property
    def flows(self):
        """In watts, at the latest reading."""
        return flows_to_dict(self.grid.flows)

    @property
    def is_waiting(self):
        """`settle` would pass something on."""
        if self.resent or not self.ahead or self.is_early:
            return bool(self.resent) and time_of(self.resent, len(self.resent) - 1) > self.newest
        return len(self.ahead) >= LAST_WITNESSES or time_of(self.ahead, 0) - self.newest <= DAY

    def is_jump_ahead(self, double time):
        return self.newest >= 0 and time - self.newest > self.longest_step()

    def add(self, readings, dispatch):
        """`dispatch` gets what is found before the next reading is taken."""
        times, watts = readings.times, readings.watts
        cdef const double[::1] time_view, watts_view
        cdef double newest = self.newest
        cdef Py_ssize_t i
        if len(times) != len(watts):
            raise ValueError("times and watts differ in length")
        self.trust, self.dating = readings.trust, readings.dating
        self.is_derived, self.redelivered = readings.derived, readings.redelivered
        self.dispatch = dispatch
        try:
            if isinstance(times, list):  # as most messages are one reading, spare them an array
                for time, power in zip(times, watts):
                    check_reading(time, power)
                for time, power in zip(times, watts):
                    self.receive(time, power)
            else:
                time_view, watts_view = times, watts
                for i in range(time_view.shape[0]):
                    check_reading(time_view[i], watts_view[i])
                for i in range(time_view.shape[0]):
                    self.receive(time_view[i], watts_view[i])
        finally:
            self.dispatch = None
        self.house_load.deliveries += self.newest != newest and not readings.goes_on

    def settle(self, dispatch):
        """Follow the clock as far as that is likely, as no more readings are coming for now."""
        self.dispatch, self.dating, self.is_derived, self.redelivered = dispatch, UNKNOWN, False, False
        try:
            if self.resent and self.is_waiting:
                self.take_resent()
            if self.strikes and self.has_lasted(self.behind, PROBATION_S):
                self.follow_back()
            while self.ahead and self.is_waiting:
                self.follow_ahead()
        finally:
            self.dispatch = None

    def finish(self):
        """Count the last reading for one usual interval, in the minutes alone. Nothing may follow."""
        if not isnan(self.grid.time):
            self.grid.hold_until(self.grid.time + (self.grid.info.cadence if self.grid.interval_count else 60), [])
            self.grid.close_minute([])

    def interrupt(self, bint is_gap):
        """The next reading is no step from the last: it measures something else, or follows a gap."""
        found = []
        self.grid.is_absent |= is_gap
        self.grid.interrupt(found)
        return found

    cdef inline double longest_step(self) noexcept:
        cdef double step = max(LEAP_CADENCES * self.grid.info.cadence, MIN_LEAP_S)
        if self.grid.gap_after or self.grid.is_on_change:
            return max(self.grid.longest_hold(SURE), MIN_LEAP_S)
        return min(step, max(1.75 * self.grid.info.cadence, 90.0))

    cdef inline int receive(self, double time, double watts) except -1:
        """A broker sends again from some point on. So if the last reading comes again, all before it had come too."""
        if self.redelivered and (self.resent or not self.goes_on(time)):
            self.late += 1
            if len(self.resent) >= MAX_BEHIND:
                del self.resent[:MAX_BEHIND // 8]
            self.resent.append((time, watts))
            if time == self.last_time and watts == self.last_watts:
                self.resent.clear()
            return 0
        if self.resent:
            self.take_resent()
        self.last_time, self.last_watts = time, watts
        return self.take(time, watts)

    cdef take_resent(self):
        cdef int trust = self.trust, dating = self.dating
        cdef int64_t late = self.late
        held, self.resent, self.trust, self.dating = self.resent, [], SURE, UNKNOWN
        for self.last_time, self.last_watts in held:
            self.take(self.last_time, self.last_watts)
        self.trust, self.dating, self.late = trust, dating, late

    cdef bint goes_on(self, double time) noexcept:
        return self.newest < 0 or 0 < time - self.last_time <= self.longest_step() or 0 < time - self.newest <= self.longest_step()

    cdef inline int take(self, double time, double watts) except -1:
        if time <= self.newest:
            self.hold_behind(time, watts)
        elif self.newest >= 0 and (self.ahead or self.behind or time - self.newest > self.longest_step()):
            self.take_doubtful(time, watts)
        else:
            self.accept(time, watts, self.trust)
        self.trust, self.dating = SURE, UNKNOWN  # those are of a message's first reading
        return 0

    cdef inline int accept(self, double time, double watts, int trust) except -1:
        self.marks.note(time, watts, self.newest)
        self.newest, self.newest_watts, self.behind_time = time, watts, -1
        self.house_load.add(time, watts, trust, self.is_derived, self.found)
        return self.pass_on()

    cdef inline int pass_on(self) except -1:
        if self.found:
            found, self.found = self.found, []
            self.dispatch(found)
        if self.house_load.waiting:
            self.house_load.release(self.dispatch, False)
        return 0

    cdef take_doubtful(self, double time, double watts):
        cdef int trust = self.trust, dating = self.dating
        if self.strikes and self.has_lasted(self.behind, MIN_SET_BACK_S) and not self.ahead:
            if time - self.behind_time <= self.longest_step():  # it went back a little, and has caught up
                self.follow_back()
                self.trust, self.dating = trust, dating
                self.take(time, watts)
                return
        if self.ahead and time >= time_of(self.ahead, 0):
            self.hold_ahead(time, watts)
        else:
            self.fill_until(time)
            if time - self.newest <= self.longest_step() or (self.is_derived and time - self.newest <= DAY):
                self.accept(time, watts, trust)
                return
            self.ahead_trust, self.is_early = trust, dating == EARLY
            self.hold_ahead(time, watts)
        while self.ahead and dating == RIGHT:
            self.follow_ahead()

    cdef fill_until(self, double time):
        """The clock is back. What was held belongs in between, if there is just the room for it."""
        cdef list held = self.ahead + self.behind
        cdef double start = self.newest, step = (time - start) / (len(held) + 1), usual = self.grid.info.cadence
        cdef bint fits = 0.6 * usual <= step <= 1.25 * usual and not (self.is_repeat and self.behind)
        self.stray += 0 if fits else len(self.ahead)
        self.ahead, self.behind, self.strikes = [], [], 0
        for k, (_, watts) in enumerate(held if fits else ()):
            self.accept(start + (k + 1) * step, watts, SURE)

    cdef hold_ahead(self, double time, double watts):
        cdef double before = time_of(self.ahead, len(self.ahead) - 1) if self.ahead else -1
        if time <= before:
            if before - time <= self.longest_step():
                self.late += 1
                return
            while self.ahead and time_of(self.ahead, len(self.ahead) - 1) >= time:  # those were wild in their turn
                self.ahead.pop()
                self.stray += 1
        self.ahead.append((time, watts))
        cdef double probation = min(PROBATION_S, (time_of(self.ahead, 0) - self.newest) / 2)
        if len(self.ahead) >= MAX_AHEAD or self.has_lasted(self.ahead, probation):
            self.follow_ahead()

    cdef hold_behind(self, double time, double watts):
        self.late += 1
        cdef double reach = DAY if self.is_repeat else 2 * SLOWEST_CADENCE
        if self.behind_time < 0 or not 0 <= time - self.behind_time <= reach:
            self.behind, self.behind_time, self.strikes, self.is_repeat = [], -1, 0, False
        cdef Verdict verdict = self.marks.judge(time, watts, self.behind_time, self.newest)
        if verdict == UNSEEN and time - self.behind_time > self.longest_step():  # the marked one may be missing
            verdict = UNDECIDED
        self.behind_time = time
        if (verdict == SEEN and time < self.newest) or (verdict == UNMARKED and self.is_repeat):
            self.behind, self.strikes, self.is_repeat = [], 0, True
            return
        if len(self.behind) >= MAX_BEHIND:
            del self.behind[:MAX_BEHIND // 8]
        self.behind.append((time, watts))
        self.strikes = STRIKES if verdict == UNMARKED else min(self.strikes + (verdict == UNSEEN), STRIKES)
        if self.strikes == STRIKES and self.has_lasted(self.behind, PROBATION_S):
            self.follow_back()

    cdef bint has_lasted(self, list held, double seconds) except -1:
        return len(held) >= WITNESSES and time_of(held, len(held) - 1) - time_of(held, 0) >= seconds

    cdef follow_ahead(self):
        cdef list held = self.ahead
        self.ahead, self.behind, self.strikes = [], [], 0
        self.take_again(held, self.ahead_trust)

    cdef follow_back(self):
        cdef list held = self.behind
        if len(self.ahead) >= WITNESSES and not self.is_early:
            self.follow_ahead()
        self.stray += len(self.ahead)
        self.ahead, self.behind, self.strikes, self.is_repeat = [], [], 0, False
        self.house_load.release(self.dispatch, True)
        self.found.append(ClockSetBack(self.newest, time_of(held, 0)))
        self.grid.rewind(time_of(held, 0))
        self.newest, self.house_load.time = -1, 0
        self.pass_on()
        self.take_again(held, SURE)

    cdef take_again(self, list held, int trust):
        self.accept(held[0][0], held[0][1], trust)
        self.trust, self.dating = SURE, UNKNOWN
        for time, watts in held[1:]:
            self.take(time, watts)

    def save(self):
        return {
            "newest": self.newest,
            "newest_watts": self.newest_watts,
            "ahead": list(self.ahead),
            "ahead_trust": self.ahead_trust,
            "is_early": self.is_early,
            "behind": list(self.behind),
            "behind_time": self.behind_time,
            "strikes": self.strikes,
            "is_repeat": self.is_repeat,
            "resent": list(self.resent),
            "last": [self.last_time, self.last_watts],
            **self.marks.save(),
            **self.grid.save(),
        }

    def restore(self, dict state not None):
        ahead = [(float(time), float(watts)) for time, watts in state["ahead"]]
        behind = [(float(time), float(watts)) for time, watts in state["behind"]]
        resent = [(float(time), float(watts)) for time, watts in state["resent"]]
        if not -1 <= state["newest"] < MAX_EPOCH_S or as_count(state["strikes"]) > STRIKES:
            raise ValueError("the timeline is not valid")
        for time, watts in ahead + behind + resent:
            check_reading(time, watts)
        self.grid.restore(state)
        self.marks.restore(state)
        self.newest, self.newest_watts = state["newest"], state["newest_watts"]
        self.ahead, self.behind = [each for each in ahead if each[0] > self.newest][:MAX_AHEAD], behind[:MAX_BEHIND]
        self.resent = resent[:MAX_BEHIND]
        self.last_time, self.last_watts = state["last"]
        self.ahead_trust, self.is_early = state["ahead_trust"], state["is_early"]
        self.behind_time, self.strikes, self.is_repeat = state["behind_time"], state["strikes"], state["is_repeat"]


cdef inline double time_of(list held, Py_ssize_t index) except? -1:
    return held[index][0]
