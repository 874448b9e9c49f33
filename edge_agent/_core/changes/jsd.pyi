"""The generalised Jensen-Shannon divergence (JSD) between the two sides of a split.

The code is in cext/changes/jsd.pyx.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

def contour(symbols: NDArray[np.uint8]) -> NDArray[np.float64]:
    """Return the JSD in bits at every split, with 1, 2, ... N - 1 symbols on the left."""

def split_divergence(left: Sequence[int], right: Sequence[int]) -> float:
    """Return the JSD in bits between two sides, in O(K) from their symbol counts."""
