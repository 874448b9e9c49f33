"""Power bins that become finer where the load is concentrated.

The code is in cext/changes/bins.pyx. Only other Cython modules use it.
"""

from typing import final

@final
class AdaptiveBins:
    """The bins of one search."""
