"""The confidence of a change with autocorrelation allowed for. The code is in cext/changes/adjusted.pyx."""

import numpy as np
from numpy.typing import NDArray

def adjusted_confidence(symbols: NDArray[np.uint8], left_length: int, min_segment: int) -> float:
    """Return the confidence of a change after `left_length` symbols, found by a search with this minimum segment."""
