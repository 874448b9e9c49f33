cimport cython
from cpython.array cimport array
from libc.math cimport NAN, isnan, rint
from libc.stdint cimport int64_t, uint8_t
from ..checks cimport MAX_WATTS, MAX_EPOCH_S, check_reading, as_count
from ..readings.listener cimport Flows, Listener, ReadingInfo, flows_from_dict, flows_to_dict
from ..changes.summary cimport select

import numpy as np

from edge_agent.model.readings import PowerSeries, DayTotal, HalfHour

cdef enum:
    MINUTES_KEPT = 1440
    MIN_READINGS = 60
    MAX_READINGS = 600
    READINGS_SPAN_S = 3500  # the minutes show what is older
    MIN_MINUTES = 20  # of a half hour, for its energy to be known
    MAX_HALF_HOURS = 100_000
    MAX_DAYS = 40_000
    SHAPE_POINTS = 24

cdef double ALWAYS_ON_QUANTILE = 0.05


cdef list rise_through(const float* watts, int count, int first, int stop):
    """The mean of each equal part, less the least that is near."""
    cdef double total, start, end, least = watts[first], width = <double>(stop - first) / SHAPE_POINTS
    cdef int i, point
    for i in range(max(first - 2, 0), min(stop + 3, count)):
        if isnan(watts[i]):
            return None
        least = min(least, watts[i])
    shape = []
    for point in range(SHAPE_POINTS):
        total, start, end = 0, first + point * width, first + (point + 1) * width
        for i in range(<int>start, min(<int>end + 1, stop)):
            total += (watts[i] - least) * (min(end, i + 1.0) - max(start, <double>i))
        shape.append(rint(10 * total / width) / 10)
    return shape


@cython.final
cdef class Recorder(Listener):
    """Keeps the last day of minutes, the last readings, and half hours and days until they are stored.

    Only people and fleet analyses read these; no detector does. `day_of` gives the `Day` of a time.
    """

    cdef float minutes[MINUTES_KEPT]
    cdef int64_t next_minute
    cdef array times, watts
    cdef int64_t readings, kept
    cdef int64_t half_hour
    cdef double half_hour_sum
    cdef int half_hour_minutes
    cdef public list half_hours

    cdef public list days
    cdef object day_of
    cdef int64_t day
    cdef double day_start, day_end, day_energy, day_seconds
    cdef Flows day_flows
    cdef uint8_t blind[MINUTES_KEPT >> 3]  # a bit each

    def __cinit__(self, day_of):
        self.half_hours, self.days, self.day_of = [], [], day_of
        self.keep(MIN_READINGS)
        for i in range(MINUTES_KEPT):
            self.minutes[i] = NAN

    cdef int on_reading(self, double time, double watts, const ReadingInfo* info, list found) except -1:
        if self.readings and time <= self.times.data.as_doubles[(self.readings - 1) % self.kept]:
            self.readings = 0
        if self.kept <= self.readings and self.kept < MAX_READINGS:
            if time - self.times.data.as_doubles[self.readings % self.kept] < READINGS_SPAN_S:
                self.keep(min(2 * self.kept, <int64_t>MAX_READINGS))
        self.times.data.as_doubles[self.readings % self.kept] = time
        self.watts.data.as_floats[self.readings % self.kept] = watts
        self.readings += 1
        return 0

    cdef keep(self, int64_t count):
        cdef array times = array("d", [0]) * count, watts = array("f", [0]) * count
        cdef int64_t i, first = max(self.readings - self.kept, 0)
        for i in range(first, self.readings):
            times[i - first], watts[i - first] = self.times[i % self.kept], self.watts[i % self.kept]
        self.times, self.watts, self.readings, self.kept = times, watts, self.readings - first, count

    cdef inline bint has_unmeasured_supply(self, int64_t minute) noexcept:
        return self.blind[minute % MINUTES_KEPT // 8] >> minute % 8 & 1

    cdef inline void set_blind(self, int64_t minute, bint is_so) noexcept:
        self.blind[minute % MINUTES_KEPT // 8] ^= (self.has_unmeasured_supply(minute) != is_so) << minute % 8

    cdef int on_minute(self, int64_t minute, double watts, const ReadingInfo* info, list found) except -1:
        cdef int64_t other
        if not self.day_start <= 60.0 * minute < self.day_end:
            self.close_day(60.0 * minute)
        self.day_energy += (max(watts, 0.0) if info.has_unmeasured_supply else watts) * info.covered
        self.day_flows.imported += info.flows.imported
        self.day_flows.exported += info.flows.exported
        self.day_flows.solar += info.flows.solar
        self.day_flows.battery += info.flows.battery
        self.set_blind(minute, info.has_unmeasured_supply != 0)
        self.day_seconds += info.covered
        for other in range(max(self.next_minute, minute - MINUTES_KEPT), minute):  # a gap
            self.minutes[other % MINUTES_KEPT] = NAN
        for other in range(minute, min(self.next_minute, minute + MINUTES_KEPT)):  # a clock set back
            self.minutes[other % MINUTES_KEPT] = NAN
        self.minutes[minute % MINUTES_KEPT], self.next_minute = watts, minute + 1
        if minute // 30 != self.half_hour:
            self.close_half_hour()
            self.half_hour = minute // 30
        self.half_hour_sum += watts
        self.half_hour_minutes += 1
        return self.close_half_hour() if minute % 30 == 29 else 0

    cdef int on_clock_set_back(self, int64_t minute) except -1:
        """What is open is closed now, so that it is stored before the word that the clock was wrong."""
        self.close_half_hour()
        if not self.day_start <= 60.0 * minute < self.day_end:
            self.close_day(60.0 * minute)
            self.next_minute = max(self.next_minute, minute)
        return 0

    cdef int close_half_hour(self) except -1:
        if self.half_hour_minutes >= MIN_MINUTES:
            if len(self.half_hours) >= MAX_HALF_HOURS:
                del self.half_hours[:MAX_HALF_HOURS // 2]
            self.half_hours.append(HalfHour(self.half_hour, self.half_hour_sum / self.half_hour_minutes / 2))
        self.half_hour_sum = self.half_hour_minutes = 0
        return 0

    cdef close_day(self, double time):
        if total := self.today():
            del self.days[:-MAX_DAYS]
            self.days.append(total)
        self.day, self.day_start, self.day_end = self.day_of(time)
        self.day_energy = self.day_seconds = 0
        self.day_flows = Flows(0, 0, 0, 0)

    def today(self):
        """So far; None before its first minute."""
        cdef Flows flows = self.day_flows
        if not self.day_seconds:
            return None
        cdef double base = self.base_since(<int64_t>(self.day_start / 60), 1) or 0
        base = min(base, self.base_since(0, 1) or 0)  # in the small hours, a heater left on is all that the day has seen
        sums = self.day_energy, base * self.day_seconds, flows.imported, flows.exported, flows.solar, flows.battery
        return DayTotal(self.day, *[each / 3600 for each in sums])

    def base_since(self, int64_t first, int least):
        """What is always on, by the last day's minutes from this one on; None if too few show the house alone."""
        cdef int64_t minute
        cdef float known[MINUTES_KEPT]
        cdef Py_ssize_t count = 0
        for minute in range(max(first, self.next_minute - MINUTES_KEPT, 0), self.next_minute):
            if not (isnan(self.minutes[minute % MINUTES_KEPT]) or self.has_unmeasured_supply(minute)):
                known[count] = self.minutes[minute % MINUTES_KEPT]
                count += 1
        return max(select(known, count, <Py_ssize_t>(ALWAYS_ON_QUANTILE * count)), 0.0) if count >= max(least, 1) else None

    def shape(self, double start, double end):
        """The watts that the mains rose by through a run, while that is still here."""
        cdef float watts[MINUTES_KEPT]
        cdef int64_t at, oldest = max(self.readings - self.kept, 0)
        cdef int i, first = 0, stop = 0, count = self.readings - oldest
        cdef double time
        cdef bint has_readings = count and self.times.data.as_doubles[oldest % self.kept] < start
        if not has_readings:
            oldest, count, end = self.next_minute - MINUTES_KEPT, MINUTES_KEPT, end - 60
        for i in range(count):
            at = oldest + i
            if has_readings:
                time, watts[i] = self.times.data.as_doubles[at % self.kept], self.watts.data.as_floats[at % self.kept]
            else:
                time, watts[i] = 60.0 * at, self.minutes[(at + MINUTES_KEPT) % MINUTES_KEPT]
            first += time < start
            stop += time < end
        return rise_through(watts, count, first, stop) if 0 < first < stop else None

    def last_day(self):
        """NaN where a minute is missing."""
        ring = np.frombuffer((<char*>self.minutes)[:sizeof(self.minutes)], np.float32)
        times = 60.0 * np.arange(self.next_minute - MINUTES_KEPT, self.next_minute)
        return PowerSeries(times, np.roll(ring, -(self.next_minute % MINUTES_KEPT)))

    def last_readings(self):
        order = np.arange(max(self.readings - self.kept, 0), self.readings) % self.kept
        return PowerSeries(np.frombuffer(self.times, np.float64)[order], np.frombuffer(self.watts, np.float32)[order])

    def save(self):
        cdef int i
        times, watts = self.last_readings()
        return {
            "next_minute": self.next_minute,
            "minutes": self.last_day().watts,
            "times": times,
            "watts": watts,
            "half_hour": self.half_hour,
            "half_hour_minutes": self.half_hour_minutes,
            "half_hour_sum": self.half_hour_sum,
            "day": self.day,
            "day_start": self.day_start,
            "day_end": self.day_end,
            "day_energy": self.day_energy,
            "day_seconds": self.day_seconds,
            "day_flows": flows_to_dict(self.day_flows),
            "blind": np.array([i for i in range(MINUTES_KEPT) if self.has_unmeasured_supply(i)], np.uint16),
        }

    def restore(self, dict state not None):
        cdef const float[::1] minutes = state["minutes"]
        cdef int i
        number, count, total = state["half_hour"], state["half_hour_minutes"], state["half_hour_sum"]
        if minutes.shape[0] != MINUTES_KEPT or np.isinf(state["minutes"]).any():
            raise ValueError("the last day's minutes are not valid")
        if as_count(count) > 30 or not abs(total) <= 60 * MAX_WATTS:
            raise ValueError("the open half hour is not valid")
        check_reading(state["day_start"], state["day_energy"] / 1e6)
        check_reading(state["day_end"], state["day_seconds"])
        if not state["day_start"] / 60 <= state["next_minute"] < MAX_EPOCH_S or not 0 <= state["day"] < 3e6:
            raise ValueError("the open day is not valid")
        self.day, self.day_start, self.day_end = as_count(state["day"]), state["day_start"], state["day_end"]
        self.day_energy, self.day_seconds = state["day_energy"], state["day_seconds"]
        for flow in state["day_flows"].values():
            check_reading(0, flow / 1e6)
        self.day_flows = flows_from_dict(state["day_flows"])
        for place in state["blind"]:
            self.set_blind(as_count(int(place)), True)
        self.next_minute, self.readings = as_count(state["next_minute"]), 0
        self.half_hour, self.half_hour_minutes, self.half_hour_sum = as_count(number), count, total
        for i in range(MINUTES_KEPT):
            self.minutes[(self.next_minute + i) % MINUTES_KEPT] = minutes[i]
        for time, watts in zip(state["times"].tolist(), state["watts"].tolist()):
            check_reading(time, watts)
            self.on_reading(time, watts, NULL, None)
