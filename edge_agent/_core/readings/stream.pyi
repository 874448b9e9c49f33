"""Aligns the samples of a solar inverter or a battery with the grid meter's readings.

The code is in cext/readings/stream.pyx. Only other compiled modules use it.
"""

from typing import final

@final
class SupplyStream:
    """The samples of one solar or battery source, and its estimated power at the latest grid reading."""
