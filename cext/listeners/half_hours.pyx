"""Keeps the 30 days of half-hourly power that the alert detectors read, and triggers their reviews of it.

This listener is in the last stage of the path of a reading: Timeline -> HouseLoad -> MinuteGrid -> listeners.
Its base class (readings/listener.pyx) gives it `on_reading` and `on_minute`, which append their findings to `found`.

For each half hour it keeps the mean and the minimum of the one-minute means. Both are NaN if too few minutes show
the house's load, because of a data gap or "unmeasured supply": generation with no meter, which lowers the readings.

Half hours are identified by their "position": the number that came before them in this meter's history. Unlike
time, that does not jump when the meter's clock is set back.

A `HalfHourReview` finding is reported every three hours. It is also reported after every half hour while the power
has been high for hours, and from the position `review_from` on.
"""

cimport cython
from libc.math cimport INFINITY, NAN
from libc.stdint cimport int64_t
from ..checks cimport MAX_STORED_DURATION_S, MAX_WATTS, as_count, check_stored_magnitude, check_stored_time
from ..readings.listener cimport Listener, ReadingInfo

import numpy as np

from edge_agent.model.findings import HalfHourReview, ReadingSeen

cdef enum:
    MIN_MINUTES = 20  # a half hour with fewer known minutes is NaN
    # The rest are in half hours.
    CAPACITY = 30 * 48
    MAX_GAP = 366 * 48  # a longer jump ahead is taken for a wrong clock, and does not erase the history
    REVIEW_INTERVAL = 6
    HIGH_LENGTH = 7  # the power must stay high this long, which is the shortest run that the `left_on` alert reports
    HIGH_LOOKBACK = 2 * 48  # the power must have been lower within this time

cdef double HIGH_WATTS = 500  # the power is high if it is this far above both zero and a recent minimum
cdef int64_t NEVER = 1LL << 60  # a position that is never reached

# Larger stored values are corrupt. Both bounds are rounded up.
cdef double MAX_STORED_LOAD_WATTS = 4 * MAX_WATTS  # the sum of the grid, solar and a battery
cdef double MAX_STORED_SUM_WATTS = 50 * MAX_STORED_LOAD_WATTS  # the sum of 30 minutes and their minimum


@cython.final
cdef class HalfHourListener(Listener):
    """The mean and minimum power of each half hour in the last 30 days."""

    # Ring buffers of watts, indexed by position.
    cdef float means[CAPACITY]
    cdef float minima[CAPACITY]
    cdef bint is_high  # as of the last half hour that ended

    # The open half hour.
    cdef readonly int64_t position
    cdef int64_t epoch_half_hour  # its number, counted from the epoch; -1 before the first minute
    cdef int minute_count
    cdef double total_watts  # the sum of its minutes
    cdef double min_watts

    # The latest reading. These are kept only for the alert detectors to read.
    cdef readonly double time
    cdef readonly double cadence  # the meter's usual seconds between readings
    cdef readonly double max_hold_s  # a longer silence is a data gap
    cdef readonly bint is_from_waveform  # it is the mean power of a waveform

    # Requests from the alert detectors.
    cdef public bint reports_readings  # report every reading as a `ReadingSeen` finding
    cdef public int64_t review_from  # a position

    def __cinit__(self):
        self.epoch_half_hour = -1
        self.review_from = NEVER
        self.clear_open_half_hour()
        for i in range(CAPACITY):
            self.means[i] = NAN
            self.minima[i] = NAN

    def recent_means(self, Py_ssize_t count):
        """Return the mean watts of the last `count` half hours, oldest first, and at most 30 days of them."""
        return self.recent(self.means, count)

    def recent_minima(self, Py_ssize_t count):
        """Return the lowest one-minute mean in each of the last `count` half hours, oldest first."""
        return self.recent(self.minima, count)

    def time_of(self, int64_t position):
        """Return the epoch time at which the half hour at this position starts, by the meter's present clock."""
        return max(1800.0 * (self.epoch_half_hour - self.position + position), 0.0)

    cdef recent(self, const float* ring, Py_ssize_t count):
        """Return a copy of a ring buffer's newest values as an array, oldest first."""
        cdef Py_ssize_t stop = self.position % CAPACITY
        values = np.frombuffer((<const char*>ring)[:CAPACITY * sizeof(float)], np.float32)
        count = min(max(count, 0), <Py_ssize_t>CAPACITY)
        if count <= stop:
            return values[stop - count:stop]
        return np.concatenate((values[stop - count:], values[:stop]))

    cdef int on_reading(self, double time, double watts, const ReadingInfo* info, list found) except -1:
        self.time = time
        self.cadence = info.cadence
        self.max_hold_s = info.max_hold_s
        self.is_from_waveform = info.is_from_waveform
        if self.reports_readings:
            found.append(ReadingSeen(time))
        return 0

    cdef int on_minute(self, int64_t minute, double watts, const ReadingInfo* info, list found) except -1:
        if minute // 30 != self.epoch_half_hour:
            self.skip_to(minute // 30)
        if not info.has_unmeasured_supply:
            self.minute_count += 1
            self.total_watts += watts
            self.min_watts = min(self.min_watts, watts)
        if minute % 30 == 29:
            self.close_half_hour()
            self.epoch_half_hour += 1
            self.report_review_if_due(found)
        return 0

    cdef void skip_to(self, int64_t epoch_half_hour) noexcept:
        """Open a half hour after a gap or a change of the clock. Only a gap moves the position."""
        cdef int64_t elapsed = epoch_half_hour - self.epoch_half_hour
        cdef int64_t _
        if self.epoch_half_hour >= 0 and 0 < elapsed < MAX_GAP:
            for _ in range(min(elapsed, <int64_t>CAPACITY)):
                self.close_half_hour()
            self.position += max(elapsed - CAPACITY, 0)  # the rest would only overwrite NaN with NaN
        self.epoch_half_hour = epoch_half_hour
        self.clear_open_half_hour()

    cdef void close_half_hour(self) noexcept:
        cdef bint is_known = self.minute_count >= MIN_MINUTES
        self.means[self.position % CAPACITY] = self.total_watts / self.minute_count if is_known else NAN
        self.minima[self.position % CAPACITY] = self.min_watts if is_known else NAN
        self.position += 1
        self.clear_open_half_hour()

    cdef inline void clear_open_half_hour(self) noexcept:
        self.minute_count = 0
        self.total_watts = 0
        self.min_watts = INFINITY

    cdef int report_review_if_due(self, list found) except -1:
        cdef bint was_high = self.is_high
        self.is_high = self.has_stayed_high()
        cdef bint is_or_was_high = self.is_high or was_high  # so that the end of a high period is reviewed too
        cdef bint is_regular = self.epoch_half_hour % REVIEW_INTERVAL == 0
        if is_regular or is_or_was_high or self.position >= self.review_from:
            found.append(HalfHourReview(1800.0 * self.epoch_half_hour, self.position, is_regular, is_or_was_high))
        return 0

    cdef bint has_stayed_high(self) noexcept:
        """Return whether the power has stayed well above a recent minimum for hours, as if something was left on."""
        cdef double level = INFINITY
        cdef int age
        for age in range(1, HIGH_LENGTH + 1):
            if not self.minimum_at_age(age) > HIGH_WATTS:  # NaN is not high either
                return False
            level = min(level, self.minimum_at_age(age))
        for age in range(HIGH_LENGTH + 1, HIGH_LOOKBACK):
            if self.minimum_at_age(age) < level - HIGH_WATTS:
                return True
        return False

    cdef inline double minimum_at_age(self, int age) noexcept:
        """Return the minimum of a past half hour. The last one that ended has the age 1."""
        return self.minima[(self.position + CAPACITY - age) % CAPACITY]

    def save(self):
        """Return the state to store. It leaves out the detectors' requests, which they make again."""
        count = min(self.position, CAPACITY)
        open_half_hour = [
            self.epoch_half_hour, self.minute_count, self.total_watts, self.min_watts if self.minute_count else 0
        ]
        # The keys are frozen for compatibility with stored state, so some differ from the fields' names.
        return {
            "means": self.recent_means(count),
            "lows": self.recent_minima(count),
            "position": self.position,
            "open": None if self.epoch_half_hour < 0 else open_half_hour,
            "was_high": self.is_high,
            "time": self.time,
            "cadence": self.cadence,
            "hold": self.max_hold_s,
            "is_derived": self.is_from_waveform,
        }

    def restore(self, dict state not None):
        """Load the state that `save` returned."""
        cdef const float[::1] means = state["means"]
        cdef const float[::1] minima = state["lows"]
        cdef Py_ssize_t count = means.shape[0]
        cdef Py_ssize_t i, index
        self.position = as_count(state["position"])
        if minima.shape[0] != count or count > min(self.position, CAPACITY):
            raise ValueError("the stored half hours have the wrong length")
        if (np.abs([state["means"], state["lows"]]) > MAX_STORED_LOAD_WATTS).any():
            raise ValueError("the power of a stored half hour is out of range")
        for i in range(count):
            index = (self.position - count + i) % CAPACITY
            self.means[index] = means[i]
            self.minima[index] = minima[i]
        self.is_high = state["was_high"]

        if state["open"] is not None:
            epoch_half_hour, minute_count, total_watts, min_watts = state["open"]
            check_stored_time(1800.0 * as_count(epoch_half_hour))
            check_stored_magnitude(abs(total_watts) + abs(min_watts), limit=MAX_STORED_SUM_WATTS)
            self.epoch_half_hour = epoch_half_hour
            self.minute_count = min(as_count(minute_count), 30)
            self.total_watts = total_watts
            self.min_watts = min_watts if minute_count else INFINITY

        check_stored_time(state["time"])
        check_stored_magnitude(state["cadence"] + state["hold"], limit=MAX_STORED_DURATION_S)
        self.time = state["time"]
        self.cadence = state["cadence"]
        self.max_hold_s = state["hold"]
        self.is_from_waveform = state["is_derived"]
