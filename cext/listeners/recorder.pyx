"""Records a meter's recent power and its energy totals, for the web page, the store and fleet analyses.

This listener is in the last stage of the path of a reading: Timeline -> HouseLoad -> MinuteGrid -> listeners.
It reports no findings, and no detector reads it. It keeps:

- the latest readings: about an hour of them, but between 60 and 600;
- the one-minute means of the last 24 hours;
- the energy of each half hour and each local day. Finished ones wait in `half_hours` and `days` until the caller
  stores them and empties those lists.

MinuteGrid calls the `on_...` methods, which come from the base class (readings/listener.pyx). For a minute, `info` has
the seconds that readings cover, the `Flows` (energy imported, exported, from solar and from the battery), and whether
there was "unmeasured supply": generation with no meter, which makes the load read too low.

Times are epoch seconds, and minutes and half hours are numbered from the epoch.
"""

cimport cython
from cpython.array cimport array
from libc.math cimport NAN, isnan, rint
from libc.stdint cimport int64_t, uint8_t
from ..changes.summary cimport quickselect
from ..checks cimport (
    MAX_EPOCH_S, MAX_STORED_DURATION_S, MAX_WATTS, as_count, check_reading, check_stored_magnitude, check_stored_time
)
from ..readings.listener cimport Flows, Listener, ReadingInfo, flows_from_dict, flows_to_dict

import numpy as np

from edge_agent.model.readings import DayTotal, HalfHour, PowerSeries

cdef enum:
    MINUTES_KEPT = 1440
    MIN_READINGS = 60  # the initial capacity of the ring buffer of readings
    MAX_READINGS = 600
    READINGS_SPAN_S = 3500  # that buffer grows until it spans this long; the minutes show what is older
    MIN_MINUTES = 20  # a half hour with fewer known minutes is not recorded
    MAX_HALF_HOURS = 100_000  # limits memory if nothing stores them
    MAX_DAYS = 40_000  # likewise
    MAX_DAY_NUMBER = 3_000_000  # a larger stored one is corrupt
    SHAPE_POINTS = 24  # the length of the power profile of an appliance's run
    # The baseline of that profile is the lowest value in the run, or within this many values before or after it.
    BASELINE_BEFORE = 2
    BASELINE_AFTER = 3

cdef double BASE_LOAD_QUANTILE = 0.05  # the base load, which is always on, is this quantile of the one-minute means

# Larger stored values are corrupt. These bounds are loose.
cdef double MAX_STORED_DAY_ENERGY = 1e6 * MAX_WATTS  # watt-seconds
cdef double MAX_STORED_HALF_HOUR_SUM = 60 * MAX_WATTS
cdef double MAX_STORED_MINUTE = MAX_EPOCH_S


@cython.final
cdef class Recorder(Listener):
    """A meter's latest readings, its last day of minutes, and its energy by half hour and by day.

    `day_of(time)` must return the number, start and end of the local day that contains a time.
    """

    # Ring buffers of the latest readings.
    cdef array times
    cdef array watts
    cdef int64_t capacity
    cdef int64_t reading_count  # written since the buffers were last resized or emptied

    # Ring buffers of the last day, indexed by minute.
    cdef float minutes[MINUTES_KEPT]  # mean watts; NaN if there was no data
    cdef uint8_t unmeasured_bits[MINUTES_KEPT >> 3]  # a bit each, set if unmeasured generation may have fed the house
    cdef int64_t next_minute  # the one after the last that ended

    # The open half hour.
    cdef int64_t half_hour
    cdef double half_hour_sum  # of the mean watts of its minutes
    cdef int half_hour_minutes

    # The open day.
    cdef object day_of
    cdef int64_t day
    cdef double day_start
    cdef double day_end
    cdef double day_energy  # watt-seconds
    cdef double day_seconds  # that readings cover
    cdef Flows day_flows  # watt-seconds

    cdef public list half_hours  # of HalfHour
    cdef public list days  # of DayTotal

    def __cinit__(self, day_of):
        self.day_of = day_of
        self.half_hours = []
        self.days = []
        self.resize_readings(MIN_READINGS)
        for i in range(MINUTES_KEPT):
            self.minutes[i] = NAN

    def last_readings(self):
        """Return the latest readings, oldest first."""
        order = np.arange(self.oldest_reading(), self.reading_count) % self.capacity
        return PowerSeries(np.frombuffer(self.times, np.float64)[order], np.frombuffer(self.watts, np.float32)[order])

    def last_day(self):
        """Return the last 24 hours of one-minute means, oldest first, with NaN for a minute that has no data."""
        ring = np.frombuffer((<char*>self.minutes)[:sizeof(self.minutes)], np.float32)
        times = 60.0 * np.arange(self.next_minute - MINUTES_KEPT, self.next_minute)
        return PowerSeries(times, np.roll(ring, -(self.next_minute % MINUTES_KEPT)))

    def today(self):
        """Return the open day's totals so far, or None before its first minute has ended."""
        if not self.day_seconds:
            return None
        # The always-on power is the lower of today's base load and that of the last 24 hours. Early in the day, a
        # heater may have been on in all of today's minutes.
        cdef double always_on_watts = self.base_load_since(first_minute=0, min_minutes=1) or 0
        base_today = self.base_load_since(<int64_t>(self.day_start / 60), min_minutes=1)
        if base_today is not None:
            always_on_watts = min(base_today, always_on_watts)
        return DayTotal(
            day=self.day,
            wh=self.day_energy / 3600,
            always_on_wh=always_on_watts * self.day_seconds / 3600,
            import_wh=self.day_flows.imported / 3600,
            export_wh=self.day_flows.exported / 3600,
            solar_wh=self.day_flows.solar / 3600,
            battery_wh=self.day_flows.battery / 3600,
        )

    def base_load_since(self, int64_t first_minute, int min_minutes):
        """Return the base load in watts, from the last day's minutes since `first_minute`.

        Minutes with unmeasured supply are left out. Return None if fewer than `min_minutes` remain.
        """
        cdef float known[MINUTES_KEPT]
        cdef Py_ssize_t count = 0
        cdef int64_t minute
        for minute in range(max(first_minute, self.next_minute - MINUTES_KEPT, 0), self.next_minute):
            if not (isnan(self.minutes[minute % MINUTES_KEPT]) or self.is_unmeasured(minute)):
                known[count] = self.minutes[minute % MINUTES_KEPT]
                count += 1
        if count < max(min_minutes, 1):
            return None
        return max(quickselect(known, count, <Py_ssize_t>(BASE_LOAD_QUANTILE * count)), 0.0)

    def shape(self, double start, double end):
        """Return the power profile of a run: the watts above the baseline in each of SHAPE_POINTS equal parts.

        It comes from the readings if they reach back far enough, and otherwise from the minutes. Return None if
        those do not cover the run either.
        """
        if self.reading_count and self.reading_time(self.oldest_reading()) < start:
            return self.shape_from_readings(start, end)
        return self.shape_from_minutes(start, end)

    cdef list shape_from_readings(self, double start, double end):
        cdef float watts[MAX_READINGS]
        cdef int64_t oldest = self.oldest_reading()
        cdef int count = self.reading_count - oldest
        cdef int i, before_start = 0, before_end = 0  # counts of readings, and so the indices of the run
        for i in range(count):
            watts[i] = self.watts.data.as_floats[(oldest + i) % self.capacity]
            before_start += self.reading_time(oldest + i) < start
            before_end += self.reading_time(oldest + i) < end
        return profile_of(watts, count, first=before_start, stop=before_end)

    cdef list shape_from_minutes(self, double start, double end):
        """Return the profile from the minutes that lie wholly within the run."""
        cdef float watts[MINUTES_KEPT]
        cdef int64_t oldest = self.next_minute - MINUTES_KEPT
        cdef int i, before_start = 0, before_end = 0  # counts of minutes, and so the indices of the run
        for i in range(MINUTES_KEPT):
            watts[i] = self.minutes[(self.next_minute + i) % MINUTES_KEPT]
            before_start += 60.0 * (oldest + i) < start
            before_end += 60.0 * (oldest + i) < end - 60
        return profile_of(watts, MINUTES_KEPT, first=before_start, stop=before_end)

    cdef int on_reading(self, double time, double watts, const ReadingInfo* info, list found) except -1:
        return self.append_reading(time, watts)

    cdef inline int append_reading(self, double time, double watts) except -1:
        if self.reading_count and time <= self.reading_time(self.reading_count - 1):  # the clock was set back
            self.reading_count = 0
        if self.reading_count >= self.capacity and self.capacity < MAX_READINGS:
            if time - self.reading_time(self.oldest_reading()) < READINGS_SPAN_S:
                self.resize_readings(min(2 * self.capacity, <int64_t>MAX_READINGS))
        cdef int64_t index = self.reading_count % self.capacity
        self.times.data.as_doubles[index] = time
        self.watts.data.as_floats[index] = watts
        self.reading_count += 1
        return 0

    cdef resize_readings(self, int64_t capacity):
        """Move the readings to larger ring buffers."""
        cdef array times = array("d", [0]) * capacity
        cdef array watts = array("f", [0]) * capacity
        cdef int64_t oldest = self.oldest_reading()
        cdef int64_t i
        for i in range(oldest, self.reading_count):
            times[i - oldest] = self.times[i % self.capacity]
            watts[i - oldest] = self.watts[i % self.capacity]
        self.times = times
        self.watts = watts
        self.capacity = capacity
        self.reading_count -= oldest

    cdef inline int64_t oldest_reading(self) noexcept:
        """Return the sequence number of the oldest reading that is still in the buffers."""
        return max(self.reading_count - self.capacity, 0)

    cdef inline double reading_time(self, int64_t sequence_number) noexcept:
        return self.times.data.as_doubles[sequence_number % self.capacity]

    cdef int on_minute(self, int64_t minute, double watts, const ReadingInfo* info, list found) except -1:
        self.add_to_day(minute, watts, info)  # first, as closing a day takes its base load from the minutes before
        self.store_minute(minute, watts, info.has_unmeasured_supply)
        return self.add_to_half_hour(minute, watts)

    cdef int on_clock_set_back(self, int64_t new_minute) except -1:
        """Close the open half hour, and the open day too if the clock has left it.

        The warning about the clock makes the store delete records that are dated in the future. Closing these now
        lets it delete them too.
        """
        self.close_half_hour()
        if not self.is_in_open_day(new_minute):
            self.open_day(new_minute)
            # The last minute to end may be older still, and `restore_day` refuses a `next_minute` before the open day.
            self.next_minute = max(self.next_minute, new_minute)
        return 0

    cdef void store_minute(self, int64_t minute, double watts, bint has_unmeasured_supply) noexcept:
        cdef int64_t other
        for other in range(max(self.next_minute, minute - MINUTES_KEPT), minute):  # skipped by a gap
            self.minutes[other % MINUTES_KEPT] = NAN
        for other in range(minute, min(self.next_minute, minute + MINUTES_KEPT)):  # undone by a clock set back
            self.minutes[other % MINUTES_KEPT] = NAN
        self.minutes[minute % MINUTES_KEPT] = watts
        self.set_unmeasured(minute, has_unmeasured_supply)
        self.next_minute = minute + 1

    cdef inline bint is_unmeasured(self, int64_t minute) noexcept:
        cdef int64_t index = minute % MINUTES_KEPT
        return (self.unmeasured_bits[index // 8] >> (index % 8)) & 1

    cdef inline void set_unmeasured(self, int64_t minute, bint is_unmeasured) noexcept:
        cdef int64_t index = minute % MINUTES_KEPT
        if is_unmeasured:
            self.unmeasured_bits[index // 8] |= 1 << (index % 8)
        else:
            self.unmeasured_bits[index // 8] &= ~(1 << (index % 8))

    cdef int add_to_half_hour(self, int64_t minute, double watts) except -1:
        if minute // 30 != self.half_hour:
            self.close_half_hour()
            self.half_hour = minute // 30
        self.half_hour_sum += watts
        self.half_hour_minutes += 1
        if minute % 30 == 29:
            self.close_half_hour()
        return 0

    cdef int close_half_hour(self) except -1:
        """Queue the open half hour for storage if enough of it is known. Its mean fills in for missing minutes."""
        cdef double watt_hours
        if self.half_hour_minutes >= MIN_MINUTES:
            if len(self.half_hours) >= MAX_HALF_HOURS:
                del self.half_hours[:MAX_HALF_HOURS // 2]
            watt_hours = self.half_hour_sum / self.half_hour_minutes / 2
            self.half_hours.append(HalfHour(self.half_hour, watt_hours))
        self.half_hour_sum = 0
        self.half_hour_minutes = 0
        return 0

    cdef int add_to_day(self, int64_t minute, double watts, const ReadingInfo* info) except -1:
        if not self.is_in_open_day(minute):
            self.open_day(minute)
        if info.has_unmeasured_supply:  # the true use is unknown, but it cannot be negative
            watts = max(watts, 0.0)
        self.day_energy += watts * info.covered_s
        self.day_seconds += info.covered_s
        self.day_flows.imported += info.flows.imported
        self.day_flows.exported += info.flows.exported
        self.day_flows.solar += info.flows.solar
        self.day_flows.battery += info.flows.battery
        return 0

    cdef inline bint is_in_open_day(self, int64_t minute) noexcept:
        return self.day_start <= 60.0 * minute < self.day_end

    cdef open_day(self, int64_t minute):
        """Queue the open day's totals for storage, and start the day that contains this minute."""
        total = self.today()
        if total is not None:
            del self.days[:-MAX_DAYS]
            self.days.append(total)
        self.day, self.day_start, self.day_end = self.day_of(60.0 * minute)
        self.day_energy = 0
        self.day_seconds = 0
        self.day_flows = Flows(0, 0, 0, 0)

    def save(self):
        """Return the state to store. It leaves out the finished half hours and days, which are stored as records."""
        cdef int i
        readings = self.last_readings()
        # The keys are frozen for compatibility with stored state, so some differ from the fields' names.
        return {
            "times": readings.times,
            "watts": readings.watts,
            "minutes": self.last_day().watts,
            "blind": np.array([i for i in range(MINUTES_KEPT) if self.is_unmeasured(i)], np.uint16),
            "next_minute": self.next_minute,
            "half_hour": self.half_hour,
            "half_hour_minutes": self.half_hour_minutes,
            "half_hour_sum": self.half_hour_sum,
            "day": self.day,
            "day_start": self.day_start,
            "day_end": self.day_end,
            "day_energy": self.day_energy,
            "day_seconds": self.day_seconds,
            "day_flows": flows_to_dict(self.day_flows),
        }

    def restore(self, dict state not None):
        """Load the state that `save` returned."""
        self.restore_day(state)
        self.restore_half_hour(state)
        self.restore_minutes(state)
        self.reading_count = 0
        for time, watts in zip(state["times"].tolist(), state["watts"].tolist()):
            check_reading(time, watts)
            self.append_reading(time, watts)

    cdef restore_day(self, dict state):
        check_stored_time(state["day_start"])
        check_stored_time(state["day_end"])
        check_stored_magnitude(state["day_seconds"], limit=MAX_STORED_DURATION_S)
        for energy in [state["day_energy"], *state["day_flows"].values()]:
            check_stored_magnitude(energy, limit=MAX_STORED_DAY_ENERGY)
        if not state["day_start"] / 60 <= state["next_minute"] < MAX_STORED_MINUTE:
            raise ValueError("the stored last minute is out of range for the open day")
        if as_count(state["day"]) >= MAX_DAY_NUMBER:
            raise ValueError("the stored number of the open day is out of range")
        self.day = state["day"]
        self.day_start = state["day_start"]
        self.day_end = state["day_end"]
        self.day_energy = state["day_energy"]
        self.day_seconds = state["day_seconds"]
        self.day_flows = flows_from_dict(state["day_flows"])

    cdef restore_half_hour(self, dict state):
        if as_count(state["half_hour_minutes"]) > 30 or not abs(state["half_hour_sum"]) <= MAX_STORED_HALF_HOUR_SUM:
            raise ValueError("the stored length or power of the open half hour is out of range")
        self.half_hour = as_count(state["half_hour"])
        self.half_hour_minutes = state["half_hour_minutes"]
        self.half_hour_sum = state["half_hour_sum"]

    cdef restore_minutes(self, dict state):
        cdef const float[::1] minutes = state["minutes"]
        cdef int i
        if minutes.shape[0] != MINUTES_KEPT or np.isinf(state["minutes"]).any():
            raise ValueError("the stored minutes have the wrong length or an infinite power")
        self.next_minute = as_count(state["next_minute"])
        for i in range(MINUTES_KEPT):
            self.minutes[(self.next_minute + i) % MINUTES_KEPT] = minutes[i]
        for index in state["blind"]:
            self.set_unmeasured(as_count(int(index)), True)


cdef list profile_of(const float* watts, int count, int first, int stop):
    """Return `watts[first:stop]` less its baseline, resampled to SHAPE_POINTS means and rounded to 0.1 W.

    Return None if that range is empty, has no value before it, or has NaN in or near it.
    """
    if not 0 < first < stop:
        return None
    cdef double baseline = watts[first]
    cdef int i, point
    for i in range(max(first - BASELINE_BEFORE, 0), min(stop + BASELINE_AFTER, count)):
        if isnan(watts[i]):
            return None
        baseline = min(baseline, watts[i])

    cdef double width = <double>(stop - first) / SHAPE_POINTS
    cdef double start, end, overlap, total
    profile = []
    for point in range(SHAPE_POINTS):
        start = first + point * width
        end = first + (point + 1) * width
        total = 0
        for i in range(<int>start, min(<int>end + 1, stop)):
            overlap = min(end, i + 1.0) - max(start, <double>i)
            total += (watts[i] - baseline) * overlap
        profile.append(rint(10 * total / width) / 10)
    return profile
