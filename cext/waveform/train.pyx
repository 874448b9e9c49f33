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
from .history cimport (
    CycleHistory,
    MeanLevel,
    Span,
    add_to_level,
    distance_amps,
    scale_level,
    size_amps,
    subtract_levels,
)
from .transition cimport Transition, step_volts, step_watts

cdef double FIRST_EDGES_SHARE = 0.12  # a load's first edges may differ by this share of their size
cdef double SCATTER_FACTOR = 3  # an edge within this many times the mean scatter holds no other appliance's step
cdef double MAX_LONE_SHARE = 0.35  # but noise must not hide one of more than this share of the edge
cdef double LEARNING_RATE = 0.25  # the weight of one edge in the usual change and in the scatter
cdef int MIN_COUNT_TO_SKIP = 3  # with this many edges in one direction, a new train survives a missed edge
cdef double DWELL_MEMORY = 0.95  # the weight that the longest dwell keeps at each edge
cdef int MAX_COUNT = 1000  # edges are counted only to know how new a train is
cdef double MISSED_EDGE_FACTOR = 1.3  # after this many times its last dwell, an edge is taken to have been missed

# An edge among other changes is measured from only a few cycles on each side, before its tail has settled.
cdef int SIDE_CYCLES = 3
cdef double MIXED_EDGE_SHARE = 0.08  # it may then differ by this share of its size
cdef double OFF_SCHEDULE_SHARE = 0.02  # or by this share, if a regular train was not due to switch
cdef double MAX_TILT_SHARE = 0.2  # the cycles within one side may differ by this share of its size

# A regular train's timing decides the cases that an edge's size leaves open.
cdef double MAX_REGULAR_ERROR_CYCLES = 2  # the mean change of a regular train's period
cdef double PUNCTUAL_CYCLES = 3.5  # an edge is punctual this close to a whole number of periods after the last one
cdef double PLAUSIBLE_SLACK = 0.05  # a small edge's time is noisy, so it may be off by this share of the period more
cdef double SCHEDULE_SLACK = 0.12  # an edge that is off by more than this share sets a new period
cdef double MAX_ERROR_CYCLES = 8  # the most that one edge's lateness counts for
cdef double MAX_DISTINCT_SHARE = 0.15  # with more noise than this share of an edge, another load could pass for it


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
    """Return whether a step is roughly the reverse of the latest edge of a train that is not confirmed yet.

    After a few pulses it may also repeat that edge, since the one between may have merged with another load's step.
    """
    cdef const Edge* latest = &train.edges[train.last_direction]
    cdef bint is_reversal = direction_of(step) != train.last_direction
    if latest.count < (1 if is_reversal else MIN_COUNT_TO_SKIP):
        return False
    cdef MeanLevel change
    subtract_levels(&step.after, &step.before, &change)
    cdef double tolerance = FIRST_EDGES_SHARE * size_amps(&change) + noise_amps
    return distance_amps(&change, &latest.change, -1 if is_reversal else 1) < tolerance


cdef bint claim_lone_edge(PulseTrain* train, const Transition* step, double noise_amps) noexcept nogil:
    """If a step is the next edge of a confirmed train, and nothing else, add it to the train and return True."""
    cdef Edge* edge = &train.edges[direction_of(step)]
    if step.moving.start < train.last_cycle or not has_size_of_edge(train, step, noise_amps):
        return False
    if needs_schedule(train, edge, noise_amps) and not is_punctual(train, edge, step.onset, PLAUSIBLE_SLACK):
        if not edge.has_lookalike:
            edge.has_lookalike = True
            return False
        train.timing_error = MAX_ERROR_CYCLES  # twice in a row, so it is the load's own timing that has changed
    learn_edge(train, step)
    return True


cdef bint has_size_of_edge(const PulseTrain* train, const Transition* step, double noise_amps) noexcept nogil:
    """Return whether a step matches the train's edges in its direction, and the load could make such an edge now."""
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
    return distance_amps(&change, &expected, 1) < min(tolerance, MAX_LONE_SHARE * size_amps(&expected))


cdef bint is_punctual(const PulseTrain* train, const Edge* edge, double time, double slack) noexcept nogil:
    """Return whether the train is regular, and `time` is a whole number of periods after the last such edge.

    `slack` widens the tolerance by a share of the period.
    """
    if train.timing_error > MAX_REGULAR_ERROR_CYCLES or edge.period <= 0:
        return False
    cdef double periods = max(rint((time - edge.time) / edge.period), 1.0)
    return fabs(time - edge.time - periods * edge.period) < PUNCTUAL_CYCLES * train.cycle_samples + slack * edge.period


cdef bint needs_schedule(const PulseTrain* train, const Edge* edge, double noise_amps) noexcept nogil:
    """Return whether only punctual edges count, because the train is regular and a lamp could pass for its edge."""
    return train.timing_error <= MAX_REGULAR_ERROR_CYCLES and noise_amps > MAX_DISTINCT_SHARE * size_amps(&edge.change)


cdef bint is_flat(CycleHistory history, Span cycles, double max_amps) noexcept nogil:
    """Return whether the first and the last of some cycles differ by less than `max_amps`."""
    cdef MeanLevel first, last
    history.average(Span(cycles.start, cycles.start + 1), &first)
    history.average(Span(cycles.stop - 1, cycles.stop), &last)
    return distance_amps(&first, &last, 1) < max_amps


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
    cdef double size = size_amps(&expected)
    cdef bint is_regular = train.timing_error <= MAX_REGULAR_ERROR_CYCLES
    cdef double max_tilt = MAX_TILT_SHARE * size + 2 * noise_amps  # single cycles are noisier than means

    cdef double best_distance = INFINITY
    cdef double distance, time, tolerance
    cdef bint fits, is_on_schedule
    cdef Span left, right
    cdef int64_t start
    cdef int64_t first = max(cycles.start, train.last_cycle, usable.start + SIDE_CYCLES)
    for start in range(first, min(cycles.stop, usable.stop - length - SIDE_CYCLES + 1)):
        left = Span(start - SIDE_CYCLES, start)
        right = Span(start + length, start + length + SIDE_CYCLES)
        history.average(left, &before)
        history.average(right, &after)
        subtract_levels(&after, &before, &jump)
        distance = distance_amps(&jump, &expected, 1)
        time = history.at(start + 1).start
        is_on_schedule = is_punctual(train, next_edge, time, PLAUSIBLE_SLACK)
        tolerance = (OFF_SCHEDULE_SHARE if is_regular and not is_on_schedule else MIXED_EDGE_SHARE) * size + noise_amps
        if rint((time - next_edge.time) / max(next_edge.period, 1.0)) == 1 and is_punctual(train, next_edge, time, 0):
            fits = size_amps(&jump) > size / 2  # it is due now, so another appliance may have switched with it
        elif needs_schedule(train, next_edge, noise_amps) and not is_on_schedule:
            fits = False
        else:  # a side that is not flat may hold just so much of a larger step that its mean matches
            fits = distance < tolerance and is_flat(history, left, max_tilt) and is_flat(history, right, max_tilt)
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
        edge.scatter_amps += rate * (size_amps(&error) - edge.scatter_amps)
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
        edge.longest_dwell = max(DWELL_MEMORY * edge.longest_dwell, edge.dwell)
    if edge.count > 0:
        learn_period(train, edge, time)
    if direction == FALL:  # if its rise was not seen, the previous pulse's length stands in
        train.fluctuation.pulses += 1
        train.fluctuation.energy += watts * edge.dwell
    edge.count = min(edge.count + 1, MAX_COUNT)
    edge.time = time
    edge.has_lookalike = False
    train.last_direction = direction
    train.last_cycle = max(stop, train.last_cycle + 1)  # it always advances, so no edge is cut out twice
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
