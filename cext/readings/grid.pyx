"""Resamples the house's load to one-minute means, and feeds both the readings and the minutes to the listeners.

This is the third stage in the path of a reading: Timeline -> HouseLoad -> MinuteGrid -> listeners. The readings
that arrive here are already in time order. The rules are:

- A reading holds until the next one (a zero-order hold), and a minute's value is its time-weighted mean.
- If the next reading comes much later than usual, the last one holds for one usual interval, and the rest is a
  data gap. Minutes that lie wholly in a gap are not passed on.
- A meter that reports only on change confirms its last value by staying silent. That value is repeated to the
  listeners, so that they see a steady level as they would from a regular meter.

grid.pxd declares the fields. `time`, `watts` and `flow_watts` are those of the latest reading, and `time` is NaN if
there is none. The flows are import, export, solar production and battery discharge, which is negative while it charges.
`minute`, `watt_seconds` and `covered_s` describe the open minute, and `info.flows` sums its flows in watt-seconds.
`info` is the struct that listeners get with each call, and `cadence` learns the meter's usual interval.

"Unmeasured supply" is generation with no meter, which lowers the load. A reading's `watts_without_cloud_ramps`,
`drift_watts` and `uncertainty_watts` are only copied to `info`.

Times are epoch seconds. Findings are appended to the list `found`.
"""

cimport cython
from libc.math cimport INFINITY, NAN, isnan
from libc.stdint cimport int64_t
from ..checks cimport MAX_WATTS, check_reading, check_stored_magnitude
from .cadence cimport CONTINUOUS, ON_CHANGE_CADENCE_S, QUIET_S, CadenceEstimator
from .listener cimport Flows, Listener, flows_from_dict, flows_to_dict

from edge_agent.model.findings import MissingData

cdef int MAX_REPEATS = 12  # a reading from a meter that reports on change is repeated for at most two minutes

# Larger stored values are corrupt. These bounds are loose.
cdef double MAX_STORED_FLOW = 600 * MAX_WATTS  # in watts, or in watt-seconds over a minute
cdef double MAX_STORED_MEAN_WATTS = 2 * MAX_WATTS
cdef double MAX_STORED_MINUTE_S = 61


@cython.final
cdef class MinuteGrid:
    """Averages ordered readings into minutes, finds data gaps, and calls the listeners.

    A silence longer than `gap_after_s` is a gap. If that is 0, the limit is learned from the readings.
    """

    def __cinit__(self, listeners, double gap_after_s):
        self.listeners = tuple(listeners)
        for listener in self.listeners:
            if not isinstance(listener, Listener):
                raise TypeError(f"{listener!r} is not a Listener")
        self.cadence = CadenceEstimator(gap_after_s)
        self.copy_cadence()
        self.time = NAN

    cdef int add(self, const LoadReading* reading, list found) except -1:
        """Account for the time since the previous reading, and then pass this one to the listeners."""
        cdef double interval = reading.time - self.time  # NaN for the first reading, which takes neither branch
        self.info.is_from_waveform = reading.is_from_waveform
        self.info.uncertainty_watts = reading.uncertainty_watts
        self.cadence.add_change(self.watts, reading.watts, interval)
        if interval > self.max_hold_s(reading.continuity):
            self.skip_gap(reading.time, found)
            self.learn_interval(interval)
        elif interval > 0:
            self.learn_interval(interval)
            if self.cadence.reports_on_change and not self.has_unmeasured_supply:
                self.repeat_until(reading.time, found)
            self.hold_until(reading.time, found)

        cdef double net_import = reading.watts - reading.solar - reading.battery
        self.minute = minute_of(reading.time)
        self.time = reading.time
        self.watts = reading.watts
        self.flow_watts = Flows(
            imported=max(net_import, 0.0), exported=max(-net_import, 0.0), solar=reading.solar, battery=reading.battery
        )
        self.has_unmeasured_supply = reading.has_unmeasured_supply
        self.is_offline = False

        self.info.max_hold_s = self.max_hold_s(CONTINUOUS)
        self.info.watts_without_cloud_ramps = reading.watts_without_cloud_ramps
        self.info.drift_watts = reading.drift_watts
        return self.send_reading(found)

    cdef inline double max_hold_s(self, int continuity) noexcept:
        """Return the longest time for which the latest reading can hold without a data gap.

        `continuity` is that of the next reading. Any value but CONTINUOUS means that readings may have been lost before
        it, which can shorten the time.
        """
        return 0 if self.is_offline else self.cadence.max_hold_s(continuity)

    cdef int interrupt(self, bint is_offline, list found) except -1:
        """Notify the listeners that the next reading cannot be compared with the last.

        If the meter is offline, all the time until the next reading is a data gap.
        """
        if is_offline:
            self.is_offline = True
        for listener in self.listeners:
            (<Listener>listener).on_interruption(found)
        return 0

    cdef int set_clock_back(self, double time) except -1:
        """Discard the latest reading and the open minute, because the next reading will have this earlier time."""
        self.time = NAN
        self.clear_minute()
        for listener in self.listeners:
            (<Listener>listener).on_clock_set_back(minute_of(time))
        return 0

    cdef int report_unmeasured_supply(self, double since) except -1:
        """Notify the listeners that unmeasured generation may have lowered the minutes since this time."""
        for listener in self.listeners:
            (<Listener>listener).on_unmeasured_supply(minute_of(since))
        return 0

    cdef int finish(self) except -1:
        """Hold the last reading of a recording for one usual interval, and close its minute. Findings are dropped."""
        if not isnan(self.time):
            self.hold_until(self.time + self.cadence.usual_interval_s(), [])
            self.close_minute([])
        return 0

    cdef int skip_gap(self, double end, list found) except -1:
        """Hold the latest reading for one usual interval, and report the rest of the time until `end` as a gap."""
        cdef double gap_start = self.time
        self.interrupt(is_offline=False, found=found)
        if not self.is_offline:
            gap_start += min(self.cadence.usual_interval_s(), self.cadence.gap_after_s or INFINITY)
        if gap_start >= end:  # after a reconnection, the next reading may come within that interval
            return self.hold_until(end, found)
        self.hold_until(gap_start, found)
        if minute_of(end) != self.minute:
            self.close_minute(found)
        if not self.info.is_from_waveform:  # the waveform detector has already reported this gap, to the sample
            found.append(MissingData(gap_start, end))
        return 0

    cdef int repeat_until(self, double end, list found) except -1:
        """Repeat the latest reading to the listeners at a regular interval, for a meter that reports on change.

        The first repeat comes after QUIET_S, which is the silence that confirms a value.
        """
        cdef double time = self.time + QUIET_S
        cdef int _
        self.info.watts_without_cloud_ramps = self.watts
        self.info.drift_watts = 0
        for _ in range(MAX_REPEATS):
            if time >= end:
                break
            self.hold_until(time, found)
            self.time = time
            self.send_reading(found)
            time += ON_CHANGE_CADENCE_S
        return 0

    cdef int hold_until(self, double end, list found) except -1:
        """Integrate the latest reading from its time until `end`, and close each minute that this completes."""
        cdef double start = self.time
        cdef double minute_end, seconds
        cdef Flows* minute_flows = &self.info.flows
        while start < end:
            minute_end = 60.0 * (self.minute + 1)
            seconds = min(end, minute_end) - start
            self.watt_seconds += self.watts * seconds
            self.covered_s += seconds
            minute_flows.imported += self.flow_watts.imported * seconds
            minute_flows.exported += self.flow_watts.exported * seconds
            minute_flows.solar += self.flow_watts.solar * seconds
            minute_flows.battery += self.flow_watts.battery * seconds
            self.info.has_unmeasured_supply |= self.has_unmeasured_supply
            if end >= minute_end:
                self.close_minute(found)
            start = minute_end
        return 0

    cdef int close_minute(self, list found) except -1:
        """Pass the open minute's mean to the listeners if it has any data, and open the next minute."""
        cdef double mean_watts
        if self.covered_s > 0:
            mean_watts = self.watt_seconds / self.covered_s
            self.info.covered_s = self.covered_s
            for listener in self.listeners:
                (<Listener>listener).on_minute(self.minute, mean_watts, &self.info, found)
        self.clear_minute()
        self.minute += 1
        return 0

    cdef inline void clear_minute(self) noexcept:
        self.watt_seconds = 0
        self.covered_s = 0
        self.info.flows = Flows(0, 0, 0, 0)
        self.info.has_unmeasured_supply = False

    cdef inline int send_reading(self, list found) except -1:
        """Pass the latest reading to the listeners."""
        for listener in self.listeners:
            (<Listener>listener).on_reading(self.time, self.watts, &self.info, found)
        return 0

    cdef inline void learn_interval(self, double interval) noexcept:
        self.cadence.add_interval(interval)
        self.copy_cadence()

    cdef inline void copy_cadence(self) noexcept:
        """Show the listeners the current estimate of the cadence."""
        self.info.cadence = self.cadence.seconds
        self.info.is_fast = self.cadence.is_fast

    cdef dict save(self):
        # The keys are frozen for compatibility with stored state, so some differ from the fields' names.
        return {
            "holding": None if isnan(self.time) else [self.time, self.watts],
            "flows": flows_to_dict(self.flow_watts),
            "is_blind": self.has_unmeasured_supply,
            "is_absent": self.is_offline,
            "minute_energy": self.watt_seconds,
            "minute_covered": self.covered_s,
            "minute_flows": flows_to_dict(self.info.flows),
            "minute_is_blind": self.info.has_unmeasured_supply,
            **self.cadence.save(),
        }

    cdef restore(self, dict state):
        energy = state["minute_energy"]
        covered_s = state["minute_covered"]
        if not (0 <= covered_s <= MAX_STORED_MINUTE_S and abs(energy) <= MAX_STORED_MEAN_WATTS * covered_s):
            raise ValueError("the stored energy or length of the open minute is out of range")
        for flow in [*state["flows"].values(), *state["minute_flows"].values()]:
            check_stored_magnitude(flow, limit=MAX_STORED_FLOW)
        self.cadence.restore(state)
        self.copy_cadence()

        if state["holding"] is None:
            self.time = NAN
            self.watts = 0
        else:
            self.time, self.watts = state["holding"]
            check_reading(self.time, self.watts)
            self.minute = minute_of(self.time)
        self.flow_watts = flows_from_dict(state["flows"])
        self.has_unmeasured_supply = state["is_blind"]
        self.is_offline = state["is_absent"]

        self.watt_seconds = energy
        self.covered_s = covered_s
        self.info.flows = flows_from_dict(state["minute_flows"])
        self.info.has_unmeasured_supply = state["minute_is_blind"]


cdef inline int64_t minute_of(double time) noexcept:
    """Return the number of whole minutes since the epoch."""
    return <int64_t>(time / 60)
