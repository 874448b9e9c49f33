"""Buffers the samples of a solar inverter or a battery, and gives their power at the times of the grid's readings.

HouseLoad has one SupplyStream for each of those sources. For every grid reading it waits for `is_ready`, calls
`advance_to`, reads the result, and calls `learn_alignment`. The rules are:

- A stream that reports about once a minute or faster is interpolated. A slower one holds its last sample.
- The two devices seldom stamp the same moment alike. So several alignments are tried side by side, and the one
  that leaves the house's load smoothest is used.
- A value depends only on the samples, and not on when they arrived, so files and live data give the same result.

stream.pxd declares the fields and the alignments. The first LAG_COUNT alignments are time lags, of which ZERO_LAG is
the index of no lag. MEAN_BEFORE and MEAN_AFTER suit a grid meter that reports the mean of the `averaging_s` before or
after its timestamp. `values`, `changes` and `losses` have an entry for each alignment, and `best` is the one in use.
`cursor` is the last sample at or before the grid reading, and `cadence` is the seconds between samples there, or 0 if
that is not known.

`time` is always epoch seconds, and `interval` is the seconds since the previous grid reading.
"""

cimport cython
from cpython.array cimport array
from libc.math cimport fabs, log
from ..checks cimport MAX_WATTS, as_count, check_reading, check_stored_magnitude
from .interpolation cimport SampleRun, error_at, mean_over, recent_bend_error, value_at

import numpy as np

from edge_agent.model import readings

cdef enum:
    MAX_SAMPLES = 50_000  # limits memory; the oldest eighth is dropped when it is reached
    PAST_SAMPLES_KEPT = 80  # this many samples before the grid reading are kept, for interpolation and means
    CADENCE_INTERVALS = 5  # the cadence is the second longest of this many recent intervals
    MAX_UPDATE_COUNT = 2000  # from then on the losses are exponential moving averages, so the lag can still change

cdef double MAX_CADENCE_S = 3600
cdef double MAX_INTERPOLATED_CADENCE_S = readings.MAX_STEP_CADENCE_S

# A stream has stopped when its last sample is older than both of these.
cdef double STOPPED_AFTER_CADENCES = 4
cdef double MIN_STOPPED_AFTER_S = 20

# Waiting for samples.
cdef double WAIT_MARGIN_S = 10  # the wait goes on this long after the last sample that could be needed is due
cdef double HELD_WAIT_S = 20  # the wait for a stream that is not interpolated
cdef double SAMPLE_DUE_CADENCES = 0.9  # such a stream is only waited for once its last sample is this old

# Learning the alignment.
cdef double LAG_STEPS_PER_CADENCE = 6  # so that the longest lag is one interval between samples
cdef double MIN_LAG_STEP_S = 1
cdef double MIN_LAG_EFFECT_WATTS = 10  # if the extreme lags differ by less, a reading is no evidence for either
cdef double LOSS_OFFSET_WATTS = 3  # keeps the logarithm in the loss finite

# The uncertainty of a value.
cdef double HELD_ERROR_SHARE = 0.3  # a held sample may be off by this share of its power
# The lag may be off by LEARNED_LAG_ERROR steps between candidate lags, and at first by INITIAL_LAG_ERROR more. That
# extra error is halved after LAG_ERROR_HALVED_AFTER updates of the losses.
cdef double LEARNED_LAG_ERROR = 0.4
cdef double INITIAL_LAG_ERROR = 3
cdef double LAG_ERROR_HALVED_AFTER = 20
cdef double MEAN_TIMING_ERROR_S = 2  # the period of a mean may be off by this much


@cython.final
cdef class SupplyStream:
    """The samples of one solar or battery source, and its estimated power at the latest grid reading."""

    def __cinit__(self):
        self.times = array("d")
        self.watts = array("d")
        self.best = ZERO_LAG

    cdef bint add(self, double time, double watts, double grid_time, bint redelivered) except -1:
        """Append a sample, or return False if it is a duplicate or too late.

        `grid_time` is the time of the last grid reading that got its value. A sample that is out of order but near
        that time replaces all later ones: with the grid at 100 s, a sample at 105 s deletes one that a wrong clock
        stamped 5000 s. A `redelivered` sample, which the broker may have sent before, never does.
        """
        cdef Py_ssize_t index = len(self.times)
        while index and self.times.data.as_doubles[index - 1] > time:
            index -= 1
        if index and self.times.data.as_doubles[index - 1] == time:
            return False
        if index < len(self.times):
            if redelivered or time < grid_time - self.max_wait_s():
                return False
            del self.times[index:]
            del self.watts[index:]
            self.cursor = min(self.cursor, max(index - 1, 0))
        if index >= MAX_SAMPLES:
            self.drop_oldest(MAX_SAMPLES // 8)
            self.cursor = 0
        self.times.append(time)
        self.watts.append(watts)
        return True

    cdef bint is_empty(self) noexcept:
        """Return whether there is no sample. The methods that look up a time need at least one."""
        return len(self.times) == 0

    cdef bint is_ready(self, double time, double interval) noexcept:
        """Return whether a grid reading at this time has no more samples to wait for."""
        cdef Py_ssize_t count = len(self.times)
        self.seek(time, interval)
        cdef double age_s = time - self.times.data.as_doubles[self.cursor]
        cdef bint starts_later = age_s < 0
        # `is_fresh` still describes the previous grid reading. If it is set, the next sample may only be late.
        cdef bint has_stopped = age_s > self.max_interval_s() and not self.is_fresh
        if starts_later or has_stopped:
            return True
        cdef bint has_next_sample = self.cursor + 1 < count
        cdef bint is_next_sample_due = age_s > SAMPLE_DUE_CADENCES * self.cadence
        if not self.can_interpolate():
            return has_next_sample or not is_next_sample_due
        return self.last_needed(time) < count

    cdef int advance_to(self, double time, double interval) except -1:
        """Set the results for the next grid reading.

        `value` is the watts of production or discharge, and `uncertainty_watts` is its likely error. `change` is the
        watts since the previous grid reading, or 0 unless both values were interpolated. The stream `is_fresh` if its
        last sample is recent, and `is_held` if the value is not interpolated.
        """
        self.seek(time, interval)
        if self.cursor > 2 * PAST_SAMPLES_KEPT:
            self.drop_oldest(self.cursor - PAST_SAMPLES_KEPT)
            self.cursor = PAST_SAMPLES_KEPT
        cdef double age_s = time - self.times.data.as_doubles[self.cursor]
        cdef bint was_interpolated = self.is_fresh and not self.is_held
        self.is_fresh = 0 <= age_s <= self.max_interval_s()
        self.is_held = not (self.is_fresh and self.can_interpolate())
        if not self.is_held:
            self.interpolate(time, was_interpolated)
            return 0
        cdef bint is_simultaneous = age_s == 0 and self.cadence != 0
        self.value = self.watts.data.as_doubles[self.cursor] if self.is_fresh else 0
        self.change = 0
        self.uncertainty_watts = 0 if is_simultaneous else HELD_ERROR_SHARE * fabs(self.value)
        return 0

    cdef void learn_alignment(self, double house_change) noexcept:
        """Score each alignment by the change in the house's load that it would have given, and choose the best.

        `house_change` is in watts, as computed with the current best. The loss is logarithmic, so that the house's
        own large steps count for little.
        """
        if self.is_held or fabs(self.changes[0] - self.changes[LAG_COUNT - 1]) < MIN_LAG_EFFECT_WATTS:
            return
        cdef double other_changes = house_change - self.change
        cdef double loss
        cdef int alignment
        self.update_count = min(self.update_count + 1, MAX_UPDATE_COUNT)
        for alignment in range(ALIGNMENT_COUNT):
            loss = log(fabs(other_changes + self.changes[alignment]) + LOSS_OFFSET_WATTS)
            self.losses[alignment] += (loss - self.losses[alignment]) / self.update_count
        for alignment in range(ALIGNMENT_COUNT):
            if self.losses[alignment] < self.losses[self.best]:
                self.best = alignment

    cdef void seek(self, double time, double interval) noexcept:
        """Move the cursor to a grid reading's time, and estimate the stream's cadence there."""
        cdef const double* times = self.times.data.as_doubles
        cdef Py_ssize_t count = len(self.times)
        while self.cursor and times[self.cursor] > time:
            self.cursor -= 1
        while self.cursor + 1 < count and times[self.cursor + 1] <= time:
            self.cursor += 1

        cdef double longest = 0, second_longest = 0
        cdef Py_ssize_t i
        for i in range(max(self.cursor - CADENCE_INTERVALS, 0), self.cursor):
            second_longest = max(second_longest, min(longest, times[i + 1] - times[i]))
            longest = max(longest, times[i + 1] - times[i])
        self.cadence = min(second_longest or longest, MAX_CADENCE_S)
        # A mean is tried only over a grid interval that spans two of the stream's, and is short enough to show steps.
        # Over 0 seconds, both means are just the value with no lag.
        cdef bint may_be_mean = 2 * self.cadence <= interval <= MAX_INTERPOLATED_CADENCE_S
        self.averaging_s = interval if may_be_mean else 0

    cdef inline double max_interval_s(self) noexcept:
        """Return the longest time between two samples that does not mean that the stream stopped."""
        if self.cadence == 0:
            return MAX_CADENCE_S
        return max(STOPPED_AFTER_CADENCES * self.cadence, MIN_STOPPED_AFTER_S)

    cdef double max_wait_s(self) noexcept:
        """Return the seconds after a grid reading by which every sample that it needs should have arrived."""
        if not self.can_interpolate():
            return HELD_WAIT_S
        return self.max_interval_s() + LAG_COUNT * self.lag_step_s() + self.averaging_s + WAIT_MARGIN_S

    cdef void interpolate(self, double time, bint was_interpolated) noexcept:
        """Evaluate every alignment at a grid reading's time, and take the result from the best."""
        cdef SampleRun run = self.run_around(time)
        cdef double value
        cdef int alignment
        for alignment in range(ALIGNMENT_COUNT):
            if alignment == MEAN_BEFORE:
                value = mean_over(&run, self.cursor, time - self.averaging_s, self.averaging_s)
            elif alignment == MEAN_AFTER:
                value = mean_over(&run, self.cursor, time, self.averaging_s)
            else:
                value = value_at(&run, self.cursor, time + (alignment - ZERO_LAG) * self.lag_step_s())
            self.changes[alignment] = value - self.values[alignment] if was_interpolated else 0
            self.values[alignment] = value
        self.value = self.values[self.best]
        self.change = self.changes[self.best]
        self.estimate_uncertainty(&run, time)

    cdef void estimate_uncertainty(self, const SampleRun* run, double time) noexcept:
        """Set the uncertainty of the interpolated value, and mark it as held if it lies beyond the last sample."""
        cdef bint is_lag = self.best < LAG_COUNT
        cdef double change_between_means = fabs(self.values[MEAN_AFTER] - self.values[MEAN_BEFORE])
        if self.averaging_s and not is_lag:
            # The timing error costs the slope between the two means. Swings between the samples add to that.
            self.uncertainty_watts = change_between_means * MEAN_TIMING_ERROR_S / self.averaging_s
            self.uncertainty_watts += recent_bend_error(run, self.cursor)
            return
        cdef double unlearned_steps = INITIAL_LAG_ERROR / (1 + self.update_count / LAG_ERROR_HALVED_AFTER)
        cdef double lag_error_s = self.lag_step_s() * (LEARNED_LAG_ERROR + unlearned_steps)
        if is_lag:
            time += (self.best - ZERO_LAG) * self.lag_step_s()
        self.uncertainty_watts = error_at(run, self.cursor, time, lag_error_s)
        self.is_held = time > run.times[run.last]

    cdef SampleRun run_around(self, double time) noexcept:
        """Return the samples around the cursor that may be used for this time, up to any gap on either side."""
        cdef const double* times = self.times.data.as_doubles
        cdef Py_ssize_t oldest = max(self.cursor - PAST_SAMPLES_KEPT, 0)
        cdef Py_ssize_t first = self.cursor
        cdef Py_ssize_t last = min(self.last_needed(time), len(self.times) - 1)
        while first > oldest and times[first] - times[first - 1] <= self.max_interval_s():
            first -= 1
        return SampleRun(times=times, watts=self.watts.data.as_doubles, first=first, last=last)

    cdef Py_ssize_t last_needed(self, double time) noexcept:
        """Return the index of the last sample that any alignment needs, or the count if it has not arrived."""
        cdef const double* times = self.times.data.as_doubles
        cdef double max_lag_s = (LAG_COUNT - 1 - ZERO_LAG) * self.lag_step_s()
        cdef Py_ssize_t count = len(self.times)
        cdef Py_ssize_t last = self.cursor
        while times[last] < time + max(max_lag_s, self.averaging_s):
            if last + 1 == count:
                return count
            if times[last + 1] - times[last] > self.max_interval_s():
                break
            last += 1
        return last

    cdef inline bint can_interpolate(self) noexcept:
        return 0 < self.cadence <= MAX_INTERPOLATED_CADENCE_S

    cdef inline double lag_step_s(self) noexcept:
        """Return the seconds between one candidate lag and the next."""
        return max(self.cadence / LAG_STEPS_PER_CADENCE, MIN_LAG_STEP_S)

    cdef int drop_oldest(self, Py_ssize_t count) except -1:
        del self.times[:count]
        del self.watts[:count]
        return 0

    cdef dict save(self):
        # The keys are frozen for compatibility with stored state, so some differ from the fields' names.
        return {
            "times": np.array(self.times),
            "watts": np.array(self.watts),
            "guesses": self.values,
            "misfits": self.losses,
            "lessons": self.update_count,
            "best": self.best,
            "is_fresh": self.is_fresh,
            "is_held": self.is_held,
            "value": self.value,
        }

    cdef restore(self, dict state):
        for time, watts in zip(state["times"].tolist(), state["watts"].tolist(), strict=True):
            check_reading(time, watts)
            self.add(time, watts, grid_time=time, redelivered=False)
        if self.is_empty():
            raise ValueError("a stored solar or battery stream has no samples")
        if as_count(state["best"]) >= ALIGNMENT_COUNT:
            raise ValueError("the stored alignment of a solar or battery stream is out of range")
        for value in [*state["guesses"], *state["misfits"], state["value"]]:
            check_stored_magnitude(value, limit=MAX_WATTS)
        self.values = state["guesses"]
        self.losses = state["misfits"]
        self.update_count = as_count(state["lessons"])
        self.best = state["best"]
        self.is_fresh = state["is_fresh"]
        self.is_held = state["is_held"]
        self.value = state["value"]
