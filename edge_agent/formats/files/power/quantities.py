"""Power, energy per interval and counters, all as watts."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from edge_agent.formats.files.power.vocabulary import UNITS, Unit
from edge_agent.model.readings import Floats

Quantity = Literal["power", "energy per interval", "counter"]
Grid = tuple[Floats, Floats]  # times, and a column of values for each channel

CONTEXT_ROWS = 64
LONGEST_GLITCH = 24
# Beyond this a value cannot be one interval's energy in a building.
IMPLAUSIBLE_W = 300_000
SURELY_WATTS = 100


@dataclass(frozen=True)
class Sample:
    """The start of one channel, from which its kind and unit are judged."""

    times: Floats
    values: Floats

    @property
    def interval(self) -> float:
        steps = np.diff(np.unique(self.times))
        return float(np.median(steps)) if len(steps) else 0.0

    def is_counter(self, unit: Unit | None) -> bool:
        steps = np.diff(self.values)
        rises, after_falls = steps[steps > 0], self.values[1:][steps < 0]
        level = float(np.median(np.abs(self.values)))
        if len(steps) and level > 100 * np.median(np.abs(steps)):  # a net meter also runs backwards
            if unit and level * unit.factor * 3600 > IMPLAUSIBLE_W * self.interval:
                return True
            if len(rises) and not len(after_falls) and level > 100 * rises.max():
                return True
        if len(rises) < 8:
            return False
        glitches = (after_falls > 3 * np.mean(rises)).sum()  # a reset falls to about nothing
        return bool(len(after_falls) <= len(rises) / 8 and glitches <= len(rises) / 40)

    def evident_unit(self, is_counter: bool, is_energy: bool | None) -> Unit | None:
        """The unit, if any other would make no sense for a building."""
        if is_counter:
            steps = np.diff(self.values)
            per_hour = 3600 * np.minimum(steps, np.quantile(steps, 0.99))[steps > 0].sum() / np.ptp(self.times)
            return UNITS["kwh"] if per_hour < 10 else UNITS["wh"] if per_hour > 100 else None
        if is_energy and self.interval >= 900 and 0 < np.abs(self.values).mean() * 3600 / self.interval < 10:
            return UNITS["kwh"]
        is_power = is_energy is False or (is_energy is None and self.interval < 300)
        return UNITS["w"] if is_power and np.quantile(np.abs(self.values), 0.95) >= SURELY_WATTS else None


def with_context(grids: Iterable[Grid]) -> Iterator[tuple[Grid, slice]]:
    """Each grid between rows of its neighbours, and the slice that is its own."""
    held: Grid | None = None
    done = 0
    for times, values in grids:
        if held is not None:
            times, values = np.concatenate([held[0], times]), np.concatenate([held[1], values])
        stop = max(len(times) - CONTEXT_ROWS, done)
        if stop > done and held is not None:
            yield (times, values), slice(done, stop)
            keep = max(stop - CONTEXT_ROWS, 0)
            times, values, done = times[keep:], values[keep:], stop - keep
        held = times, values
    if held is not None:
        yield held, slice(done, len(held[0]))


def interval_lengths(times: Floats, holds_s: float = 0) -> Floats:
    """How long each reading covers: until the next, unless that is over `holds_s` and its neighbours', and so a gap."""
    steps = np.diff(times)
    if not len(steps):
        return np.full(len(times), np.nan)
    # The longest of the shortest steps in each run of 16, so that only 16 long ones make a new cadence.
    usual = np.pad(steps, 15, "reflect")
    for extreme in (np.minimum, np.maximum):
        for reach in (1, 2, 4, 8):
            usual = extreme(usual[:-reach], usual[reach:])
    lengths = np.where(steps > np.maximum(1.5 * usual, holds_s), usual, steps)
    return np.append(lengths, min(lengths[-1], 1.5 * usual[-1]))


def counter_energy(times: Floats, values: Floats) -> Floats:
    """The energy from each time to the next; NaN for the last."""
    known = np.flatnonzero(~np.isnan(values))
    known = known[_without_glitches(values[known])]
    if len(known) < 2:
        return np.full(len(times), np.nan)
    readings = values[known]
    steps = np.diff(readings)
    largest = 3 * max(float(np.quantile(np.abs(steps), 0.9)), 1e-9)
    resets = (steps < 0) & (readings[1:] < readings[:-1] / 2)
    # After a reset the counter shows what was used since. A new meter starts anywhere.
    steps[resets] = np.where(readings[1:][resets] <= largest, np.maximum(readings[1:][resets], 0), 0)
    steps[steps < -10 * largest] = 0
    total = np.interp(times, times[known], np.append(0, np.cumsum(steps)), left=np.nan, right=np.nan)
    return np.append(np.diff(total), np.nan)


def _without_glitches(values: Floats) -> np.ndarray[tuple[int, ...], np.dtype[np.bool_]]:
    """Leaves out short runs that jump away and come back, such as the zeros after a restart."""
    keep = np.ones(len(values), bool)
    steps = np.diff(values)
    usual = float(np.median(np.abs(steps))) if len(steps) else 0
    for fall in np.flatnonzero(steps < -3 * usual).tolist():
        near = np.arange(max(fall - LONGEST_GLITCH, 0), min(fall + LONGEST_GLITCH + 1, len(steps)))
        undone = near[(steps[near] >= -0.8 * steps[fall]) & (keep[near] & keep[near + 1])]
        if len(undone) and keep[fall]:
            rise = int(undone[np.abs(undone - fall - 0.1).argmin()])
            first, last = min(fall, rise) + 1, max(fall, rise)
            if values[last + 1] >= values[first - 1] - 3 * usual:
                keep[first : last + 1] = False
    return keep
