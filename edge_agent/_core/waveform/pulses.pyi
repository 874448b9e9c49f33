"""The filter for pulsing loads.

The code is in cext/waveform/pulses.pyx. Only other Cython modules use it.
"""

from typing import final

from edge_agent._core.waveform.history import CycleHistory

@final
class PulseFilter:
    """Keeps the edges of pulsing loads from being reported as steps."""

    def __init__(self, history: CycleHistory, max_pulse_s: float) -> None: ...
