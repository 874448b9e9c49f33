"""Finds a file's time zone, and converts arrays of times between that zone and UTC.

A wall time is a local date and time, written as seconds since 1970 as if it were UTC. Subtracting the zone's UTC offset
gives epoch seconds. When the clocks go back, one hour of wall times occurs twice, with two different offsets.
"""

import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta, tzinfo
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from edge_agent.accounting.days import find_zone
from edge_agent.formats.files.options import ReadOptions
from edge_agent.formats.files.power.columns.layout import Layout
from edge_agent.model.errors import InputError
from edge_agent.model.readings import Floats

QUARTER_HOUR_S = 900  # clocks only change on a quarter hour, so an offset is looked up once for each
MIN_JUMP_BACK_S = 900  # only a longer step back in wall time is taken for the change of the clocks
MAX_CACHED_OFFSETS = 200_000  # over five years of quarter hours, since every meter of a fleet covers the same years
SEARCHED_CELLS = 50  # how many cells of the first data row are searched for a zone's name

ZONE_NAME = re.compile(r"\b(?:Africa|America|Asia|Atlantic|Australia|Europe|Indian|Pacific|US|Canada)(?:/[\w-]+)+")
UTC_WITH_OFFSET = re.compile(
    r"(?<![a-z])(?:utc|gmt)(?![a-z]) ?"
    r"(?:(?P<sign>[-+])"
    r"(?: (?=[\d:]+ ?(?:[)\]]|$)))?"  # a space may follow the sign in "(UTC - 5)", but not in "UTC - 15 min data"
    r"(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?",
    re.IGNORECASE,
)


def find_file_zone(layout: Layout, options: ReadOptions) -> tuple[tzinfo, str | None]:
    """Return the zone of the timestamps that state no offset, and its name, which is None if UTC is only assumed.

    "UTC" or "UTC+1" in the time column's name comes first, then `--timezone`, and then a name such as Europe/Berlin
    in the time column's name, the titles (the text above the header) or the first data row.
    """
    column_names = " ".join(layout.names[column] for column in layout.time_columns)
    stated = zone_in_column_name(column_names)
    if stated:
        return stated
    if options.timezone:
        return options.zone, options.timezone
    first_row = layout.sample[0][:SEARCHED_CELLS] if layout.sample else []
    for name in ZONE_NAME.findall(" ".join([column_names, layout.text_above_header, *first_row])):
        with suppress(InputError):
            return find_zone(name), name
    return UTC, None


def zone_in_column_name(text: str) -> tuple[tzinfo, str] | None:
    """Return the zone that a column's name states, as in "Time_UTC" or "Time (UTC+1)", and the zone's name."""
    utc = UTC_WITH_OFFSET.search(text.replace("\u2212", "-"))  # the typographic minus sign
    if not utc:
        return None
    name = f"{utc['sign']}{int(utc['hours']):02}:{utc['minutes'] or '00'}" if utc["sign"] else "UTC"
    return find_zone(name), name


def utc_offsets(wall: Floats, zone: tzinfo) -> tuple[Floats, Floats]:
    """Return the zone's UTC offsets in seconds at the first and at the second occurrence of each wall time.

    The two arrays differ only in the hour that is repeated when the clocks go back.
    """
    fixed_offset = zone.utcoffset(None)
    if fixed_offset is not None:
        return np.full(len(wall), fixed_offset.total_seconds()), np.full(len(wall), fixed_offset.total_seconds())
    quarters, quarter_of_time = np.unique(wall // QUARTER_HOUR_S, return_inverse=True)
    local_epoch = datetime(1970, 1, 1, tzinfo=zone)
    moments = [local_epoch + timedelta(seconds=quarter * QUARTER_HOUR_S) for quarter in quarters.tolist()]
    first = np.array([_offset_s(moment.replace(fold=0)) for moment in moments])
    second = np.array([_offset_s(moment.replace(fold=1)) for moment in moments])
    # The folds also differ in the hour that is skipped in spring, but there the second is larger.
    second = np.minimum(first, second)
    return first[quarter_of_time], second[quarter_of_time]


def wall_times(times: Floats, zone: tzinfo) -> Floats:
    """Convert epoch seconds to the wall times of a zone."""
    fixed_offset = zone.utcoffset(None)
    if fixed_offset is not None:
        return times + fixed_offset.total_seconds()
    quarters, quarter_of_time = np.unique(times // QUARTER_HOUR_S, return_inverse=True)
    offsets: Floats = np.array([_offset_in_quarter_hour(quarter, zone) for quarter in quarters.tolist()])
    return times + offsets[quarter_of_time]


def is_second_occurrence(wall: Floats) -> NDArray[np.bool_]:
    """Return which readings of a repeated hour were taken after the clocks went back, given their order in time.

    If the wall times jump back once, as in 02:00, 02:30, 02:00, 02:30, those are the readings after the jump. Otherwise
    the file has been sorted, as in 02:00, 02:00, 02:30, 02:30, and they are those whose time has appeared before.
    """
    steps = np.diff(wall)
    if (steps < -MIN_JUMP_BACK_S).sum() == 1:
        return np.arange(len(wall)) > steps.argmin()
    _, first_indices = np.unique(wall, return_index=True)
    is_repeat = np.ones(len(wall), bool)
    is_repeat[first_indices] = False
    return is_repeat


@lru_cache(maxsize=MAX_CACHED_OFFSETS)
def _offset_in_quarter_hour(quarter: float, zone: tzinfo) -> float:
    return _offset_s(datetime.fromtimestamp(quarter * QUARTER_HOUR_S, zone))


def _offset_s(moment: datetime) -> float:
    return (moment.utcoffset() or timedelta()).total_seconds()
