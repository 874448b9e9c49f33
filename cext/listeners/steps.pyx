"""Finds steps between steady levels in power readings, which are appliances switching on and off.

This listener is in the last stage of the path of a reading: Timeline -> HouseLoad -> MinuteGrid -> listeners.
A "jump" is the difference between two consecutive readings, and a "transition" is the readings between two levels.
When a transition ends, it is cut into steps. Those that stand out from the noise go to a StepMerger, which joins
an inrush to its step, and are then reported as `PowerStep` findings.

- With fast readings (most within about 15 s), a level needs two readings that agree, so one outlier is not a step.
- Sub-second readings also show the course of a switching. Each step goes to a StepSettler, which waits for its size.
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
from .step_settler cimport StepSettler

import numpy as np

from edge_agent.model import readings

cdef enum:
    MIN_JUMPS = 4  # the noise is unknown until there are this many
    MAX_TRANSITION = 32  # readings; a longer transition is ended there
    MAX_SLOW_TRANSITION = 2  # readings; in a slow meter's means, a step is spread over at most two jumps
    TAIL_READINGS = 8  # a motor may still be easing off for this many readings after its rise

cdef double MAX_STEP_CADENCE_S = readings.MAX_STEP_CADENCE_S
cdef double FILTERED_NOISE_WATTS = 3  # assumed for readings that went through the ramp filter
# The time constant of the level in sub-second readings. The level must not follow the gentle start of a switching.
cdef double SUBSECOND_LEVEL_S = 0.4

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
cdef double SHARP_REVERSAL_SHARE = 0.2  # a reversal is sharp if it takes back over this share of that change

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


cdef struct Span:
    # A part of the transition, which may be a step.
    int first  # the index of its first reading
    int last  # and of its last
    double before  # the watts of the level from which it starts
    double after  # and of the level to which it leads


@cython.final
cdef class StepFinder(Listener):
    """Reports each step of at least `min_step_watts` between two steady levels of power."""

    cdef double min_step_watts
    cdef StepSettler settler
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
    cdef bint began_at_reversal  # the slow transition began where the previous one sharply changed direction

    cdef double last_step_watts
    cdef int64_t tail_until  # the reading count until which a fall may be that step's tail

    def __cinit__(self, double min_step_watts):
        if not 0 < min_step_watts < MAX_WATTS:
            raise ValueError("the minimum step must be positive and below 1 GW")
        self.min_step_watts = min_step_watts
        self.settler = StepSettler()
        self.merger = StepMerger()

    @property
    def has_pending_step(self):
        """Whether a possible step is waiting for more readings."""
        return self.transition_length > 0 or self.settler.is_open or self.merger.has_pending()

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

        if self.settler.is_open and self.transition_length == 0 and self.settler.has_settled(time):
            self.close_settling_step(self.level, time, found)

        # The merger's pending step is final once the next step cannot start in time to be part of it.
        cdef double next_start = self.transition[0].time if self.transition_length else time + interval / 2
        if self.settler.is_open:
            next_start = self.settler.step.start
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
        self.settler.is_open = False
        self.merger.reset()

    cdef inline void set_cadence(self, double cadence, bint is_slow) noexcept:
        self.cadence = cadence
        self.is_slow = is_slow
        self.settler.cadence = cadence
        self.merger.set_cadence(cadence, is_slow)

    cdef inline bint is_subsecond(self) noexcept:
        return not self.is_slow and self.settler.is_subsecond()

    cdef inline double level_weight(self) noexcept:
        """Return the weight of a steady reading in the level's moving average."""
        return self.cadence / (self.cadence + SUBSECOND_LEVEL_S) if self.is_subsecond() else 0.5

    cdef inline void set_level(self, double watts) noexcept:
        self.level = watts
        self.level_before = watts

    cdef void apply_drift(self, double watts) noexcept:
        """Shift the past by a change that is known not to be a step, so that it does not appear as one."""
        cdef int i
        self.level += watts
        self.level_before += watts
        self.last.watts += watts
        self.settler.step.level_before += watts
        for i in range(self.transition_length):
            self.transition[i].watts += watts

    cdef int add_fast(self, Point point, list found) except -1:
        """Take a fast reading, which stays at the level, ends the transition, or extends it."""
        cdef double jump = fabs(point.watts - self.last.watts)
        if self.transition_length <= 1 and self.is_steady(fabs(point.watts - self.level)):
            self.transition_length = 0  # a single reading away from the level was an outlier
            self.level_before = self.level
            self.level += (point.watts - self.level) * self.level_weight()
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
                self.end_transition_at_latest_reading(found)
                if not self.is_subsecond():  # so many sub-second readings can still be one switching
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
        cdef bint reverses_sharply = reverses and fabs(jump) > SHARP_REVERSAL_SHARE * fabs(change)
        cdef bint continues = not is_steady and jump * change > 0

        # Three jumps in one direction are two steps. The middle jump goes with the larger of the other two.
        if self.transition_length == MAX_SLOW_TRANSITION and continues:
            if fabs(self.transition[0].watts - self.level_before) < fabs(jump):
                self.split_off_first_jump(point.time, found)
        if self.transition_length and (is_steady or reverses or self.transition_length == MAX_SLOW_TRANSITION):
            self.end_slow_transition(point.time, reverses_sharply, found)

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
        cdef Span first_jump = Span(first=0, last=0, before=self.level_before, after=self.transition[0].watts)
        self.add_step(first_jump, now, found, is_partial=self.began_at_reversal)
        self.began_at_reversal = False  # the rest of the transition begins after this step
        self.level_before = self.transition[0].watts
        self.transition[0] = self.transition[1]
        self.transition_length = 1
        return 0

    cdef int end_slow_transition(self, double now, bint reverses_sharply, list found) except -1:
        """Make the transition one step.

        The level at a sharp reversal was read only once, so the steps on both sides may be partial: less than the
        load's true power. A 2000 W kettle that is on for half of one reading shows as a rise and a fall of 1000 W.
        """
        cdef bint is_partial = reverses_sharply or self.began_at_reversal
        self.add_step(self.whole_transition(new_level=self.last.watts), now, found, is_partial)
        self.transition_length = 0
        self.began_at_reversal = reverses_sharply
        return 0

    cdef inline Span whole_transition(self, double new_level) noexcept:
        return Span(first=0, last=self.transition_length - 1, before=self.level_before, after=new_level)

    cdef int end_transition(self, double new_level, double now, bint ends_steady, list found) except -1:
        """Cut the transition into steps where it paused or peaked, as events close together leave no steady level.

        The readings 100, 600, 800, 1500, 1500 W pause between 600 and 800, and are cut into two rises of 700 W. The
        readings 100, 750, 1300, 100, 100 W are a pulse: a rise and a fall of 1200 W. A slow transition comes here only
        from `decide_pending`, and is too short to be cut.
        """
        cdef Span rest = self.whole_transition(new_level)
        cdef int peak = self.peak_index()
        cdef int i = 0
        while i < rest.last:
            if self.pauses_after(rest, i):
                self.split_off_step(&rest, last=i, level_index=i + 1, now=now, found=found)
            elif i == peak and self.is_pulse_peak(rest, i):
                self.split_off_step(&rest, last=i, level_index=i, now=now, found=found)
            i = max(i + 1, rest.first)
        self.add_step(rest, now, found, is_partial=False, ends_steady=ends_steady)
        self.transition_length = 0
        return 0

    cdef int split_off_step(self, Span* rest, int last, int level_index, double now, list found) except -1:
        """Cut a step off the front of `rest`. It ends at index `last`, but takes its new level from `level_index`."""
        cdef double level = self.transition[level_index].watts
        self.add_step(Span(first=rest.first, last=last, before=rest.before, after=level), now, found)
        rest.first = level_index + 1
        rest.before = level
        return 0

    cdef bint pauses_after(self, Span span, int i) noexcept:
        """Return whether the jump after reading `i` is clearly smaller than the jumps on both sides of it."""
        if i + 2 > span.last:
            return False
        cdef double jump_before = fabs(self.transition[i].watts - self.watts_before(span, i))
        cdef double jump = fabs(self.transition[i + 1].watts - self.transition[i].watts)
        cdef double jump_after = fabs(self.transition[i + 2].watts - self.transition[i + 1].watts)
        return jump <= PAUSE_SHARE * min(jump_before, jump_after)

    cdef bint is_pulse_peak(self, Span span, int peak) noexcept:
        """Return whether a peak and the readings beside it are a load that switched on briefly, and off again."""
        cdef int reading_count = span.last - span.first + 1
        cdef double height = self.transition[peak].watts - span.before
        if reading_count < 3 or height == 0 or (span.after - span.before) / height >= PULSE_END_SHARE:
            return False
        cdef double share_before = (self.watts_before(span, peak) - span.before) / height
        cdef double share_after = (self.transition[peak + 1].watts - span.before) / height
        return max(share_before, share_after) > PULSE_SHOULDER_SHARE

    cdef inline double watts_before(self, Span span, int i) noexcept:
        return self.transition[i - 1].watts if i > span.first else span.before

    cdef int decide_pending(self, list found) except -1:
        """Take the latest reading as the new level, and report every step that was waiting."""
        if self.transition_length:
            self.end_transition_at_latest_reading(found)
        if self.settler.is_open:
            self.close_settling_step(self.level, self.last.time, found)
        if self.merger.has_pending():
            self.emit_all(self.merger.flush(), found)
        return 0

    cdef int end_transition_at_latest_reading(self, list found) except -1:
        self.end_transition(new_level=self.last.watts, now=self.last.time, ends_steady=True, found=found)
        self.set_level(self.last.watts)
        return 0

    cdef int add_step(self, Span span, double now, list found, bint is_partial=False, bint ends_steady=False) except -1:
        """Pass a span to the merger, if its change is large enough to be a step. `now` is when it was decided."""
        if self.settler.is_open and self.continue_settling(span, now, found):
            return 0
        if self.is_subsecond():
            self.settler.open(self.to_candidate(span, now))  # even a small change, which may be a switching's start
            return 0
        cdef double change = span.after - span.before
        if fabs(change) < self.min_step_watts or (self.is_slow and fabs(change) < SLOW_MIN_STEP_WATTS):
            return 0
        cdef CandidateStep step = self.to_candidate(span, now)
        cdef double threshold = self.step_threshold(span.before, span.after, step.noise)
        if fabs(change) < threshold or self.is_motor_tail(change, self.first_jump(span)):
            return 0
        self.last_step_watts = change
        self.tail_until = self.reading_count + TAIL_READINGS
        step.is_partial = is_partial
        step.is_ramp = is_partial or is_gradual(span, ends_steady)  # the merger waits for more of such a step
        return self.emit_all(self.merger.add(&step, threshold), found)

    cdef bint continue_settling(self, Span span, double now, list found) except -1:
        """Add a span to the settler's open step and return True, or else close that step and return False."""
        cdef double threshold = self.step_threshold(span.before, span.after, self.settler.step.noise)
        if self.settler.absorb(self.to_candidate(span, now), self.transition[span.first].time, threshold):
            return True
        self.close_settling_step(span.before, now, found)
        return False

    cdef int close_settling_step(self, double level, double now, list found) except -1:
        """End the settler's step at `level` watts, and pass it to the merger if it is large enough."""
        cdef CandidateStep step = self.settler.close(level, now)
        cdef double threshold = self.step_threshold(step.level_before, level, step.noise)
        if fabs(step.change) < threshold:
            return 0
        return self.emit_all(self.merger.add(&step, threshold), found)

    cdef CandidateStep to_candidate(self, Span span, double now) noexcept:
        cdef Point start = self.transition[self.start_index(span)]
        return CandidateStep(
            start=start.time,
            end=self.transition[span.last].time,
            decided=now,
            level_before=span.before,
            change=span.after - span.before,
            noise=self.noise() if self.reading_count > MIN_JUMPS else 0,
            energy=start.energy,
            idle_s=self.idle_s(span),
            is_partial=False,
            is_ramp=False,
        )

    cdef int start_index(self, Span span) noexcept:
        """Return the index of the reading at which a step is dated. For a fast meter it is the first to show half."""
        cdef double change = span.after - span.before
        if self.is_slow:  # a mean between the two levels has some of the load's energy, so it counts as on
            return span.first if change > 0 else span.last
        cdef int index = span.first
        while index < span.last and fabs(self.transition[index].watts - span.before) < fabs(change) / 2:
            index += 1
        return index

    cdef double idle_s(self, Span span) noexcept:
        """Return the seconds for which the load was off during a slow reading that counts as on.

        One-minute means of 100, 500 and 1100 W are a rise of 1000 W that is dated at the second. That minute shows 40%
        of the rise, so the load was off for 36 s of it.
        """
        if not self.is_slow:
            return 0
        cdef double change = span.after - span.before
        cdef double first_share = min(max(self.first_jump(span) / change, 0.0), 1.0)
        cdef double span_s = self.transition[span.last].time - self.transition[span.first].time
        return span_s * (1 - first_share) if change > 0 else span_s * first_share

    cdef inline double first_jump(self, Span span) noexcept:
        return self.transition[span.first].watts - span.before

    cdef int emit_all(self, list steps, list found) except -1:
        for step in steps:
            self.emit(step, found)
        return 0

    cdef double step_threshold(self, double before, double after, double noise) noexcept:
        """Return the watts of the smallest change that stands out from the noise between these two levels."""
        cdef double lower_level = min(fabs(before), fabs(after))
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
            **self.settler.save(),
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
        self.settler.restore(state)
        self.merger.restore(state)


cdef inline bint is_gradual(Span span, bint ends_steady) noexcept:
    """Return whether a step took over two readings, or took two and the power was still moving after them."""
    cdef int reading_count = span.last - span.first + 1
    return reading_count > 2 or (reading_count == 2 and not ends_steady)


cdef list point_to_list(Point point):
    """Return a point in its stored form."""
    return [point.time, point.watts, point.energy]


cdef Point point_from_list(row) except *:
    """Return the point that `point_to_list` wrote. Raise ValueError if a value is out of range."""
    cdef Point point = Point(time=row[0], watts=row[1], energy=row[2])
    check_reading(point.time, point.watts)
    check_energy(point.energy)
    return point
