"""Units and daily statistics for the half-hourly power series that the alert detectors read.

A series has one value in watts for each half hour, oldest first, with NaN where the half hour is unknown. Lengths
are counts of half hours.
"""

import numpy as np
from numpy.typing import NDArray

HALF_HOURS_PER_HOUR = 2
HALF_HOURS_PER_DAY = 48
HISTORY_DAYS = 30  # This must equal the days that cext/listeners/half_hours.pyx keeps. It does not set them.
HISTORY_LENGTH = HISTORY_DAYS * HALF_HOURS_PER_DAY
HALF_HOUR_S = 1800

PEAK_LENGTH = 2 * HALF_HOURS_PER_HOUR  # A day's peak is the mean of this many of its highest half hours.
BELOW_ANY_POWER = np.float32(-1e9)  # This replaces NaN where unknown values must sort first.

WattsArray = NDArray[np.float32]


def sorted_days(watts: WattsArray) -> tuple[WattsArray, NDArray[np.bool_]]:
    """Cut a series into 24-hour rows, counting back from its end, and sort each row in ascending order.

    Return the rows, in which NaN comes last, and for each row whether more than three quarters of it is known.
    """
    days = np.sort(watts[len(watts) % HALF_HOURS_PER_DAY :].reshape(-1, HALF_HOURS_PER_DAY), axis=1)
    return days, ~np.isnan(days[:, HALF_HOURS_PER_DAY * 3 // 4])


def lower_quartiles(rows: WattsArray) -> WattsArray:
    """Return the lower quartile of each sorted row: the power of the home's quiet hours."""
    return rows[:, rows.shape[1] // 4]


def peak_activity(rows: WattsArray) -> WattsArray:
    """Return, for each sorted row, the watts by which its highest two hours exceed its lower quartile."""
    unknown_first = rows
    if np.isnan(rows[:, -1]).any():
        unknown_first = np.sort(np.fmax(rows, BELOW_ANY_POWER), axis=1)
    peaks = unknown_first[:, -PEAK_LENGTH:].sum(axis=1) / PEAK_LENGTH
    return np.asarray(peaks - lower_quartiles(rows), np.float32)


def sustained_activity(rows: WattsArray) -> WattsArray:
    """Return the interquartile range of each sorted row, in watts. Unlike a peak, a brief load does not raise it.

    The quartiles are at fixed indices, so unknown half hours move both up. In a day with 11 of those, the upper one is
    the highest known value, and a brief load does count.
    """
    return rows[:, rows.shape[1] * 3 // 4] - lower_quartiles(rows)
