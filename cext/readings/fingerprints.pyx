cimport cython
from libc.stdint cimport int64_t, uint16_t
from libc.string cimport memcpy
from ..checks cimport MAX_EPOCH_S

import numpy as np


@cython.final
cdef class ReadingFingerprints:
    """Tells readings that come again from those of a clock set back.

    It keeps a fingerprint of the very first reading, and of the first in each recent hour and five minutes.
    """

    def __cinit__(self):
        self.earliest = self.slots_since = MAX_EPOCH_S

    cdef void note(self, double time, double watts, double before) noexcept:
        cdef int64_t slot = <int64_t>(time / SLOT_S), hour = <int64_t>(time / 3600)
        if before >= <double>SLOT_S * slot:
            return
        self.slots[slot % SLOTS_MARKED], self.slots_since = fingerprint(time, watts), min(self.slots_since, time)
        if before < 3600.0 * hour:
            self.hours[hour % HOURS_MARKED] = fingerprint(time, watts)
        if self.earliest == MAX_EPOCH_S:
            self.earliest, self.first = time, fingerprint(time, watts)

    cdef Verdict judge(self, double time, double watts, double before, double newest) noexcept:
        """`before` is the time of the reading that it follows; -1 if there is none."""
        cdef int64_t slot = <int64_t>(time / SLOT_S), hour = <int64_t>(time / 3600)
        cdef uint16_t own = fingerprint(time, watts)
        cdef bint begins_slot = before < <double>SLOT_S * slot, begins_hour = before < 3600.0 * hour
        if (begins_slot and self.slots[slot % SLOTS_MARKED] == own) or (time == self.earliest and own == self.first):
            return SEEN
        if begins_hour and self.hours[hour % HOURS_MARKED] == own:
            return SEEN
        if time < self.earliest or newest - time > 3600.0 * (HOURS_MARKED - 1):
            return UNMARKED
        begins_slot &= time >= self.slots_since and newest - time < SLOT_S * (SLOTS_MARKED - 1)
        return UNSEEN if before >= 0 and (begins_slot or begins_hour) else UNDECIDED

    cdef dict save(self):
        return {
            "marks": np.frombuffer((<char*>self.hours)[:sizeof(self.hours)], np.uint16),
            "slots": np.frombuffer((<char*>self.slots)[:sizeof(self.slots)], np.uint16),
            "slots_since": self.slots_since,
            "earliest": self.earliest,
            "first": self.first,
        }

    cdef restore(self, dict state):
        cdef const uint16_t[::1] hours = state["marks"], slots = state["slots"]
        if hours.shape[0] != HOURS_MARKED or slots.shape[0] != SLOTS_MARKED:
            raise ValueError("the marks are not valid")
        memcpy(self.hours, &hours[0], sizeof(self.hours))
        memcpy(self.slots, &slots[0], sizeof(self.slots))
        self.slots_since, self.earliest, self.first = state["slots_since"], state["earliest"], state["first"]
