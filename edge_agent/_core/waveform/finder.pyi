"""The base class of the event finders. The code is in cext/waveform/finder.pyx."""

from typing_extensions import disjoint_base

@disjoint_base
class Finder:
    """The base class of the finders of events in demodulated cycles."""

    def __init__(self, min_step_w: float) -> None: ...
