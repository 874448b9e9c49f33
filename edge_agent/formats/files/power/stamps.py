"""Dates and times as people write them.

General date parsers guess whether day or month comes first cell by cell. Here the whole file
decides, or the user does.
"""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from datetime import date
from functools import lru_cache
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from edge_agent.formats.files.power.cells import MISSING, Memo
from edge_agent.model.errors import InputError
from edge_agent.model.readings import Floats

DAY = 86_400
EPOCH_DAY = date(1970, 1, 1).toordinal()
MONTH_NAMES = (
    "jan ene gen|feb fev|mar mrt maa mrz|apr avr abr|may mai mei mag|jun juin giu|"
    "jul juil lug|aug aou ago|sep set|oct okt ott|nov|dec dez dic"
)
MONTHS = {name: number for number, names in enumerate(MONTH_NAMES.split("|"), 1) for name in names.split()}
ZONE_HOURS = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3}
ZONE_HOURS |= {"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
ZONE_HOURS |= {"mez": 1, "mesz": 2, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13}

STAMP = re.compile(
    r"\s*(?P<date>\d{1,4}[-/.] ?\d\d?[-/.] ?\d{1,4}\.?|(?:19|20)\d{6}(?=T\d)"
    r"|(?:[^\W\d]+\.?,? )?(?:\d\d?(?:st|nd|rd|th|\.)?[- /]?[^\W\d]{3,}\.?[- /,]*"
    r"|[^\W\d]{3,}\.? \d\d?[a-z]{0,2},? )\d\d(?:\d\d)?"
    r"|[^\W\d]+\.?,? \d{1,4}[-/.]\d\d?[-/.]\d{1,4})(?:[T,_\s]+(?:at |- )?(?P<clock>.*?))?\s*",
    re.IGNORECASE,
)
CLOCK = re.compile(
    r"(?P<hour>\d\d?)(?:[:.h]?(?P<minute>\d\d)(?:[:.]?(?P<second>\d\d(?:[.,]\d+)?))?)? ?(?P<half>[ap]\.?m\.?)?"
    r" ?(?P<zone>[a-z]{1,4})? ?(?:(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?(?: ?[(\[].*| utc)?"
)
RANGE_END = re.compile(r"\s+(?:to|-|\u2013|bis|tot)\s+.*|/\d{4}-.*", re.IGNORECASE)
TIGHT_RANGE_END = re.compile(r"(?<=:\d\d)[-\u2013]\d\d?:\d\d(:\d\d)?\s*$")


def is_stamp(cell: str) -> bool:
    match = STAMP.fullmatch(cell)
    return bool(match and any(day_number(match["date"], order) is not None for order in ("dmy", "mdy")))


def is_clock(cell: str) -> bool:
    return ":" in cell[:3] and parse_clock(cell, True) is not None


def has_clock(cell: str) -> bool:
    match = STAMP.fullmatch(cell)
    return bool(match and match["clock"] and parse_clock(match["clock"], True) != (0, None))


def are_ranges(cells: Iterable[str]) -> bool:
    """Whether "10:00-11:00" is a span, and not a time eleven hours behind UTC."""
    return len({match[0] for cell in cells if (match := TIGHT_RANGE_END.search(cell))}) > 2


@lru_cache(maxsize=4096)
def day_number(text: str, order: str) -> int | None:
    """Days since 1970."""
    plain = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode().lower()
    numbers = re.findall(r"\d+", plain)
    try:
        if len(numbers) == 1:
            year, month, day = numbers[0][:4], numbers[0][4:6], numbers[0][6:]
        elif len(numbers) == 2:
            name = re.findall("[a-z]{3,}", plain)[-1]
            (day, year), month = numbers, str(MONTHS.get(name[:4]) or MONTHS[name[:3]])
        else:
            places = "ymd" if len(numbers[0]) == 4 else order
            year, month, day = (numbers[places.index(part)] for part in "ymd")
        century = 0 if len(year) == 4 else 2000 if int(year) < 70 else 1900
        return date(century + int(year), int(month), int(day)).toordinal() - EPOCH_DAY
    except (ValueError, KeyError, IndexError):
        return None


def parse_clock(text: str, ranges: bool) -> tuple[float, float | None] | None:
    """Seconds since midnight, and the zone's seconds ahead of UTC if it is given."""
    text = RANGE_END.sub("", " ".join(text.lower().split()))
    match = CLOCK.fullmatch(TIGHT_RANGE_END.sub("", text) if ranges else text)
    if not match or (match["zone"] and match["zone"] not in ZONE_HOURS and match["zone"] != "uhr"):
        return None
    hour, minute = int(match["hour"]), int(match["minute"] or 0)
    second = float((match["second"] or "0").replace(",", "."))
    if hour > (12 if match["half"] else 24) or minute > 59 or second >= 61:
        return None
    if match["half"]:
        hour = hour % 12 + 12 * match["half"].startswith("p")
    ahead = ZONE_HOURS[match["zone"]] * 3600 if match["zone"] in ZONE_HOURS else None
    if match["sign"]:
        ahead = int(f"{match['sign']}1") * (int(match["hours"]) * 3600 + int(match["minutes"] or 0) * 60)
    return hour * 3600 + minute * 60 + second, ahead


def find_date_order(cells: Iterable[str]) -> str:
    """Reads on until a date fits one order alone. Failing that, three or more days in a row settle it."""
    dates: dict[str, None] = {}
    votes = {"dmy": 0, "mdy": 0}
    for cell in cells:
        if not (match := STAMP.fullmatch(cell)) or match["date"] in dates:
            continue
        days = {order: day_number(match["date"], order) for order in votes}
        if not re.search(r"(?<!\d)\d\d?[-/.] ?\d\d?[-/.] ?\d\d", match["date"]) or match["date"][:4].isdigit():
            if not dates:
                return "dmy"  # the year comes first, or the month has a name
            continue
        dates[match["date"]] = None
        if len(fitting := [order for order, day in days.items() if day is not None]) == 1:
            votes[fitting[0]] += 1
        if max(votes.values()) >= 5 or len(dates) > 20_000:
            break
    example = next(iter(dates), "")
    if all(votes.values()):
        raise InputError("some dates have the day first and some the month; a spreadsheet may have swapped them")
    if any(votes.values()) or not dates:
        return _unless_year_first(max(votes, key=votes.__getitem__), list(dates))
    if all("." in text for text in dates) or all(day_number(text, "dmy") == day_number(text, "mdy") for text in dates):
        return _unless_year_first("dmy", list(dates))  # nobody writes month.day.year
    if len(in_a_row := [order for order in votes if _are_in_a_row(dates, order)]) == 1:
        return in_a_row[0]
    raise InputError(f"in {example}, is the day or the month first? Say so with --date-order dmy or mdy")


def _are_in_a_row(dates: Iterable[str], order: str) -> bool:
    days = sorted({day for text in dates if (day := day_number(text, order)) is not None})
    return len(days) > 2 and all(later - earlier == 1 for earlier, later in pairwise(days))


def _unless_year_first(order: str, dates: list[str]) -> str:
    """24-03-01, 24-03-02 would otherwise be read as a day in each of two years."""
    is_short = not any(re.search(r"\d{4}", text) for text in dates)
    return "ymd" if is_short and _are_in_a_row(dates, "ymd") and not _are_in_a_row(dates, order) else order


class StampReader:
    """Text to seconds since 1970 on the writer's wall clock, and that clock's zone where it is given."""

    def __init__(self, order: str, ranges: bool) -> None:
        self._order, self._ranges = order, ranges
        self._days, self._seconds, self._zones = Memo(self._day), Memo(self._second), Memo(self._zone)

    def stamps(self, cells: Sequence[str]) -> tuple[Floats, Floats]:
        # Nearly every file puts a space or a T after ten characters, and cutting there is much quicker.
        if all(cell[10:11] in "T " for cell in cells):
            wall, zones = self.joined([cell[:10] for cell in cells], [cell[11:] or "0" for cell in cells])
            odd: Sequence[int] | NDArray[np.intp] = np.flatnonzero(np.isnan(wall))
        else:
            wall, zones, odd = np.full(len(cells), MISSING), np.full(len(cells), MISSING), range(len(cells))
        for index in odd:
            if match := STAMP.fullmatch(cells[index]):
                clock = match["clock"] or "0"
                wall[index], zones[index] = (self._days[match["date"]] + self._seconds[clock], self._zones[clock])
        return wall, zones

    def joined(self, dates: Sequence[str], clocks: Sequence[str]) -> tuple[Floats, Floats]:
        return self._days.column(dates) + self._seconds.column(clocks), self._zones.column(clocks)

    def _day(self, text: str) -> float:
        match = STAMP.fullmatch(text)
        day = day_number(match["date"], self._order) if match and not has_clock(text) else None
        if day is None and re.fullmatch(r"(19|20)\d{6}", text):
            day = day_number(text, self._order)
        return MISSING if day is None else day * DAY

    def _second(self, text: str) -> float:
        clock = parse_clock(text, self._ranges)
        return MISSING if clock is None else clock[0]

    def _zone(self, text: str) -> float:
        clock = parse_clock(text, self._ranges)
        return MISSING if clock is None or clock[1] is None else clock[1]
