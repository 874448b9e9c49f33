"""Drops the readings that an MQTT broker sends a second time after a reconnection.

The code is in cext/readings/redelivery.pyx. Only other compiled modules use it.
"""

from typing import final

@final
class RedeliveryFilter:
    """Holds redelivered readings until it is known whether they are duplicates."""
