"""The online search for change points. The code is in cext/changes/search.pyx."""

from collections.abc import Callable
from typing import Self, final

from edge_agent._core.changes.quantiser import Quantiser
from edge_agent._core.changes.types import DetectedChange, SearchParameters, SearchTest
from edge_agent._core.readings import Listener
from edge_agent.model.messages import ChangePoint
from edge_agent.model.readings import Fields

@final
class ChangeSearch:
    """Finds change points in consecutive minutes of power."""

    on_test: Callable[[SearchTest], None] | None
    """If it is set, it is called after each test."""
    def __new__(
        cls,
        quantiser: Quantiser,
        parameters: SearchParameters,
        first_minute: int,
        make_message: Callable[[DetectedChange], ChangePoint],
    ) -> Self: ...

@final
class SearchListener(Listener):
    """Connects a `ChangeSearch` to a meter's stream of minutes."""

    def __new__(cls, search: ChangeSearch) -> Self: ...
    def save(self) -> Fields:
        """Return the search's stored state."""

    def restore(self, state: Fields) -> None:
        """Load what `save` returned."""
