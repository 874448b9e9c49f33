"""The test of whether a window has a significant split.

The code is in cext/changes/splits.pyx. Only other Cython modules use it.
"""

from typing import final

@final
class SplitFinder:
    """Finds the best split of a window, and tests it."""
