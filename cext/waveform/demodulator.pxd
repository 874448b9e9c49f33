cimport cython
from libc.stdint cimport int64_t
from .cycle cimport Cycle

cdef extern from "waveform/mixing.h" nogil:
    enum: LANES, BLOCKS
    ctypedef struct CycleSums:
        float amps[22]
        float volts[2]
        float volts_sum, amps_sum, volts_squared, amps_squared, product
    ctypedef struct Extremes:
        float highest, lowest
        int at_highest, at_lowest
    ctypedef struct Mixer:
        const char* name
        void (*sum_cycle)(const float*, const float*, const float*, float*, const float*, int, CycleSums*) noexcept nogil
        void (*fill_table)(float*, double, int) noexcept nogil
        void (*find_extremes)(const float*, int, Extremes*) noexcept nogil
    const Mixer* choose_mixer(int portable)


cdef enum Outcome:
    NEED_SAMPLES, LOCKED, UNLOCKED


cdef int check_lengths(Py_ssize_t volts, Py_ssize_t amps) except -1


@cython.final
cdef class Demodulator:
    cdef const Mixer* mixer
    cdef float* memory
    cdef float* volts
    cdef float* amps
    cdef float* weights
    cdef float* weighted
    cdef float* table
    cdef int stride, capacity, filled
    cdef int plain_weights  # before this one, all but the first two are 1
    cdef int64_t first  # the sample at the front of the buffers
    cdef double rate, lag, volts_scale, amps_scale
    cdef double start  # of the next window, from the front of the buffers
    cdef double period, table_period
    cdef double since_centre  # from the last cycle's middle to `start`; NaN before the first
    cdef bint locked
    cdef double stated_volts  # 0 if the voltage is measured
    cdef double last_angle  # of the current, in the middle of the last cycle
    cdef int strays

    cdef void restart(self, int64_t position) noexcept nogil
    cdef Py_ssize_t take(self, const float* volts, const float* amps, Py_ssize_t count) noexcept nogil
    cdef Outcome next_cycle(self, Cycle* cycle) noexcept nogil
    cdef Outcome follow_current(self, Cycle* cycle, CycleSums* sums, int offset, double fraction, int count) noexcept nogil
    cdef bint is_clipped(self, const float* samples, int count) noexcept nogil
    cdef void advance(self, double distance, int offset) noexcept nogil
    cdef int shape_window(self, double fraction, int count) noexcept nogil
    cdef void describe(self, Cycle* cycle, CycleSums* sums, double real, double imaginary, double period) noexcept nogil

    cdef inline int64_t position(self) noexcept nogil:
        return self.first + self.filled
