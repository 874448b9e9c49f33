"""Quantises a whole series into bins, for offline segmentation.

Pinter et al. use bins of equal width from the lowest to the highest value. One wild reading then puts all the others in
one bin. So by default the equal bins span only the usual values, and outliers get a few bins of their own.
"""

from math import ceil, inf
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from edge_agent.model.arrays import as_whole_number
from edge_agent.model.errors import InputError
from edge_agent.model.readings import Floats

Symbols = NDArray[np.uint8]
"""A series in which each value is replaced by the number of its bin."""

MAX_BINS = 256  # a symbol is stored in one byte
OUTLIER_BINS = 4  # the most at each end; there are several, so that a change between two rare levels is still seen


class OutlierRule(NamedTuple):
    """Which of the highest, or of the lowest, values are outliers."""

    tail_share: float
    """The most outliers at each end, as a share of the values. The values between these two tails are the core."""
    max_gap: float
    """Outliers begin at an empty gap that is wider than this multiple of the range of the values inside it."""
    max_distance: float
    """With or without a gap, they begin this many times the core's range beyond the core."""


# Each rule is applied to the values that the one before has left.
OUTLIER_RULES = (
    # A common level is usually a part of the load, so it is an outlier only if it is very far out, as a stuck meter is.
    OutlierRule(tail_share=0.25, max_gap=30, max_distance=inf),
    # Frequent spikes, or a meter that is stuck for a shorter time.
    OutlierRule(tail_share=0.1, max_gap=4, max_distance=8),
    # Rare values need not be so far out. A home's own peaks reach about 2.6 times the core's range beyond it.
    OutlierRule(tail_share=0.05, max_gap=0.5, max_distance=3),
)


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
        bins = as_whole_number(bins, "bins")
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
    usual = np.sort(values)
    for rule in OUTLIER_RULES:
        tail_length = ceil(rule.tail_share * len(usual))
        if len(usual) <= 2 * tail_length:
            continue
        lower_tail = np.flip(usual[: tail_length + 1])
        upper_tail = usual[-tail_length - 1 :]
        lowest = _last_usual(lower_tail, far_end=upper_tail[0], rule=rule)
        highest = _last_usual(upper_tail, far_end=lower_tail[0], rule=rule)
        usual = usual[(usual >= lowest) & (usual <= highest)]
    return float(usual[0]), float(usual[-1])


def _last_usual(tail: Floats, far_end: float, rule: OutlierRule) -> float:
    """Follow a sorted tail outwards from the core, and return its last value before the outliers.

    `far_end` is the other end of the core.
    """
    gaps = np.abs(np.diff(tail))
    ranges = np.abs(tail[:-1] - far_end)
    core_range = float(ranges[0])
    # While all values so far are equal there is no range to compare with, so the next one counts as usual.
    is_after_gap = (gaps > rule.max_gap * ranges) & (ranges > 0)
    is_distant = (np.abs(tail[1:] - tail[0]) > rule.max_distance * core_range) & (core_range > 0)
    is_outlier = is_after_gap | is_distant
    return float(tail[is_outlier.argmax()] if is_outlier.any() else tail[-1])


def _outlier_edges(outliers: Floats) -> Floats:
    """Return the highest value of each of a few bins that share the outliers about equally."""
    if len(outliers) == 0:
        return outliers
    shares = np.arange(1, OUTLIER_BINS + 1) / OUTLIER_BINS
    return np.unique(np.quantile(outliers, shares, method="inverted_cdf"))
