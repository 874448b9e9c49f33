"""Tracking of the mains frequency.

The code is in cext/waveform/tracking.pyx. Only other Cython modules use it.
"""

from typing import final

@final
class FrequencyTracker:
    """Estimates the mains period from the phase of the fundamental."""

    def __init__(self, rate: float, mains_hz: float) -> None: ...
