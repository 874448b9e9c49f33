"""The second stage in the path of a reading: the house's own load. The code is in cext/readings/house_load.pyx."""

from collections.abc import Callable, Iterable
from typing import Self, final

from edge_agent._core.readings.grid import MinuteGrid
from edge_agent.model.findings import Event
from edge_agent.model.readings import Fields

@final
class HouseLoad:
    """Joins the grid readings from a Timeline with solar and battery streams, and passes their sum to a MinuteGrid.

    A grid reading is queued until the other streams have passed its time. Without such streams or export, none is.
    """

    def __new__(cls, minute_grid: MinuteGrid, may_export: bool) -> Self:
        """With `may_export`, a negative load is taken as a sign of unmeasured generation."""
    @property
    def has_streams(self) -> bool:
        """Whether any solar or battery sample has been received."""
    @property
    def queue_length(self) -> int:
        """The number of grid readings that are waiting."""
    @property
    def silence_timeout_s(self) -> float:
        """The seconds without a grid reading after which the queue should be emptied; 0 if it is empty."""
    def add_stream(self, is_battery: bool, times: Iterable[float], watts: Iterable[float], redelivered: bool) -> int:
        """Buffer solar or battery samples, and return how many were dropped as late or duplicate."""
    def release_ready(self, dispatch: Callable[[list[Event]], None]) -> None:
        """Pass on the queued readings that have nothing more to wait for. `dispatch` gets their findings."""
    def release_all(self, dispatch: Callable[[list[Event]], None]) -> None:
        """Pass on all queued readings, with whatever solar and battery samples have come so far."""
    def save(self) -> Fields:
        """Return the state to store. It leaves out the MinuteGrid, which is saved with the Timeline."""
    def restore(self, state: Fields) -> None:
        """Load the state that `save` returned."""
