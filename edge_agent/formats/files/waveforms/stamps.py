"""Finds the timestamp on each line of a text waveform, such as "2024-03-01 07:15:00.000125,230.1,1.5".

A stamp is a time of day, with or without a date before it, in one cell or two. This module only locates it, removes it
so that the rest of the line can be read as numbers, and applies the time zone. `power.timestamps` parses its parts.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import tzinfo

import numpy as np

from edge_agent.formats.files.options import ReadOptions
from edge_agent.formats.files.power.times.zones import utc_offsets, wall_times, zone_in_column_name
from edge_agent.formats.files.power.timestamps import ZONE_HOURS, TimestampParser, find_date_order
from edge_agent.model.errors import InputError
from edge_agent.model.readings import Floats

DATE = (
    r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}"  # 2024-03-01 or 1/3/24
    r"|(?:19|20)\d{6}"  # 20240301
    r"|\d\d?\.?[- /]?[^\W\d]{3,9}\.?[- /]?\d\d(?:\d\d)?"  # 01-Mar-2024
    r"|[^\W\d]{3,9}\.? \d\d?,? \d{4}"  # March 1, 2024
)
FRACTION = r"[.:]\d+|,\d+(?=[;\t\" Z+])"  # a comma may be the delimiter, so another delimiter must follow it
# After a space, an offset needs a colon or a delimiter, since it could be a negative sample.
UTC_OFFSET = r"[-+]\d\d(?::?\d\d)?| [-+]\d\d:\d\d| [-+]\d{4}(?=[,;\t\"])"
STAMP = re.compile(
    rf"(?<![\w.:])(?:(?P<date>{DATE})(?P<separator>[T_]|[ ,;\t\"|]{{1,5}}))?"
    rf"(?P<clock>\d\d?:\d\d(?::\d\d)?|(?<=\dT)\d{{6}})(?P<fraction>{FRACTION})?"
    rf"(?P<suffix>(?: ?[ap]m)?(?: ?(?:{'|'.join(ZONE_HOURS)})\b)?(?:{UTC_OFFSET})?)\"?",
    re.IGNORECASE,
)
DELIMITER = re.compile(r"[,;\t|]")
NUMBERS = re.compile(r'(?:[ "]*[-+]?\d+(?:[.,]\d+)?(?:[eE][-+]?\d+)?"?[,;\t| ])+[ "]*')  # each ends with a delimiter
CLOCK_CHANGE_REACH_S = 3 * 3600  # a time that is misread because of a daylight-saving change lies this near to it


class DateStamps:
    """The timestamps of a file whose lines are like `example`, in which `stamp` was found."""

    def __init__(self, example: str, stamp: re.Match[str], options: ReadOptions) -> None:
        self._options = options
        self.has_date = stamp["date"] is not None
        self.note = ""
        """A remark for the user, if the order of day and month had to be assumed."""
        self._parser = TimestampParser(self._date_order(stamp), has_ranges=False)

        before, after = example[: stamp.start()], example[stamp.end() :]
        self.leading_columns = 0
        """The number of columns up to the stamp's last, or 0 if the stamp follows the samples."""
        self.kept_columns = 0
        """The number of those that precede the stamp and hold numbers. They may be channels, so they are kept."""
        if re.search(r"\d", after):
            is_date_apart = self.has_date and DELIMITER.search(stamp["separator"]) is not None
            columns_before = len(DELIMITER.findall(before)) or len(before.strip('" ').split())
            self.leading_columns = columns_before + (2 if is_date_apart else 1)
            self._placeholder = f"0{stamp['separator']}0 " if is_date_apart else "0 "
            if NUMBERS.fullmatch(before):
                self.kept_columns = columns_before

    def remove(self, line: str) -> str:
        """Return a line without its stamp. Leading columns that are not kept become 0, so no column moves."""
        stamp = STAMP.search(line)
        if not stamp:
            return line
        if not self.leading_columns:
            return line[: stamp.start()].rstrip(',;\t|" ')
        if self.kept_columns:
            return line[: stamp.start()] + self._placeholder + line[stamp.end() :]
        return "0 " * self.leading_columns + line[stamp.end() :]

    def times(self, lines: Sequence[str], heading: str) -> Floats:
        """Return each line's time in epoch seconds, or NaN. Without dates, it is the seconds since midnight.

        `heading` is the line of column names, which may state a zone, as in "Time_UTC".
        """
        stamps = [STAMP.search(line) for line in lines]
        clocks = [_clock_text(stamp) if stamp else "" for stamp in stamps]
        if not self.has_date:
            return self._parser.parse_clocks(clocks).seconds
        dates = [stamp["date"] or "" if stamp else "" for stamp in stamps]
        wall, offsets = self._parser.parse_split(dates, clocks)
        is_local = np.isnan(offsets) & ~np.isnan(wall)
        offsets[is_local], _ = utc_offsets(wall[is_local], self._zone(heading))
        return wall - offsets

    def clock_changes_s(self, times: Floats, heading: str) -> Floats:
        """Return by how many seconds the zone's clocks were changed near each of these epoch times, which is mostly 0.

        `times` reads a repeated hour as its first occurrence, so its results jump by this much at the second.
        """
        zone = self._zone(heading)
        earlier = wall_times(times - CLOCK_CHANGE_REACH_S, zone)
        later = wall_times(times + CLOCK_CHANGE_REACH_S, zone)
        return np.abs(later - earlier - 2 * CLOCK_CHANGE_REACH_S)

    def order_shown_by(self, first_line: str, last_line: str) -> str | None:
        """Return the order of day and month that puts two lines' dates closest together, if the dates differ."""
        dates = [stamp["date"] for stamp in map(STAMP.search, (first_line, last_line)) if stamp and stamp["date"]]
        if len(set(dates)) < 2:
            return None
        spans_s = {}
        for order in ("dmy", "mdy"):
            with suppress(InputError):
                (first, last), _ = TimestampParser(order, has_ranges=False).parse_split(dates, ["00:00"] * 2)
                if last > first:
                    spans_s[order] = last - first
        return min(spans_s, key=lambda order: spans_s[order], default=None)

    def _zone(self, heading: str) -> tzinfo:
        stated = zone_in_column_name(heading)
        return stated[0] if stated else self._options.zone

    def _date_order(self, stamp: re.Match[str]) -> str:
        """Return the order of day, month and year.

        A waveform usually has a single date, which often fits either order. Only its start depends on the choice, so
        the file is not refused: a 12-hour clock suggests the American order, and the assumption is reported.
        """
        if self._options.date_order:
            return self._options.date_order
        try:
            return find_date_order([stamp["date"] or ""])
        except InputError:
            is_month_first = re.match(r" ?[ap]m", stamp["suffix"], re.IGNORECASE) is not None
            first = "month" if is_month_first else "day"
            self.note = f"the {first} is assumed to come first in {stamp['date']} (--date-order overrides)"
            return "mdy" if is_month_first else "dmy"


def find_stamps(example: str, options: ReadOptions) -> DateStamps | None:
    """Return the stamps of a file, given one of its lines of samples, or None if that has none."""
    stamp = STAMP.search(example)
    return DateStamps(example, stamp, options) if stamp else None


def _clock_text(stamp: re.Match[str]) -> str:
    fraction = "." + stamp["fraction"][1:] if stamp["fraction"] else ""
    return stamp["clock"] + fraction + stamp["suffix"]
