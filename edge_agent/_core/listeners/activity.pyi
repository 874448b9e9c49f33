"""Measures how much the power fluctuates, for the appliance tracker. The code is in cext/listeners/activity.pyx."""

from typing import final

from edge_agent._core.readings import Listener

@final
class ActivityListener(Listener):
    """Keeps the variability of the last 256 minutes, and reports `Wakeup` findings on request.

    A minute's variability is the share of its readings that changed by about as much as a motor draws.
    """

    wake_at: float
    """Every reading from this epoch time on gives a `Wakeup`."""
    wake_below_watts: float
    """So does every reading once the power has stayed under these watts for a few minutes."""
    @property
    def usual_variability(self) -> float:
        """The home's mean variability over the last few days."""
    @property
    def time(self) -> float:
        """The epoch time of the latest reading."""
    @property
    def cadence(self) -> float:
        """The meter's usual seconds between readings."""
    def variability_between(self, start: float, end: float) -> float:
        """Return the mean variability between two epoch times. Minutes that are not known count as 0."""
