"""The base class of listeners, the last stage in the path of a reading. The code is in cext/readings/listener.pyx."""

from typing_extensions import disjoint_base

from edge_agent.model.readings import Fields

@disjoint_base
class Listener:
    """The compiled part of a detector. MinuteGrid calls its C methods, such as `on_reading` and `on_minute`."""

    is_dirty: bool
    """Its state must be stored at the next commit. Reporting a decision sets this."""
    def save(self) -> Fields:
        """Return the state to store."""
    def restore(self, state: Fields) -> None:
        """Load the state that `save` returned."""

class MinuteEmitter(Listener):
    """Reports each minute as a `Minute` finding, for detectors that have no listener of their own."""
