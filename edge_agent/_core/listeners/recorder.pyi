"""Records a meter's recent power and its energy totals. The code is in cext/listeners/recorder.pyx."""

from collections.abc import Callable
from typing import Self, final

from edge_agent._core.readings import Listener
from edge_agent.accounting.days import Day
from edge_agent.model.readings import DayTotal, HalfHour, PowerSeries

@final
class Recorder(Listener):
    """A meter's latest readings, its last day of minutes, and its energy by half hour and by day."""

    half_hours: list[HalfHour]
    """Those that have ended. The caller stores them, and empties the list."""
    days: list[DayTotal]
    """Those that have ended. The caller stores them, and empties the list."""
    def __new__(cls, day_of: Callable[[float], Day]) -> Self:
        """`day_of` must return the local day that contains an epoch time."""
    def last_readings(self) -> PowerSeries:
        """Return the latest readings, oldest first: about an hour of them, and at most 600."""
    def last_day(self) -> PowerSeries:
        """Return the last 24 hours of one-minute means, oldest first, with NaN for a minute that has no data."""
    def today(self) -> DayTotal | None:
        """Return the open day's totals so far, or None before its first minute has ended."""
    def base_load_since(self, first_minute: int, min_minutes: int) -> float | None:
        """Return the base load in watts: the 5th percentile of the last day's minutes since `first_minute`.

        Minutes are numbered from the epoch. Those with unmeasured supply are left out, and the result is None if
        fewer than `min_minutes` remain.
        """
    def shape(self, start: float, end: float) -> list[float] | None:
        """Return the watts above the baseline in 24 equal parts of a run, or None if the run is no longer covered."""
