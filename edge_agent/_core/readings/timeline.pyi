"""The first stage in the path of a reading: time order. The code is in cext/readings/timeline.pyx."""

from collections.abc import Callable
from typing import Self, final

from edge_agent._core.readings.house_load import HouseLoad
from edge_agent.model.findings import Event
from edge_agent.model.readings import Fields, Readings

@final
class Timeline:
    """Decides which grid readings to use and at what times, and passes them on to a HouseLoad in order.

    Duplicates are dropped. Readings after a jump of the meter's clock are held until later ones confirm the jump, or
    show that it was a glitch. A `dispatch` callback gets the findings of each reading before the next is processed.
    """

    late: int
    """The count of readings that were duplicates or out of order."""
    stray: int
    """The count of readings that jumped ahead and were dropped."""
    def __new__(cls, house_load: HouseLoad) -> Self: ...
    @property
    def newest(self) -> float:
        """The epoch time of the newest accepted reading, or -1 if there is none."""
    @property
    def cadence(self) -> float:
        """The usual seconds between readings."""
    @property
    def is_fast(self) -> bool:
        """Whether most readings are only seconds apart."""
    @property
    def flows(self) -> dict[str, float]:
        """The watts at the latest reading, under the keys `imported`, `exported`, `solar` and `battery`."""
    @property
    def has_unconfirmed_jump(self) -> bool:
        """Whether readings newer than the newest are held, and `release_held` would accept them."""
    def is_jump_ahead(self, time: float) -> bool:
        """Return whether a time is more than a normal interval after the newest reading."""
    def add(self, readings: Readings, dispatch: Callable[[list[Event]], None]) -> None:
        """Process the readings of one message. If any is invalid, raise ValueError and process none."""
    def release_held(self, dispatch: Callable[[list[Event]], None]) -> None:
        """Stop waiting for more readings: accept the held ones that are probably right, and empty HouseLoad's queue."""
    def finish(self) -> None:
        """Count a recording's last reading for one usual interval in the energy totals. No reading may follow."""
    def interrupt(self, is_gap: bool) -> list[Event]:
        """Keep the next reading from being compared with the last, and return the findings that this completes.

        With `is_gap` the time until then is a data gap. Otherwise no time is missing, but the power is not comparable,
        as when one of the phases that are summed has stopped reporting.
        """
    def save(self) -> Fields:
        """Return the state to store, with that of the MinuteGrid."""
    def restore(self, state: Fields) -> None:
        """Load the state that `save` returned."""
