"""Converts the series that Python programs pass in, such as lists, masked arrays and pandas objects, to plain arrays.

pandas is optional, so its objects are recognised by their attributes, and it is never imported.
"""

from datetime import UTC, datetime
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from edge_agent.model.errors import InputError
from edge_agent.model.readings import Floats, Samples


class PowerValues(NamedTuple):
    """A series of values, in the order in which the caller gave them."""

    values: Floats
    """A missing value is NaN."""
    times: Floats | None
    """In seconds since 1970, if the series has a time index. A missing time is NaN."""

    def time_order(self) -> NDArray[np.intp]:
        """Return the positions of the values in order of time, without those whose time is missing.

        Values with the same time keep their order.
        """
        if self.times is None:
            return np.arange(len(self.values))
        order = np.argsort(self.times, kind="stable")  # This puts NaN last.
        return order[: np.count_nonzero(~np.isnan(self.times))]


def as_power_values(series: ArrayLike) -> PowerValues:
    """Convert a sequence, an array, a pandas Series or a table of one column. Raise InputError for anything else.

    NaN, None, a masked value and pandas' NA all mark a missing value. A time without a zone is UTC.
    """
    values = as_floats(series)
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if values.ndim != 1:
        raise InputError(f"the values must be one-dimensional, or a table of one column, not of shape {values.shape}")
    return PowerValues(np.ascontiguousarray(values), index_times(series))


def as_rows(samples: ArrayLike) -> Samples:
    """Convert samples of shape (n,) or (n, phases) to float32, with one contiguous row (channel) for each phase."""
    is_plain = type(samples) is np.ndarray and samples.dtype.kind in "fiu"  # These need no checks, which is faster.
    array = np.asarray(samples if is_plain else as_floats(samples, "the samples"), np.float32)
    if array.ndim == 1:
        return np.ascontiguousarray(array)[None]
    if array.ndim != 2:
        raise InputError(f"samples must have the shape (n,) or (n, phases), not {array.shape}")
    return np.ascontiguousarray(array.T)


def as_floats(series: Any, name: str = "the values") -> Floats:
    """Convert numbers of any shape to float64, with NaN for those that are missing. `name` is for the error."""
    try:
        array = np.asarray(series)
        if array.dtype.kind in "mMc":
            raise TypeError(f"they have the type {array.dtype}")
        if isinstance(series, np.ma.MaskedArray):
            array = np.where(np.ma.getmaskarray(series), np.nan, array)
        elif array.dtype == object and hasattr(series, "isna"):  # pandas' NA cannot be converted to a float.
            array = np.where(series.isna(), np.nan, array)
        return np.asarray(array, np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be real numbers: {error}") from None


def index_times(series: Any) -> Floats | None:
    """Return the times of a pandas object's index in seconds since 1970, or None if it has no index of times."""
    index: Any = getattr(series, "index", None)
    kind = getattr(index, "inferred_type", None)
    if kind == "period":
        index = index.to_timestamp()
    elif kind == "datetime":  # Python objects, as when the times have several zones.
        return np.array([_epoch_seconds(time) for time in index])
    elif kind not in ("datetime64", "timedelta64", "date"):
        return None
    if kind == "timedelta64":  # A duration counts from 1970.
        ticks = index.to_numpy(dtype="timedelta64[us]")
    else:  # The conversion gives UTC if the index has a zone.
        ticks = index.to_numpy(dtype="datetime64[us]") - np.datetime64(0, "us")
    return np.asarray(ticks / np.timedelta64(1, "s"), np.float64)


def _epoch_seconds(time: datetime | None) -> float:
    if time is None or time != time:  # pandas' NaT differs from itself.
        return np.nan
    return (time if time.tzinfo else time.replace(tzinfo=UTC)).timestamp()
