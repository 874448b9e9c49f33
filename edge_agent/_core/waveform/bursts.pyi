"""The filter for burst-fired loads.

The code is in cext/waveform/bursts.pyx. Only other Cython modules use it.
"""

from typing import final

from edge_agent._core.waveform.history import CycleHistory

@final
class BurstFilter:
    """Takes a burst-fired load out of the recent mains cycles."""

    def __init__(self, history: CycleHistory, min_step_w: float) -> None: ...
