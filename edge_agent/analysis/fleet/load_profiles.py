"""Helpers for daily load profiles, which are arrays of 48 mean powers in watts, one for each half hour."""

import numpy as np
from numpy.typing import NDArray

from edge_agent.model.readings import Floats

MIN_SLOTS_PER_DAY = 16  # a day with fewer half hours of readings is not used in a profile


def has_enough_readings(table: Floats) -> NDArray[np.bool_]:
    """Mark the rows that have enough readings, in a table with a row per day and a column per half hour."""
    return np.asarray(np.isfinite(table).sum(axis=1) >= MIN_SLOTS_PER_DAY)


def mean_profile(table: Floats) -> Floats:
    """Return the mean of a table's days. A half hour that is missing on every day is interpolated."""
    profile = np.nanmean(table, axis=0)
    slots = np.arange(table.shape[1])
    known = np.isfinite(profile)
    return np.asarray(np.interp(slots, slots[known], profile[known], period=len(slots)))


def normalise(profiles: Floats) -> Floats:
    """Scale each row to a mean magnitude of 1, so that it shows a home's habits and not its size.

    A profile that is scaled in this way is called a shape.
    """
    shapes: Floats = profiles / np.maximum(np.abs(profiles).mean(axis=1, keepdims=True), 1e-9)
    return shapes
