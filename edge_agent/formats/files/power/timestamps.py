"""Parses dates and times as people write them.

Text comes in. What goes out is a wall time, which is the written date and time as seconds since 1970 with no time zone
applied, and the UTC offset if the text states one. Throughout, a "clock" is the time-of-day part of a timestamp.

General-purpose date parsers guess for each cell whether the day or the month comes first. Here `find_date_order`
decides once for the whole file, or the user does.
"""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from datetime import date
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from edge_agent.formats.files.power.cells import MISSING, CachedParser
from edge_agent.model.errors import InputError
from edge_agent.model.readings import Floats

HOUR_S = 3600
DAY_S = 86_400
MIN_EPOCH_S = 3e8  # the year 1979; a smaller number is not taken for a time since 1970
EPOCH_ORDINAL = date(1970, 1, 1).toordinal()
FIRST_SHORT_YEAR_OF_1900S = 70  # a two-digit year below this is in the 2000s

DECISIVE_VOTES = 5  # once this many dates fit only one of the orders, the rest of the file is not examined
MAX_EXAMINED_DATES = 20_000  # limits the memory used to find the date order
MIN_CONSECUTIVE_DAYS = 3  # if no date fits only one order, this many consecutive days decide it

# The first three or four letters of each month's name, in the languages of the common exports.
MONTH_PREFIXES = (
    "jan ene gen",
    "feb fev",
    "mar mrt maa mrz",
    "apr avr abr",
    "may mai mei mag",
    "jun juin giu",
    "jul juil lug",
    "aug aou ago",
    "sep set",
    "oct okt ott",
    "nov",
    "dec dez dic",
)
MONTHS = {prefix: month for month, prefixes in enumerate(MONTH_PREFIXES, 1) for prefix in prefixes.split()}

# The UTC offsets of time zone abbreviations, in hours.
ZONE_HOURS = {"z": 0, "utc": 0, "gmt": 0}
ZONE_HOURS |= {"wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "mez": 1, "mesz": 2, "eet": 2, "eest": 3}
ZONE_HOURS |= {"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
ZONE_HOURS |= {"aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13}

TIMESTAMP = re.compile(
    r"\s*(?P<date>"
    r"\d{1,4}[-/.] ?\d\d?[-/.] ?\d{1,4}\.?"  # 2024-03-01, 1/3/24 or 1. 3. 2024.
    r"|(?:19|20)\d{6}(?=T\d)"  # 20240301, if a T and a clock follow
    r"|(?:[^\W\d]+\.?,? )?"  # an optional weekday,
    r"(?:\d\d?(?:st|nd|rd|th|\.)?[- /]?[^\W\d]{3,}\.?[- /,]*"  # then "1 March"
    r"|[^\W\d]{3,}\.? \d\d?[a-z]{0,2},? )"  # or "March 1st,"
    r"\d\d(?:\d\d)?"  # and then the year
    r"|[^\W\d]+\.?,? \d{1,4}[-/.]\d\d?[-/.]\d{1,4}"  # Fri 01/03/2024
    r")(?:[T,_\s]+(?:at |- )?(?P<clock>.*?))?\s*",
    re.IGNORECASE,
)
CLOCK = re.compile(  # for text in lower case
    r"(?P<hour>\d\d?)(?:[:.h]?(?P<minute>\d\d)(?:[:.]?(?P<second>\d\d(?:[.,]\d+)?))?)?"  # 7, 7h15, 071500 or 7:15:00.5
    r" ?(?P<am_pm>[ap]\.?m\.?)?"  # pm or p.m.
    r" ?(?P<zone>[a-z]{1,4})?"  # z or cet
    r" ?(?:(?P<sign>[-+])(?P<offset_hours>\d\d?):?(?P<offset_minutes>\d\d)?)?"  # +1, +0100 or -05:00
    r"(?: ?[(\[].*| utc)?"  # a remark, such as a zone's name in brackets
)
COMPACT_DATE = re.compile(r"(19|20)\d{6}")
SHORT_FIRST_DATE = re.compile(r"(?<!\d)\d\d?[-/.] ?\d\d?[-/.] ?\d\d")  # three numbers, of which the first may be a day
# The second half of a time range, which is dropped, as in "10:00 to 11:00" or ISO's "10:00/2024-03-01T11:00". The
# unspaced form, as in "10:00-11:00", could also be a UTC offset.
RANGE_END = re.compile(r"\s+(?:to|-|\u2013|bis|tot)\s+.*|/\d{4}-.*", re.IGNORECASE)
UNSPACED_RANGE_END = re.compile(r"(?<=:\d\d)[-\u2013]\d\d?:\d\d(:\d\d)?\s*$")


class TimeOfDay(NamedTuple):
    """A parsed clock: seconds since midnight, and the UTC offset in seconds if the text states one."""

    seconds: float
    utc_offset: float | None


class WallTimes(NamedTuple):
    """Parsed timestamps: wall times (NaN if unreadable) and their UTC offsets in seconds (NaN if not stated)."""

    seconds: Floats
    utc_offsets: Floats


def is_timestamp(cell: str) -> bool:
    """Return whether a cell starts with a valid date, in either order of day and month."""
    match = TIMESTAMP.fullmatch(cell)
    return match is not None and any(day_number(match["date"], order) is not None for order in ("dmy", "mdy"))


def is_clock(cell: str) -> bool:
    """Return whether a cell is a time of day with a colon, such as 7:15."""
    return ":" in cell[:3] and parse_clock(cell) is not None


def has_clock(cell: str) -> bool:
    """Return whether a cell is a date followed by a clock. Plain midnight does not count: spreadsheets add that."""
    match = TIMESTAMP.fullmatch(cell)
    if not match or not match["clock"]:
        return False
    return parse_clock(match["clock"]) != TimeOfDay(0, None)


def are_time_ranges(cells: Iterable[str]) -> bool:
    """Return whether cells like "10:00-11:00" are ranges. As UTC offsets, only winter's and summer's would occur."""
    matches = filter(None, map(UNSPACED_RANGE_END.search, cells))
    return len({match[0] for match in matches}) > 2


@lru_cache(maxsize=4096)
def day_number(text: str, order: str) -> int | None:
    """Convert a date to days since 1970, or to None if it is invalid. `order` is "dmy", "mdy" or "ymd"."""
    plain = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode().lower()
    try:
        year, month, day = _split_date(plain, order)
        full_year = int(year)
        if len(year) != 4:
            full_year += 2000 if full_year < FIRST_SHORT_YEAR_OF_1900S else 1900
        return date(full_year, int(month), int(day)).toordinal() - EPOCH_ORDINAL
    except (ValueError, KeyError, IndexError):
        return None


def _split_date(text: str, order: str) -> tuple[str, str, str]:
    """Return the digits of the year, month and day. `order` applies only if the date itself does not show it."""
    numbers = re.findall(r"\d+", text)
    if len(numbers) == 1:  # 20240301
        digits = numbers[0]
        return digits[:4], digits[4:6], digits[6:]
    if len(numbers) == 2:  # 1 March 2024, or March 1st, 2024
        day, year = numbers
        month_name = re.findall("[a-z]{3,}", text)[-1]
        month = MONTHS.get(month_name[:4]) or MONTHS[month_name[:3]]
        return year, str(month), day
    if len(numbers[0]) == 4:
        order = "ymd"
    return numbers[order.index("y")], numbers[order.index("m")], numbers[order.index("d")]


def parse_clock(text: str, *, may_be_range: bool = True) -> TimeOfDay | None:
    """Parse a time of day, or the start of a range of times. Return None if the text is neither.

    Unless `may_be_range`, the "-11:00" in "10:00-11:00" is read as a UTC offset.
    """
    text = RANGE_END.sub("", " ".join(text.lower().split()))
    if may_be_range:
        text = UNSPACED_RANGE_END.sub("", text)
    match = CLOCK.fullmatch(text)
    if not match:
        return None
    if match["zone"] and match["zone"] not in ZONE_HOURS and match["zone"] != "uhr":  # German for "o'clock"
        return None
    hour = int(match["hour"])
    minute = int(match["minute"] or 0)
    second = float((match["second"] or "0").replace(",", "."))
    max_hour = 12 if match["am_pm"] else 24
    if hour > max_hour or minute > 59 or second >= 61:
        return None
    if match["am_pm"]:
        hour %= 12
        if match["am_pm"].startswith("p"):
            hour += 12
    return TimeOfDay(hour * HOUR_S + minute * 60 + second, _stated_utc_offset(match))


def _stated_utc_offset(clock: re.Match[str]) -> float | None:
    if clock["sign"]:
        seconds = int(clock["offset_hours"]) * HOUR_S + int(clock["offset_minutes"] or 0) * 60
        return -seconds if clock["sign"] == "-" else seconds
    if clock["zone"] in ZONE_HOURS:
        return ZONE_HOURS[clock["zone"]] * HOUR_S
    return None


def find_date_order(cells: Iterable[str]) -> str:
    """Return the order of the parts of a file's dates: "dmy", "mdy" or "ymd".

    Dates that fit only one order, such as 13/02/2024, decide it. If there are none, the order that makes the dates
    consecutive days is taken. If that fails too, the user must choose.
    """
    dates, votes = _vote_on_date_order(cells)
    if votes["dmy"] and votes["mdy"]:
        raise InputError("some dates have the day first and some the month; a spreadsheet may have swapped them")
    if votes["mdy"]:
        return _prefer_year_first("mdy", dates)
    have_points = all("." in text for text in dates)  # nobody writes month.day.year
    order_is_irrelevant = all(day_number(text, "dmy") == day_number(text, "mdy") for text in dates)
    if votes["dmy"] or have_points or order_is_irrelevant:
        return _prefer_year_first("dmy", dates)
    consecutive_orders = [order for order in votes if _are_consecutive_days(dates, order)]
    if len(consecutive_orders) == 1:
        return consecutive_orders[0]
    raise InputError(f"cannot tell whether the day or the month is first in {dates[0]}; give --date-order dmy or mdy")


def _vote_on_date_order(cells: Iterable[str]) -> tuple[list[str], dict[str, int]]:
    """Return the distinct dates that need an order, and for each order how many of them fit it alone."""
    dates: dict[str, None] = {}  # an ordered set
    votes = {"dmy": 0, "mdy": 0}
    for cell in cells:
        match = TIMESTAMP.fullmatch(cell)
        if not match or match["date"] in dates:
            continue
        text = match["date"]
        needs_order = SHORT_FIRST_DATE.search(text) and not text[:4].isdigit()
        if not needs_order:
            if not dates:
                break  # the file puts the year first or names its months
            continue
        dates[text] = None
        valid_orders = [order for order in votes if day_number(text, order) is not None]
        if len(valid_orders) == 1:
            votes[valid_orders[0]] += 1
        if max(votes.values()) >= DECISIVE_VOTES or len(dates) > MAX_EXAMINED_DATES:
            break
    return list(dates), votes


def _are_consecutive_days(dates: Iterable[str], order: str) -> bool:
    numbers = {day_number(text, order) for text in dates}
    days = sorted(number for number in numbers if number is not None)
    return len(days) >= MIN_CONSECUTIVE_DAYS and all(later - earlier == 1 for earlier, later in pairwise(days))


def _prefer_year_first(order: str, dates: list[str]) -> str:
    """Return "ymd" instead of `order` for dates like 24-03-01, 24-03-02, which would be a year apart in `order`."""
    if any(re.search(r"\d{4}", text) for text in dates):
        return order
    if _are_consecutive_days(dates, "ymd") and not _are_consecutive_days(dates, order):
        return "ymd"
    return order


class TimestampParser:
    """Parses columns of timestamps with a known date order. Dates and clocks are cached separately, as both repeat."""

    def __init__(self, date_order: str, *, has_ranges: bool) -> None:
        self._date_order = date_order
        self._has_ranges = has_ranges
        self._midnights = CachedParser(self._parse_date)
        self._clock_seconds = CachedParser(self._parse_clock_seconds)
        self._utc_offsets = CachedParser(self._parse_utc_offset)

    def parse(self, cells: Sequence[str]) -> WallTimes:
        """Parse cells that each hold a date and, optionally, a clock."""
        # Nearly every file has a date of ten characters and then a space or a T. Cutting there is much faster than
        # matching the regular expression, which is left for the cells that this fails on.
        # A missing clock is parsed as "0", which is midnight.
        if all(cell[10:11] in ("T", " ", "") for cell in cells):
            times = self.parse_split([cell[:10] for cell in cells], [cell[11:] or "0" for cell in cells])
        else:
            times = WallTimes(np.full(len(cells), MISSING), np.full(len(cells), MISSING))
        still_missing = np.isnan(times.seconds)  # `MISSING` is NaN
        for index in np.flatnonzero(still_missing).tolist():
            match = TIMESTAMP.fullmatch(cells[index])
            if match:
                clock = match["clock"] or "0"
                times.seconds[index] = self._midnights[match["date"]] + self._clock_seconds[clock]
                times.utc_offsets[index] = self._utc_offsets[clock]
        return times

    def parse_split(self, dates: Sequence[str], clocks: Sequence[str]) -> WallTimes:
        """Parse timestamps whose dates and clocks are given separately."""
        times_of_day = self.parse_clocks(clocks)
        return WallTimes(self.parse_dates(dates) + times_of_day.seconds, times_of_day.utc_offsets)

    def parse_dates(self, cells: Sequence[str]) -> Floats:
        """Return the wall time of the midnight that starts each date."""
        return self._midnights.parse_column(cells)

    def parse_clocks(self, cells: Sequence[str]) -> WallTimes:
        """Return the seconds since midnight of each clock, with its UTC offset."""
        return WallTimes(self._clock_seconds.parse_column(cells), self._utc_offsets.parse_column(cells))

    def _parse_date(self, text: str) -> float:
        """Parse a date alone. One with a clock is refused, as `parse` cuts "1/3/24 7pm" whole into its date part."""
        match = TIMESTAMP.fullmatch(text)
        day = None
        if match and not has_clock(text):
            day = day_number(match["date"], self._date_order)
        if day is None and COMPACT_DATE.fullmatch(text):
            day = day_number(text, self._date_order)
        return MISSING if day is None else day * DAY_S

    def _parse_clock_seconds(self, text: str) -> float:
        clock = parse_clock(text, may_be_range=self._has_ranges)
        return MISSING if clock is None else clock.seconds

    def _parse_utc_offset(self, text: str) -> float:
        clock = parse_clock(text, may_be_range=self._has_ranges)
        return MISSING if clock is None or clock.utc_offset is None else clock.utc_offset
