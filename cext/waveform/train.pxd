"""Declarations for train.pyx, which describes the edges of one pulsing load and recognises further ones."""

from libc.stdint cimport int64_t
from .fluctuation cimport OpenFluctuation
from .history cimport CycleHistory, MeanLevel, Span
from .transition cimport Transition

cdef enum:
    # The directions of an edge. `1 - direction` is the opposite one.
    RISE = 0
    FALL = 1


cdef struct Edge:
    # What is known of a load's rises, or of its falls.
    int count
    Transition latest  # the latest one that was measured with no other appliance switching
    MeanLevel change  # the usual change of current and voltage
    double scatter_amps  # the mean distance of an edge from that
    double time  # of the latest one, in samples
    double dwell  # from the opposite edge to the latest one, in samples; 0 if unknown
    double longest_dwell  # of the recent ones
    bint has_lookalike  # since the latest one, a step of its size came off schedule and was taken for another load's
    double period  # the usual time between two edges in this direction, in samples; 0 if unknown


cdef struct PulseTrain:
    Edge edges[2]
    int last_direction
    int64_t last_cycle  # the first cycle after the latest edge
    bint has_gap  # cycles were lost since the latest edge, so other edges may have been too
    bint is_confirmed
    double timing_error  # the mean change of the period from one edge to the next, in cycles
    double cycle_samples  # the length of a mains cycle
    double start  # of the first edge, in samples
    OpenFluctuation fluctuation


cdef inline double last_edge_time(const PulseTrain* train) noexcept nogil:
    """Return the time of the latest edge, in samples."""
    return train.edges[train.last_direction].time


cdef int direction_of(const Transition* step) noexcept nogil
cdef void start_train(PulseTrain* train, const Transition* step, double cycle_samples) noexcept nogil
cdef bint could_continue(const PulseTrain* train, const Transition* step, double noise_amps) noexcept nogil
cdef bint claim_lone_edge(PulseTrain* train, const Transition* step, double noise_amps) noexcept nogil
cdef bint find_mixed_edge(
    const PulseTrain* train, CycleHistory history, Span cycles, Span usable, double noise_amps, Span* edge
) noexcept nogil
cdef void expected_change(const Edge* edge, double volts, MeanLevel* change) noexcept nogil
cdef void learn_edge(PulseTrain* train, const Transition* step) noexcept nogil
cdef void count_edge(PulseTrain* train, int direction, double time, int64_t stop) noexcept nogil
