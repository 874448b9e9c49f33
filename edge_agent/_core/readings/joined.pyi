"""A grid reading in HouseLoad's queue.

The code is in cext/readings/joined.pyx. Only other compiled modules use it.
"""

from typing import final

@final
class JoinedReading:
    """A grid reading and, once it has been joined, the solar and battery power at its time."""
