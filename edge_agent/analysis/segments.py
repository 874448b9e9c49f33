"""Offline segmentation of a series by recursive splitting at the peak of its Jensen-Shannon contour.

The contour is the Jensen-Shannon divergence between the values to the left and to the right of each position.
The method follows Pinter et al., "Application of Jensen-Shannon divergence in smart grids" (2013), with the
significance test of Grosse et al., "Analysis of symbolic sequences using the Jensen-Shannon divergence" (2002).
"""

import math
import warnings
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from edge_agent._core import changes as core
from edge_agent.analysis.binning import Symbols, cube_root_bins, quantise
from edge_agent.model.arrays import as_power_values, as_whole_number
from edge_agent.model.errors import InputError
from edge_agent.model.readings import Floats

__all__ = ["Split", "cube_root_bins", "find_splits", "jsd_contour", "segment", "significance"]

EPOCH = datetime.fromtimestamp(0, UTC)
MAX_MAGNITUDE = 1e300  # keeps the range of the values finite; a larger value counts as missing

# How values are quantised for the adjusted confidence.
LINEAR_QUANTILE = 0.1  # the scale is logarithmic above this quantile of the magnitudes that are not zero
CLIPPED_SHARE = 0.02  # of the shorter segment; this many extreme values at each end are clipped, in case they are wild
ADJUSTMENT_BINS = 24  # about as many as the online search has for a home
# Recursion chooses the outer ends of the two segments too, so it counts as this many online searches. About 1% of the
# splits of AR(1) noise with a correlation of 0.9 then reach an adjusted confidence of 0.99.
SEARCHES_PER_SPLIT = 2


@dataclass(frozen=True, slots=True)
class Split:
    """A significant change point that `segment` found. `pandas.DataFrame(splits)` gives a table of them.

    >>> (split,) = segment([300] * 400 + [1500] * 400)
    >>> split.index, round(split.jsd, 2), split.adjusted_confidence > 0.99
    (400, 1.0, True)
    """

    index: int
    """The position of the first value after the change. Missing values are counted."""
    jsd: float
    """The Jensen-Shannon divergence between the two sides, in bits."""
    confidence: float
    """The probability that independent values would have given a lower peak."""
    depth: int
    """The level of recursion, which is 1 for the split of the whole series."""
    adjusted_confidence: float = math.nan
    """The confidence that the two segments beside it differ, once autocorrelation and the search are allowed for.
    Below 0.99, the series may only have wandered."""
    time: datetime | None = None
    """The time of the first value after the change, in UTC, if the series has a time index."""


class _KnownValues(NamedTuple):
    """The values of a series that are not missing, in order of time."""

    values: Floats
    positions: NDArray[np.intp]
    """Of each value in the series as it was given."""
    times: Floats | None
    """In seconds since 1970, if the series has a time index."""
    ranks: NDArray[np.intp]
    """Of each value among all values in order of time, including the missing ones."""
    length: int
    """The number of all those values."""


def _known_values(values: ArrayLike) -> _KnownValues:
    series = as_power_values(values)
    order = series.time_order()
    ranks = np.flatnonzero(np.abs(series.values[order]) < MAX_MAGNITUDE)
    if len(ranks) == 0:
        raise InputError("values must include at least one finite number")
    positions = order[ranks]
    times = None if series.times is None else series.times[positions]
    return _KnownValues(series.values[positions], positions, times, ranks, len(order))


def jsd_contour(values: ArrayLike, bins: int | None = None) -> NDArray[np.float64]:
    """Return the divergence in bits between the two sides of each split, with 1, 2, ... N-1 values on the left.

    `values` and `bins` are as for `segment`. A missing value belongs to neither side, so the contour is flat there.

    >>> int(jsd_contour([0] * 30 + [5] * 70).argmax()) + 1
    30
    """
    known = _known_values(values)
    symbols, _ = quantise(known.values, bins)
    by_left_count = np.concatenate([[0], core.contour(symbols), [0]])  # An empty side has no divergence.
    left_counts = np.searchsorted(known.ranks, np.arange(1, known.length))
    return np.asarray(by_left_count[left_counts])


def significance(jsd: float, length: int, bins: int) -> float:
    """Return the probability that `length` independent values in `bins` bins give a contour below `jsd` bits.

    >>> round(significance(0.01, length=1000, bins=2), 2)
    0.99
    """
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

    >>> [split.index for split in segment([0] * 300 + [5] * 200 + [2] * 400)]
    [300, 500]

    The test assumes independent values, so it also cuts a series that only wanders. To keep the sure changes, filter
    the splits by `adjusted_confidence`. A series that is too short for two segments gives a warning.

    Args:
        values: A sequence, an array, a pandas Series or a table of one column, in any unit. NaN, None and masked
            values are skipped. A time index puts the values in order, and dates the splits.
        confidence: What a split needs by the test for independent values.
        least_length: The fewest values in a segment, not counting missing ones.
        greatest_depth: The most levels of recursion. With 1, only the largest change is found.
        bins: The number of equal bins from the lowest to the highest value, as in Pinter et al. By default it is the
            cube root of the length, and outliers get bins of their own, so that they do not widen the others.

    Returns:
        The splits, in order of time.
    """
    least_length = as_whole_number(least_length, "least_length")
    if greatest_depth is not None:
        greatest_depth = as_whole_number(greatest_depth, "greatest_depth")
    known = _known_values(values)
    symbols, _ = quantise(known.values, bins)
    splits = find_splits(known.values, symbols, confidence, min_length=least_length, max_depth=greatest_depth)
    if len(symbols) < 2 * least_length:
        warnings.warn(
            f"{len(symbols):,} values are too few for two segments of least_length={least_length:,}, "
            "so no split can be found; lower least_length",
            stacklevel=2,
        )
    return [_located(split, known) for split in splits]


def _located(split: Split, known: _KnownValues) -> Split:
    """Return a split of the known values with its position in the whole series, and its time."""
    time = None if known.times is None else EPOCH + timedelta(seconds=known.times[split.index])
    return replace(split, index=int(known.positions[split.index]), time=time)


def find_splits(
    values: Floats, symbols: Symbols, confidence: float, *, min_length: int, max_depth: int | None
) -> list[Split]:
    """Do the work of `segment` on values of which none is missing, given the symbol of each."""
    if not 0 < confidence < 1:
        raise InputError(f"confidence must lie between 0 and 1, not {confidence}")
    if min_length < 1:
        raise InputError(f"least_length must be 1 or more, not {min_length}")
    if max_depth is not None and max_depth < 1:
        raise InputError(f"greatest_depth must be 1 or more, not {max_depth}")
    splits = []
    pending = [(0, len(symbols), 1)]  # the start, stop and depth of each part that is still to be examined
    while pending:
        start, stop, depth = pending.pop()
        is_too_deep = max_depth is not None and depth > max_depth
        if is_too_deep or stop - start < 2 * min_length:
            continue
        split = _best_split(symbols, start, stop, min_length, depth)
        if split.confidence > confidence:
            splits.append(split)
            pending.append((start, split.index, depth + 1))
            pending.append((split.index, stop, depth + 1))
    return _with_adjusted_confidence(sorted(splits, key=lambda split: split.index), values, min_length)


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


def _with_adjusted_confidence(splits: list[Split], values: Floats, min_length: int) -> list[Split]:
    """Give each of the sorted splits its adjusted confidence.

    It compares only the two segments beside the split, because further changes on either side would count as noise.
    """
    if not splits:
        return []
    levels = _logarithmic(values)
    bounds = [0, *(split.index for split in splits), len(values)]
    adjusted = []
    for split, start, stop in zip(splits, bounds, bounds[2:], strict=False):
        clipped_count = int(CLIPPED_SHARE * min(split.index - start, stop - split.index))
        ordered = np.sort(levels[start:stop])
        clipped = levels[start:stop].clip(ordered[clipped_count], ordered[-clipped_count - 1])
        symbols, _ = quantise(clipped, ADJUSTMENT_BINS)
        confidence = core.adjusted_confidence(symbols, split.index - start, min_length) ** SEARCHES_PER_SPLIT
        adjusted.append(replace(split, adjusted_confidence=min(confidence, split.confidence)))
    return adjusted


def _logarithmic(values: Floats) -> Floats:
    """Return the values, which must not all be zero, on a scale that is logarithmic except near zero.

    A load's noise grows with its level. On a linear scale, the noise of the higher side would hide even a large step.
    """
    magnitudes = np.abs(values)
    unit = np.quantile(magnitudes[magnitudes > 0], LINEAR_QUANTILE)
    # This is arcsinh(values / unit), in a form that cannot overflow.
    return np.asarray(np.sign(values) * (np.log(magnitudes + np.hypot(values, unit)) - np.log(unit)))
