"""The online search for change points. The code is in cext/changes/search.pyx."""

from collections.abc import Callable
from typing import Self, final

from numpy.typing import ArrayLike
from typing_extensions import disjoint_base

from edge_agent._core.changes.quantiser import Quantiser
from edge_agent._core.changes.types import DetectedChange, SearchParameters
from edge_agent._core.readings import Listener
from edge_agent.model.messages import ChangePoint
from edge_agent.model.readings import Fields

@disjoint_base
class ChangeSearch:
    """Finds change points in consecutive minutes of power."""

    def __init__(
        self,
        quantiser: Quantiser,
        parameters: SearchParameters,
        first_minute: int,
        make_message: Callable[[DetectedChange], ChangePoint],
    ) -> None: ...
    def update(self, watts: float) -> ChangePoint | None:
        """Take the next minute's mean watts, and return a change point or None. NaN marks a missing minute."""

    def extend(self, watts: ArrayLike) -> list[ChangePoint]:
        """Take many consecutive minutes, and return the change points that `update` would have returned."""

@final
class SearchListener(Listener):
    """Connects a `ChangeSearch` to a meter's stream of minutes."""

    def __new__(cls, search: ChangeSearch) -> Self: ...
    def save(self) -> Fields:
        """Return the search's stored state."""

    def restore(self, state: Fields) -> None:
        """Load what `save` returned."""
