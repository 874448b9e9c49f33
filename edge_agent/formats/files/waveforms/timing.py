"""Measures a waveform's sample rate and start from the times that a file gives its samples.

Such times are rarely exact. They are rounded when they are written, and may be so coarse that many samples share one.
So the measurements use *ticks*: the samples at which the time changes. If every sample has its own time, all but the
first are ticks. A *jump* is a step from one tick to the next that is backwards, or far longer than the usual one.
"""

from itertools import pairwise

import numpy as np

from edge_agent.model.readings import Floats

MAX_STEP_RATIO = 2.5  # rounding can make one step twice the usual one; a longer step is a jump
MAX_JUMP_SHARE = 0.05  # a column with more jumps than this share of its ticks does not hold times
MAX_JITTER_SHARE = 0.01  # of the time spanned; a program that stamps samples as they arrive is this uneven
MIN_RATE_TOLERANCE = 1e-7  # allows for floating-point error in a rate that is measured from exact times
MAX_MAGNITUDE = 1e20  # a larger time is absurd in any unit, and could overflow
MIN_TIME_STEP_S = 1e-12  # a shorter time between samples is absurd


class SampleTimes:
    """The times of consecutive samples, in seconds. Those that are not usable numbers are ignored."""

    def __init__(self, times: Floats) -> None:
        rows = np.flatnonzero(np.abs(times) < MAX_MAGNITUDE)
        known_times = times[rows]
        steps = np.diff(known_times)
        is_tick = steps != 0
        self.first = float(known_times[0]) if len(rows) else None
        self.has_repeats = not is_tick.all()
        self._tick_rows = rows[1:][is_tick]
        self._tick_times = known_times[1:][is_tick]
        steps = steps[is_tick]
        self.tick_count = len(steps)
        self.usual_step_s = float(np.median(steps)) if len(steps) else 0.0
        """The median time from one tick to the next. If times repeat, it is their resolution."""
        self._is_jump = (steps < 0) | (steps > MAX_STEP_RATIO * self.usual_step_s)

    @property
    def rises_steadily(self) -> bool:
        """Whether the values rise as times do, apart from a few jumps. A signal falls as often as it rises."""
        return self.usual_step_s > 0 and self._is_jump.sum() <= max(1, MAX_JUMP_SHARE * self.tick_count)

    def rate_hz(self) -> float | None:
        """Return the sample rate in the longest stretch without a jump, or None if its ticks are not evenly spaced."""
        if not self.rises_steadily:
            return None
        edges = [0, *np.flatnonzero(self._is_jump).tolist(), self.tick_count]
        first, stop = max(pairwise(edges), key=lambda stretch: stretch[1] - stretch[0])
        if stop - first < 2:
            return None
        rows = self._tick_rows[first:stop] - self._tick_rows[first]
        times = self._tick_times[first:stop] - self._tick_times[first]
        step_s = times[-1] / rows[-1]
        max_deviation_s = np.abs(times - step_s * rows).max()
        if step_s < MIN_TIME_STEP_S or max_deviation_s > max(step_s, self.usual_step_s, MAX_JITTER_SHARE * times[-1]):
            return None
        # The measured rate is only accurate to about this share.
        tolerance = 2 * max_deviation_s / times[-1] + MIN_RATE_TOLERANCE
        return _roundest_number(float(1 / step_s), tolerance)

    def start(self, rate_hz: float) -> float | None:
        """Return the time of the first sample. If times repeat, it is counted back from the first tick."""
        if self.first is None or not self.has_repeats or not self.tick_count or self._is_jump[0] or not rate_hz > 0:
            return self.first
        return max(self.first, float(self._tick_times[0] - self._tick_rows[0] / rate_hz))


def _roundest_number(value: float, tolerance: float) -> float:
    """Return the number with the fewest significant digits that is within a relative `tolerance` of `value`."""
    roundings = (float(f"{value:.{digits}g}") for digits in range(1, 17))
    return next(rounded for rounded in roundings if abs(rounded / value - 1) <= tolerance)
