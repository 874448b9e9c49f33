"""Presents a pandas Series of readings as a table, so that it is read exactly as the same data in a file would be."""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from edge_agent.formats.files.power.tables.base import CHUNK_CELLS, Chunk, Table, as_text
from edge_agent.model.errors import InputError
from edge_agent.model.readings import Floats

HEADER = ["time", "power (W)"]  # the option `unit` overrides this unit, as in a file
PATH_IN_MESSAGES = Path("Series")


def is_pandas(source: object) -> bool:
    """Return whether something is a Series or a DataFrame, without importing pandas."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(source, pandas.Series | pandas.DataFrame)


class SeriesTable(Table):
    """A Series with a time index, or a DataFrame with one column, as a table of times and values."""

    def __init__(self, data: Any) -> None:
        series = _only_column(data)
        index = _time_index(series.index)
        has_time = ~np.asarray(index.isna())
        self._index = index[has_time]
        self.values = _as_floats(series)[has_time]
        """The readings, with NaN for those that are missing."""
        if not np.isfinite(self.values).any():
            raise InputError("the Series has no readings: it is empty, or all its values are missing")
        self.first_year = int(self._index.min().year)
        super().__init__(PATH_IN_MESSAGES)

    def rows(self) -> Iterator[list[str]]:
        """Yield the header and the rows that have a value, so that leading gaps do not hide the layout."""
        yield HEADER
        for chunk in self.chunks(first_row=1, width=len(HEADER)):
            times, values = chunk.columns
            for row in np.flatnonzero(np.isfinite(values)).tolist():
                yield [times[row], as_text(float(values[row]))]

    def chunks(self, first_row: int, width: int) -> Iterator[Chunk]:
        """Yield all the readings, without making the values into text. The arguments are always the same here."""
        for first in range(0, len(self.values), CHUNK_CELLS):
            rows = slice(first, first + CHUNK_CELLS)
            yield Chunk(first_line=first + 1, columns=[_iso_texts(self._index[rows]), self.values[rows]])


def _only_column(data: Any) -> Any:
    if data.ndim == 1:
        return data
    if data.shape[1] != 1:
        raise InputError(
            f"the DataFrame has {data.shape[1]} columns; pass the one with the readings, indexed by time, "
            'as in frame.set_index("time")["watts"]'
        )
    return data.iloc[:, 0]


def _time_index(index: Any) -> Any:
    """Return an index as a DatetimeIndex, or raise an error if it does not hold times."""
    import pandas

    if isinstance(index, pandas.DatetimeIndex):
        return index
    if isinstance(index, pandas.PeriodIndex):
        return index.to_timestamp()
    if index.inferred_type in ("datetime", "datetime64"):  # such as times whose UTC offset changes in summer
        has_zones = {time.tzinfo is not None for time in index.dropna()}
        if len(has_zones) > 1:
            raise InputError("some times in the Series' index have a time zone, and others have none")
        return pandas.DatetimeIndex(pandas.to_datetime(list(index), utc=True in has_zones))
    raise InputError(
        f"the Series needs an index of dates and times, but has {type(index).__name__} ({index.dtype}); "
        'convert it with pandas.to_datetime, which takes unit="s" for epoch seconds'
    )


def _as_floats(series: Any) -> Floats:
    if series.dtype.kind in "bcmM":  # these would convert without an error, but are not readings
        raise InputError(f"the Series must hold real numbers, not {series.dtype}")
    try:
        values: Floats = series.to_numpy(dtype=np.float64, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"the Series must hold numbers ({error}); see pandas.to_numeric") from None
    if str(series.dtype).lower() == "float32":  # take 0.1 as the 0.1 that a file would hold, and not 0.100000001
        values = values.astype(np.float32).astype(str).astype(np.float64)
    return values


def _iso_texts(index: Any) -> list[str]:
    """Return the local times of an index in ISO 8601, each with its UTC offset if the index has a zone."""
    wall = index.tz_localize(None).to_numpy()
    texts: list[str] = np.datetime_as_string(wall).tolist()
    if index.tz is None:
        return texts
    offsets_minutes = ((wall - index.tz_convert(None).to_numpy()) // np.timedelta64(1, "m")).tolist()
    suffixes = {minutes: _offset_text(minutes) for minutes in set(offsets_minutes)}
    return [text + suffixes[minutes] for text, minutes in zip(texts, offsets_minutes, strict=True)]


def _offset_text(minutes: int) -> str:
    hours, minutes_past = divmod(abs(minutes), 60)
    return f"{'-' if minutes < 0 else '+'}{hours:02}:{minutes_past:02}"
