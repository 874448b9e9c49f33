"""Measures how much the power fluctuates in each minute, and wakes the appliance tracker on request.

This listener is in the last stage of the path of a reading: Timeline -> HouseLoad -> MinuteGrid -> listeners.
Its base class (readings/listener.pyx) gives it `on_reading` and `on_minute`, which append their findings to `found`.
Their `watts` is the house's load: one reading of it, or its mean over the minute that just ended.

A minute's variability is the share of its readings that differ from the one before by about as much as a motor
draws. It is from 0 to 1, and is high while a washing machine's drum is turning.

The appliance tracker is written in Python and does not see every reading. It sets `wake_at` and `wake_below_watts`
instead, and gets a `Wakeup` finding when that time comes, or once the power has stayed below those watts for
WAKE_BELOW_MINUTES. The second case means that the load is too low for the appliances that the tracker believes are on,
so it has missed a switch-off.
"""

cimport cython
from libc.math cimport INFINITY, fabs
from libc.stdint cimport int64_t, uint8_t
from ..checks cimport MAX_WATTS, as_count, check_stored_magnitude, check_stored_time
from ..readings.listener cimport Listener, ReadingInfo

import numpy as np

from edge_agent.model.findings import Wakeup

cdef enum:
    MINUTES_KEPT = 256  # the length of the history of variability
    # Another listener reports sharp steps in the power to the tracker, with their size and time. This wait lets it
    # report a switch-off first, so that a wakeup deals only with those that it missed.
    WAKE_BELOW_MINUTES = 4
    PERCENT = 100
    MAX_SAMPLES = 1000  # a larger stored count of one minute's samples is corrupt

# Readings are compared at least this far apart. A drum's motor runs for about this long between its pauses, so closer
# readings would mostly agree.
cdef double SAMPLE_INTERVAL_S = 6
cdef double USUAL_TIME_CONSTANT_MINUTES = 3 * 1440  # for the moving average `usual_variability`

# Larger stored values are corrupt.
cdef double MAX_STORED_VARIABILITY = 1e9
cdef double MAX_STORED_SUM_WATTS = 1e3 * MAX_WATTS  # a sum of several powers may exceed the limit for one reading

# The range of changes that could be a motor's.
cdef double MIN_MOTOR_WATTS = 20
cdef double MIN_MOTOR_SHARE = 0.012  # the change must also exceed this share of the power
cdef double MAX_MOTOR_WATTS = 500

# Solar power is interpolated between an inverter's reports, so under broken cloud the load may be too uncertain to show
# a motor. Two samples are compared only if their uncertainties add up to less than this.
cdef double MAX_UNCERTAINTY_WATTS = 50
# A minute with no such pair gets this share of the previous minute's variability, as a wash goes on for many minutes.
cdef double CARRIED_OVER_SHARE = 0.95


@cython.final
cdef class ActivityListener(Listener):
    """Keeps the variability of recent minutes, and reports `Wakeup` findings on request.

    Every reading gives a `Wakeup` for as long as either condition for one holds.
    """

    cdef public double wake_at  # epoch seconds
    cdef public double wake_below_watts  # watts
    cdef readonly double usual_variability  # the home's mean variability over the last few days
    cdef readonly double time  # of the latest reading, for the tracker
    cdef readonly double cadence  # the meter's usual seconds between readings, also for the tracker
    cdef double watts_without_cloud_ramps  # of the latest reading

    cdef uint8_t variability[MINUTES_KEPT]  # a ring buffer of percentages, indexed by the minute since the epoch
    cdef int64_t next_minute  # the one after the last that ended
    cdef int64_t minute_count  # of all that have ended
    cdef double highest_watts[WAKE_BELOW_MINUTES]  # a ring buffer: the highest load in each minute, up to the open one

    # Readings are sampled every SAMPLE_INTERVAL_S. This is the last sample.
    cdef double sample_time
    cdef double sample_watts
    cdef double sample_uncertainty
    # In the open minute:
    cdef int sample_count
    cdef int motor_change_count

    def __cinit__(self):
        self.wake_at = INFINITY
        self.wake_below_watts = -INFINITY

    def variability_between(self, double start, double end):
        """Return the mean variability between two epoch times. Minutes that are not known count as 0."""
        if not 0 <= start <= end < 1e11:  # also keeps the conversions to integers in range
            return 0.0
        cdef int64_t first = <int64_t>(start / 60)
        cdef int64_t stop = <int64_t>(end / 60)
        cdef int64_t minute
        cdef double total = 0
        for minute in range(max(first, self.next_minute - MINUTES_KEPT), min(stop, self.next_minute)):
            total += self.variability[minute % MINUTES_KEPT]
        return total / PERCENT / max(stop - first, 1)

    cdef int on_reading(self, double time, double watts, const ReadingInfo* info, list found) except -1:
        self.time = time
        self.cadence = info.cadence
        self.watts_without_cloud_ramps = info.watts_without_cloud_ramps
        cdef double elapsed_s = time - self.sample_time  # negative after the clock was set back, which takes a sample
        cdef bint is_too_soon = 0 <= elapsed_s < SAMPLE_INTERVAL_S
        if not is_too_soon:
            self.add_sample(time, watts, info.uncertainty_watts)

        cdef int i = self.minute_count % WAKE_BELOW_MINUTES
        self.highest_watts[i] = max(self.highest_watts[i], info.watts_without_cloud_ramps)
        cdef double highest = self.highest_watts[0]
        for i in range(1, WAKE_BELOW_MINUTES):
            highest = max(highest, self.highest_watts[i])
        if time >= self.wake_at or highest < self.wake_below_watts:
            # Other listeners report through `Listener.emit`, which also asks for their state to be saved. A wakeup
            # needs no save: after a crash, the agent processes its stored readings again and gets the same wakeup.
            found.append(Wakeup(time, highest))
        return 0

    cdef inline void add_sample(self, double time, double watts, double uncertainty_watts) noexcept:
        """Compare a reading with the previous sample, and count the change if it could be a motor's."""
        cdef double change = fabs(watts - self.sample_watts)
        cdef double change_uncertainty = uncertainty_watts + self.sample_uncertainty
        if change_uncertainty < MAX_UNCERTAINTY_WATTS:
            self.sample_count += 1
            if max(MIN_MOTOR_WATTS, MIN_MOTOR_SHARE * fabs(watts), change_uncertainty) < change < MAX_MOTOR_WATTS:
                self.motor_change_count += 1
        self.sample_time = time
        self.sample_watts = watts
        self.sample_uncertainty = uncertainty_watts

    cdef int on_minute(self, int64_t minute, double watts, const ReadingInfo* info, list found) except -1:
        cdef int64_t skipped
        for skipped in range(max(self.next_minute, minute - MINUTES_KEPT), minute):
            self.variability[skipped % MINUTES_KEPT] = 0
        cdef double share = <double>self.motor_change_count / max(self.sample_count, 1)
        cdef bint was_too_uncertain = self.sample_count == 0 and self.sample_uncertainty != 0
        if was_too_uncertain:
            share = CARRIED_OVER_SHARE * self.variability[(minute + MINUTES_KEPT - 1) % MINUTES_KEPT] / PERCENT
        self.variability[minute % MINUTES_KEPT] = <uint8_t>(PERCENT * share)
        self.next_minute = minute + 1
        self.minute_count += 1
        self.usual_variability += (share - self.usual_variability) / min(self.minute_count, USUAL_TIME_CONSTANT_MINUTES)

        # The next minute may have no reading of its own, so its highest load starts at this minute's mean. Generation
        # with no meter makes that mean too low, which would cause a false wakeup. The load without cloud ramps is used
        # then, as it follows only sharp falls.
        cdef double load = self.watts_without_cloud_ramps if info.has_unmeasured_supply else watts
        self.highest_watts[self.minute_count % WAKE_BELOW_MINUTES] = load
        self.sample_count = 0
        self.motor_change_count = 0
        return 0

    def save(self):
        """Return the state to store. It leaves out `wake_at` and `wake_below_watts`, which their owner sets again."""
        # The keys are frozen for compatibility with stored state, so some differ from the fields' names.
        return {
            "unrest": np.array(list((<char*>self.variability)[:MINUTES_KEPT]), np.uint16),
            "next_minute": self.next_minute,
            "minutes": self.minute_count,
            "usual": self.usual_variability,
            "time": self.time,
            "looked_at": self.sample_time,
            "looked_watts": self.sample_watts,
            "looked_doubt": self.sample_uncertainty,
            "load": self.watts_without_cloud_ramps,
            "looks": self.sample_count,
            "moves": self.motor_change_count,
            "recent": self.highest_watts,
        }

    def restore(self, dict state not None):
        """Load the state that `save` returned."""
        if len(state["unrest"]) != MINUTES_KEPT:
            raise ValueError("the stored variability has the wrong length")
        if not as_count(state["moves"]) <= as_count(state["looks"]) <= MAX_SAMPLES:
            raise ValueError("the stored counts of the open minute's samples are out of range")
        check_stored_time(state["time"])
        check_stored_magnitude(state["usual"], limit=MAX_STORED_VARIABILITY)
        for watts in [state["looked_watts"], *state["recent"]]:
            check_stored_magnitude(watts, limit=MAX_WATTS)
        for watts in [state["looked_doubt"], state["load"]]:
            check_stored_magnitude(watts, limit=MAX_STORED_SUM_WATTS)

        for index, percent in enumerate(state["unrest"].tolist()):
            self.variability[index] = min(percent, PERCENT)
        self.next_minute = as_count(state["next_minute"])
        self.minute_count = as_count(state["minutes"])
        self.usual_variability = state["usual"]
        self.time = state["time"]
        self.sample_time = state["looked_at"]
        self.sample_watts = state["looked_watts"]
        self.sample_uncertainty = state["looked_doubt"]
        self.watts_without_cloud_ramps = state["load"]
        self.sample_count = state["looks"]
        self.motor_change_count = state["moves"]
        self.highest_watts = state["recent"]
