"""Online clustering of segments into recurring patterns.

The code is in cext/changes/patterns.pyx. Only other Cython modules use it.
"""

from typing import final

@final
class PatternTable:
    """The recurring patterns of one meter."""
