"""Declares the Listener interface, and the structs that MinuteGrid passes to it."""

from libc.stdint cimport int64_t


cdef struct Flows:
    # Where the house's power comes from: in watts for a reading, and in watt-seconds for a minute or a day.
    double imported
    double exported
    double solar
    double battery  # positive while it discharges


cdef struct ReadingInfo:
    # What a listener may need to know besides a time and a power.

    # About the meter.
    double cadence  # the usual seconds between readings
    double max_hold_s  # a longer interval between two readings is a data gap
    bint is_fast  # most readings are only seconds apart, so a steady level is read several times
    bint is_from_waveform  # the readings are a waveform's mean power, and its detector reports the steps and gaps

    # About the reading, in `on_reading`. Without solar or a battery, these are the load itself, 0 and 0.
    double watts_without_cloud_ramps  # the house's load without the slow ramps that solar or a battery leave in it
    double drift_watts  # the part of that value's change since the previous reading that must not count as a step
    double uncertainty_watts  # the likely error of the house's load; 0 unless the reading went through the ramp filter

    # About the minute, in `on_minute`.
    double covered_s  # the seconds of it that readings cover
    bint has_unmeasured_supply  # a source that is not measured, or only roughly, may have fed the house
    Flows flows


cdef class Listener:
    cdef public bint is_dirty

    cdef int on_reading(self, double time, double watts, const ReadingInfo* info, list found) except -1
    cdef int on_minute(self, int64_t minute, double watts, const ReadingInfo* info, list found) except -1
    cdef int on_interruption(self, list found) except -1
    cdef int on_clock_set_back(self, int64_t minute) except -1
    cdef int on_unmeasured_supply(self, int64_t minute) except -1
    cdef int emit(self, finding, list found) except -1


cdef inline dict flows_to_dict(Flows flows):
    """Return the flows under the keys that stored state and the HTTP API use."""
    return {"imported": flows.imported, "exported": flows.exported, "solar": flows.solar, "battery": flows.battery}


cdef inline Flows flows_from_dict(dict stored) except *:
    """Return the flows that `flows_to_dict` wrote."""
    if set(stored) != {"imported", "exported", "solar", "battery"}:
        raise ValueError("the stored power flows have missing or unknown keys")
    return Flows(
        imported=stored["imported"], exported=stored["exported"], solar=stored["solar"], battery=stored["battery"]
    )
