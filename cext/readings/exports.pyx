"""Infers when a home is fed by generation that no stream measures, such as solar panels with no meter of their own.

A stream is the series of power samples from a solar inverter or a battery.

A house cannot use negative power. So when HouseLoad computes a negative load, something unmeasured is supplying it,
and the readings around that time understate the load too. Unmeasured generation is assumed:

- for a while after any such export;
- once export is confirmed, around the same time of day for a month, since panels also work on days that are too
  dull for export;
- for two hours after a solar or battery stream stops while it is delivering power.

`streams` is always a bit mask of the solar and battery streams that are reporting. What was learned with one set of
streams does not apply to another.

exports.pxd declares HALF_HOURS_A_DAY and the fields. Unmeasured generation is assumed until the time
`unmeasured_until`, and in each half hour of the UTC day until the day in `expiry_days`. `export_s` is the total seconds
of recent export.
"""

cimport cython
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memset
from ..checks cimport MAX_EPOCH_S, MAX_STORED_DURATION_S, as_count, check_stored_magnitude, check_stored_time

cdef double DAY_S = 86_400
cdef double HALF_HOUR_S = 1800
cdef double CONFIRMED_AFTER_S = 600  # this much export in total confirms it, so a few faulty readings do not
cdef double MAX_STORED_MASK = 1e9  # a larger stored `streams` is corrupt
cdef double MAX_STORED_UNTIL_S = 2 * MAX_EPOCH_S  # `unmeasured_until` may lie beyond the last valid time of a reading

# After an export, unmeasured generation is assumed for this multiple of `export_s`, within these limits.
cdef double HOLD_RATIO = 12
cdef double MIN_HOLD_S = 300
cdef double MAX_HOLD_S = 7200

cdef enum:
    DAYS_KEPT = 30  # confirmed export marks its time of day for this many days
    MARGIN_HALF_HOURS = 4  # the sun also lowers the import for this long before and after export


@cython.final
cdef class ExportMonitor:
    """Remembers when a home exported power that no measured source explains."""

    cdef bint add_export(self, double time, double seconds, int streams) noexcept:
        """Record some seconds of export. Return True only once: when export is first confirmed, for a warning."""
        # Unconfirmed export is forgotten after a day without any, so that rare faulty readings never add up.
        cdef double memory_s = DAYS_KEPT * DAY_S if self.export_s >= CONFIRMED_AFTER_S else DAY_S
        cdef bint is_forgotten = time - self.last_export_time >= memory_s
        cdef bint was_clock_set_back = time - self.last_export_time <= -DAY_S
        # An earlier hold is void if the streams have changed, or if the clock was set back to before it began.
        cdef bint is_hold_valid = streams == self.streams and self.unmeasured_until - time <= MAX_HOLD_S
        cdef double held_until = self.unmeasured_until if is_hold_valid else 0
        self.set_streams(streams)
        if is_forgotten or was_clock_set_back:
            self.export_s = 0
        self.export_s = min(self.export_s + seconds, DAY_S)
        self.last_export_time = time
        cdef double hold_s = min(max(HOLD_RATIO * self.export_s, MIN_HOLD_S), MAX_HOLD_S)
        self.unmeasured_until = max(time + hold_s, held_until)  # the hold after a lost stream may be longer
        if self.export_s < CONFIRMED_AFTER_S:
            return False

        cdef int64_t half_hour = <int64_t>(time / HALF_HOUR_S) + HALF_HOURS_A_DAY  # the day keeps indices positive
        cdef int64_t nearby
        for nearby in range(half_hour - MARGIN_HALF_HOURS, half_hour + MARGIN_HALF_HOURS + 1):
            self.expiry_days[nearby % HALF_HOURS_A_DAY] = <int32_t>(time / DAY_S) + DAYS_KEPT
        if self.has_warned:
            return False
        self.has_warned = True
        return True

    cdef void add_lost_stream(self, double time, int streams) noexcept:
        """Record that a stream stopped while it was delivering power. `streams` are those that remain."""
        self.set_streams(streams)
        self.unmeasured_until = time + MAX_HOLD_S

    cdef bint has_unmeasured_generation(self, double time, int streams) noexcept:
        """Return whether unmeasured generation is likely at this time."""
        if not self.has_state() or streams != self.streams:
            return False
        cdef double seconds_left = self.unmeasured_until - time
        cdef double days_left = self.expiry_days[<int64_t>(time / HALF_HOUR_S) % HALF_HOURS_A_DAY] - time / DAY_S
        # The upper limits ignore what was recorded before the clock was set back.
        return 0 < seconds_left <= MAX_HOLD_S or 0 < days_left <= DAYS_KEPT

    cdef inline bint has_state(self) noexcept:
        """Return whether any export or lost stream has ever been recorded."""
        return self.unmeasured_until != 0

    cdef void set_streams(self, int streams) noexcept:
        """Forget past export if it was seen with a different set of streams."""
        if streams != self.streams:
            self.streams = streams
            self.export_s = 0
            memset(self.expiry_days, 0, sizeof(self.expiry_days))

    cdef dict save(self):
        # The keys are frozen for compatibility with stored state, so some differ from the fields' names.
        return {
            "streams": self.streams,
            "seconds": self.export_s,
            "last": self.last_export_time,
            "blind_until": self.unmeasured_until,
            "days": self.expiry_days,
            "has_told": self.has_warned,
        }

    cdef restore(self, dict state):
        check_stored_time(state["last"])
        if not 0 <= state["blind_until"] < MAX_STORED_UNTIL_S:
            raise ValueError("the stored end of unmeasured generation is out of range")
        check_stored_magnitude(state["seconds"], limit=MAX_STORED_DURATION_S)
        check_stored_magnitude(as_count(state["streams"]), limit=MAX_STORED_MASK)
        self.streams = state["streams"]
        self.export_s = state["seconds"]
        self.last_export_time = state["last"]
        self.unmeasured_until = state["blind_until"]
        self.expiry_days = state["days"]
        self.has_warned = state["has_told"]
