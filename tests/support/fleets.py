"""Simulates theft and changes of household in real homes, for the fleet tests and benchmarks.

A table holds half-hourly kWh, with a row for each half hour and a column for each home.
"""

from typing import NamedTuple

import numpy as np

SLOTS_A_DAY = 48


def write_wide(path, stamps, names, table):
    """Write a table as a CSV file with a column for each home, and return its path."""
    with path.open("w") as file:
        print("timestamp", *names, sep=",", file=file)
        for stamp, row in zip(stamps, table.round(4).tolist(), strict=True):
            print(stamp, ",".join(map(str, row)).replace("nan", ""), sep=",", file=file)
    return path


def swap_half(table, start, seed):
    """From row `start` on, give a random half of the homes another's readings, scaled to their own mean.

    Return the new table and the columns that changed.
    """
    later = table[start:]
    in_use = np.flatnonzero(np.nansum(later, axis=0) > 0)
    chosen = np.random.default_rng(seed).permutation(in_use)[: table.shape[1] // 2]
    changed = table.copy()
    for home, other in zip(chosen, np.roll(chosen, 1), strict=True):
        changed[start:, home] = later[:, other] * np.nanmean(later[:, home]) / np.nanmean(later[:, other])
    return changed, chosen


class HomeDays(NamedTuple):
    """The material for altering one home from some day on. Each array has a row for each day."""

    earlier: np.ndarray
    later: np.ndarray
    other_home: np.ndarray
    """Another home's readings on the later days."""


def _halved(days, random):
    return days.later / 2


def _capped(days, random):
    return np.minimum(days.later, np.nanquantile(days.earlier, random.uniform(0.4, 0.7)))


def _less_a_constant(days, random):
    return np.maximum(days.later - random.uniform(0.5, 1) * np.nanmedian(days.earlier), 0)


def _evenings_bypassed(days, random):
    is_evening = np.arange(SLOTS_A_DAY) >= 32
    return days.later * np.where(is_evening, random.uniform(0.1, 0.4), 1)


def _left_empty(days, random):
    """Draw each half hour from the home's own quietest nights, with some things switched off."""
    nights = days.earlier[:, 4:10]
    nights = nights[np.isfinite(nights)]
    quiet = nights[nights <= np.quantile(nights, 0.7)]
    return random.choice(quiet, days.later.shape) * random.uniform(0.6, 1)


def _empty_at_first(days, random, empty_days, afterwards):
    is_empty = np.arange(len(afterwards))[:, None] < empty_days
    return np.where(is_empty, _left_empty(days, random), afterwards)


def _holiday(days, random):
    return _empty_at_first(days, random, random.uniform(14, 42), afterwards=days.later)


def _moved(days, random):
    return _empty_at_first(days, random, random.uniform(0, 21), afterwards=days.other_home)


# Each returns a home's new later days. The first four are thefts, and the detector was not tuned on them.
ALTERATIONS = {
    "halved": _halved,
    "capped": _capped,
    "less a constant": _less_a_constant,
    "evenings bypassed": _evenings_bypassed,
    "holiday": _holiday,
    "left empty": _left_empty,
    "moved": _moved,
}


def alter(table, kinds, seed):
    """Apply each of these `ALTERATIONS` to a random home. Return the new table, and each one's column and first day."""
    random = np.random.default_rng(seed)
    homes = random.permutation(np.flatnonzero(np.nanmedian(table, axis=0) > 0))
    changed = table.copy()
    truth = []
    for kind, home, other in zip(kinds, homes, homes[::-1], strict=False):
        own_days = table[:, home].reshape(-1, SLOTS_A_DAY)
        other_days = table[:, other].reshape(-1, SLOTS_A_DAY)
        first = int(len(own_days) * random.uniform(0.3, 0.7))
        days = HomeDays(earlier=own_days[:first], later=own_days[first:], other_home=other_days[first:])
        changed[SLOTS_A_DAY * first :, home] = ALTERATIONS[kind](days, random).ravel()
        truth.append((home, first))
    return changed, truth
