"""Offline segmentation of a series by recursive splitting at the peak of its Jensen-Shannon contour.

The contour is the Jensen-Shannon divergence between the values to the left and to the right of each position.
The method follows Pinter et al., "Application of Jensen-Shannon divergence in smart grids" (2013), with the
significance test of Grosse et al., "Analysis of symbolic sequences using the Jensen-Shannon divergence" (2002).
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from edge_agent._core import changes as core
from edge_agent.model.errors import InputError

Symbols = NDArray[np.uint8]
"""A series in which each value is replaced by the number of its bin."""

MAX_BINS = 256  # a symbol is stored in one byte
MAX_MAGNITUDE = 1e300  # keeps the range of the values finite


@dataclass(frozen=True, slots=True)
class Split:
    """A significant change point that `segment` found."""

    index: int
    """The position of the first value after the change."""
    jsd: float
    """The Jensen-Shannon divergence between the two sides, in bits."""
    confidence: float
    """The probability that independent values would have given a lower peak."""
    depth: int
    """The level of recursion, which is 1 for the split of the whole series."""


def cube_root_bins(length: int) -> int:
    """Return the number of bins that Pinter et al. use: the cube root of the length, rounded up, from 2 to 256."""
    for bins in range(2, MAX_BINS):
        if bins**3 >= length:
            return bins
    return MAX_BINS


def quantise(values: ArrayLike, bins: int | None = None) -> tuple[Symbols, NDArray[np.float64]]:
    """Return each value's bin number, and the edges of the equal bins that span the values' range."""
    series = np.asarray(values, np.float64)
    if series.ndim != 1 or len(series) == 0 or not (np.abs(series) < MAX_MAGNITUDE).all():
        raise InputError("values must be one row of finite numbers; leave out those that are missing")
    if bins is None:
        bins = cube_root_bins(len(series))
    if not 2 <= bins <= MAX_BINS:
        raise InputError(f"bins must be 2 to {MAX_BINS}, not {bins}")
    lowest = series.min()
    value_range = float(np.ptp(series))
    if value_range == 0:
        value_range = 1.0
    symbols = np.minimum((series - lowest) / value_range * bins, bins - 1).astype(np.uint8)
    return symbols, np.linspace(lowest, lowest + value_range, bins + 1)


def jsd_contour(values: ArrayLike, bins: int | None = None) -> NDArray[np.float64]:
    """Return the divergence in bits between the two sides of each split, with 1, 2, ... N-1 values on the left.

    >>> int(jsd_contour([0] * 30 + [5] * 70).argmax()) + 1
    30
    """
    symbols, _ = quantise(values, bins)
    return core.contour(symbols)


def significance(jsd: float, length: int, bins: int) -> float:
    """Return the probability that `length` independent values in `bins` bins give a contour below `jsd` bits."""
    return core.significance(jsd, length, bins)


# `least_length` and `greatest_depth` are released names, so they cannot become min_length and max_depth.
def segment(
    values: ArrayLike,
    *,
    confidence: float = 0.95,
    least_length: int = 180,
    greatest_depth: int | None = None,
    bins: int | None = None,
) -> list[Split]:
    """Split a series at its contour's peak, and then each side again, for as long as the peak is significant.

    Every segment keeps at least `least_length` values, and `greatest_depth` limits the levels of recursion.
    The splits are returned in order of position.

    >>> [split.index for split in segment([0] * 300 + [5] * 200 + [2] * 400)]
    [300, 500]
    """
    if not 0 < confidence < 1:
        raise InputError(f"confidence must lie between 0 and 1, not {confidence}")
    if least_length < 1:
        raise InputError(f"least_length must be 1 or more, not {least_length}")
    if greatest_depth is not None and greatest_depth < 1:
        raise InputError(f"greatest_depth must be 1 or more, not {greatest_depth}")
    symbols, _ = quantise(values, bins)
    splits = []
    pending = [(0, len(symbols), 1)]  # the start, stop and depth of each part that is still to be examined
    while pending:
        start, stop, depth = pending.pop()
        is_too_deep = greatest_depth is not None and depth > greatest_depth
        if is_too_deep or stop - start < 2 * least_length:
            continue
        split = _best_split(symbols, start, stop, least_length, depth)
        if split.confidence > confidence:
            splits.append(split)
            pending.append((start, split.index, depth + 1))
            pending.append((split.index, stop, depth + 1))
    return sorted(splits, key=lambda split: split.index)


def _best_split(symbols: Symbols, start: int, stop: int, min_length: int, depth: int) -> Split:
    """Return the split of `symbols[start:stop]` with the largest divergence that leaves both sides long enough."""
    part = symbols[start:stop]
    # Element i of the contour has i + 1 symbols on its left.
    allowed = core.contour(part)[min_length - 1 : len(part) - min_length]
    peak = int(allowed.argmax())
    jsd = float(allowed[peak])
    # Bins that are empty in this part add no degrees of freedom, and counting them would make the test too strict.
    occupied_bins = int(np.count_nonzero(np.bincount(part)))
    confidence = significance(jsd, len(part), occupied_bins)
    return Split(index=start + min_length + peak, jsd=jsd, confidence=confidence, depth=depth)
