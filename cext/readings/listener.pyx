"""The base class of listeners: the compiled parts of detectors, which run on every reading or every minute.

Listeners are the last stage in the path of a reading: Timeline -> HouseLoad -> MinuteGrid -> listeners.
The earlier stages put the readings in time order, add solar and battery power to give the house's load, and average
that load into minutes. Listeners append what they find to a list. Those findings go to the detectors, which are
written in Python and turn them into messages.

`info` is a ReadingInfo (listener.pxd): the meter's usual interval, the load's uncertainty, and the like.

Times are epoch seconds, and minutes are numbered from the epoch. Methods return 0, as Cython reserves -1 for
exceptions.
"""

from libc.stdint cimport int64_t

from edge_agent.model.findings import Minute


cdef class Listener:
    """Receives a meter's readings and one-minute means. A subclass overrides only the methods that it needs."""

    cdef int on_reading(self, double time, double watts, const ReadingInfo* info, list found) except -1:
        """Handle one reading of the house's load."""
        return 0

    cdef int on_minute(self, int64_t minute, double watts, const ReadingInfo* info, list found) except -1:
        """Handle the time-weighted mean of a minute that has ended. Minutes with no data are skipped."""
        return 0

    cdef int on_interruption(self, list found) except -1:
        """Handle a break after which the next reading cannot be compared with the last.

        It is a data gap, or a change in what is measured, as when one of the phases that are summed stops reporting.
        """
        return 0

    cdef int on_clock_set_back(self, int64_t minute) except -1:
        """Handle the meter's clock being set back to this minute."""
        return 0

    cdef int on_unmeasured_supply(self, int64_t minute) except -1:
        """Handle the discovery that unmeasured solar panels or the like may have lowered this and later minutes."""
        return 0

    cdef int emit(self, finding, list found) except -1:
        """Report a finding, and set `is_dirty` so that the listener's state is stored along with it."""
        found.append(finding)
        self.is_dirty = True
        return 0

    def save(self):
        """Return the state to store."""
        return {}

    def restore(self, dict state not None):
        """Load the state that `save` returned."""


cdef class MinuteEmitter(Listener):
    """Reports each minute as a `Minute` finding, for detectors that have no listener of their own."""

    cdef int on_minute(self, int64_t minute, double watts, const ReadingInfo* info, list found) except -1:
        if not info.has_unmeasured_supply:  # generation with no meter would make the load read too low
            self.emit(Minute(60.0 * minute, watts), found)
        return 0
