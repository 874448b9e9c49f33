"""Units and daily statistics for the half-hourly power series that the alert detectors read.

A series has one value in watts for each half hour, oldest first, with NaN where the half hour is unknown.
"""

import numpy as np
from numpy.typing import NDArray

# Lengths in a series are counted in half hours.
HOUR = 2
DAY = 48
HISTORY_DAYS = 30  # as many as HalfHourListener keeps
HISTORY_LENGTH = HISTORY_DAYS * DAY
HALF_HOUR_S = 1800

PEAK_LENGTH = 2 * HOUR  # the highest half hours of a day, whose mean is its peak
BELOW_ANY_POWER = np.float32(-1e9)  # stands in for NaN where that must sort first

Watts = NDArray[np.float32]


def sorted_days(watts: Watts) -> tuple[Watts, NDArray[np.bool_]]:
    """Cut a series into 24-hour rows, counting back from its end, and sort each row in ascending order.

    Return the rows, in which NaN comes last, and for each row whether more than three quarters of it is known.
    """
    days = np.sort(watts[len(watts) % DAY :].reshape(-1, DAY), axis=1)
    return days, ~np.isnan(days[:, DAY * 3 // 4])


def lower_quartiles(rows: Watts) -> Watts:
    """Return the lower quartile of each sorted row: the power of the home's quiet hours."""
    return rows[:, rows.shape[1] // 4]


def peak_activity(rows: Watts) -> Watts:
    """Return, for each sorted row, the watts by which its highest two hours exceed its lower quartile."""
    unknown_first = rows
    if np.isnan(rows[:, -1]).any():
        unknown_first = np.sort(np.fmax(rows, BELOW_ANY_POWER), axis=1)
    peaks = unknown_first[:, -PEAK_LENGTH:].sum(axis=1) / PEAK_LENGTH
    return np.asarray(peaks - lower_quartiles(rows), np.float32)


def sustained_activity(rows: Watts) -> Watts:
    """Return the interquartile range of each sorted row, in watts. Unlike a peak, a brief load does not raise it."""
    return rows[:, rows.shape[1] * 3 // 4] - lower_quartiles(rows)
