"""The base classes of detectors, and of everything else in a meter's pipeline that has stored state.

A detector has no socket, file or clock. The pipeline gives it the events that it subscribes to, and it returns new
events: messages, which are published, and findings, which go to other detectors. docs/development.md shows how to
add one.
"""

from collections.abc import Sequence
from typing import ClassVar, Generic, NamedTuple, TypeVar

from edge_agent._core.readings import Listener
from edge_agent.model.findings import Event
from edge_agent.model.readings import Fields, Source

Events = Sequence[Event]
EventT = TypeVar("EventT", bound=Event)

LIVE_WITHIN_S = 60  # A reading that arrives this close to its own time is live, rather than part of a recording.


class Silence(NamedTuple):
    """A span in which a meter sent no power readings, or no waveform frames, although the agent was connected."""

    source: Source
    """Which of those two kinds of input stopped."""
    seconds: float
    """Its length so far, by the wall clock."""
    behind_s: float
    """The delay from the last reading's own time to its arrival. It is negative if the meter's clock is ahead."""

    @property
    def is_live(self) -> bool:
        """Whether the last reading was of the present, rather than from a recording or a backlog."""
        return abs(self.behind_s) < LIVE_WITHIN_S


class StateDelta(NamedTuple):
    """The stored fields of a part that have changed, and the keys of those that it no longer has."""

    fields: Fields
    removed: list[str]


class MeterPart:
    """A part of a meter's pipeline whose state is saved and restored on its own."""

    name: str
    """The key under which its state is stored. It never changes once released."""
    version: ClassVar[int] = 1
    """The version of the fields that `save` returns."""
    listener: Listener | None = None
    """The compiled object that is given every reading and each minute's mean power for this part, if it needs them."""
    _is_dirty = False

    @property
    def is_dirty(self) -> bool:
        """Whether its state must be written at the next commit, because it has handled or reported an event.

        The flag of a part that has a listener is kept in the listener, so that compiled code can set it.
        """
        return self.listener.is_dirty if self.listener else self._is_dirty

    @is_dirty.setter
    def is_dirty(self, value: bool) -> None:
        if self.listener:
            self.listener.is_dirty = value
        else:
            self._is_dirty = value

    def save(self) -> Fields:
        """Return its whole state."""
        return self.listener.save() if self.listener else {}

    def save_changes(self) -> StateDelta | None:
        """Return what changed since this method was last called, or None if its state is always saved whole.

        The pipeline calls this for each checkpoint of the part. If there is no whole state yet to which the changes
        could apply, it discards them and calls `save`.
        """
        return None

    def restore(self, fields: Fields, version: int) -> None:
        """Load the state that `save` returned in any released version. An error means that the fields are damaged."""
        if self.listener:
            self.listener.restore(fields)


class Detector(MeterPart, Generic[EventT]):
    """One detection method, for one meter. A subclass overrides only the methods that it needs."""

    subscribes_to: ClassVar[tuple[type[Event], ...]] = ()
    """The types of event that `on_event` receives."""

    def on_event(self, event: EventT) -> Events:
        """Handle one event, and return the events that follow from it."""
        return ()

    def silence_timeout_s(self, silence: Silence) -> float | None:
        """Return after how many seconds of this silence `on_timer` should be called, or None for never."""
        return None

    def on_timer(self, silence: Silence) -> Events:
        """Handle a silence that has lasted for `silence_timeout_s`."""
        return ()

    def flush(self) -> Events:
        """Return the events that were waiting for more data, because the recording has ended."""
        return ()

    def decide_before_eviction(self) -> Events:
        """Return the pending events that `save` would lose, because the meter is about to leave memory."""
        return ()
