"""Converts the series that Python programs pass in, such as lists, masked arrays and pandas objects, to plain arrays.

pandas is optional, so its objects are recognised by their attributes, and it is never imported.
"""

import inspect
import re
import sys
import warnings
from datetime import UTC, datetime
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from edge_agent.model.errors import InputError
from edge_agent.model.readings import Floats, Samples

# The kinds of index, as pandas infers them, that hold times and that may hold times as text.
TIME_KINDS = ("datetime64", "timedelta64", "datetime", "date", "period")
LABEL_KINDS = ("string", "mixed", "categorical", "time")
# Finds a date or a time of day in a label, as in 2026-03-01, 1/3/26, 1 Mar 2026 or 07:15.
DATE_OR_TIME = re.compile(r"\d[-/.]\d\d?[-/.]\d|\d[- ][A-Za-z]{3,9}[- ]\d\d|\d:\d\d")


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
        elif array.dtype == object and (pandas := sys.modules.get("pandas")):  # Its NA cannot be converted to a float.
            array = np.where(pandas.isna(array), np.nan, array)
        return np.asarray(array, np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be real numbers: {error}") from None


def as_whole_number(number: object, name: str) -> int:
    """Convert a count, which may be a float such as 50.0, to an int. `name` is for the error."""
    if isinstance(number, Real) and float(number).is_integer():
        return int(float(number))
    raise InputError(f"{name} must be a whole number, not {number!r}")


def index_times(series: Any) -> Floats | None:
    """Return the times of a pandas object's index in seconds since 1970, or None if it has no index of times.

    The times may be ISO 8601 text, or a level of a MultiIndex whose other levels are constant. An index that has times
    in any other form gives a warning.
    """
    index: Any = getattr(series, "index", None)
    if not hasattr(index, "inferred_type"):
        return None
    levels = [index.get_level_values(number) for number in range(index.nlevels)]
    time_levels = [level for level in levels if _has_times(level)]
    if not time_levels:
        return None
    other_levels = [level for level in levels if level is not time_levels[0]]
    if len(time_levels) > 1 or any(level.nunique() > 1 for level in other_levels):
        _warn_caller("the index has several levels, so it is ignored; select one series, and index it by time alone")
        return None
    try:
        return _level_times(time_levels[0])
    except ValueError as error:
        _warn_caller(f"the index is ignored ({error}); convert it with pandas.to_datetime")
        return None


def _has_times(index: Any) -> bool:
    """Return whether an index of one level holds times, or labels of which the first looks like one."""
    if index.inferred_type in LABEL_KINDS:
        return any(DATE_OR_TIME.search(str(label)) for label in index.dropna()[:1])
    return index.inferred_type in TIME_KINDS


def _level_times(index: Any) -> Floats:
    """Convert an index of one level to seconds since 1970. Raise ValueError for a label that is not ISO 8601.

    Other text is not parsed, because the order of its day and month would be a guess.
    """
    kind = index.inferred_type
    if kind in LABEL_KINDS:
        labels = zip(index, index.isna(), strict=True)
        times = [None if is_missing else datetime.fromisoformat(str(label).strip()) for label, is_missing in labels]
        return np.array([_epoch_seconds(time) for time in times])
    if kind == "period":
        index = index.to_timestamp()
    elif kind == "datetime":  # Python objects, as when the times have several zones.
        return np.array([_epoch_seconds(time) for time in index])
    if kind == "timedelta64":  # A duration counts from 1970.
        ticks = index.to_numpy(dtype="timedelta64[us]")
    else:  # The conversion gives UTC if the index has a zone.
        ticks = index.to_numpy(dtype="datetime64[us]") - np.datetime64(0, "us")
    return np.asarray(ticks / np.timedelta64(1, "s"), np.float64)


def _epoch_seconds(time: datetime | None) -> float:
    if time is None or time != time:  # pandas' NaT differs from itself.
        return np.nan
    return (time if time.tzinfo else time.replace(tzinfo=UTC)).timestamp()


def _warn_caller(text: str) -> None:
    """Give a warning that points at the nearest caller outside this package."""
    frame = inspect.currentframe()
    stack_level = 1
    while frame and frame.f_globals.get("__name__", "").startswith("edge_agent."):
        frame = frame.f_back
        stack_level += 1
    warnings.warn(text, stacklevel=stack_level)
