"""Recognises readings that were received before, from a small sample of 16-bit hashes.

When a reading is older than the newest, Timeline must decide whether it is a duplicate, to be dropped, or comes
from a clock that was set back, and must be used. Keeping every reading would take too much memory. So only the
first reading of each recent five-minute slot and hour is hashed, along with the meter's very first reading.

For example, of readings at 12:04:50, 12:05:00 and 12:05:10, only the second starts a slot and is hashed. If all three
come again, the second matches. If they come from a clock that was set back, its power differs, and it does not.

fingerprints.pxd declares the ring buffers `slots` (42 hours) and `hours` (85 days), and the results of `compare`.
`slots_since` is the earliest time ever recorded in `slots`. It can be later than `first_time` in state from a release
that kept no slots. Both are MAX_EPOCH_S until there is a reading.
"""

cimport cython
from libc.stdint cimport int64_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memcpy
from ..checks cimport MAX_EPOCH_S

import numpy as np

cdef double HOUR_S = 3600
cdef uint64_t FIBONACCI_MULTIPLIER = 0x9E3779B97F4A7C15ULL  # 2**64 divided by the golden ratio


@cython.final
cdef class ReadingFingerprints:
    """The fingerprints of a meter's first reading, and of the first reading in each recent hour and slot.

    `previous_time` is the time of the previous accepted reading in `record`, and of the previous old reading in
    `compare`. It is -1 if there is none.
    """

    def __cinit__(self):
        self.first_time = MAX_EPOCH_S
        self.slots_since = MAX_EPOCH_S

    cdef void record(self, double time, double watts, double previous_time) noexcept:
        """Keep the fingerprint of an accepted reading, if it is the first in its slot."""
        cdef int64_t slot = <int64_t>(time / SLOT_S)
        if previous_time >= <double>SLOT_S * slot:
            return
        cdef int64_t hour = <int64_t>(time / HOUR_S)
        cdef uint16_t fingerprint = fingerprint_of(time, watts)
        self.slots[slot % SLOTS_KEPT] = fingerprint
        self.slots_since = min(self.slots_since, time)
        if previous_time < HOUR_S * hour:
            self.hours[hour % HOURS_KEPT] = fingerprint
        if self.first_time == MAX_EPOCH_S:
            self.first_time = time
            self.first_fingerprint = fingerprint

    cdef FingerprintMatch compare(self, double time, double watts, double previous_time, double newest_time) noexcept:
        """Return whether an old reading was received before. `newest_time` is that of the newest accepted reading.

        The result is MATCH if it was, MISMATCH if a different reading was received for that time, TOO_OLD if it is
        older than all fingerprints, and INCONCLUSIVE if it would have no fingerprint anyway.
        """
        cdef int64_t slot = <int64_t>(time / SLOT_S)
        cdef int64_t hour = <int64_t>(time / HOUR_S)
        cdef bint starts_slot = previous_time < <double>SLOT_S * slot
        cdef bint starts_hour = previous_time < HOUR_S * hour
        cdef uint16_t fingerprint = fingerprint_of(time, watts)
        if starts_slot and fingerprint == self.slots[slot % SLOTS_KEPT]:
            return MATCH
        if starts_hour and fingerprint == self.hours[hour % HOURS_KEPT]:
            return MATCH
        if time == self.first_time and fingerprint == self.first_fingerprint:
            return MATCH

        cdef double age_s = newest_time - time
        if time < self.first_time or age_s > HOUR_S * (HOURS_KEPT - 1):
            return TOO_OLD
        cdef bint is_slot_kept = time >= self.slots_since and age_s < SLOT_S * (SLOTS_KEPT - 1)
        # Old readings may begin in the middle of a slot, so the first proves nothing by failing to match.
        if previous_time >= 0 and (starts_hour or (starts_slot and is_slot_kept)):
            return MISMATCH
        return INCONCLUSIVE

    cdef dict save(self):
        # The keys are frozen for compatibility with stored state, so some differ from the fields' names.
        return {
            "marks": np.frombuffer((<char*>self.hours)[:sizeof(self.hours)], np.uint16),
            "slots": np.frombuffer((<char*>self.slots)[:sizeof(self.slots)], np.uint16),
            "slots_since": self.slots_since,
            "earliest": self.first_time,
            "first": self.first_fingerprint,
        }

    cdef restore(self, dict state):
        cdef const uint16_t[::1] hours = state["marks"]
        cdef const uint16_t[::1] slots = state["slots"]
        if hours.shape[0] != HOURS_KEPT or slots.shape[0] != SLOTS_KEPT:
            raise ValueError("the stored fingerprints have the wrong length")
        memcpy(self.hours, &hours[0], sizeof(self.hours))
        memcpy(self.slots, &slots[0], sizeof(self.slots))
        self.slots_since = state["slots_since"]
        self.first_time = state["earliest"]
        self.first_fingerprint = state["first"]


cdef inline uint16_t fingerprint_of(double time, float watts) noexcept:
    """Return a multiplicative hash of the time in milliseconds and the power's bits. It is part of stored state."""
    cdef uint32_t watts_bits
    memcpy(&watts_bits, &watts, sizeof(watts_bits))
    return ((<uint64_t>(time * 1000) * 31 + watts_bits) * FIBONACCI_MULTIPLIER) >> 48
