"""Interpolates solar or battery power between samples, and estimates the error of doing so.

SupplyStream uses this to find a stream's power at the time of a grid reading. Each function takes a SampleRun: the
arrays `times` and `watts`, which have no data gap from index `first` to `last` inclusive. `near` is the index of a
sample close to the wanted time, where the search starts.

A "bend" is a change of slope from one pair of samples to the next, multiplied by their interval to give watts.
"""

from libc.math cimport fabs

cdef enum:
    MEAN_POINTS = 12  # a mean evaluates the curve at this many points
    RECENT_BENDS = 12  # the samples over which the mean bend is taken

cdef double MAX_TANGENT_RATIO = 3  # a tangent over this many times an interval's slope would let the cubic overshoot

# The error from bending is a share of the bends around the wanted time, plus a share of the mean recent bend.
cdef double LOCAL_BEND_SHARE = 0.085
cdef double RECENT_BEND_SHARE = 0.06
cdef double EARLIER_BEND_WEIGHT = 2  # of the bend one sample before an interval; those at its two ends have weight 1
# That error is scaled by a parabola, which is 0 at a sample and 1 half way to the next, plus this floor.
cdef double BEND_ERROR_FLOOR = 0.23
cdef double EXTRAPOLATION_SHARE = 0.01  # outside the samples, each second adds this share of the power to the error


cdef double interpolate_at(const SampleRun* run, Py_ssize_t near, double time) noexcept:
    """Return the watts at a time, by monotone cubic Hermite interpolation. Outside the run, the nearest end holds."""
    cdef Py_ssize_t index = index_before(run, near, time)
    if index == run.last or time <= run.times[index]:
        return run.watts[index]
    cdef double span = run.times[index + 1] - run.times[index]
    cdef double fraction = (time - run.times[index]) / span
    cdef double slope = slope_after(run, index)
    # How much the tangents at the two ends differ from the straight line between them.
    cdef double start_excess = tangent(slope_after(run, index - 1), slope) - slope
    cdef double end_excess = tangent(slope_after(run, index + 1), slope) - slope
    cdef double slope_correction = (1 - fraction) * ((1 - fraction) * start_excess - fraction * end_excess)
    return run.watts[index] + span * fraction * (slope + slope_correction)


cdef double interpolate_mean(const SampleRun* run, Py_ssize_t near, double start, double seconds) noexcept:
    """Return the mean watts of the interpolated curve over some seconds from `start`, by the midpoint rule."""
    cdef int count = MEAN_POINTS if seconds else 1
    cdef double total = 0
    cdef int i
    for i in range(count):
        total += interpolate_at(run, near, start + seconds * (i + 0.5) / count)
    return total / count


cdef double interpolation_error_at(const SampleRun* run, Py_ssize_t near, double time, double timing_error_s) noexcept:
    """Return the likely error of `interpolate_at` in watts, if `time` itself may be off by `timing_error_s`.

    The timing error costs the steepest nearby slope. Between samples there is also an error that grows with how much
    the curve bends, and is largest half way.
    """
    cdef Py_ssize_t index = index_before(run, near, time)
    cdef double slope = slope_after(run, index)
    cdef double previous_slope = slope_after(run, index - 1)
    cdef double next_slope = slope_after(run, index + 1)
    cdef double steepest = max(fabs(slope), fabs(previous_slope), fabs(next_slope))
    cdef double distance_s = fabs(time - run.times[index])
    if index == run.last or time < run.times[index]:
        return (steepest + EXTRAPOLATION_SHARE * fabs(run.watts[index])) * (timing_error_s + distance_s)

    cdef double span = run.times[index + 1] - run.times[index]
    cdef double fraction = distance_s / span
    cdef double slope_changes = fabs(slope - previous_slope) + fabs(next_slope - slope)
    slope_changes += EARLIER_BEND_WEIGHT * fabs(previous_slope - slope_after(run, index - 2))
    cdef double bend_error = LOCAL_BEND_SHARE * slope_changes * span + error_from_recent_swings(run, index)
    cdef double parabola = 4 * fraction * (1 - fraction)
    return bend_error * (BEND_ERROR_FLOOR + parabola) + steepest * timing_error_s


cdef double error_from_recent_swings(const SampleRun* run, Py_ssize_t index) noexcept:
    """Return the error in watts that the bends before this sample suggest.

    Under broken cloud the power may swing between two samples, even where the samples themselves look calm.
    """
    cdef Py_ssize_t first = max(index - RECENT_BENDS, run.first)
    cdef Py_ssize_t i
    cdef double total = 0
    for i in range(first + 1, index + 1):
        total += fabs(slope_after(run, i) - slope_after(run, i - 1)) * (run.times[i] - run.times[i - 1])
    cdef double mean_bend = total / max(index - first, 1)
    return RECENT_BEND_SHARE * mean_bend


cdef inline Py_ssize_t index_before(const SampleRun* run, Py_ssize_t near, double time) noexcept:
    """Return the index of the last sample at or before a time, or of the first sample if all are later."""
    cdef Py_ssize_t index = near
    while index > run.first and run.times[index] > time:
        index -= 1
    while index < run.last and run.times[index + 1] <= time:
        index += 1
    return index


cdef inline double slope_after(const SampleRun* run, Py_ssize_t index) noexcept:
    """Return the watts per second from a sample to the next. Outside the run, return the nearest slope."""
    index = max(min(index, run.last - 1), run.first)
    if index >= run.last:  # there is only one sample
        return 0
    return (run.watts[index + 1] - run.watts[index]) / (run.times[index + 1] - run.times[index])


cdef inline double tangent(double neighbouring_slope, double slope) noexcept:
    """Return the mean of two slopes, limited so that the cubic is monotone over the interval that has `slope`."""
    if slope == 0:
        return 0
    return slope * min(max((1 + neighbouring_slope / slope) / 2, 0.0), MAX_TANGENT_RATIO)
