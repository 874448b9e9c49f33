"""The third stage in the path of a reading: one-minute means. The code is in cext/readings/grid.pyx."""

from collections.abc import Iterable
from typing import Self, final

from edge_agent._core.readings.listener import Listener

@final
class MinuteGrid:
    """Averages the readings from a HouseLoad into minutes, finds data gaps, and calls the listeners."""

    def __new__(cls, listeners: Iterable[Listener], gap_after_s: float) -> Self:
        """A silence longer than `gap_after_s` is a gap. If that is 0, the limit is learned from the readings."""
