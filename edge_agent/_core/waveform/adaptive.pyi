"""The default method for finding appliance events. The code is in cext/waveform/adaptive.pyx."""

from typing import final

from edge_agent._core.waveform.finder import Finder

@final
class AdaptiveFinder(Finder):
    """The default method, which tests only where a harmonic moves."""

    def __init__(self, min_step_w: float, max_pulse_s: float = 10, is_linear: bool = False) -> None: ...
