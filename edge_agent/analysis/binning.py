"""Quantises a whole series into bins, for offline segmentation.

Pinter et al. use bins of equal width from the lowest to the highest value. One wild reading then puts all the others in
one bin. So by default the equal bins span only the usual values, and outliers get a few bins of their own.
"""

from math import ceil

import numpy as np
from numpy.typing import NDArray

from edge_agent.model.errors import InputError
from edge_agent.model.readings import Floats

Symbols = NDArray[np.uint8]
"""A series in which each value is replaced by the number of its bin."""

MAX_BINS = 256  # a symbol is stored in one byte
MAX_OUTLIER_SHARE = 0.05  # of the values, at each end; a more common level is a part of the load
OUTLIER_GAP_SHARE = 0.5  # outliers lie beyond an empty gap that is wider than this share of the other values' range
OUTLIER_BINS = 4  # the most at each end; there are several, so that a change between two rare levels is still seen


def cube_root_bins(length: int) -> int:
    """Return the number of bins that Pinter et al. use: the cube root of the length, rounded up, from 2 to 256.

    >>> cube_root_bins(11_520)
    23
    """
    for bins in range(2, MAX_BINS):
        if bins**3 >= length:
            return bins
    return MAX_BINS


def quantise(values: Floats, bins: int | None = None) -> tuple[Symbols, Floats]:
    """Return each value's bin number, and the edges of the bins. The values must be finite, and there must be some.

    `bins` asks for that many equal bins over the values' whole range.
    """
    if bins is not None:
        if not 2 <= bins <= MAX_BINS:
            raise InputError(f"bins must be 2 to {MAX_BINS}, not {bins}")
        return _equal_bins(values, bins)

    lowest, highest = _usual_range(values)
    is_low = values < lowest
    is_high = values > highest
    low_edges = -np.flip(_outlier_edges(-values[is_low]))  # each is the lowest value of its bin
    high_edges = _outlier_edges(values[is_high])
    equal_count = min(cube_root_bins(len(values)), MAX_BINS - len(low_edges) - len(high_edges))

    symbols, equal_edges = _equal_bins(values.clip(lowest, highest), equal_count)
    symbols += len(low_edges)
    symbols[is_low] = np.searchsorted(low_edges, values[is_low], "right") - 1
    symbols[is_high] = len(low_edges) + equal_count + np.searchsorted(high_edges, values[is_high], "left")
    return symbols, np.concatenate([low_edges, equal_edges, high_edges])


def _equal_bins(values: Floats, count: int) -> tuple[Symbols, Floats]:
    """Return the symbols and the edges of `count` equal bins over the values' range."""
    lowest = values.min()
    value_range = float(np.ptp(values))
    if value_range == 0:
        value_range = 1.0
    symbols = np.minimum((values - lowest) / value_range * count, count - 1).astype(np.uint8)
    return symbols, np.linspace(lowest, lowest + value_range, count + 1)


def _usual_range(values: Floats) -> tuple[float, float]:
    """Return the lowest and the highest value that is not an outlier."""
    ordered = np.sort(values)
    tail_length = ceil(MAX_OUTLIER_SHARE * len(ordered))
    if len(ordered) <= 2 * tail_length:
        return ordered[0], ordered[-1]
    lower_tail = np.flip(ordered[: tail_length + 1])
    upper_tail = ordered[-tail_length - 1 :]
    return _last_usual(lower_tail, far_end=upper_tail[0]), _last_usual(upper_tail, far_end=lower_tail[0])


def _last_usual(tail: Floats, far_end: float) -> float:
    """Follow a sorted tail outwards, and return its last value before a wide gap.

    `far_end` is the other end of the values between the two tails.
    """
    gaps = np.abs(np.diff(tail))
    ranges = np.abs(tail[:-1] - far_end)
    # While all values so far are equal there is no range to compare with, so the next one counts as usual.
    is_wide = (gaps > OUTLIER_GAP_SHARE * ranges) & (ranges > 0)
    return float(tail[is_wide.argmax()] if is_wide.any() else tail[-1])


def _outlier_edges(outliers: Floats) -> Floats:
    """Return the highest value of each of a few bins that share the outliers about equally."""
    if len(outliers) == 0:
        return outliers
    shares = np.arange(1, OUTLIER_BINS + 1) / OUTLIER_BINS
    return np.unique(np.quantile(outliers, shares, method="inverted_cdf"))
