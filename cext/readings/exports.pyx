cimport cython
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memset
from ..checks cimport check_reading, as_count

cdef double DAY = 86_400
cdef double SURE_AFTER_S = 600  # of export, so that a few wild readings count for little
cdef double MIN_BLIND_S = 300, MAX_BLIND_S = 7200, BLIND_TIMES = 12

cdef enum:
    DAYS_KEPT = 30
    MARGIN = 4  # half hours before and after export in which the sun lowers the import


@cython.final
cdef class ExportWatch:
    """Knows when something that no source measures is likely to be feeding the house.

    That is soon after power was seen to flow out, and around that time of day for a month, as on
    a dull day the panels work too.
    """

    cdef bint note(self, double time, double interval, int streams) noexcept:
        """Power has flowed out for `interval`. True the one time that it becomes sure."""
        cdef int64_t other, half_hour = <int64_t>(time / 1800)
        if streams != self.streams or not -DAY < time - self.last < (DAYS_KEPT if self.seconds >= SURE_AFTER_S else 1) * DAY:
            self.lose_sight(0, streams)
            self.seconds = 0
        self.seconds, self.last = min(self.seconds + interval, DAY), time
        self.blind_until = time + min(max(BLIND_TIMES * self.seconds, MIN_BLIND_S), MAX_BLIND_S)
        if self.seconds < SURE_AFTER_S:
            return False
        for other in range(half_hour + HALF_HOURS - MARGIN, half_hour + HALF_HOURS + MARGIN + 1):
            self.days[other % HALF_HOURS] = <int32_t>(time / DAY) + DAYS_KEPT
        cdef bint is_news = not self.has_told
        self.has_told = True
        return is_news

    cdef void lose_sight(self, double time, int streams) noexcept:
        """A stream stopped while it was at work."""
        if streams != self.streams:
            memset(self.days, 0, sizeof(self.days))
            self.streams, self.seconds = streams, 0
        self.blind_until = time + MAX_BLIND_S

    cdef bint has_unmeasured_supply(self, double time, int streams) noexcept:
        if not self.blind_until or streams != self.streams:
            return False
        cdef double days_left = self.days[<int64_t>(time / 1800) % HALF_HOURS] - time / DAY
        return 0 < self.blind_until - time <= MAX_BLIND_S or 0 < days_left <= DAYS_KEPT

    cdef dict save(self):
        return {
            "streams": self.streams,
            "seconds": self.seconds,
            "last": self.last,
            "blind_until": self.blind_until,
            "days": self.days,
            "has_told": self.has_told,
        }

    cdef restore(self, dict state):
        check_reading(state["last"], state["seconds"])
        check_reading(state["blind_until"] / 2, as_count(state["streams"]))
        self.streams, self.seconds, self.last = state["streams"], state["seconds"], state["last"]
        self.blind_until, self.days, self.has_told = state["blind_until"], state["days"], state["has_told"]
