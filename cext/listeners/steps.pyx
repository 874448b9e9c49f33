"""Finds steps between steady levels in power readings, which are appliances switching on and off.

This listener is in the last stage of the path of a reading: Timeline -> HouseLoad -> MinuteGrid -> listeners.
A "jump" is the difference between two consecutive readings, and a "transition" is the readings between two levels.
When a transition ends, it is cut into steps. Those that stand out from the noise go to a StepMerger, which joins
an inrush to its step, and are then reported as `PowerStep` findings.

- With fast readings (most within about 15 s), a level needs two readings that agree, so one outlier is not a step.
- With slow readings (up to 75 s apart), a whole use may last one reading, so every change of direction counts.
- Slower readings are ignored. So are those derived from a waveform, which has its own event detector.

The base class (readings/listener.pyx) gives it the `on_...` methods, and `emit`, which appends a finding to `found`.
With solar or a battery, an earlier ramp filter has taken the ramps that passing clouds cause out of the load.
"""

cimport cython
from libc.math cimport fabs
from libc.stdint cimport int64_t
from ..checks cimport MAX_STORED_DURATION_S, MAX_WATTS, as_count, check_reading, check_stored_magnitude
from ..readings.listener cimport Listener, ReadingInfo
from .noise cimport JUMPS_KEPT, estimate_noise
from .step_merger cimport CandidateStep, StepMerger, check_energy

import numpy as np

from edge_agent.model import readings

cdef enum:
    MIN_JUMPS = 4  # the noise is unknown until there are this many
    MAX_TRANSITION = 32  # readings; a longer transition is ended there
    MAX_SLOW_TRANSITION = 2  # readings; in a slow meter's means, a step is spread over at most two jumps
    TAIL_READINGS = 8  # a motor may still be easing off for this many readings after its rise

cdef double MAX_STEP_CADENCE_S = readings.MAX_STEP_CADENCE_S
cdef double FILTERED_NOISE_WATTS = 3  # assumed for readings that went through the ramp filter

# Fast readings agree if they differ by at most half the minimum step, this multiple of the noise, or this share of
# the level.
cdef double STEADY_NOISE_RATIO = 4
cdef double STEADY_SHARE = 0.003  # variations in mains voltage move a large load by that much
cdef double SETTLED_SHARE = 0.2  # a jump of at most this share of a transition's largest also ends the transition

# Slow readings agree if they differ by at most these watts, this share of the power, or this share of the
# transition's change so far.
cdef double SLOW_STEADY_WATTS = 12
cdef double SLOW_STEADY_SHARE = 0.01
cdef double SLOW_SETTLED_SHARE = 0.04

# Cutting a fast transition into steps.
cdef double PAUSE_SHARE = 0.8  # a jump of at most this share of the jumps on both sides is a pause between two steps
# A transition is a short pulse, and not an outlier, if it ends below PULSE_END_SHARE of its peak and a reading beside
# the peak is above PULSE_SHOULDER_SHARE of it.
cdef double PULSE_END_SHARE = 0.25
cdef double PULSE_SHOULDER_SHARE = 0.5

# The smallest step, besides the configured minimum. Shares are of the lower of its two levels.
cdef double STEP_NOISE_RATIO = 8  # a step is at least this many times the noise
cdef double SLOW_MIN_STEP_WATTS = 40
cdef double SLOW_MIN_STEP_SHARE = 0.025
cdef double UNKNOWN_NOISE_MIN_STEP_WATTS = 100
cdef double UNKNOWN_NOISE_MIN_STEP_SHARE = 0.5

# A small and gradual fall soon after a rise is a motor easing off, and is not reported.
cdef double TAIL_SHARE = 0.12  # the fall is small if it is less than this share of the rise
cdef double GRADUAL_SHARE = 0.7  # the fall is gradual if its first reading shows less than this share of it


cdef struct Point:
    double time
    double watts
    double energy  # cumulative watt-seconds until this time


@cython.final
cdef class StepFinder(Listener):
    """Reports each step of at least `min_step_watts` between two steady levels of power."""

    cdef double min_step_watts
    cdef StepMerger merger
    cdef readonly double cadence  # the meter's usual seconds between readings
    cdef bint is_slow

    cdef int64_t reading_count  # since the last interruption
    cdef Point last  # the latest reading, after the ramp filter
    cdef double last_raw_watts  # the latest reading, before the ramp filter
    cdef bint is_filtered  # the latest reading went through the ramp filter
    cdef float jumps[JUMPS_KEPT]  # a ring buffer of the absolute jumps between raw readings

    cdef double level  # watts; a moving average of the steady readings
    cdef double level_before  # the level one reading earlier, since a step may begin in the last steady reading
    cdef Point transition[MAX_TRANSITION]
    cdef int transition_length  # 0 while the power is steady
    cdef bint began_at_reversal  # the slow transition began where the previous one changed direction

    cdef double last_step_watts
    cdef int64_t tail_until  # the reading count until which a fall may be that step's tail

    def __cinit__(self, double min_step_watts):
        if not 0 < min_step_watts < MAX_WATTS:
            raise ValueError("the minimum step must be positive and below 1 GW")
        self.min_step_watts = min_step_watts
        self.merger = StepMerger()

    @property
    def has_pending_step(self):
        """Whether a possible step is waiting for more readings."""
        return self.transition_length > 0 or self.merger.has_pending()

    def flush(self):
        """Decide any step that is waiting for more readings, and return the findings."""
        found = []
        self.decide_pending(found)
        return found

    cdef int on_reading(self, double time, double watts, const ReadingInfo* info, list found) except -1:
        if info.is_from_waveform or (not info.is_fast and info.cadence > MAX_STEP_CADENCE_S):
            return self.on_interruption(found)
        cdef double raw_jump = fabs(watts - self.last_raw_watts)
        cdef bint is_slow = not info.is_fast
        self.last_raw_watts = watts
        self.is_filtered = info.uncertainty_watts > 0  # only the ramp filter gives a reading an uncertainty
        if is_slow != self.is_slow:
            self.decide_pending(found)
        self.set_cadence(info.cadence, is_slow)

        cdef double interval = time - self.last.time if self.last.time else 0
        cdef Point point = Point(time=time, watts=info.watts_without_cloud_ramps, energy=self.last.energy)
        if self.reading_count == 0:
            self.set_level(point.watts)
        else:
            point.energy += self.last.watts * interval
            if info.drift_watts:
                self.apply_drift(info.drift_watts)
            if self.is_slow:
                self.add_slow(point, found)
            else:
                self.add_fast(point, found)
            self.jumps[(self.reading_count - 1) % JUMPS_KEPT] = raw_jump
        self.reading_count += 1
        self.last = point

        # The merger's pending step is final once the next step cannot start in time to be part of it.
        cdef double next_start = self.transition[0].time if self.transition_length else time + interval / 2
        if self.merger.has_pending() and next_start > self.merger.deadline():
            self.emit_all(self.merger.flush(), found)
        return 0

    cdef int on_interruption(self, list found) except -1:
        self.decide_pending(found)
        self.restart()
        return 0

    cdef int on_clock_set_back(self, int64_t minute) except -1:
        self.restart()
        return 0

    cdef void restart(self) noexcept:
        """Discard whatever is undecided, so that the next reading sets the level."""
        self.reading_count = 0
        self.transition_length = 0
        self.tail_until = 0
        self.merger.reset()

    cdef inline void set_cadence(self, double cadence, bint is_slow) noexcept:
        self.cadence = cadence
        self.is_slow = is_slow
        self.merger.set_cadence(cadence, is_slow)

    cdef inline void set_level(self, double watts) noexcept:
        self.level = watts
        self.level_before = watts

    cdef void apply_drift(self, double watts) noexcept:
        """Shift the past by a change that is known not to be a step, so that it does not appear as one."""
        cdef int i
        self.level += watts
        self.level_before += watts
        self.last.watts += watts
        for i in range(self.transition_length):
            self.transition[i].watts += watts

    cdef int add_fast(self, Point point, list found) except -1:
        """Take a fast reading, which stays at the level, ends the transition, or extends it."""
        cdef double jump = fabs(point.watts - self.last.watts)
        if self.transition_length <= 1 and self.is_steady(fabs(point.watts - self.level)):
            self.transition_length = 0  # a single reading away from the level was an outlier
            self.level_before = self.level
            self.level += (point.watts - self.level) / 2
        elif self.transition_length and (self.is_steady(jump) or jump <= SETTLED_SHARE * self.largest_jump()):
            self.end_transition(
                new_level=(point.watts + self.last.watts) / 2,
                now=point.time,
                ends_steady=self.is_steady(jump),
                found=found,
            )
            self.set_level(point.watts)
        else:
            if self.transition_length == MAX_TRANSITION:
                self.decide_pending(found)
            self.extend_transition(point)
        return 0

    cdef int add_slow(self, Point point, list found) except -1:
        """Take a slow reading. A transition ends when the power is steady or reverses, or after two jumps."""
        cdef double jump = point.watts - self.last.watts
        cdef double change = self.last.watts - self.level_before
        cdef double tolerance = max(SLOW_STEADY_WATTS, SLOW_STEADY_SHARE * fabs(point.watts))
        if self.transition_length:
            tolerance = max(tolerance, SLOW_SETTLED_SHARE * fabs(change))
        cdef bint is_steady = fabs(jump) <= tolerance
        cdef bint reverses = not is_steady and jump * change < 0
        cdef bint continues = not is_steady and jump * change > 0

        # Three jumps in one direction are two steps. The middle jump goes with the larger of the other two.
        if self.transition_length == MAX_SLOW_TRANSITION and continues:
            if fabs(self.transition[0].watts - self.level_before) < fabs(jump):
                self.split_off_first_jump(point.time, found)
        if self.transition_length and (is_steady or reverses or self.transition_length == MAX_SLOW_TRANSITION):
            self.end_slow_transition(point.time, reverses and fabs(jump) > SETTLED_SHARE * fabs(change), found)

        if is_steady:
            self.began_at_reversal = False
        else:
            if self.transition_length == 0:
                self.level_before = self.last.watts
            self.extend_transition(point)
        self.level = point.watts
        return 0

    cdef inline void extend_transition(self, Point point) noexcept:
        self.transition[self.transition_length] = point
        self.transition_length += 1

    cdef int split_off_first_jump(self, double now, list found) except -1:
        """Make the first jump of a two-reading transition a step of its own."""
        self.add_step(self.level_before, self.transition[0].watts, first=0, last=0, now=now, found=found)
        self.level_before = self.transition[0].watts
        self.transition[0] = self.transition[1]
        self.transition_length = 1
        return 0

    cdef int end_slow_transition(self, double now, bint is_reversal, list found) except -1:
        """Make the transition one step. At a reversal its level was read only once, so the step may be partial."""
        cdef bint is_partial = is_reversal or self.began_at_reversal
        self.add_step(self.level_before, self.last.watts, 0, self.transition_length - 1, now, found, is_partial)
        self.transition_length = 0
        self.began_at_reversal = is_reversal
        return 0

    cdef int end_transition(self, double new_level, double now, bint ends_steady, list found) except -1:
        """Cut the transition into steps where it paused or peaked, as events close together leave no steady level."""
        cdef const Point* points = self.transition
        cdef int count = self.transition_length
        cdef int peak = self.peak_index()
        cdef int i, first = 0  # the index at which the current step starts
        cdef double base = self.level_before  # the level from which it starts
        cdef double previous
        for i in range(count - 1):
            if i < first:
                continue
            previous = points[i - 1].watts if i > first else base
            if i + 2 < count and is_pause(previous, points[i].watts, points[i + 1].watts, points[i + 2].watts):
                self.add_step(base, points[i + 1].watts, first, i, now, found)
                base = points[i + 1].watts
                first = i + 2
            elif i == peak and count - first >= 3:
                if is_pulse(base, previous, points[i].watts, points[i + 1].watts, new_level):
                    self.add_step(base, points[i].watts, first, i, now, found)
                    base = points[i].watts
                    first = i + 1
        self.add_step(base, new_level, first, count - 1, now, found, is_partial=False, ends_steady=ends_steady)
        self.transition_length = 0
        return 0

    cdef int decide_pending(self, list found) except -1:
        """Take the latest reading as the new level, and report every step that was waiting."""
        if self.transition_length:
            self.end_transition(new_level=self.last.watts, now=self.last.time, ends_steady=True, found=found)
            self.set_level(self.last.watts)
        if self.merger.has_pending():
            self.emit_all(self.merger.flush(), found)
        return 0

    cdef int add_step(
        self,
        double before,
        double after,
        int first,
        int last,
        double now,
        list found,
        bint is_partial=False,
        bint ends_steady=False,
    ) except -1:
        """Pass a change between two levels to the merger, if it is large enough to be a step.

        It spans the transition's readings from index `first` to `last`. `now` is the time at which it was decided.
        """
        cdef double change = after - before
        if fabs(change) < self.min_step_watts or (self.is_slow and fabs(change) < SLOW_MIN_STEP_WATTS):
            return 0
        cdef double noise = self.noise() if self.reading_count > MIN_JUMPS else 0
        cdef double threshold = self.step_threshold(min(fabs(before), fabs(after)), noise)
        cdef double first_jump = self.transition[first].watts - before
        if fabs(change) < threshold or self.is_motor_tail(change, first_jump):
            return 0
        self.last_step_watts = change
        self.tail_until = self.reading_count + TAIL_READINGS

        cdef int start = first
        cdef double idle_s = 0  # how long the load was off within the span that counts as on
        cdef double first_share = min(max(first_jump / change, 0.0), 1.0)
        cdef double span_s = self.transition[last].time - self.transition[first].time
        if not self.is_slow:  # the step is dated at the first reading that shows half of it
            while start < last and fabs(self.transition[start].watts - before) < fabs(change) / 2:
                start += 1
        elif change > 0:  # a mean between the two levels has some of the load's energy, so it counts as on
            idle_s = span_s * (1 - first_share)
        else:
            idle_s = span_s * first_share
            start = last

        cdef CandidateStep step = CandidateStep(
            start=self.transition[start].time,
            end=self.transition[last].time,
            decided=now,
            level_before=before,
            change=change,
            noise=noise,
            energy=self.transition[start].energy,
            idle_s=idle_s,
            is_partial=is_partial,
            is_ramp=last > first + 1 or (last > first and not ends_steady) or is_partial,
        )
        return self.emit_all(self.merger.add(&step, threshold), found)

    cdef int emit_all(self, list steps, list found) except -1:
        for step in steps:
            self.emit(step, found)
        return 0

    cdef double step_threshold(self, double lower_level, double noise) noexcept:
        """Return the watts of the smallest change that stands out from the noise at this level."""
        cdef double threshold
        if self.is_slow:
            threshold = max(SLOW_MIN_STEP_SHARE * lower_level, min(STEP_NOISE_RATIO * noise, lower_level / 2))
        else:
            threshold = max(self.min_step_watts, STEP_NOISE_RATIO * noise, 2 * STEADY_SHARE * lower_level)
        if self.reading_count <= MIN_JUMPS:
            return max(threshold, UNKNOWN_NOISE_MIN_STEP_WATTS, UNKNOWN_NOISE_MIN_STEP_SHARE * lower_level)
        return threshold

    cdef bint is_motor_tail(self, double change, double first_jump) noexcept:
        """Return whether a change is a motor easing off after its start."""
        if self.is_slow or self.reading_count >= self.tail_until:
            return False
        return -TAIL_SHARE * self.last_step_watts < change < 0 and fabs(first_jump) < GRADUAL_SHARE * fabs(change)

    cdef inline double noise(self) noexcept:
        """Return the noise of the readings, in watts."""
        return FILTERED_NOISE_WATTS if self.is_filtered else estimate_noise(self.jumps, self.reading_count - 1)

    cdef inline bint is_steady(self, double difference) noexcept:
        """Return whether two fast readings that differ by this many watts are at the same level."""
        if difference <= max(self.min_step_watts / 2, STEADY_SHARE * fabs(self.level)):
            return True
        return self.reading_count > MIN_JUMPS and difference <= STEADY_NOISE_RATIO * self.noise()

    cdef double largest_jump(self) noexcept:
        """Return the watts of the largest jump in the transition, in either direction."""
        cdef double largest = fabs(self.transition[0].watts - self.level)
        cdef int i
        for i in range(1, self.transition_length):
            largest = max(largest, fabs(self.transition[i].watts - self.transition[i - 1].watts))
        return largest

    cdef int peak_index(self) noexcept:
        """Return the index of the transition's reading that is furthest from the level before it."""
        cdef double base = self.level_before
        cdef int i, peak = 0
        for i in range(self.transition_length):
            if fabs(self.transition[i].watts - base) > fabs(self.transition[peak].watts - base):
                peak = i
        return peak

    def save(self):
        """Return the state to store."""
        # The keys are frozen for compatibility with stored state, so some differ from the fields' names.
        return {
            "cadence": self.cadence,
            "is_slow": self.is_slow,
            "readings": self.reading_count,
            "last": point_to_list(self.last),
            "measured": self.last_raw_watts,
            "is_steadied": self.is_filtered,
            "jumps": np.array(self.jumps, np.float32),
            "level": self.level,
            "before": self.level_before,
            "move": [point_to_list(point) for point in self.transition[:self.transition_length]],
            "left_a_turn": self.began_at_reversal,
            "tail_watts": self.last_step_watts,
            "tail_until": self.tail_until,
            **self.merger.save(),
        }

    def restore(self, dict state not None):
        """Load the state that `save` returned."""
        check_stored_magnitude(state["cadence"], limit=MAX_STORED_DURATION_S)
        for watts in [state["measured"], state["level"], state["before"]]:
            check_stored_magnitude(watts, limit=MAX_WATTS)
        for difference in [state["tail_watts"], *state["jumps"]]:
            check_stored_magnitude(difference, limit=2 * MAX_WATTS)
        self.set_cadence(state["cadence"], state["is_slow"])
        self.reading_count = as_count(state["readings"])
        self.last = point_from_list(state["last"])
        self.last_raw_watts = state["measured"]
        self.is_filtered = state["is_steadied"]
        self.jumps = state["jumps"]
        self.level = state["level"]
        self.level_before = state["before"]
        self.transition_length = 0
        for row in state["move"][:MAX_SLOW_TRANSITION if self.is_slow else MAX_TRANSITION]:
            self.extend_transition(point_from_list(row))
        self.began_at_reversal = state["left_a_turn"]
        self.last_step_watts = state["tail_watts"]
        self.tail_until = as_count(state["tail_until"])
        self.merger.restore(state)


cdef inline bint is_pause(double first, double second, double third, double fourth) noexcept:
    """Return whether, of four consecutive readings, the middle two are closer than the pairs on both sides."""
    return fabs(third - second) <= PAUSE_SHARE * min(fabs(second - first), fabs(fourth - third))


cdef inline bint is_pulse(double base, double previous, double peak, double following, double new_level) noexcept:
    """Return whether a peak and the readings beside it are a load that switched on briefly, and off again."""
    cdef double height = peak - base
    if height == 0 or (new_level - base) / height >= PULSE_END_SHARE:
        return False
    return max((previous - base) / height, (following - base) / height) > PULSE_SHOULDER_SHARE


cdef list point_to_list(Point point):
    """Return a point in its stored form."""
    return [point.time, point.watts, point.energy]


cdef Point point_from_list(row) except *:
    """Return the point that `point_to_list` wrote. Raise ValueError if a value is out of range."""
    cdef Point point = Point(time=row[0], watts=row[1], energy=row[2])
    check_reading(point.time, point.watts)
    check_energy(point.energy)
    return point
