"""Declarations for mixing.h, the vectorised C loops that run on every sample. That file explains each field."""

cdef extern from "waveform/mixing.h" nogil:
    enum:
        LANES  # samples that the loops take at a time
        BLOCKS  # `fill_table` writes this many groups of LANES samples at a time

    ctypedef struct CycleSums:
        float amps[22]
        float volts[2]
        float volts_sum, amps_sum, volts_squared, amps_squared, volts_times_amps

    ctypedef struct Extremes:
        float highest, lowest
        int at_highest, at_lowest

    ctypedef struct Mixer:
        const char* name
        void (*sum_cycle)(
            const float* volts,
            const float* amps,
            const float* weights,
            float* scratch,
            const float* table,
            int count,
            CycleSums* sums,
        ) noexcept nogil
        void (*fill_table)(float* table, double step, int count) noexcept nogil
        void (*find_extremes)(const float* samples, int count, Extremes* extremes) noexcept nogil

    const Mixer* choose_mixer(int portable)
