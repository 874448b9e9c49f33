"""Declarations for pulses.pyx, which keeps the edges of pulsing loads from being reported as steps."""

cimport cython
from libc.stdint cimport int64_t
from .finder cimport Finder
from .history cimport CycleHistory, MeanLevel, Span
from .train cimport PulseTrain
from .transition cimport Transition

cdef enum:
    MAX_TRAINS = 6  # when all are in use, the unconfirmed one that has waited longest is forgotten


@cython.final
cdef class PulseFilter:
    cdef CycleHistory history
    cdef double max_pulse_s
    cdef PulseTrain trains[MAX_TRAINS]  # a train is in use while it has an edge
    cdef int confirmed_count

    cdef Transition held[2]  # a rise, and perhaps its fall
    cdef int held_count
    cdef int holder_index  # of the train that they belong to
    cdef double last_reported_time  # in samples

    cdef void mark_gap(self) noexcept nogil
    cdef bint remove_lone_edge(self, const Transition* step, int64_t settled, double noise_amps) noexcept nogil
    cdef bint remove_mixed_edge(self, Span cycles, Span usable, double noise_amps) noexcept nogil
    cdef void cut_out(self, Span cycles, const MeanLevel* change) noexcept nogil
    cdef bint confirms_train(self, const Transition* step, double noise_amps, Finder finder) except -1 nogil
    cdef int add_to_unconfirmed(self, const Transition* step, double noise_amps, double rate) noexcept nogil
    cdef int report_step(self, const Transition* step, bint is_swap, Finder finder) except -1 nogil
    cdef int find_holder(self, const Transition* step, double rate) noexcept nogil
    cdef int release(self, Finder finder) except -1 nogil
    cdef int report_if_due(self, double time, Finder finder) except -1 nogil
    cdef int end(self, Finder finder) except -1 nogil
    cdef int end_train(self, PulseTrain* train, bint stays_on, Finder finder) except -1 nogil
