"""Feeds a change-point search from a Python program. The code is in cext/changes/series.pyx."""

from typing import Any, SupportsFloat, final

from typing_extensions import disjoint_base

from edge_agent._core.changes.search import ChangeSearch
from edge_agent._core.readings import Listener
from edge_agent.model.messages import ChangePoint
from edge_agent.model.readings import Floats

@disjoint_base
class SeriesSearch:
    """The base of the public `ChangeDetector`."""

    def __init__(self, search: ChangeSearch, min_plausible_w: float) -> None: ...
    def update(self, watts: SupportsFloat | None) -> ChangePoint | None:
        """Take the next minute's mean watts, and return a change point or None. NaN or None marks a missing minute."""

    def _add_minutes(self, watts: Floats) -> list[ChangePoint]:
        """Take consecutive minutes, and return the change points."""

    def _add_readings(self, times: Floats, watts: Floats) -> tuple[list[ChangePoint], int]:
        """Take values with rising epoch times. Return the change points, and how many values were skipped."""

    def _check_unit(self, stack_level: int) -> int:
        """Warn, once, if the values so far look like kilowatts."""

    def _save(self) -> tuple[Any, ...]:
        """Return the state, for a copy within the same release."""

    def _restore(self, state: tuple[Any, ...]) -> None:
        """Load what `_save` returned."""

@final
class MinuteFeed(Listener):
    """Passes each minute of a `MinuteGrid` to a search, once."""
