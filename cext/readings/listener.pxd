from libc.stdint cimport int64_t


cdef struct Flows:
    # Watts, or watt-seconds.
    double imported, exported, solar, battery


cdef inline dict flows_to_dict(Flows flows):
    """Return the flows under the keys that stored state and the HTTP API use."""
    return {"imported": flows.imported, "exported": flows.exported, "solar": flows.solar, "battery": flows.battery}


cdef inline Flows flows_from_dict(dict stored) except *:
    """Return the flows that `flows_to_dict` wrote."""
    if set(stored) != {"imported", "exported", "solar", "battery"}:
        raise ValueError("the stored power flows have missing or unknown keys")
    return Flows(stored["imported"], stored["exported"], stored["solar"], stored["battery"])


cdef struct ReadingInfo:
    # How a meter's readings come.
    double cadence  # seconds for which one holds
    double hold  # the longest silence that is no gap
    double covered  # seconds of the minute that is being told
    bint is_fast  # most come within seconds, so a level is seen several times
    bint is_derived  # from a waveform, which has reported its own steps
    # Of the reading that is being told.
    double load  # the house's, moving only as switches move it
    double drift  # the part of its move that is no step
    double doubt  # by how much its watts may be off
    # Of the minute that is being told.
    bint has_unmeasured_supply  # something that is not measured may have fed the house
    Flows flows


cdef class Listener:
    cdef public bint is_dirty

    cdef int on_reading(self, double time, double watts, const ReadingInfo* info, list found) except -1
    cdef int on_minute(self, int64_t minute, double watts, const ReadingInfo* info, list found) except -1
    cdef int on_break(self, list found) except -1
    cdef int on_clock_set_back(self, int64_t minute) except -1
    cdef int on_unmeasured_supply(self, int64_t minute) except -1
    cdef int emit(self, finding, list found) except -1
