"""Infers when a home is fed by generation that is not measured.

The code is in cext/readings/exports.pyx. Only other compiled modules use it.
"""

from typing import final

@final
class ExportMonitor:
    """Remembers when a home exported power that no measured source explains."""
