"""Removes the ramps that passing clouds leave in the house's load.

The code is in cext/readings/ramp_filter.pyx. Only other compiled modules use it.
"""

from typing import final

@final
class RampFilter:
    """Turns an uncertain house load into one that steps only where an appliance is likely to have switched."""
