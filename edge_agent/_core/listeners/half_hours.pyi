"""Keeps the half-hourly power that the alert detectors read. The code is in cext/listeners/half_hours.pyx."""

from typing import final

import numpy as np
from numpy.typing import NDArray

from edge_agent._core.readings import Listener

@final
class HalfHourListener(Listener):
    """The mean and minimum power of each half hour in the last 30 days, with NaN for one that is unknown.

    It reports a `HalfHourReview` finding every three hours, and every half hour while the power has long been high.
    """

    reports_readings: bool
    """Report every reading as a `ReadingSeen` finding."""
    review_from: int
    """From this position on, report a review after every half hour."""
    @property
    def position(self) -> int:
        """The number of half hours before the open one. Unlike time, it does not jump when the clock is set back."""
    @property
    def time(self) -> float:
        """The epoch time of the latest reading, or 0 if there is none."""
    @property
    def cadence(self) -> float:
        """The meter's usual seconds between readings."""
    @property
    def max_hold_s(self) -> float:
        """The longest time between two readings that is not a data gap."""
    @property
    def is_from_waveform(self) -> bool:
        """Whether the latest reading was derived from a waveform."""
    def recent_means(self, count: int) -> NDArray[np.float32]:
        """Return the mean watts of the last `count` half hours, oldest first, and at most 30 days of them."""
    def recent_minima(self, count: int) -> NDArray[np.float32]:
        """Return the lowest one-minute mean in each of the last `count` half hours, oldest first."""
    def time_of(self, position: int) -> float:
        """Return the epoch time at which the half hour at this position starts, by the meter's present clock."""
