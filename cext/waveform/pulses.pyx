"""Recognises loads that keep switching themselves, such as a hob, and reports each once instead of at every edge.

AdaptiveFinder shows this filter each step that it measures. Steps that reverse each other in turn form a train
(train.pyx), which is confirmed at its third rise. For a hob that is on for one second in every three:

    second   0          1          3           4           6 and later
    edge     rise       fall       rise        fall        rises and falls
    result   reported   reported   held back   held back   the train is confirmed; its edges are not reported

If the third rise does not come, the steps that were held back are reported late. A slower train needs more rises, and
none of its steps is held back. When a train stops, it is reported as one fluctuation from its first edge to its last.
If its load then stays on, the last rise is reported as a step.

The edges of a confirmed train are cut out of the `history` of mains cycles, so that the tests for other appliances see
a steady load. A step is a Transition (transition.pxd), whose `moving` is a range of cycle numbers. Times, such as its
`onset`, are in samples, of which `rate` make a second. `noise_amps` is how far the other loads' noise could move
a measured step.
"""

cimport cython
from libc.stdint cimport int64_t
from libc.string cimport memset
from .finder cimport Finder
from .fluctuation cimport end_and_report_fluctuation, report_part_if_long, samples_per_second
from .history cimport CycleHistory, MeanLevel, Span, add_to_level, subtract_levels
from .train cimport (
    FALL,
    RISE,
    Edge,
    PulseTrain,
    claim_lone_edge,
    could_continue,
    count_edge,
    direction_of,
    expected_change,
    find_mixed_edge,
    last_edge_time,
    learn_edge,
    start_train,
)
from .transition cimport Transition

# A person who tries a switch a few times should get every event at once. So only a fast train is confirmed early.
cdef double MAX_FAST_PERIOD_S = 4.5
cdef int FAST_TRAIN_RISES = 3
cdef int SLOW_TRAIN_RISES = 6
cdef double OVERDUE_FACTOR = 1.5  # an edge is overdue after this many times the dwell before the last one like it

# A confirmed train has stopped, with its load left on, when a pulse is this much longer than the recent ones.
cdef double STAYS_ON_FACTOR = 2
cdef double STAYS_ON_MARGIN_S = 1.5


@cython.final
@cython.auto_pickle(True)
cdef class PulseFilter:
    """Follows the trains of pulses in one current.

    A train ends when it stays on or off for `max_pulse_s`, or sooner if it stays on for far longer than its pulses.
    """

    def __init__(self, CycleHistory history not None, double max_pulse_s):
        self.history = history
        self.max_pulse_s = max_pulse_s

    cdef void mark_gap(self) noexcept nogil:
        """Note that cycles were lost. The trains go on, since their loads are likely still there."""
        cdef int index
        for index in range(MAX_TRAINS):
            self.trains[index].has_gap = True

    # Cutting out the edges of confirmed trains.

    cdef bint remove_lone_edge(self, const Transition* step, int64_t settled, double noise_amps) noexcept nogil:
        """If a step is only a train's edge, cut it out with its tail up to cycle `settled`, and return True."""
        cdef MeanLevel change
        cdef PulseTrain* train
        cdef int index
        for index in range(MAX_TRAINS):
            train = &self.trains[index]
            if train.is_confirmed and claim_lone_edge(train, step, noise_amps):
                subtract_levels(&step.after, &step.before, &change)
                self.cut_out(Span(step.moving.start - 1, settled), &change)
                return True
        return False

    cdef bint remove_mixed_edge(self, Span cycles, Span usable, double noise_amps) noexcept nogil:
        """If a train's edge lies among other changes in `cycles`, cut out its usual change, and return True."""
        cdef MeanLevel change
        cdef PulseTrain* train
        cdef Span edge
        cdef int index, direction
        for index in range(MAX_TRAINS):
            train = &self.trains[index]
            if train.is_confirmed and find_mixed_edge(train, self.history, cycles, usable, noise_amps, &edge):
                direction = 1 - train.last_direction
                expected_change(&train.edges[direction], self.history.at(edge.stop).volts, &change)
                count_edge(train, direction, self.history.at(edge.start + 1).start, edge.stop)
                self.cut_out(edge, &change)
                return True
        return False

    cdef void cut_out(self, Span cycles, const MeanLevel* change) noexcept nogil:
        """Level the history across an edge, and overwrite the edge's own cycles with their neighbours."""
        self.history.shift_before(cycles.start, change)
        self.history.fill(cycles, self.history.at(cycles.start - 1), self.history.at(cycles.stop))

    # Finding new trains.

    cdef bint confirms_train(self, const Transition* step, double noise_amps, Finder finder) except -1 nogil:
        """Add a step to the unconfirmed trains, and return whether it confirms one. It is then not to be reported."""
        cdef double rate = samples_per_second(finder)
        cdef int index = self.add_to_unconfirmed(step, noise_amps, rate)
        if index < 0 or direction_of(step) != RISE:
            return False
        cdef PulseTrain* train = &self.trains[index]
        if train.edges[RISE].count < (FAST_TRAIN_RISES if is_fast(train, rate) else SLOW_TRAIN_RISES):
            return False
        if self.holder_index == index and self.held_count == 2:
            self.held_count = 0
        train.is_confirmed = True
        self.confirmed_count += 1
        return True

    cdef int add_to_unconfirmed(self, const Transition* step, double noise_amps, double rate) noexcept nogil:
        """Continue an unconfirmed train with a step, or start one. Return its index, or -1 if there is no room."""
        cdef PulseTrain* train
        cdef bint is_recent
        cdef int dwells
        cdef int stalest = -1
        cdef int index
        for index in range(MAX_TRAINS):
            train = &self.trains[index]
            if train.is_confirmed:
                continue
            dwells = 1 if direction_of(step) != train.last_direction else 2
            is_recent = step.onset - last_edge_time(train) <= dwells * self.max_pulse_s * rate
            if is_recent and could_continue(train, step, noise_amps):
                learn_edge(train, step)
                return index
            if stalest < 0 or last_edge_time(train) < last_edge_time(&self.trains[stalest]):
                stalest = index
        if stalest >= 0:
            start_train(&self.trains[stalest], step, self.history.newest().end - self.history.newest().start)
        return stalest

    # Reporting steps, in order.

    cdef int report_step(self, const Transition* step, bint is_swap, Finder finder) except -1 nogil:
        """Report a step through `finder`, unless it may be the second pulse of a fast train."""
        cdef int index = self.find_holder(step, samples_per_second(finder))
        if index >= 0:
            if direction_of(step) == RISE:
                self.release(finder)
            self.holder_index = index
            self.held[self.held_count] = step[0]
            self.held_count += 1
            return 0
        self.release(finder)
        self.last_reported_time = step.onset
        return finder.report_step(step, is_swap)

    cdef int find_holder(self, const Transition* step, double rate) noexcept nogil:
        """If a step is an edge of a fast train's second pulse, return that train's index. Otherwise return -1."""
        cdef PulseTrain* train
        cdef int index
        for index in range(MAX_TRAINS):
            train = &self.trains[index]
            if train.edges[RISE].count != FAST_TRAIN_RISES - 1 or last_edge_time(train) != step.onset:
                continue
            if direction_of(step) == FALL:  # it is held only together with its rise
                return index if self.held_count == 1 and self.holder_index == index else -1
            if is_fast(train, rate):
                return index
        return -1

    cdef int release(self, Finder finder) except -1 nogil:
        """Report the steps that were held back. They are edges of a pulse, so none is a swap."""
        cdef int index
        for index in range(self.held_count):
            self.last_reported_time = self.held[index].onset
            finder.report_step(&self.held[index], False)
        self.held_count = 0
        return 0

    # Ending trains.

    cdef int report_if_due(self, double time, Finder finder) except -1 nogil:
        """Release the held steps, and end each train, if their next edge has not come by `time`."""
        if self.held_count > 0 and is_overdue(&self.trains[self.holder_index], time):
            self.release(finder)
        if self.confirmed_count == 0:
            return 0
        cdef double rate = samples_per_second(finder)
        cdef double timeout
        cdef PulseTrain* train
        cdef int index
        for index in range(MAX_TRAINS):
            train = &self.trains[index]
            if not train.is_confirmed:
                continue
            timeout = self.max_pulse_s * rate
            if is_on(train):
                timeout = min(timeout, STAYS_ON_FACTOR * train.edges[FALL].longest_dwell + STAYS_ON_MARGIN_S * rate)
            if time - last_edge_time(train) > timeout:
                self.end_train(train, is_on(train), finder)
            else:
                report_part_if_long(&train.fluctuation, finder)
        return 0

    cdef int end(self, Finder finder) except -1 nogil:
        """Release the held steps and end every train, because the samples have stopped."""
        cdef PulseTrain* train
        cdef int index
        self.release(finder)
        for index in range(MAX_TRAINS):
            train = &self.trains[index]
            if train.is_confirmed:
                self.end_train(train, is_on(train) and is_overdue(train, finder.newest_time()), finder)
        memset(self.trains, 0, sizeof(self.trains))
        return 0

    cdef int end_train(self, PulseTrain* train, bint stays_on, Finder finder) except -1 nogil:
        """Report a confirmed train, and forget it. If its load stays on, its last rise is reported as a step."""
        end_and_report_fluctuation(&train.fluctuation, finder)
        cdef Edge* rise = &train.edges[RISE]
        cdef Transition step = rise.latest
        cdef MeanLevel now
        if stays_on:
            self.release(finder)
            # Other loads may have switched since that rise was measured, so its levels are moved to the present one.
            self.history.average(Span(self.history.count - 1, self.history.count), &now)
            add_to_level(&now, &step.after, -1)
            now.volts = 0
            add_to_level(&step.before, &now, 1)
            add_to_level(&step.after, &now, 1)
            # Steps must be reported in the order of their times, so this one cannot be dated before another.
            step.onset = max(rise.time, self.last_reported_time)
            step.end = max(step.end, step.onset)
            step.energy_at_onset = max(step.energy_at_onset, finder.energy_at_step)
            self.last_reported_time = step.onset
            finder.report_step(&step, False)
        memset(train, 0, sizeof(PulseTrain))
        self.confirmed_count -= 1
        return 0


cdef bint is_fast(const PulseTrain* train, double rate) noexcept nogil:
    """Return whether a train's latest period is short enough for it to be confirmed early."""
    return train.edges[RISE].dwell + train.edges[FALL].dwell <= MAX_FAST_PERIOD_S * rate


cdef bint is_on(const PulseTrain* train) noexcept nogil:
    """Return whether a train's load is known to be on. Its fall may have been lost in a gap, or taken for a lamp's."""
    return train.last_direction == RISE and not train.has_gap and not train.edges[FALL].has_lookalike


cdef bint is_overdue(const PulseTrain* train, double time) noexcept nogil:
    """Return whether a train's next edge should have come by `time`, to judge by the last one in that direction."""
    return time - last_edge_time(train) > OVERDUE_FACTOR * train.edges[1 - train.last_direction].dwell
