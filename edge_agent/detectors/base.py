"""The `Detector` seam. docs/development.md shows how to add one."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

from edge_agent._core.readings import Listener
from edge_agent.model.readings import Fields, Source

Events = Sequence[object]
"""Messages, which are published, and anything else that another detector hears."""
LIVE_WITHIN_S = 60


class Silence(NamedTuple):
    """By the wall clock, while the agent was listening."""

    source: Source
    seconds: float
    behind_s: float
    """From the last reading's time to its arrival."""

    @property
    def is_live(self) -> bool:
        """That reading was of the present, and not a recording's."""
        return abs(self.behind_s) < LIVE_WITHIN_S


class StateDelta(NamedTuple):
    fields: Fields
    gone: list[str]


class Detector:
    """One method, for one meter. It has no socket, file or clock, and overrides only what it needs."""

    name: str
    """What its state is stored under."""
    version: ClassVar[int] = 1
    subscribes_to: ClassVar[tuple[type, ...]] = ()
    """What `on_event` gets: `Minute`, `Frame`, types of message, or what a listener or another detector finds."""
    listener: Listener | None = None
    """Its compiled part, for work on every reading."""

    def on_event(self, event: Any) -> Events:
        return ()

    def silence_timeout_s(self, silence: Silence) -> float | None:
        """After how many seconds of this silence `on_timer` is due."""
        return None

    def on_timer(self, silence: Silence) -> Events:
        return ()

    def flush(self) -> Events:
        """Decide what is open, as the recording has ended."""
        return ()

    def release(self) -> Events:
        """Decide what `save` leaves out, as the meter is leaving memory."""
        return ()

    def save(self) -> Fields:
        return self.listener.save() if self.listener else {}

    def save_changes(self) -> StateDelta | None:
        """Since the last call, for one with a table that is too large to write at every decision."""
        return None

    def restore(self, fields: Fields, version: int) -> None:
        """Must take every version that was released. Any error means that the fields are damaged."""
        if self.listener:
            self.listener.restore(fields)
