from libc.stdint cimport int64_t

from edge_agent.model.findings import Minute


cdef class Listener:
    """The part of a detector that runs on every reading or minute. `is_dirty` is set when it tells of anything."""

    cdef int on_reading(self, double time, double watts, const ReadingInfo* info, list found) except -1:
        return 0

    cdef int on_minute(self, int64_t minute, double watts, const ReadingInfo* info, list found) except -1:
        return 0

    cdef int on_break(self, list found) except -1:
        """The next reading does not follow from the last."""
        return 0

    cdef int on_clock_set_back(self, int64_t minute) except -1:
        """The clock was set back to this minute."""
        return 0

    cdef int on_unmeasured_supply(self, int64_t minute) except -1:
        """The minutes from this one on may not have shown the house alone."""
        return 0

    cdef int emit(self, finding, list found) except -1:
        found.append(finding)
        self.is_dirty = True
        return 0


cdef class MinuteEmitter(Listener):
    """Passes the minutes on to detectors that have no compiled part."""

    cdef int on_minute(self, int64_t minute, double watts, const ReadingInfo* info, list found) except -1:
        return 0 if info.has_unmeasured_supply else self.emit(Minute(60.0 * minute, watts), found)
