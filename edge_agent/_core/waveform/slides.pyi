"""The "slides" method for finding appliance events. The code is in cext/waveform/slides.pyx."""

from typing import final

from edge_agent._core.waveform.finder import Finder

@final
class SlidesFinder(Finder):
    """The sliding-window method of Wild, Barsim and Yang (GlobalSIP 2015)."""

    def __init__(self, min_step_w: float, sigma: float, gamma: float, beta: float, min_energy: float) -> None: ...
