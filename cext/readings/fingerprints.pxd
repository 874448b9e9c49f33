"""Declares ReadingFingerprints, which recognises readings that were received before."""

cimport cython
from libc.stdint cimport uint16_t

cdef enum:
    HOURS_KEPT = 2048  # 85 days
    SLOTS_KEPT = 512  # 42 hours
    SLOT_S = 300

cdef enum FingerprintMatch:
    INCONCLUSIVE  # this reading would have no fingerprint even if it had been received before
    MATCH  # it was received before
    MISMATCH  # a different reading was received for that time
    TOO_OLD  # it is older than all fingerprints


@cython.final
cdef class ReadingFingerprints:
    # Ring buffers of the fingerprint of the first reading in each hour, and in each five-minute slot.
    cdef uint16_t hours[HOURS_KEPT]
    cdef uint16_t slots[SLOTS_KEPT]
    cdef double slots_since  # the earliest time that was ever recorded in `slots`
    # The meter's very first reading. Both times are MAX_EPOCH_S until there is one.
    cdef double first_time
    cdef int first_fingerprint

    cdef void record(self, double time, double watts, double previous_time) noexcept
    cdef FingerprintMatch compare(self, double time, double watts, double previous_time, double newest_time) noexcept
    cdef dict save(self)
    cdef restore(self, dict state)
