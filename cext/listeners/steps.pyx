cimport cython
from libc.math cimport fabs
from libc.stdint cimport int64_t
from libc.string cimport memcpy
from ..checks cimport MAX_WATTS, check_reading, as_count
from ..readings.listener cimport Listener, ReadingInfo
from ..changes.summary cimport select

import numpy as np

from edge_agent.model.findings import PowerStep
from edge_agent.model.readings import MAX_STEP_CADENCE_S

cdef enum:
    JUMPS_KEPT = 64
    MIN_JUMPS = 4  # before which the noise is unknown
    LONGEST_MOVE = 32
    TAIL_READINGS = 8

cdef double SLOWEST = MAX_STEP_CADENCE_S, RAPID_S = 2.5
cdef double STEADY_NOISES = 4, STEP_NOISES = 8, NOISE_QUANTILE = 0.4
cdef double STEADIED_NOISE = 3
cdef double CALM_QUANTILE = 0.2, CALM_RATIO = 12
cdef double STEADY_SHARE = 0.003  # of the level: the supply's wander moves a large load that much
cdef double SETTLED_SHARE = 0.2  # of a move's largest jump
cdef double PLAIN_WATTS = 100, PLAIN_SHARE = 0.5  # a step that needs no knowledge of the noise
cdef double PAUSE_SHARE = 0.8, TAIL_SHARE = 0.12
cdef double SLOW_LEAST_WATTS = 40, SLOW_LEAST_SHARE = 0.025, SLOW_STEADY_WATTS = 12, SLOW_STEADY_SHARE = 0.01
# No inrush of a home's motors is this large over two rapid readings, or over two slower ones.
cdef double HEATER_WATTS = 1900, LASTING_WATTS = 1150
cdef double INRUSH_SHARE = 0.45, INRUSH_WATTS = 200, INRUSH_S = 20, RAPID_INRUSH_S = 6
cdef double STAGE_WATTS = 350, STAGE_SHARE = 0.25, STAGE_S = 17
cdef double UNREST_FADES_S = 180, UNREST_WATTS = 400, UNREST_BEGINS = 3, UNREST_MARGIN = 1.5


cdef struct Point:
    double time, watts
    double energy  # watt-seconds before it


cdef struct Edge:
    double start, end, decided, before, change, noise, energy, idle
    bint is_vague, is_ramp


@cython.final
cdef class StepFinder(Listener):
    """Steps between steady states in plain power.

    From quick readings a level needs two that agree, so one wild reading is no step. From slow ones
    every turn counts, since a use may last a single reading. A rise is held for a moment, so that
    it and its overshoot are one step. Among many small steps, as from a drum, only larger ones are told.
    """

    cdef double least_watts
    cdef readonly double cadence
    cdef bint is_slow
    cdef double level  # follows slow drift
    cdef double before  # the level one reading earlier, since a step may have begun in the last steady one
    cdef Point last
    cdef double tail_watts, told_energy
    cdef int64_t readings, tail_until
    cdef int moved  # readings since the level was left
    cdef Point move[LONGEST_MOVE]
    cdef float jumps[JUMPS_KEPT]  # from each reading to the next
    cdef double measured  # the last reading, before it was steadied
    cdef bint is_steadied, left_a_turn
    cdef Edge held  # none, if its change is 0
    cdef double unrest, unrest_watts, unrest_at  # recent small steps: their fading count and sum

    def __cinit__(self, double least_watts):
        if not 0 < least_watts < MAX_WATTS:
            raise ValueError("the least step must be positive")
        self.least_watts = least_watts

    @property
    def pending(self):
        return self.moved > 0 or self.held.change != 0

    def flush(self):
        """Decide the step that is waiting for another reading."""
        found = []
        self.settle(found)
        return found

    cdef int on_reading(self, double time, double watts, const ReadingInfo* info, list found) except -1:
        cdef double interval = time - self.last.time if self.last.time else 0
        if info.is_derived or (not info.is_fast and info.cadence > SLOWEST):
            return self.on_break(found)
        cdef double jump = fabs(watts - self.measured)
        self.measured, self.is_steadied, watts = watts, info.doubt > 0, info.load
        if self.is_slow == info.is_fast:
            self.settle(found)
        self.cadence, self.is_slow = info.cadence, not info.is_fast
        cdef Point point = Point(time, watts, self.last.energy + (self.last.watts * interval if self.readings else 0))
        if self.readings == 0:
            self.level = self.before = watts
        else:
            if info.drift:
                self.shift(info.drift)
            if self.is_slow:
                self.add_slow(point, found)
            else:
                self.add_quick(point, found)
            self.jumps[(self.readings - 1) % JUMPS_KEPT] = jump
        self.readings += 1
        self.last = point
        if self.held.change and (self.move[0].time if self.moved else time + interval / 2) > self.overshoot_ends():
            self.release(found)
        return 0

    cdef int on_break(self, list found) except -1:
        self.settle(found)
        return self.on_clock_set_back(0)

    cdef int on_clock_set_back(self, int64_t minute) except -1:
        self.readings = self.moved = self.tail_until = 0
        self.held.change = self.unrest = 0
        return 0

    cdef void shift(self, double drift) noexcept:
        cdef int i
        self.level += drift
        self.before += drift
        self.last.watts += drift
        for i in range(self.moved):
            self.move[i].watts += drift

    cdef int add_quick(self, Point point, list found) except -1:
        cdef double jump = fabs(point.watts - self.last.watts)
        if self.moved <= 1 and self.is_steady(fabs(point.watts - self.level)):
            self.moved, self.before = 0, self.level
            self.level += (point.watts - self.level) / 2
        elif self.moved and (self.is_steady(jump) or jump <= SETTLED_SHARE * self.largest_jump()):
            self.close((point.watts + self.last.watts) / 2, point.time, self.is_steady(jump), found)
            self.level = self.before = point.watts
        else:
            if self.moved == LONGEST_MOVE:
                self.settle(found)
            self.move[self.moved] = point
            self.moved += 1
        return 0

    cdef int add_slow(self, Point point, list found) except -1:
        """A step in means is spread over at most two jumps, so a third begins another."""
        cdef double jump = point.watts - self.last.watts, change = self.last.watts - self.before
        cdef double steady = max(SLOW_STEADY_WATTS, SLOW_STEADY_SHARE * fabs(point.watts))
        cdef bint is_steady = fabs(jump) <= max(steady, 0.04 * fabs(change) if self.moved else 0)
        if self.moved == 2 and not is_steady and jump * change > 0:
            if fabs(self.move[0].watts - self.before) < fabs(jump):  # the first jump is then the odd one out
                self.report(self.before, self.move[0].watts, 0, 0, point.time, False, False, found)
                self.before, self.move[0], self.moved = self.move[0].watts, self.move[1], 1
        if self.moved and (is_steady or jump * change < 0 or self.moved == 2):
            is_turn = not is_steady and jump * change < 0 and fabs(jump) > SETTLED_SHARE * fabs(change)
            self.report(self.before, self.last.watts, 0, self.moved - 1, point.time, is_turn or self.left_a_turn, False, found)
            self.moved, self.left_a_turn = 0, is_turn
        if is_steady:
            self.left_a_turn = False
        elif self.moved == 0:
            self.before, self.move[0], self.moved = self.last.watts, point, 1
        else:
            self.move[1], self.moved = point, 2
        self.level = point.watts
        return 0

    cdef int settle(self, list found) except -1:
        """Take the last reading for the new level, as no other has come."""
        if self.moved:
            self.close(self.last.watts, self.last.time, True, found)
            self.level = self.before = self.last.watts
        return self.release(found)

    cdef double noise(self) noexcept:
        """A low quantile of recent jumps, which steps do not raise. Few jumps earn a wider margin."""
        cdef float ordered[JUMPS_KEPT]
        cdef int count = min(self.readings - 1, <int64_t>JUMPS_KEPT)
        if count <= 0 or self.is_steadied:
            return STEADIED_NOISE * self.is_steadied
        memcpy(ordered, self.jumps, sizeof(ordered))
        cdef double usual = select(ordered, count, <int>(NOISE_QUANTILE * count))
        memcpy(ordered, self.jumps, sizeof(ordered))
        cdef double least = select(ordered, count, <int>(CALM_QUANTILE * count))
        # Between slow readings most jumps may be steps, and then only the calmest show the noise.
        return (least if usual > CALM_RATIO * least else usual) * max(1.0, 16.0 / count)

    cdef inline bint is_steady(self, double distance) noexcept:
        if distance <= max(self.least_watts / 2, STEADY_SHARE * fabs(self.level)):
            return True
        return self.readings > MIN_JUMPS and distance <= STEADY_NOISES * self.noise()

    cdef double largest_jump(self) noexcept:
        cdef double largest = fabs(self.move[0].watts - self.level)
        cdef int i
        for i in range(1, self.moved):
            largest = max(largest, fabs(self.move[i].watts - self.move[i - 1].watts))
        return largest

    cdef int close(self, double after, double now, bint is_flat, list found) except -1:
        """Report a move, in parts where it paused or turned back: events a few readings apart leave no level."""
        cdef Point* move = self.move
        cdef double base = self.before, previous, rise
        cdef int i, start = 0, top = 0, count = self.moved
        for i in range(count):
            if fabs(move[i].watts - base) > fabs(move[top].watts - base):
                top = i
        for i in range(count - 1):
            if i < start:
                continue
            previous, rise = move[i - 1].watts if i > start else base, move[i].watts - base
            if i + 2 < count and is_pause(previous, move[i].watts, move[i + 1].watts, move[i + 2].watts):
                self.report(base, move[i + 1].watts, start, i, now, False, False, found)
                base, start = move[i + 1].watts, i + 2
            elif i == top and count - start >= 3 and rise != 0 and (after - base) / rise < 0.25:
                if max((previous - base) / rise, (move[i + 1].watts - base) / rise) > 0.5:
                    self.report(base, move[i].watts, start, i, now, False, False, found)
                    base, start = move[i].watts, i + 1
        self.report(base, after, start, count - 1, now, False, is_flat, found)
        self.moved = 0
        return 0

    cdef int report(
        self, double before, double after, int first, int last, double now, bint is_vague, bint is_flat, list found
    ) except -1:
        cdef double change = after - before, lower = min(fabs(before), fabs(after))
        if fabs(change) < max(self.least_watts, SLOW_LEAST_WATTS * self.is_slow):
            return 0
        cdef double noise = self.noise() if self.readings > MIN_JUMPS else 0
        cdef double least = max(self.least_watts, STEP_NOISES * noise, 2 * STEADY_SHARE * lower)
        if self.is_slow:
            least = max(SLOW_LEAST_SHARE * lower, min(STEP_NOISES * noise, lower / 2))
        if self.readings <= MIN_JUMPS:
            least = max(least, PLAIN_WATTS, PLAIN_SHARE * lower)
        if fabs(change) < least:
            return 0
        cdef bint is_gradual = fabs(self.move[first].watts - before) < 0.7 * fabs(change)
        if self.readings < self.tail_until and -TAIL_SHARE * self.tail_watts < change < 0 and is_gradual and not self.is_slow:
            return 0  # a motor easing off after its start
        cdef bint is_ramp = last > first + 1 or (last > first and not is_flat) or is_vague
        cdef double idle = 0, share = min(max((self.move[first].watts - before) / change, 0.0), 1.0)
        if self.is_slow:  # a mean between the levels holds some of the load's energy, so it is part of the run
            idle = (self.move[last].time - self.move[first].time) * (1 - share if change > 0 else share)
            first = first if change > 0 else last
        while not self.is_slow and first < last and fabs(self.move[first].watts - before) < fabs(change) / 2:
            first += 1
        self.tail_watts, self.tail_until = change, self.readings + TAIL_READINGS
        cdef Edge edge = Edge(
            self.move[first].time, self.move[last].time, now, before, change,
            noise, self.move[first].energy, idle, is_vague, is_ramp,
        )
        if self.is_overshoot(&edge, least):
            self.held.change += change
            self.held.end, self.held.decided, self.held.is_vague = edge.end, now, False
            return 0
        if self.is_stage(&edge):
            self.held.change += change
            self.held.end, self.held.decided = edge.end, now
            return 0
        self.release(found)
        if self.may_go_on(&edge):
            self.held = edge
            return 0
        return self.tell_of(&edge, found)

    cdef inline double overshoot_ends(self) noexcept:
        if self.is_slow:
            return self.held.start + 1.2 * self.cadence
        if self.cadence <= RAPID_S:
            return max(self.held.start + RAPID_INRUSH_S, self.held.end + RAPID_S)
        return self.held.start + INRUSH_S

    cdef inline bint may_go_on(self, Edge* edge) noexcept:
        if fabs(edge.change) >= (HEATER_WATTS if self.cadence <= RAPID_S else LASTING_WATTS) and not edge.is_ramp:
            return False
        if edge.change > 0:
            return edge.change >= INRUSH_WATTS or edge.is_ramp or self.cadence > RAPID_S
        return self.cadence > RAPID_S and not self.is_slow

    cdef bint is_stage(self, Edge* edge) noexcept:
        """Of a ramp, or of a step that a meter's own averaging has cut in two."""
        if not (self.held.change * edge.change > 0 and not self.is_slow):
            return False
        if self.cadence <= RAPID_S:
            return self.held.is_ramp and edge.is_ramp and edge.start <= self.held.end + RAPID_S
        cdef double less = min(fabs(self.held.change), fabs(edge.change)), both = fabs(self.held.change + edge.change)
        return (less > STAGE_WATTS or less > STAGE_SHARE * both) and edge.start <= self.held.start + STAGE_S

    cdef bint is_overshoot(self, Edge* fall, double least) noexcept:
        cdef double rest = self.held.change + fall.change
        if not (self.held.change > 0 and fall.change < 0 and fall.start <= self.overshoot_ends()):
            return False
        if rest < max(least, 0.04 * self.held.change):
            return False
        # Rapid readings also show a second load that stops just after one starts; an inrush falls further.
        if self.cadence > RAPID_S:
            return True
        if self.held.change < INRUSH_WATTS:
            return False
        return rest < INRUSH_SHARE * self.held.change or (self.held.is_ramp and fall.start <= self.held.decided + RAPID_S)

    cdef int release(self, list found) except -1:
        cdef Edge edge = self.held
        self.held.change = 0
        return self.tell_of(&edge, found) if edge.change else 0

    cdef int tell_of(self, Edge* edge, list found) except -1:
        if self.cadence > RAPID_S and self.is_unrest(edge):
            return 0
        cdef double energy = edge.energy - self.told_energy
        self.told_energy = edge.energy
        return self.emit(
            PowerStep(
                edge.start, edge.end, edge.decided, edge.change, edge.noise,
                edge.before, energy, self.cadence, edge.is_vague, edge.idle,
            ),
            found,
        )

    cdef bint is_unrest(self, Edge* edge) noexcept:
        cdef double size = fabs(edge.change), kept = 1 / (1 + fabs(edge.start - self.unrest_at) / UNREST_FADES_S)
        if size > UNREST_WATTS:
            return False
        cdef double count = kept * self.unrest, total = kept * self.unrest_watts if self.unrest else 0
        self.unrest, self.unrest_watts, self.unrest_at = count + 1, total + size, edge.start
        return count > UNREST_BEGINS and size < 2 * UNREST_MARGIN * total / count

    def save(self):
        cdef Edge held = self.held
        return {
            "cadence": self.cadence,
            "is_slow": self.is_slow,
            "level": self.level,
            "before": self.before,
            "last": [self.last.time, self.last.watts, self.last.energy],
            "measured": self.measured,
            "is_steadied": self.is_steadied,
            "told_energy": self.told_energy,
            "tail_watts": self.tail_watts,
            "tail_until": self.tail_until,
            "readings": self.readings,
            "move": [[point.time, point.watts, point.energy] for point in self.move[:self.moved]],
            "jumps": np.array(self.jumps, np.float32),
            "left_a_turn": self.left_a_turn,
            "held": None if not held.change else {
                "start": held.start, "end": held.end, "decided": held.decided,
                "before": held.before, "change": held.change,
                "noise": held.noise, "energy": held.energy, "idle": held.idle,
                "is_vague": held.is_vague, "is_ramp": held.is_ramp,
            },
            "unrest": [self.unrest, self.unrest_watts, self.unrest_at],
        }

    def restore(self, dict saved not None):
        self.cadence, self.is_slow, self.left_a_turn = saved["cadence"], saved["is_slow"], saved["left_a_turn"]
        self.level, self.before, self.last = saved["level"], saved["before"], checked_point(saved["last"])
        self.told_energy = checked_point([0, 0, saved["told_energy"]]).energy
        self.measured, self.is_steadied = saved["measured"], saved["is_steadied"]
        self.tail_watts, self.tail_until = saved["tail_watts"], as_count(saved["tail_until"])
        self.readings, self.moved, self.jumps = as_count(saved["readings"]), 0, saved["jumps"]
        self.unrest, self.unrest_watts, self.unrest_at = saved["unrest"]
        for watts in [self.cadence, self.measured, self.level, self.before, self.tail_watts / 2, *saved["jumps"] / 2]:
            check_reading(0, watts)
        for row in saved["move"][:2 if self.is_slow else LONGEST_MOVE]:
            self.move[self.moved] = checked_point(row)
            self.moved += 1
        self.held.change = 0
        if (held := saved["held"]) is not None:
            checked_point([held["start"], held["before"], held["energy"]])
            check_reading(held["decided"], held["idle"])
            check_reading(held["end"], (abs(held["change"]) + abs(held["noise"])) / 8)
            self.held = Edge(
                held["start"], held["end"], held["decided"], held["before"], held["change"],
                held["noise"], held["energy"], held["idle"], held["is_vague"], held["is_ramp"],
            )


cdef Point checked_point(row) except *:
    cdef Point point = Point(row[0], row[1], row[2])
    check_reading(point.time, point.watts)
    if not fabs(point.energy) < 1e20:
        raise ValueError("the energy is not valid")
    return point


cdef inline bint is_pause(double first, double second, double third, double fourth) noexcept:
    return fabs(third - second) <= PAUSE_SHARE * min(fabs(second - first), fabs(fourth - third))
