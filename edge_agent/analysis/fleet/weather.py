"""A weather file, interpolated to the half hours of the readings."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from edge_agent.analysis.fleet.customers import SLOT_S, SLOTS_A_DAY, Period
from edge_agent.formats.files.opening import naming
from edge_agent.formats.files.options import ReadOptions
from edge_agent.formats.files.power.columns.header import find_layout
from edge_agent.formats.files.power.columns.names import listing
from edge_agent.formats.files.power.records import TableReadings
from edge_agent.formats.files.power.tables import open_table
from edge_agent.formats.files.power.times.zones import wall_times
from edge_agent.model.errors import InputError
from edge_agent.model.readings import Floats

VARIABLES = {
    "temperature": r"^(?!.*(apparent|feel|dew|soil|wet|max|min)).*(temp|^t2m$|^t$)",
    "humidity": r"humid|^rh\b|^rhum",
    "dew_point": r"dew|^dwpt",
    "wind_speed": r"wind.?speed|^wspd|^wind\b(?!.*(dir|bear|gust))",
    "pressure": r"pressure|^pres\b",
    "visibility": r"visib",
}
LONGEST_BRIDGED_S = 6 * 3600


@dataclass(frozen=True)
class Weather:
    names: tuple[str, ...]
    period: Period
    values: Floats
    """A row for each half hour of the period; NaN where it is not known."""


def read_weather(path: Path, options: ReadOptions, period: Period) -> Weather:
    own = ReadOptions(timezone=options.timezone, date_order=options.date_order)
    with naming(path):
        table = open_table(path)
        layout = find_layout(table, own)
        found = {
            variable: column
            for variable, pattern in VARIABLES.items()
            if (column := next((c for c in layout.values if re.search(pattern, layout.names[c].lower())), None))
            is not None
        }
        if not found:
            raise InputError(f"none of {listing(layout.names)} is one of {', '.join(VARIABLES)}")
        layout.values, layout.registers, layout.meter = sorted(set(found.values())), [], None
        records = TableReadings(table, layout, own)
        middles = (period.first * SLOTS_A_DAY + np.arange(len(period) * SLOTS_A_DAY) + 0.5) * SLOT_S
        columns = {}
        for variable, column in found.items():
            if channels := [number for channel, number in records.channels.items() if channel.column == column]:
                times, values = np.concatenate(
                    [part for window in records.spool.windows(channels) for part in window]
                ).T
                columns[variable] = interpolate(wall_times(times, own.zone), values, middles)
        coverage = {variable: np.isfinite(values).mean() for variable, values in columns.items()}
        # A variable that is mostly missing would take the other five with it.
        columns = {
            variable: values for variable, values in columns.items() if coverage[variable] > max(coverage.values()) / 2
        }
        if not columns:
            raise InputError(f"it has no weather, at 6 hours apart or less, for the readings' {period}")
    values = np.column_stack(list(columns.values()))
    days = np.flatnonzero(np.isfinite(values).all(axis=1)) // SLOTS_A_DAY
    if not len(days):
        raise InputError(f"{path}: its variables are never all known at one time")
    covered = Period(period.first + int(days[0]), period.first + int(days[-1]))
    return Weather(tuple(columns), covered, values[days[0] * SLOTS_A_DAY : (days[-1] + 1) * SLOTS_A_DAY])


def interpolate(times: Floats, values: Floats, wanted: Floats) -> Floats:
    """Linearly, but not across a long gap or beyond the ends."""
    times, firsts = np.unique(times, return_index=True)
    following = np.searchsorted(times, wanted)
    bridged = np.diff(times, prepend=-np.inf, append=np.inf)[following] <= LONGEST_BRIDGED_S
    return np.where(bridged, np.interp(wanted, times, values[firsts]), np.nan)
