cimport cython
from libc.stdint cimport int64_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memcpy

cdef enum:
    HOURS_MARKED = 2048  # 85 days
    SLOTS_MARKED = 512  # 42 hours
    SLOT_S = 300

cdef enum Verdict:
    UNDECIDED, SEEN, UNSEEN, UNMARKED


cdef inline uint16_t fingerprint(double time, float watts) noexcept:
    cdef uint32_t bits
    memcpy(&bits, &watts, sizeof(bits))
    return ((<uint64_t>(time * 1000) * 31 + bits) * 0x9E3779B97F4A7C15ULL) >> 48


@cython.final
cdef class ReadingFingerprints:
    cdef uint16_t hours[HOURS_MARKED]
    cdef uint16_t slots[SLOTS_MARKED]
    cdef double earliest, slots_since
    cdef int first

    cdef void note(self, double time, double watts, double before) noexcept
    cdef Verdict judge(self, double time, double watts, double before, double newest) noexcept
    cdef dict save(self)
    cdef restore(self, dict state)
