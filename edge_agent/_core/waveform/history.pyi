"""The ring buffer of recent mains cycles.

The code is in cext/waveform/history.pyx. Only other Cython modules use it.
"""

from typing import final

@final
class CycleHistory:
    """The newest demodulated cycles of one current."""
