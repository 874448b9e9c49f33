"""Takes the ramps of a solar inverter or a variable-speed drive out of the recent mains cycles, and keeps the steps.

Such a load moves by hundreds of watts without switching. Cut into pieces, its ramps would look like steps, and they
would spoil the size of real ones. So the cycles are averaged in blocks, and a slope is the change from one block to the
next. The trend is the mean of those of five slopes that lie near their median. Like the median itself, it follows a
ramp around its corners, but ignores a step:

    slopes in watts   4   4   4  54   4   4   0   0   0
    trend             4   4   4   4   4   4   0   0   0
    what remains      0   0   0  50   0   0   0   0   0

An appliance that starts softly also has a trend, but should stay an event. So the filter is off until a steady trend
has lasted for some seconds. It then takes out only a trend that has the harmonics of the ramping load, and is not far
steeper. While it is on, it holds the newest three blocks back, because the median needs them.

The cycles are edited in place in `history`. A MeanLevel (history.pxd) holds the mean `volts`, the `active_amps` (watts
over volts) and the `amps` of each harmonic's two parts, or a change of those. ramps.pxd describes the fields.
"""

cimport cython
from libc.math cimport copysign, fabs
from libc.stdint cimport int64_t
from libc.string cimport memmove, memset
from .cycle cimport FEATURES, TINY
from .finder cimport Finder
from .fluctuation cimport (
    RAMPS,
    end_and_report_fluctuation,
    extend_fluctuation,
    is_worth_reporting,
    report_part_if_long,
    samples_per_second,
)
from .history cimport CycleHistory, MeanLevel, Span, add_to_level, distance_amps, size_amps, subtract_levels

cdef int BLOCK_CYCLES = 8  # longer blocks average more noise, but delay events and round off a ramp's corners

# The noise is the usual distance of a slope from the median. The minimum step is the smallest change that is reported.
cdef double STEP_NOISES = 2.2  # a slope that is this many times the noise from the median holds a step
cdef double PAIR_NOISES = 2  # so do two neighbours whose sum is this many times the noise from twice the median
cdef double NOISE_RATE = 1.0 / 16  # the weight of one block in the noise
cdef double NOISE_FLOOR_STEPS = 0.25  # a distance of this many minimum steps is always taken for noise

# Recognising a ramping load.
cdef double MIN_STEPS_PER_S = 1  # a slower ramp is too slow to be taken for a step
cdef double MAX_SLOPE_RATIO = 2.5  # among the middle three slopes; a magnetron's start or an inrush changes faster
cdef double MIN_EVIDENCE_S = 2.5  # a shorter ramp is a soft start
cdef double STEEP_STEPS_PER_S = 20  # a steeper ramp is more likely a soft start, such as a car charger's
cdef double MAX_STEEP_START_S = 8  # so it must last this long instead
cdef double MIN_UNDECIDED_EVIDENCE = 3  # in blocks; with less, a slope may be noise, and no step waits for its end
cdef double EVIDENCE_DECAY = 1.0 / 8  # a block without a ramp cancels this share of one with a ramp
cdef double MIN_RANGE_STEPS = 4  # the ramps must cover this many minimum steps
cdef int LEAD_BLOCKS = 4  # the filter starts this far before the first slopes that ramped, so its first trend is flat
cdef int MAX_REVISED_CYCLES = 400  # how far back the filter goes when it turns on; this must fit the history
cdef double MAX_PAUSE_S = 60  # the filter turns off after this long without a ramp

# Telling its ramps from another appliance's soft start, which is foreign.
cdef double SIGNATURE_MEMORY = 0.95  # the weight that the signature keeps at each block with a ramp
cdef double MAX_FOREIGN_SHARE = 0.12  # of a slope that may differ from the signature
cdef double START_STEEPNESS = 4  # a steep slope is a soft start if it is this many times the load's steepest
cdef double END_STEEPNESS = 2  # a soft start goes on for as long as it is this many times the load's steepest
cdef double STEEPEST_MEMORY = 0.995  # the weight that that steepest slope keeps at each block with a ramp
cdef double MAX_SOFT_START_S = 3  # a longer foreign trend is another ramping load, whose signature takes over

# A corner rarely lies between two blocks, so it leaves a small step behind.
cdef double REMAINDER_SHARE = 0.5  # of the change of slope
cdef double REMAINDER_MEMORY = 0.8  # the share of that which is still allowed for a block later


@cython.final
@cython.auto_pickle(True)
cdef class RampFilter:
    """Recognises a ramping load in a history of cycles, takes it out, and reports it as one fluctuation."""

    def __init__(self, CycleHistory history not None, double min_step_w):
        self.history = history
        self.min_step_w = min_step_w
        self.fluctuation.variation = RAMPS

    cdef void begin(self, double cycles_per_second) noexcept nogil:
        """Start at the first cycle after a gap. A filter that was on stays on, since the load is likely still there."""
        self.cycles_per_second = cycles_per_second
        self.done = self.history.first_since_gap
        self.block_start = self.done
        self.blocks = 0
        memset(&self.removed, 0, sizeof(MeanLevel))

    cdef int64_t advance(self, int64_t stop, int64_t earliest) noexcept nogil:
        """Take the cycles before number `stop`, and return the number of the first cycle that is not final yet.

        When the filter turns on, it goes back to the start of the ramps, but not beyond cycle `earliest`. It then
        returns that cycle's number, and the caller must examine the cycles from there again.
        """
        cdef int64_t middle
        while self.block_start + BLOCK_CYCLES <= stop:
            if not self.add_block():
                continue
            middle = self.block_start - SLOPES * BLOCK_CYCLES // 2  # the end of the middle slope
            if self.is_on:
                self.follow_ramp(middle)
                self.remove_trend(middle)
                continue
            self.collect_evidence(middle)
            if self.is_on:
                self.done = max(self.first_cycle, earliest, self.history.oldest(), stop - MAX_REVISED_CYCLES)
                self.block_start = self.done
                self.blocks = 0
                return self.done
        if not self.is_on:
            self.done = stop
        return self.done

    cdef void drain(self, int64_t stop) noexcept nogil:
        """Make the cycles before `stop` final, assuming that the latest trend goes on."""
        if self.is_on:
            self.remove_trend(stop)
            self.restore_level()
        self.is_undecided = False
        self.done = stop
        self.block_start = stop
        self.blocks = 0

    cdef int report_if_due(self, Finder finder) except -1 nogil:
        """Report the load and turn off, if its ramps have stopped."""
        if self.is_on and finder.newest_time() - self.last_time > MAX_PAUSE_S * samples_per_second(finder):
            return self.end(finder)
        return report_part_if_long(&self.fluctuation, finder)

    cdef int end(self, Finder finder) except -1 nogil:
        """Report the load, if there is one, and turn off."""
        self.restore_level()
        self.is_on = False
        self.is_undecided = False
        self.evidence = 0
        self.remainder_w = 0
        self.foreign_blocks = 0
        memset(&self.trend, 0, sizeof(MeanLevel))
        self.earlier_trend = self.trend
        return end_and_report_fluctuation(&self.fluctuation, finder)

    # The trend.

    cdef bint add_block(self) noexcept nogil:
        """Average the next block and store its slope. Return whether there are enough slopes for a median."""
        cdef MeanLevel block
        self.history.average(Span(self.block_start, self.block_start + BLOCK_CYCLES), &block)
        memmove(self.slopes, self.slopes + 1, (SLOPES - 1) * sizeof(MeanLevel))
        subtract_levels(&block, &self.newest_block, &self.slopes[SLOPES - 1])
        self.newest_block = block
        self.block_start += BLOCK_CYCLES
        self.blocks += 1
        return self.blocks > SLOPES

    cdef void robust_slope(self, MeanLevel* slope) noexcept nogil:
        """Set `slope` to the mean of the slopes that hold no step, or to the median if those are too few.

        In noise, the median alone would be biased towards a step, and so would take away part of it.
        """
        cdef MeanLevel median
        cdef bint has_step[SLOPES]
        median_slope(self.slopes, &median)
        self.mark_steps(&median, has_step)
        if self.foreign_blocks == 0:
            self.learn_noise(&median)

        cdef int count = 0
        cdef int i
        for i in range(SLOPES):
            count += not has_step[i]
        if count < 2:
            slope[0] = median
            return
        memset(slope, 0, sizeof(MeanLevel))
        for i in range(SLOPES):
            if not has_step[i]:
                add_to_level(slope, &self.slopes[i], 1.0 / count)
        slope.volts = 0

    cdef void mark_steps(self, const MeanLevel* median, bint* has_step) noexcept nogil:
        """Set `has_step` for each slope that is far from the median. A step inside a block is shared by two slopes."""
        cdef MeanLevel pair
        cdef int i
        for i in range(SLOPES):
            has_step[i] = distance_amps(&self.slopes[i], median, 1) > STEP_NOISES * self.noise_amps
        for i in range(1, SLOPES):
            pair = self.slopes[i - 1]
            add_to_level(&pair, &self.slopes[i], 1)
            if distance_amps(&pair, median, 2) > PAIR_NOISES * self.noise_amps:
                has_step[i - 1] = True
                has_step[i] = True

    cdef void learn_noise(self, const MeanLevel* median) noexcept nogil:
        """Update the noise from the slopes' middle distance. That is limited, so a transient barely raises it."""
        cdef double distances[SLOPES]
        cdef int i
        for i in range(SLOPES):
            distances[i] = distance_amps(&self.slopes[i], median, 1)
        sort_five(distances)
        cdef double floor_amps = NOISE_FLOOR_STEPS * self.min_step_w / self.newest_block.volts
        cdef double limit = STEP_NOISES * self.noise_amps + floor_amps
        self.noise_amps += NOISE_RATE * (min(distances[SLOPES // 2], limit) - self.noise_amps + TINY)

    cdef bint is_steady_slope(self) noexcept nogil:
        """Return whether power ramps: leaving out the two extreme slopes, the others are alike and steep enough."""
        cdef double slopes[SLOPES]
        cdef int i
        for i in range(SLOPES):
            slopes[i] = self.watts_of(&self.slopes[i])
        sort_five(slopes)
        cdef double gentle_w = slopes[1] if slopes[2] > 0 else -slopes[3]
        cdef double steep_w = slopes[3] if slopes[2] > 0 else -slopes[1]
        cdef double min_slope_w = MIN_STEPS_PER_S * self.min_step_w * BLOCK_CYCLES / self.cycles_per_second
        # A change of supply voltage moves the current of the whole load, by at most the same share.
        min_slope_w += fabs(self.slopes[SLOPES // 2].volts * self.newest_block.active_amps)
        return gentle_w > min_slope_w and steep_w < MAX_SLOPE_RATIO * gentle_w

    cdef bint is_like_signature(self, const MeanLevel* slope) noexcept nogil:
        """Return whether the harmonics of a slope are in the proportions of the ramping load's."""
        cdef double foreign_amps = distance_amps(slope, &self.signature, slope.active_amps / self.signature.active_amps)
        cdef double floor_amps = NOISE_FLOOR_STEPS * self.min_step_w / self.newest_block.volts
        cdef double scale_amps = max(size_amps(slope), distance_amps(slope, &self.trend, 1))
        return foreign_amps < MAX_FOREIGN_SHARE * scale_amps + max(floor_amps, self.noise_amps)

    cdef bint is_foreign(self, const MeanLevel* slope) noexcept nogil:
        """Return whether a slope is another appliance's soft start, whose last part may well resemble the signature."""
        cdef double slope_w = fabs(self.watts_of(slope))
        if self.foreign_blocks > 0 and slope_w > END_STEEPNESS * self.steepest_w:
            return True
        if self.is_steep(slope) and slope_w > START_STEEPNESS * self.steepest_w:
            return True
        return not self.is_like_signature(slope)

    cdef bint is_steep(self, const MeanLevel* slope) noexcept nogil:
        return fabs(self.watts_of(slope)) * self.cycles_per_second > STEEP_STEPS_PER_S * self.min_step_w * BLOCK_CYCLES

    # The ramping load. `middle` is the number of the cycle up to which the latest median applies.

    cdef void collect_evidence(self, int64_t middle) noexcept nogil:
        """While the filter is off, count the blocks that ramp, and turn it on when there are enough."""
        if not self.is_steady_slope():
            self.is_undecided = False
            self.evidence = max(self.evidence - EVIDENCE_DECAY, 0.0)
            return
        cdef MeanLevel slope
        self.robust_slope(&slope)
        if self.evidence == 0 or not self.is_like_signature(&slope):
            self.evidence = 0
            self.first_cycle = self.block_start - (SLOPES + LEAD_BLOCKS) * BLOCK_CYCLES
            self.first_time = self.history.at(middle - 2 * BLOCK_CYCLES).start
            self.level_w = self.lowest_w = self.highest_w = 0
            self.steepest_w = 0
            memset(&self.signature, 0, sizeof(MeanLevel))
        self.evidence += MIN_EVIDENCE_S / MAX_STEEP_START_S if self.is_steep(&slope) else 1
        self.is_undecided = self.evidence >= MIN_UNDECIDED_EVIDENCE
        self.note_ramp(&slope, middle)
        cdef bint has_lasted = self.evidence * BLOCK_CYCLES > MIN_EVIDENCE_S * self.cycles_per_second
        if has_lasted and self.highest_w - self.lowest_w > MIN_RANGE_STEPS * self.min_step_w:
            self.is_on = True
            self.is_undecided = False
            self.level_w = self.lowest_w = self.highest_w = 0  # the same blocks are about to be taken again

    cdef void follow_ramp(self, int64_t middle) noexcept nogil:
        """While the filter is on, update `trend`. In another appliance's soft start, it stays as it was before."""
        cdef MeanLevel slope
        self.robust_slope(&slope)
        self.remainder_w = REMAINDER_MEMORY * self.remainder_w + TINY
        self.foreign_blocks = self.foreign_blocks + 1 if self.is_foreign(&slope) else 0
        cdef double max_start_s = MAX_STEEP_START_S if self.is_steep(&slope) else MAX_SOFT_START_S
        self.is_undecided = 0 < self.foreign_blocks * BLOCK_CYCLES < max_start_s * self.cycles_per_second
        if self.is_undecided:
            self.trend = self.earlier_trend  # the block before a soft start is recognised may already hold part of it
            return
        cdef double corner_w = fabs(self.watts_of(&slope) - self.watts_of(&self.trend))
        self.remainder_w = max(self.remainder_w, REMAINDER_SHARE * corner_w)
        self.earlier_trend = self.trend
        self.trend = slope
        if not self.is_steady_slope():
            self.level_w += self.watts_of(&slope)
            return
        self.note_ramp(&slope, middle)
        cdef double swing_w = self.highest_w - self.lowest_w
        if is_worth_reporting(swing_w, self.watts_of(&self.newest_block)):
            extend_fluctuation(&self.fluctuation, self.first_time, self.last_time, swing_w)

    cdef void note_ramp(self, const MeanLevel* slope, int64_t middle) noexcept nogil:
        """Add one block of a steady ramp to the load's signature, range and duration."""
        cdef MeanLevel earlier = self.signature
        add_to_level(&self.signature, &earlier, SIGNATURE_MEMORY - 1)
        add_to_level(&self.signature, slope, copysign(1, slope.active_amps))
        self.level_w += self.watts_of(slope)
        self.steepest_w = max(STEEPEST_MEMORY * self.steepest_w, fabs(self.watts_of(slope)))
        self.lowest_w = min(self.lowest_w, self.level_w)
        self.highest_w = max(self.highest_w, self.level_w)
        self.last_time = max(self.last_time, self.history.at(middle + BLOCK_CYCLES).end)

    # Taking it out.

    cdef void remove_trend(self, int64_t stop) noexcept nogil:
        """Subtract the sum of the trend so far from each cycle up to `stop`."""
        while self.done < stop:
            add_to_level(&self.removed, &self.trend, 1.0 / BLOCK_CYCLES)
            self.history.shift(Span(self.done, self.done + 1), &self.removed, -1)
            self.done += 1
        if fabs(self.watts_of(&self.removed)) > self.min_step_w:
            self.restore_level()

    cdef void restore_level(self) noexcept nogil:
        """Move all final cycles alike, so that the newest of them is as it was measured.

        No step changes by this. But a step's level is published, and the tests for a step depend on the whole load.
        """
        self.history.shift_before(self.done, &self.removed)
        memset(&self.removed, 0, sizeof(MeanLevel))


cdef void median_slope(const MeanLevel* slopes, MeanLevel* median) noexcept nogil:
    """Set each current of `median` to its median over the five slopes. The voltage is left out."""
    cdef double values[SLOPES]
    cdef int i, k
    median.volts = 0
    for i in range(SLOPES):
        values[i] = slopes[i].active_amps
    sort_five(values)
    median.active_amps = values[SLOPES // 2]
    for k in range(FEATURES):
        for i in range(SLOPES):
            values[i] = slopes[i].amps[k]
        sort_five(values)
        median.amps[k] = values[SLOPES // 2]


cdef inline void sort_five(double* values) noexcept nogil:
    """Sort five values in place. This is a bubble sort, which the compiler unrolls into code without branches."""
    cdef double lower
    cdef int unsorted, i
    for unsorted in range(SLOPES, 1, -1):
        for i in range(unsorted - 1):
            lower = min(values[i], values[i + 1])
            values[i + 1] = max(values[i], values[i + 1])
            values[i] = lower
