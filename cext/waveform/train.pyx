"""A pulse train: the rises and falls of one load that keeps switching itself, and the tests for whether more belong.

pulses.pyx keeps a table of trains. train.pxd declares PulseTrain, which has an Edge for each direction (RISE and FALL).
The two are learned apart, because a load with an inrush rises by more than it falls.

A step is a Transition (transition.pxd): its `before` and `after` are mean levels, `moving` is the range of cycle
numbers between them, and `onset` is its time in samples. A level has `volts`, `active_amps` (watts over volts) and the
`amps` of each harmonic's two parts. A distance between two changes is in RMS amperes over all harmonics, and
`noise_amps` is the distance that the other loads' noise could explain.
"""

from libc.math cimport INFINITY, fabs, rint
from libc.stdint cimport int64_t
from libc.string cimport memset
from .fluctuation cimport PULSES, extend_fluctuation
from .history cimport CycleHistory, MeanLevel, Span, add_to_level, distance_amps, scale_level, subtract_levels
from .transition cimport Transition, step_volts, step_watts

cdef double FIRST_EDGES_SHARE = 0.12  # a load's first edges may differ by this share of their size
cdef double SCATTER_FACTOR = 3  # an edge within this many times the mean scatter holds no other appliance's step
cdef double LEARNING_RATE = 0.25  # the weight of one edge in the usual change and in the scatter
cdef int MAX_COUNT = 1000  # edges are counted only to know how new a train is
cdef double MISSED_EDGE_FACTOR = 1.3  # after this many times its last dwell, an edge is taken to have been missed

# An edge among other changes is measured from only a few cycles on each side, before its tail has settled.
cdef int SIDE_CYCLES = 3
cdef double MIXED_EDGE_SHARE = 0.08  # it may then differ by this share of its size

# A regular train's timing decides the cases that an edge's size leaves open.
cdef double MAX_REGULAR_ERROR_CYCLES = 2  # the mean change of a regular train's period
cdef double PUNCTUAL_CYCLES = 3.5  # an edge is punctual this close to a whole number of periods after the last one
cdef double PLAUSIBLE_SLACK = 0.05  # a small edge's time is noisy, so it may be off by this share of the period more
cdef double SCHEDULE_SLACK = 0.12  # an edge that is off by more than this share sets a new period
cdef double MAX_ERROR_CYCLES = 8  # the most that one edge's lateness counts for
cdef double MAX_DISTINCT_SHARE = 0.05  # with more noise than this share of an edge, another load could pass for it


cdef int direction_of(const Transition* step) noexcept nogil:
    """Return RISE or FALL."""
    return RISE if step_watts(step) > 0 else FALL


cdef void start_train(PulseTrain* train, const Transition* step, double cycle_samples) noexcept nogil:
    """Make a step the first edge of a train."""
    memset(train, 0, sizeof(PulseTrain))
    train.fluctuation.variation = PULSES
    train.start = step.onset
    train.cycle_samples = cycle_samples
    train.last_direction = direction_of(step)
    learn_edge(train, step)


cdef bint could_continue(const PulseTrain* train, const Transition* step, double noise_amps) noexcept nogil:
    """Return whether a step is roughly the reverse of the latest edge, as it must be in a train that is still new."""
    cdef MeanLevel change
    subtract_levels(&step.after, &step.before, &change)
    cdef double tolerance = FIRST_EDGES_SHARE * distance_amps(&change, &change, 0) + noise_amps
    return distance_amps(&change, &train.edges[train.last_direction].change, -1) < tolerance


cdef bint is_lone_edge(const PulseTrain* train, const Transition* step, double noise_amps) noexcept nogil:
    """Return whether a step is the next edge of a confirmed train, and nothing else."""
    cdef int direction = direction_of(step)
    cdef const Edge* edge = &train.edges[direction]
    if direction == train.last_direction and not train.has_gap:
        if step.onset - edge.time < MISSED_EDGE_FACTOR * train.edges[1 - direction].dwell:
            return False  # a load that is on cannot come on again, so this is another one like it
    cdef MeanLevel change, expected
    subtract_levels(&step.after, &step.before, &change)
    expected_change(edge, step_volts(step), &expected)
    # The edge moves the voltage, and with it the current of the other loads. Those may have changed since last time.
    cdef double other_loads_amps = fabs(step.before.active_amps - edge.latest.before.active_amps)
    cdef double voltage_effect_amps = other_loads_amps * fabs(change.volts) / step_volts(step)
    cdef double tolerance = max(SCATTER_FACTOR * edge.scatter_amps, noise_amps) + voltage_effect_amps
    return distance_amps(&change, &expected, 1) < tolerance and is_time_plausible(train, edge, step.onset, noise_amps)


cdef bint is_punctual(const PulseTrain* train, const Edge* edge, double time, double slack) noexcept nogil:
    """Return whether the train is regular, and `time` is a whole number of periods after the last such edge.

    `slack` widens the tolerance by a share of the period.
    """
    if train.timing_error > MAX_REGULAR_ERROR_CYCLES or edge.period <= 0:
        return False
    cdef double periods = max(rint((time - edge.time) / edge.period), 1.0)
    return fabs(time - edge.time - periods * edge.period) < PUNCTUAL_CYCLES * train.cycle_samples + slack * edge.period


cdef bint is_time_plausible(const PulseTrain* train, const Edge* edge, double time, double noise_amps) noexcept nogil:
    """Return False for an edge off the schedule of a regular train that is small enough to be confused with a lamp."""
    if noise_amps < MAX_DISTINCT_SHARE * distance_amps(&edge.change, &edge.change, 0):
        return True
    return train.timing_error > MAX_REGULAR_ERROR_CYCLES or is_punctual(train, edge, time, PLAUSIBLE_SLACK)


cdef bint find_mixed_edge(
    const PulseTrain* train, CycleHistory history, Span cycles, Span usable, double noise_amps, Span* edge
) noexcept nogil:
    """Look for the train's next edge among other changes, starting within `cycles`. If it is found, set `edge` to it.

    Each position is tried in turn. The first that fits is moved on for as long as the fit improves.
    """
    cdef const Edge* next_edge = &train.edges[1 - train.last_direction]
    cdef int length = next_edge.latest.moving.stop - next_edge.latest.moving.start + 2  # with a cycle at each end
    cdef MeanLevel expected, before, after, jump
    expected_change(next_edge, history.at(cycles.start).volts, &expected)
    cdef double size = distance_amps(&expected, &expected, 0)
    cdef double tolerance = MIXED_EDGE_SHARE * size + noise_amps

    cdef double best_distance = INFINITY
    cdef double distance, time
    cdef bint fits
    cdef int64_t start
    cdef int64_t first = max(cycles.start, train.last_cycle, usable.start + SIDE_CYCLES)
    for start in range(first, min(cycles.stop, usable.stop - length - SIDE_CYCLES + 1)):
        history.average(Span(start - SIDE_CYCLES, start), &before)
        history.average(Span(start + length, start + length + SIDE_CYCLES), &after)
        subtract_levels(&after, &before, &jump)
        distance = distance_amps(&jump, &expected, 1)
        time = history.at(start + 1).start
        if is_punctual(train, next_edge, time, 0):  # another appliance may have switched at the same moment
            fits = distance_amps(&jump, &jump, 0) > size / 2
        else:
            fits = distance < tolerance and is_time_plausible(train, next_edge, time, noise_amps)
        if fits and distance < best_distance:
            best_distance = distance
            edge[0] = Span(start, start + length)
        elif best_distance < INFINITY and start > edge.stop:
            break
    return best_distance < INFINITY


cdef void expected_change(const Edge* edge, double volts, MeanLevel* change) noexcept nogil:
    """Set `change` to the edge's usual change at this voltage. Pulsing loads are mostly heaters, which follow it."""
    scale_level(&edge.change, volts / step_volts(&edge.latest), change)


cdef void learn_edge(PulseTrain* train, const Transition* step) noexcept nogil:
    """Add a step that holds nothing but the train's next edge."""
    cdef int direction = direction_of(step)
    cdef Edge* edge = &train.edges[direction]
    cdef MeanLevel change, expected, error
    cdef double rate = max(1.0 / max(edge.count, 1), LEARNING_RATE)  # the first scatter counts in full
    subtract_levels(&step.after, &step.before, &change)
    if edge.count == 0:
        edge.change = change
    else:
        expected_change(edge, step_volts(step), &expected)
        subtract_levels(&change, &expected, &error)
        edge.scatter_amps += rate * (distance_amps(&error, &error, 0) - edge.scatter_amps)
        edge.change = expected
        add_to_level(&edge.change, &error, max(1.0 / (edge.count + 1), LEARNING_RATE))
    edge.latest = step[0]
    count_edge(train, direction, step.onset, step.moving.stop)


cdef void count_edge(PulseTrain* train, int direction, double time, int64_t stop) noexcept nogil:
    """Add an edge that began at `time` and ended before cycle `stop`. A fall completes a pulse, which is counted."""
    cdef Edge* edge = &train.edges[direction]
    cdef double watts = fabs(edge.change.active_amps) * step_volts(&edge.latest)
    if direction != train.last_direction and not train.has_gap:
        edge.dwell = time - last_edge_time(train)
    if edge.count > 0:
        learn_period(train, edge, time)
    if direction == FALL:  # if its rise was not seen, the previous pulse's length stands in
        train.fluctuation.pulses += 1
        train.fluctuation.energy += watts * edge.dwell
    edge.count = min(edge.count + 1, MAX_COUNT)
    edge.time = time
    train.last_direction = direction
    train.last_cycle = stop
    train.has_gap = False
    extend_fluctuation(&train.fluctuation, train.start, time, watts)


cdef void learn_period(PulseTrain* train, Edge* edge, double time) noexcept nogil:
    """Update the period and the train's timing error from an edge at `time`. Edges before it may have been missed."""
    cdef double period = time - edge.time
    if edge.period <= 0:
        edge.period = period
        return
    cdef bint keeps_schedule = is_punctual(train, edge, time, SCHEDULE_SLACK)
    if keeps_schedule:
        period /= max(rint(period / edge.period), 1.0)
    cdef double error_cycles = min(fabs(period - edge.period) / train.cycle_samples, MAX_ERROR_CYCLES)
    cdef double error_rate = LEARNING_RATE if train.is_confirmed else 1 - LEARNING_RATE
    train.timing_error += error_rate * (error_cycles - train.timing_error)
    edge.period += (LEARNING_RATE if keeps_schedule else 1) * (period - edge.period)
