"""Removes the ramps that passing clouds leave in the house's load, so that they are not detected as steps.

HouseLoad uses this when the load is uncertain: solar power is interpolated between an inverter's samples, or is not
measured at all. Clouds change the power gradually and switches change it at once, so the filtered load steps only:

1. at a jump that stands out from the changes just before and after it (a Hampel-style outlier test); or
2. at a change of level that is too large for the uncertainty to explain.

Otherwise a Kalman filter follows the level slowly. The outputs are in watts: `load` is the filtered load, and `drift`
is the part of its change at this reading that was such slow movement. The step finder (the detector of appliances
switching) discounts the drift.

ramp_filter.pxd declares the fields. `variance` is that of `load`, `roughness` is a moving average of how far each
change departs from the trend, and `deviating_since` is when the measured load left the Kalman filter's bounds, or 0
while it is inside them.

A stream is the series of samples from an inverter or a battery. A JoinedReading's `house_watts()` is the measured load:
the grid's power plus that of the streams, such as its `battery` watts. Its `change` is in watts since the previous
reading, and its `uncertainty_watts` is used as a standard deviation. `stream_cadence` is the seconds between a stream's
samples, and `streams_changed` means that a stream has just started or stopped.
"""

cimport cython
from libc.math cimport fabs, sqrt
from ..checks cimport MAX_WATTS, check_stored_magnitude, check_stored_time
from .joined cimport JoinedReading

# Rule 1. A jump must exceed JUMP_NOISE_RATIO * noise + MIN_JUMP_WATTS.
cdef double JUMP_NOISE_RATIO = 7
cdef double MIN_JUMP_WATTS = 32
cdef double ROUGHNESS_WEIGHT = 1.5  # the noise is at least this many times the roughness
cdef double ROUGHNESS_RATE = 0.5  # the weight of the newest reading in that moving average
# An active battery responds to a jump almost as sharply, so the roughness then rises to this share of the jump.
cdef double BATTERY_RESPONSE_SHARE = 1 / 6.0
cdef double JUMP_VARIANCE_RATIO = 6  # a jump adds this many times the squared noise to the level's variance

# Rule 2. The level has changed if it is further from the filtered load than both of these.
cdef double LEVEL_SIGMAS = 4  # standard deviations
cdef double MIN_LEVEL_CHANGE_WATTS = 30
cdef double OBVIOUS_CHANGE_WATTS = 70  # this far beyond LEVEL_SIGMAS, a change is accepted at once
# A smaller change must last, and the later readings must confirm it.
cdef double MIN_LASTING_CADENCES = 0.5  # it must last for this share of the interval between the stream's samples
# A later reading confirms it by being off by this many uncertainties, or by half the change if that is less.
cdef double CONFIRMING_UNCERTAINTIES = 2.4

# The Kalman filter.
cdef double PROCESS_VARIANCE = 0.7  # watts squared for each reading: how fast the true level may wander
cdef double BASE_UNCERTAINTY_WATTS = 2.2  # added to each reading's own uncertainty
cdef double UNKNOWN_VARIANCE = 1e12  # watts squared: so large that the next reading sets the level

cdef double MAX_STORED_SUM_WATTS = 1e3 * MAX_WATTS  # a sum of several powers may exceed the limit for one reading


@cython.final
cdef class RampFilter:
    """Turns an uncertain house load into one that steps only where an appliance is likely to have switched."""

    cdef void reset(self, double load, double drift) noexcept:
        """Set the output directly and forget the past, for a reading that needs no filtering."""
        self.load = load
        self.drift = drift
        self.roughness = 0
        self.variance = 0
        self.deviating_since = 0
        self.past_changes[0] = 0
        self.past_changes[1] = 0

    cdef void update(self, JoinedReading reading, JoinedReading second, JoinedReading third) noexcept:
        """Set `load` and `drift` for a reading. `second` and `third` are the next two readings, or None."""
        self.follow_jump(reading, second, third)
        self.drift = 0
        if reading.has_unmeasured_generation:
            # The measured load is too low by an unknown amount, so it is only a lower bound, as is 0. A `load` of 300 W
            # stays there if the measured load sinks to -900 W, but rises with it to 400 W.
            self.drift = max(max(reading.house_watts(), 0.0) - self.load, 0.0)
            self.variance = UNKNOWN_VARIANCE
        else:
            if reading.streams_changed:
                self.variance = UNKNOWN_VARIANCE
            self.track_level(reading, second, third)
        self.load += self.drift

    cdef void follow_jump(self, JoinedReading reading, JoinedReading second, JoinedReading third) noexcept:
        """Add the reading's change to the load if it is an outlier among the two changes on each side of it."""
        cdef double changes[4]
        cdef double deviations[4]
        cdef int i
        changes[0] = self.past_changes[0]
        changes[1] = self.past_changes[1]
        changes[2] = 0 if second is None else second.change
        changes[3] = 0 if third is None else third.change
        cdef double trend = median_of_four(changes)
        for i in range(4):
            deviations[i] = fabs(changes[i] - trend)
        cdef double noise = max(median_of_four(deviations), ROUGHNESS_WEIGHT * self.roughness)
        cdef double jump = reading.change - trend

        self.past_changes[0] = self.past_changes[1]
        if fabs(jump) > JUMP_NOISE_RATIO * noise + MIN_JUMP_WATTS:
            self.past_changes[1] = trend  # so that the jump does not count as noise for the next readings
            self.load += jump
            self.variance += JUMP_VARIANCE_RATIO * noise * noise
            self.roughness = max(self.roughness, BATTERY_RESPONSE_SHARE * fabs(jump) if reading.battery else 0)
        else:
            self.past_changes[1] = reading.change
            self.roughness += ROUGHNESS_RATE * (fabs(jump) - self.roughness)

    cdef void track_level(self, JoinedReading reading, JoinedReading second, JoinedReading third) noexcept:
        """Run one step of a scalar Kalman filter on the level, or restart the filter if the level has changed."""
        cdef double innovation = reading.house_watts() - self.load
        cdef double reading_sigma = reading.uncertainty_watts + BASE_UNCERTAINTY_WATTS
        cdef double reading_variance = reading_sigma * reading_sigma
        cdef double bound = LEVEL_SIGMAS * sqrt(self.variance + reading_variance)
        if fabs(innovation) <= max(bound, MIN_LEVEL_CHANGE_WATTS):
            self.variance += PROCESS_VARIANCE
            self.drift = innovation * self.variance / (self.variance + reading_variance)
            self.variance *= reading_variance / (self.variance + reading_variance)
            self.deviating_since = 0
            return

        if not self.deviating_since:
            self.deviating_since = reading.time
        # A cloud can pass between two of a stream's samples, so a small change must last.
        cdef double min_duration_s = MIN_LASTING_CADENCES * reading.stream_cadence
        cdef bint has_lasted = third is None or third.time - self.deviating_since > min_duration_s
        cdef bint is_confirmed = confirms(second, self.load, innovation) and confirms(third, self.load, innovation)
        if (has_lasted and is_confirmed) or fabs(innovation) > bound + OBVIOUS_CHANGE_WATTS:
            self.load = reading.house_watts()
            self.variance = reading_variance
            self.deviating_since = 0

    cdef dict save(self):
        # The keys are frozen for compatibility with stored state, so some differ from the fields' names.
        return {
            "load": self.load,
            "variance": self.variance,
            "roughness": self.roughness,
            "slopes": self.past_changes,
            "away_since": self.deviating_since,
        }

    cdef restore(self, dict state):
        for watts in [state["load"], sqrt(state["variance"]), state["roughness"], *state["slopes"]]:
            check_stored_magnitude(watts, limit=MAX_STORED_SUM_WATTS)
        check_stored_time(state["away_since"])
        self.load = state["load"]
        self.variance = state["variance"]
        self.roughness = state["roughness"]
        self.past_changes = state["slopes"]
        self.deviating_since = state["away_since"]


cdef inline bint confirms(JoinedReading later, double load, double change) noexcept:
    """Return whether a later reading is also clearly off `load`, in the direction of `change`. None confirms."""
    if later is None:
        return True
    cdef double offset = later.house_watts() - load
    cdef double min_offset = min(CONFIRMING_UNCERTAINTIES * later.uncertainty_watts, fabs(change) / 2)
    return offset * change > 0 and fabs(offset) > min_offset


cdef inline double median_of_four(const double* values) noexcept:
    """Return the mean of the two values that are neither the smallest nor the largest."""
    cdef double larger_minimum = max(min(values[0], values[1]), min(values[2], values[3]))
    cdef double smaller_maximum = min(max(values[0], values[1]), max(values[2], values[3]))
    return (larger_minimum + smaller_maximum) / 2
