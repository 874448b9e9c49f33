"""The follower of irregular loads.

The code is in cext/waveform/irregular.pyx. Only other Cython modules use it.
"""

from typing import final

from edge_agent._core.waveform.history import CycleHistory

@final
class IrregularLoad:
    """Reports the irregular swings of one current, and knows whether they are hops."""

    def __init__(self, history: CycleHistory, min_step_w: float) -> None: ...
