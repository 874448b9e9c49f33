"""Learns a meter's usual time between readings, and from that when a silence is a data gap.

The code is in cext/readings/cadence.pyx. Only other compiled modules use it.
"""

from typing import final

@final
class CadenceEstimator:
    """Estimates a meter's cadence from its recent intervals, and detects whether it reports only on change."""
