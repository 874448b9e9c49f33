"""Offline segmentation by the Jensen-Shannon contour.

After Pinter et al., "Application of Jensen-Shannon divergence in smart grids" (2013),
with the significance test of Grosse et al., Phys. Rev. E 65, 041905.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from edge_agent._core import changes as core
from edge_agent.model.errors import InputError

Symbols = NDArray[np.uint8]
MAX_BINS = 256


@dataclass(frozen=True, slots=True)
class Split:
    index: int
    """Of the first value on the right."""
    jsd: float
    """In bits."""
    confidence: float
    depth: int
    """1 for the split of the whole series."""


def cube_root_bins(length: int) -> int:
    """The paper's rule: the cube root of the number of values, rounded up; 2 to 256."""
    return next((bins for bins in range(2, MAX_BINS) if bins**3 >= length), MAX_BINS)


def quantise(values: ArrayLike, bins: int | None = None) -> tuple[Symbols, NDArray[np.float64]]:
    """Symbols, and the edges of their equal bins from the least value to the greatest."""
    series = np.asarray(values, np.float64)
    if series.ndim != 1 or not len(series) or not (np.abs(series) < 1e300).all():
        raise InputError("values must be one row of finite numbers; leave out those that are missing")
    count = cube_root_bins(len(series)) if bins is None else bins
    if not 2 <= count <= MAX_BINS:
        raise InputError(f"bins must be 2 to {MAX_BINS}, not {bins}")
    low, width = series.min(), np.ptp(series) or 1.0
    symbols = np.minimum((series - low) / width * count, count - 1).astype(np.uint8)
    return symbols, np.linspace(low, low + width, count + 1)


def jsd_contour(values: ArrayLike, bins: int | None = None) -> NDArray[np.float64]:
    """The divergence in bits between the two sides, with 1, 2, ... N-1 values on the left.

    >>> int(jsd_contour([0] * 30 + [5] * 70).argmax()) + 1
    30
    """
    return core.contour(quantise(values, bins)[0])


def significance(jsd: float, length: int, bins: int) -> float:
    """The chance that `length` independent symbols of `bins` kinds give a contour that stays below `jsd` bits."""
    return core.significance(jsd, length, bins)


def segment(
    values: ArrayLike,
    *,
    confidence: float = 0.95,
    least_length: int = 180,
    greatest_depth: int | None = None,
    bins: int | None = None,
) -> list[Split]:
    """Splits at the contour's peak, then each side again, for as long as the peak is significant.

    >>> [split.index for split in segment([0] * 300 + [5] * 200 + [2] * 400)]
    [300, 500]
    """
    if not 0 < confidence < 1 or least_length < 1 or (greatest_depth is not None and greatest_depth < 1):
        raise InputError("confidence must lie between 0 and 1, and the least length and greatest depth be 1 or more")
    symbols = quantise(values, bins)[0]
    splits, waiting = [], [(0, len(symbols), 1)]
    while waiting:
        start, stop, depth = waiting.pop()
        if stop - start < 2 * least_length or depth > (greatest_depth or depth):
            continue
        part = symbols[start:stop]
        contour = core.contour(part)
        peak = least_length + int(contour[least_length - 1 : len(part) - least_length].argmax())
        # Bins that are empty here add no freedom, and counting them would make the test too strict.
        sureness = significance(contour[peak - 1], len(part), int(np.count_nonzero(np.bincount(part))))
        if sureness > confidence:
            splits.append(Split(start + peak, float(contour[peak - 1]), sureness, depth))
            waiting += [(start, start + peak, depth + 1), (start + peak, stop, depth + 1)]
    return sorted(splits, key=lambda split: split.index)
