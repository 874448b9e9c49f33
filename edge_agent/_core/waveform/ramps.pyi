"""The filter for ramping loads.

The code is in cext/waveform/ramps.pyx. Only other Cython modules use it.
"""

from typing import final

from edge_agent._core.waveform.history import CycleHistory

@final
class RampFilter:
    """Takes the ramps of an inverter or a drive out of the recent mains cycles."""

    def __init__(self, history: CycleHistory, min_step_w: float) -> None: ...
