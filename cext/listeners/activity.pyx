cimport cython
from libc.math cimport INFINITY, fabs
from libc.stdint cimport int64_t, uint8_t
from ..checks cimport check_reading, as_count
from ..readings.listener cimport Listener, ReadingInfo

import numpy as np

from edge_agent.model.findings import Wakeup

cdef enum:
    MINUTES_KEPT = 256
    LOW_MINUTES = 4  # by then a step would have told of the fall
    WHOLE = 100

cdef double LOOK_EVERY_S = 6  # a drum turns for about this long, so quicker readings would mostly agree
cdef double MIN_WATTS = 20, MIN_SHARE = 0.012, MAX_WATTS = 500
cdef double USUAL_MINUTES = 3 * 1440
cdef double MAX_DOUBT = 50, UNSEEN_SHARE = 0.95


@cython.final
cdef class ActivityListener(Listener):
    """Keeps how restless each recent minute was, and wakes a detector at `due` or when power stays `below` a level.

    It does so at every reading, until the detector moves those on.
    Unrest is the share of readings that moved by about as much as a motor draws.
    """

    cdef public double due, below
    cdef readonly double usual, time, cadence
    cdef uint8_t unrest[MINUTES_KEPT]
    cdef int64_t next_minute, minutes
    cdef double looked_at, looked_watts, looked_doubt
    cdef double load
    cdef int looks, moves
    cdef double recent[LOW_MINUTES]  # the highest reading of this minute and those before it

    def __cinit__(self):
        self.due, self.below = INFINITY, -INFINITY

    def unrest_between(self, double start, double end):
        """Minutes that are not known count as calm."""
        if not 0 <= start <= end < 1e11:
            return 0.0
        cdef int64_t minute, first = <int64_t>(start / 60), stop = <int64_t>(end / 60)
        cdef double total = 0
        for minute in range(max(first, self.next_minute - MINUTES_KEPT), min(stop, self.next_minute)):
            total += self.unrest[minute % MINUTES_KEPT]
        return total / WHOLE / max(stop - first, 1)

    cdef int on_reading(self, double time, double watts, const ReadingInfo* info, list found) except -1:
        cdef double jump = fabs(watts - self.looked_watts), doubt = info.doubt + self.looked_doubt
        cdef double* highest = &self.recent[self.minutes % LOW_MINUTES]
        self.load, self.cadence = info.load, info.cadence
        self.time, highest[0] = time, max(highest[0], info.load)
        cdef double level = max(self.recent[0], self.recent[1], self.recent[2], self.recent[3])
        if not 0 <= time - self.looked_at < LOOK_EVERY_S:
            if doubt < MAX_DOUBT:
                self.looks += 1
                self.moves += max(MIN_WATTS, MIN_SHARE * fabs(watts), doubt) < jump < MAX_WATTS
            self.looked_at, self.looked_watts, self.looked_doubt = time, watts, info.doubt
        if time >= self.due or level < self.below:
            found.append(Wakeup(time, level))  # not `emit`: all that is kept here follows from the readings
        return 0

    cdef int on_minute(self, int64_t minute, double watts, const ReadingInfo* info, list found) except -1:
        cdef int64_t other
        cdef double share = <double>self.moves / max(self.looks, 1)
        for other in range(max(self.next_minute, minute - MINUTES_KEPT), minute):
            self.unrest[other % MINUTES_KEPT] = 0
        if not self.looks and self.looked_doubt:  # clouds hid it, and a drum goes on for many minutes
            share = UNSEEN_SHARE * self.unrest[(minute + MINUTES_KEPT - 1) % MINUTES_KEPT] / WHOLE
        self.unrest[minute % MINUTES_KEPT], self.next_minute = <uint8_t>(WHOLE * share), minute + 1
        self.minutes += 1
        self.usual += (share - self.usual) / min(self.minutes, USUAL_MINUTES)
        self.recent[self.minutes % LOW_MINUTES], self.looks, self.moves = self.load if info.has_unmeasured_supply else watts, 0, 0
        return 0

    def save(self):
        return {
            "unrest": np.array(list((<char*>self.unrest)[:MINUTES_KEPT]), np.uint16),
            "next_minute": self.next_minute,
            "minutes": self.minutes,
            "usual": self.usual,
            "time": self.time,
            "looked_at": self.looked_at,
            "looked_watts": self.looked_watts,
            "looked_doubt": self.looked_doubt,
            "load": self.load,
            "looks": self.looks,
            "moves": self.moves,
            "recent": self.recent,
        }

    def restore(self, dict state not None):
        if len(state["unrest"]) != MINUTES_KEPT or not as_count(state["moves"]) <= as_count(state["looks"]) <= 1000:
            raise ValueError("the activity is not valid")
        for watts in [state["usual"], state["looked_watts"], state["looked_doubt"] / 1e3, state["load"] / 1e3, *state["recent"]]:
            check_reading(state["time"], watts)
        for minute, share in enumerate(state["unrest"].tolist()):
            self.unrest[minute] = min(share, WHOLE)
        self.next_minute, self.minutes, self.usual = as_count(state["next_minute"]), as_count(state["minutes"]), state["usual"]
        self.time, self.looked_at, self.looked_watts = state["time"], state["looked_at"], state["looked_watts"]
        self.looked_doubt, self.load = state["looked_doubt"], state["load"]
        self.looks, self.moves, self.recent = state["looks"], state["moves"], state["recent"]
