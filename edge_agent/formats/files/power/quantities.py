"""The three kinds of reading that a file may hold, and the arithmetic that is needed to convert them to watts.

A file's values are power, energy per interval, or a cumulative energy counter. `interval_lengths` returns the seconds
that each reading covers, and `counter_energy` the energy between a counter's readings. The caller gets watts by
dividing energy by seconds. Both functions depend on neighbouring readings, which `with_context` supplies when a series
is processed in windows.

A step is the difference between consecutive readings: of their times in `interval_lengths`, and of a counter's values
in `counter_energy`.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from edge_agent.model.readings import Floats

Quantity = Literal["power", "energy per interval", "counter"]

CONTEXT_ROWS = 64  # the rows added on each side of a window, which exceed the reach of the gap and glitch rules below

GAP_RATIO = 1.5  # a step between readings is a gap if it is more than this multiple of the usual step
CADENCE_STEPS = 16  # this many long steps in a row are a slower rate, not gaps; it must be a power of two

MAX_GLITCH_READINGS = 24  # a counter that jumps away must return within this many readings to count as a glitch
GLITCH_STEP_RATIO = 3  # a glitch falls by more than this multiple of the median step
MIN_RECOVERED_SHARE = 0.8  # a glitch's rise is at least this fraction of its fall
PLAUSIBLE_STEP_RATIO = 3  # one interval's energy is at most this multiple of the 90th percentile of the steps
IMPLAUSIBLE_FALL_RATIO = 10  # a fall of over this multiple of the largest plausible step is a new meter, not export


@dataclass(frozen=True)
class ChannelSample:
    """The first readings of a series, in the file's own unit, with distinct times in rising order."""

    times: Floats
    values: Floats

    @property
    def interval(self) -> float:
        """The median step between the times in seconds, or 0 if there is only one reading."""
        steps = np.diff(self.times)
        return float(np.median(steps)) if len(steps) else 0.0


class AlignedReadings(NamedTuple):
    """Several series on shared times. `values` has a column for each series, with NaN where it has no reading."""

    times: Floats
    values: Floats


def with_context(windows: Iterable[AlignedReadings]) -> Iterator[tuple[AlignedReadings, slice]]:
    """Yield consecutive windows with `CONTEXT_ROWS` of overlap on each side, and the slice of rows that are new.

    The slices together cover every row exactly once.
    """
    carried: AlignedReadings | None = None
    first_new_row = 0
    for window in windows:
        if carried is None:
            carried = window
            continue
        times = np.concatenate([carried.times, window.times])
        values = np.concatenate([carried.values, window.values])
        carried = AlignedReadings(times, values)
        end_of_new_rows = len(times) - CONTEXT_ROWS
        if end_of_new_rows > first_new_row:
            yield carried, slice(first_new_row, end_of_new_rows)
            dropped_rows = max(end_of_new_rows - CONTEXT_ROWS, 0)
            carried = AlignedReadings(times[dropped_rows:], values[dropped_rows:])
            first_new_row = end_of_new_rows - dropped_rows
    if carried is not None:
        yield carried, slice(first_new_row, len(carried.times))


def interval_lengths(times: Floats, min_gap_s: float = 0) -> Floats:
    """Return the seconds that each reading covers, or NaN if there is only one reading.

    A reading lasts until the next one. If that step is a gap, meaning much longer than the usual step nearby and also
    longer than `min_gap_s`, the reading lasts only for the usual step.
    """
    steps = np.diff(times)
    if not len(steps):
        return np.full(len(times), np.nan)
    usual = _usual_steps(steps)
    is_gap = steps > np.maximum(GAP_RATIO * usual, min_gap_s)
    lengths = np.where(is_gap, usual, steps)
    last_length = min(lengths[-1], GAP_RATIO * usual[-1])
    return np.append(lengths, last_length)


def _usual_steps(steps: Floats) -> Floats:
    """Replace each run of fewer than `CADENCE_STEPS` long steps with its neighbours: 10, 600, 10 becomes 10, 10, 10.

    This is a morphological opening: a sliding minimum followed by a sliding maximum. Each is built up by doubling the
    width of its window.
    """
    usual = np.pad(steps, CADENCE_STEPS - 1, "reflect")
    for extreme in (np.minimum, np.maximum):
        width = 1
        while width < CADENCE_STEPS:
            usual = extreme(usual[:-width], usual[width:])
            width *= 2
    return usual


def counter_energy(times: Floats, counter: Floats) -> Floats:
    """Return the energy from each time to the next, in the counter's unit, with NaN where it is unknown.

    Missing readings (NaN) and glitches are bridged by linear interpolation. A counter may fall slowly, as a net meter
    does while it exports. A fall to less than half is a reset.
    """
    valid = np.flatnonzero(~np.isnan(counter))
    valid = valid[~_find_glitches(counter[valid])]
    if len(valid) < 2:
        return np.full(len(times), np.nan)
    before = counter[valid[:-1]]
    after = counter[valid[1:]]
    steps = after - before
    large_step = max(float(np.quantile(np.abs(steps), 0.9)), 1e-9)
    max_plausible_step = PLAUSIBLE_STEP_RATIO * large_step
    # After a reset, the counter shows the energy used since. A replacement meter may start at any value instead.
    is_reset = (steps < 0) & (after < before / 2)
    energy_since_reset = np.where(after <= max_plausible_step, np.maximum(after, 0), 0)
    steps = np.where(is_reset, energy_since_reset, steps)
    steps[steps < -IMPLAUSIBLE_FALL_RATIO * max_plausible_step] = 0
    cumulative = np.interp(times, times[valid], np.append(0, np.cumsum(steps)), left=np.nan, right=np.nan)
    return np.append(np.diff(cumulative), np.nan)


def _find_glitches(counter: Floats) -> NDArray[np.bool_]:
    """Mark the short runs in which a counter jumps away and comes back.

    Those are the zeros in 100, 101, 0, 0, 104, 105, 106 and the 900 in 99, 100, 900, 102, 103, 104. Each large fall
    is paired with the nearest rise of about its size, and the readings between the two are marked. Step `n` leads from
    reading `n` to reading `n + 1`.
    """
    is_glitch = np.zeros(len(counter), bool)
    steps = np.diff(counter)
    if not len(steps):
        return is_glitch
    tolerance = GLITCH_STEP_RATIO * float(np.median(np.abs(steps)))
    for fall in np.flatnonzero(steps < -tolerance).tolist():
        if is_glitch[fall]:
            continue
        # The matching rise follows the fall if the counter dipped, and precedes it if the counter spiked.
        nearby = np.arange(max(fall - MAX_GLITCH_READINGS, 0), min(fall + MAX_GLITCH_READINGS + 1, len(steps)))
        fall_size = -steps[fall]
        is_large_rise = steps[nearby] >= MIN_RECOVERED_SHARE * fall_size
        rises = nearby[is_large_rise & ~is_glitch[nearby] & ~is_glitch[nearby + 1]]
        if not len(rises):
            continue
        nearest_rise = int(rises[np.abs(rises - fall - 0.1).argmin()])  # the 0.1 gives a tie to the later rise
        last_good = min(fall, nearest_rise)
        next_good = max(fall, nearest_rise) + 1
        if counter[next_good] >= counter[last_good] - tolerance:
            is_glitch[last_good + 1 : next_good] = True
    return is_glitch
