"""The tests of whether a transition is a step.

The code is in cext/waveform/comparisons.pyx. Only other Cython modules use it.
"""

from typing import final

from edge_agent._core.waveform.irregular import IrregularLoad
from edge_agent._core.waveform.pulses import PulseFilter

@final
class StepTester:
    """Tests the transitions of one current."""

    def __init__(self, pulses: PulseFilter, irregular: IrregularLoad, min_step_w: float, is_linear: bool) -> None: ...
