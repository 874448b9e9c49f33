"""Reads a weather file, and interpolates it to the half hours (slots) of the readings.

Days, slots and seconds are all counted from 1970 on the local clock. A period includes its last day.
"""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from edge_agent.analysis.fleet.periods import SLOT_S, SLOTS_PER_DAY, Period
from edge_agent.formats.files.opening import errors_with_path
from edge_agent.formats.files.options import ReadOptions
from edge_agent.formats.files.power.columns.header import find_layout
from edge_agent.formats.files.power.columns.names import quote_names
from edge_agent.formats.files.power.records import TableReadings
from edge_agent.formats.files.power.tables import open_table
from edge_agent.formats.files.power.times.zones import wall_times
from edge_agent.model.errors import InputError
from edge_agent.model.readings import Floats

# The six variables of Zhang et al. (2019), "Abnormal electricity consumption detection from incomplete records in power
# system". Each pattern is searched for in a column's name in lower case. For example, "Temp (C)" and "t2m" are the
# temperature, but "apparentTemperature" is not.
VARIABLES = {
    "temperature": r"^(?!.*(apparent|feel|dew|soil|wet|max|min)).*(temp|^t2m$|^t$)",
    "humidity": r"humid|^rh\b|^rhum",
    "dew_point": r"dew|^dwpt",
    "wind_speed": r"wind.?speed|^wspd|^wind\b(?!.*(dir|bear|gust))",
    "pressure": r"pressure|^pres\b",
    "visibility": r"visib",
}
MAX_GAP_S = 6 * 3600  # the weather is unknown between two observations that are further apart


@dataclass(frozen=True)
class Weather:
    """The weather in each half hour of a period."""

    names: tuple[str, ...]
    period: Period
    values: Floats
    """A row per half hour and a column per name, in the file's own units. NaN where it is unknown."""

    def daily_temperatures(self) -> Floats | None:
        """Return each day's mean temperature, or None if the file had no temperature."""
        if "temperature" not in self.names:
            return None
        temperatures = self.values[:, self.names.index("temperature")]
        means: Floats = np.nanmean(temperatures.reshape(-1, SLOTS_PER_DAY), axis=1)
        return means


def read_weather(path: Path, options: ReadOptions, period: Period) -> Weather:
    """Read the weather for `period`, shortened to run from the first to the last day on which it is known."""
    with errors_with_path(path):
        variables = _drop_sparse(_read_variables(path, options, period))
        if not variables:
            raise InputError(f"it has no observations, at most 6 hours apart, in the period of the readings, {period}")
    values = np.column_stack(list(variables.values()))
    known_days = np.flatnonzero(np.isfinite(values).all(axis=1)) // SLOTS_PER_DAY
    if not len(known_days):
        raise InputError(f"{path}: there is no time at which all of its variables are known")
    first = int(known_days[0])
    last = int(known_days[-1])
    covered = Period(period.first_day + first, period.first_day + last)
    return Weather(tuple(variables), covered, values[first * SLOTS_PER_DAY : (last + 1) * SLOTS_PER_DAY])


def _read_variables(path: Path, options: ReadOptions, period: Period) -> dict[str, Floats]:
    """Return each variable that the file has, interpolated to the middle of every half hour of the period."""
    # The other options, such as the column and its unit, describe the readings and not this file.
    time_options = ReadOptions(timezone=options.timezone, date_order=options.date_order)
    table = open_table(path)
    layout = find_layout(table, time_options)
    columns = _match_columns({column: layout.names[column] for column in layout.value_columns})
    if not columns:
        raise InputError(f"none of the columns {quote_names(layout.names)} is one of {', '.join(VARIABLES)}")

    # The reader of power tables is reused, with the weather columns as its only values. No column divides the rows
    # by meter, or by register (a meter's separate counters).
    layout.value_columns = sorted(set(columns.values()))
    layout.register_columns = []
    layout.meter_column = None
    records = TableReadings(table, layout, time_options)

    slots = period.first_day * SLOTS_PER_DAY + np.arange(len(period) * SLOTS_PER_DAY)
    middles = (slots + 0.5) * SLOT_S
    variables = {}
    for variable, column in columns.items():
        observations = _read_column(records, column)
        if observations is not None:
            epoch_times, values = observations.T
            variables[variable] = interpolate(wall_times(epoch_times, time_options.zone), values, middles)
    return variables


def _read_column(records: TableReadings, column: int) -> Floats | None:
    """Return a column's observations as rows of (time, value), or None if it has none.

    The reader starts a new channel (series) for the column each time that the file repeats its header. Its spool is a
    temporary file, which returns one window of time after another, each with a chunk of rows for every channel.
    """
    channels = [channel for channel in records.channels if channel.column == column]
    if not channels:
        return None
    windows = records.spool.windows(records.spool_keys(channels))
    return np.concatenate([chunk for window in windows for chunk in window])


def _match_columns(column_names: dict[int, str]) -> dict[str, int]:
    """Return the number of the first column whose name matches each variable."""
    columns = {}
    for variable, pattern in VARIABLES.items():
        for column, name in column_names.items():
            if re.search(pattern, name.lower()):
                columns[variable] = column
                break
    return columns


def _drop_sparse(variables: dict[str, Floats]) -> dict[str, Floats]:
    """Keep the variables that are known more than half as often as the most complete one.

    A half hour is used only if every variable is known, so one sparse variable would waste the others.
    """
    coverage = {name: np.isfinite(values).mean() for name, values in variables.items()}
    best = max(coverage.values(), default=0)
    return {name: values for name, values in variables.items() if coverage[name] > best / 2}


def interpolate(times: Floats, values: Floats, wanted: Floats) -> Floats:
    """Interpolate linearly to the `wanted` times in seconds, giving NaN inside a long gap and beyond either end.

    A wanted time that equals an observation belongs to the gap before it.
    """
    times, first_occurrences = np.unique(times, return_index=True)
    gaps = np.diff(times, prepend=-np.inf, append=np.inf)
    enclosing_gaps = gaps[np.searchsorted(times, wanted)]
    interpolated = np.interp(wanted, times, values[first_occurrences])
    return np.where(enclosing_gaps <= MAX_GAP_S, interpolated, np.nan)
