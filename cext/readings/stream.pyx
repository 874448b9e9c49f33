"""Buffers the samples of a solar inverter or a battery, and gives their power at the times of the grid's readings.

HouseLoad, which adds that power to the grid's, has one SupplyStream for each source. For every grid reading it waits
while the stream `expects_samples_for` it, and then calls `advance_to` and `learn_alignment`.

A stream that reports about once a minute or faster is interpolated, by a cubic curve through its samples that never
overshoots them. A slower one holds its last sample. One that has stopped reporting counts as 0 W. A value depends only
on the samples, and not on when they arrived, so files and live data give the same result.

The two devices seldom stamp the same moment alike. So eleven alignments are evaluated side by side, and the one that
leaves the house's load smoothest is used. For a stream that reports every 5 s, and a grid reading at 100 s that came
10 s after the previous one, they are:

    0 to 8   nine time lags: the curve at 98, 99, 100, ..., 106 s
    9        MEAN_BEFORE: the curve's mean from 90 to 100 s, as a grid meter may report the mean of its last interval
    10       MEAN_AFTER: its mean from 100 to 110 s

`time` is always a grid reading's or a sample's epoch seconds. `grid_interval_s` is the time since the grid reading
before, and a cadence is the usual number of seconds between samples.
"""

cimport cython
from cpython.array cimport array
from libc.math cimport fabs, log
from ..checks cimport MAX_WATTS, as_count, check_reading, check_stored_magnitude
from .interpolation cimport (
    SampleRun, error_from_recent_swings, interpolate_at, interpolate_mean, interpolation_error_at
)

import numpy as np

from edge_agent.model import readings

cdef enum:  # The indices of the alignments, of which there are ALIGNMENT_COUNT (11, set in stream.pxd).
    LAG_COUNT = ALIGNMENT_COUNT - 2
    ZERO_LAG = 2  # so the nine lags run from -2 to +6 steps
    LONGEST_LAG = LAG_COUNT - 1
    MEAN_BEFORE = LAG_COUNT
    MEAN_AFTER = LAG_COUNT + 1

cdef enum:
    MAX_SAMPLES = 50_000  # limits memory; the oldest eighth is dropped when it is reached
    PAST_SAMPLES_KEPT = 80  # before the grid reading; MEAN_BEFORE and the error estimates look back over them
    CADENCE_INTERVALS = 5  # the cadence is the second longest of this many recent intervals
    MAX_UPDATE_COUNT = 2000  # from then on the losses are exponential moving averages, so the lag can still change

cdef double MAX_CADENCE_S = 3600
# A little over a minute. Slower readings are not searched for appliances switching either.
cdef double MAX_INTERPOLATED_CADENCE_S = readings.MAX_STEP_CADENCE_S

# A stream has stopped when its last sample is older than both of these.
cdef double STOPPED_AFTER_CADENCES = 4
cdef double MIN_STOPPED_AFTER_S = 20
cdef double ACTIVE_WATTS = 100  # a stream that stops while above this was lost, unlike an inverter at dusk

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
    """The samples of one solar or battery source, and its estimated power at the latest grid reading.

    The fields are declared in stream.pxd, and start at 0:

        times, watts       the samples, in time order
        cursor             the index of the last sample at or before the grid reading
        cadence            the stream's cadence there, or 0 if it is not known
        averaging_s        the length of the two means
        values, changes    each alignment's watts, and their change since the previous grid reading
        losses             each alignment's mean loss over `update_count` grid readings
        best               the alignment in use

    `values`, `changes` and `losses` are fixed C arrays, which Cython copies to and from lists. `advance_to` describes
    the remaining fields, which are its results.
    """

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

    cdef bint expects_samples_for(self, double time, double grid_interval_s) noexcept:
        """Return whether a sample that a grid reading at this time needs is still to come."""
        cdef Py_ssize_t count = len(self.times)
        self.seek(time, grid_interval_s)
        cdef double age_s = time - self.times.data.as_doubles[self.cursor]
        cdef bint starts_later = age_s < 0
        # `is_reporting` still describes the previous grid reading. If it is set, the next sample may only be late.
        cdef bint has_stopped = age_s > self.stopped_after_s() and not self.is_reporting
        if starts_later or has_stopped:
            return False
        cdef bint has_next_sample = self.cursor + 1 < count
        cdef bint is_next_sample_due = age_s > SAMPLE_DUE_CADENCES * self.cadence
        if not self.can_interpolate():
            return is_next_sample_due and not has_next_sample
        return self.last_needed(time) >= count

    cdef double max_wait_s_for(self, double time, double grid_interval_s) noexcept:
        """Return for how many seconds a grid reading at this time should wait for the samples that it needs."""
        self.seek(time, grid_interval_s)
        return self.max_wait_s()

    cdef int advance_to(self, double time, double grid_interval_s) except -1:
        """Estimate the power at the next grid reading. The results are these fields:

            value              the watts of production or discharge
            uncertainty_watts  the likely error of that
            change             its watts since the previous value; 0 after a held one, or for a slow or stopped stream
            is_held            the value is the last sample's own, or 0, rather than one between two samples
            is_reporting       the last sample is recent
            is_just_lost       the stream has stopped since the previous grid reading, while it was delivering power
        """
        self.seek(time, grid_interval_s)
        if self.cursor > 2 * PAST_SAMPLES_KEPT:
            self.drop_oldest(self.cursor - PAST_SAMPLES_KEPT)
            self.cursor = PAST_SAMPLES_KEPT
        cdef double age_s = time - self.times.data.as_doubles[self.cursor]
        cdef bint was_interpolated = self.is_reporting and not self.is_held
        cdef bint was_active = fabs(self.value) > ACTIVE_WATTS
        # If the grid meter was silent for as long, the stream alone is not at fault.
        cdef bint grid_kept_reporting = grid_interval_s <= self.stopped_after_s()
        self.is_reporting = 0 <= age_s <= self.stopped_after_s()
        self.is_just_lost = was_active and not self.is_reporting and grid_kept_reporting
        if self.is_reporting and self.can_interpolate():
            self.use_interpolation(time, was_interpolated)
        else:
            self.use_last_sample(age_s)
        return 0

    cdef void use_last_sample(self, double age_s) noexcept:
        """Set the results for a stream that is too slow to interpolate, or has stopped."""
        cdef bint is_simultaneous = age_s == 0 and self.cadence != 0
        self.value = self.watts.data.as_doubles[self.cursor] if self.is_reporting else 0
        self.change = 0
        self.uncertainty_watts = 0 if is_simultaneous else HELD_ERROR_SHARE * fabs(self.value)
        self.is_held = True

    cdef void use_interpolation(self, double time, bint was_interpolated) noexcept:
        """Set the results from the curve through the samples, at the best alignment."""
        cdef SampleRun run = self.run_around(time)
        cdef bint is_mean = self.best >= LAG_COUNT and self.averaging_s != 0
        cdef double lagged_time = time + self.lag_s(self.best)
        self.evaluate_alignments(&run, time, was_interpolated)
        self.value = self.values[self.best]
        self.change = self.changes[self.best]
        if is_mean:
            self.uncertainty_watts = self.error_of_mean(&run)
            self.is_held = False
        else:
            # This error grows with how sharply the nearby samples turn, and with their slope times the lag's error.
            self.uncertainty_watts = interpolation_error_at(&run, self.cursor, lagged_time, self.lag_error_s())
            self.is_held = lagged_time > run.times[run.last]  # the curve stays level after its last sample

    cdef void evaluate_alignments(self, const SampleRun* run, double time, bint was_interpolated) noexcept:
        """Update `values` and `changes` for a grid reading at this time."""
        cdef double value
        cdef int alignment
        for alignment in range(ALIGNMENT_COUNT):
            if alignment == MEAN_BEFORE:
                value = interpolate_mean(run, self.cursor, start=time - self.averaging_s, seconds=self.averaging_s)
            elif alignment == MEAN_AFTER:
                value = interpolate_mean(run, self.cursor, start=time, seconds=self.averaging_s)
            else:
                value = interpolate_at(run, self.cursor, time + self.lag_s(alignment))
            self.changes[alignment] = value - self.values[alignment] if was_interpolated else 0
            self.values[alignment] = value

    cdef double error_of_mean(self, const SampleRun* run) noexcept:
        """Return the likely error of MEAN_BEFORE or MEAN_AFTER, in watts."""
        cdef double change_between_means = fabs(self.values[MEAN_AFTER] - self.values[MEAN_BEFORE])
        cdef double timing_error_watts = change_between_means * MEAN_TIMING_ERROR_S / self.averaging_s
        # The power may also swing unseen between samples. That is judged by how much their slope has lately varied.
        return timing_error_watts + error_from_recent_swings(run, self.cursor)

    cdef inline double lag_error_s(self) noexcept:
        """Return the seconds by which the best lag may be off. That shrinks as the lag is learned."""
        cdef double unlearned_steps = INITIAL_LAG_ERROR / (1 + self.update_count / LAG_ERROR_HALVED_AFTER)
        return self.lag_step_s() * (LEARNED_LAG_ERROR + unlearned_steps)

    cdef void learn_alignment(self, double house_change) noexcept:
        """Score each alignment by the change in the house's load that it would have given, and choose the best.

        `house_change` is the watts since the previous grid reading, and includes this stream's `change`. A wrong
        alignment leaves part of each cloud in it. The loss is logarithmic, so that appliances count for little.
        """
        if self.is_held or fabs(self.changes[0] - self.changes[LONGEST_LAG]) < MIN_LAG_EFFECT_WATTS:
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

    cdef void seek(self, double time, double grid_interval_s) noexcept:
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
        # A mean is tried only over a grid interval that spans at least two of the stream's, and is not too long.
        # Otherwise its length is 0 seconds, which makes both means the value with no lag.
        cdef bint may_be_mean = 2 * self.cadence <= grid_interval_s <= MAX_INTERPOLATED_CADENCE_S
        self.averaging_s = grid_interval_s if may_be_mean else 0

    cdef inline double stopped_after_s(self) noexcept:
        """Return the longest time between two samples that does not mean that the stream stopped."""
        if self.cadence == 0:
            return MAX_CADENCE_S
        return max(STOPPED_AFTER_CADENCES * self.cadence, MIN_STOPPED_AFTER_S)

    cdef double max_wait_s(self) noexcept:
        """Return the seconds after the grid reading at the cursor by which all its samples should have arrived."""
        if not self.can_interpolate():
            return HELD_WAIT_S
        cdef double lag_allowance_s = LAG_COUNT * self.lag_step_s()  # somewhat more than the longest lag
        return self.stopped_after_s() + lag_allowance_s + self.averaging_s + WAIT_MARGIN_S

    cdef SampleRun run_around(self, double time) noexcept:
        """Return the samples to interpolate: those from index `first` to `last`, around the cursor and with no gap."""
        cdef const double* times = self.times.data.as_doubles
        cdef Py_ssize_t oldest = max(self.cursor - PAST_SAMPLES_KEPT, 0)
        cdef Py_ssize_t first = self.cursor
        cdef Py_ssize_t last = min(self.last_needed(time), len(self.times) - 1)
        while first > oldest and times[first] - times[first - 1] <= self.stopped_after_s():
            first -= 1
        return SampleRun(times=times, watts=self.watts.data.as_doubles, first=first, last=last)

    cdef Py_ssize_t last_needed(self, double time) noexcept:
        """Return the index of the last sample that any alignment needs, or the count if it has not arrived."""
        cdef const double* times = self.times.data.as_doubles
        cdef double max_lag_s = self.lag_s(LONGEST_LAG)
        cdef Py_ssize_t count = len(self.times)
        cdef Py_ssize_t last = self.cursor
        while times[last] < time + max(max_lag_s, self.averaging_s):
            if last + 1 == count:
                return count
            if times[last + 1] - times[last] > self.stopped_after_s():
                break
            last += 1
        return last

    cdef inline bint can_interpolate(self) noexcept:
        return 0 < self.cadence <= MAX_INTERPOLATED_CADENCE_S

    cdef inline double lag_s(self, int alignment) noexcept:
        """Return the seconds that an alignment adds to a grid reading's time. The means add none."""
        return (alignment - ZERO_LAG) * self.lag_step_s() if alignment < LAG_COUNT else 0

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
            "is_fresh": self.is_reporting,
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
        self.is_reporting = state["is_fresh"]
        self.is_held = state["is_held"]
        self.value = state["value"]
