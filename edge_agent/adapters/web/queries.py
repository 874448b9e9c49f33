"""Parses and bounds the query parameters of the HTTP API."""

from collections.abc import Mapping
from datetime import date, timedelta
from math import ceil
from typing import NamedTuple

from edge_agent.accounting.energy import period_start
from edge_agent.model.errors import InputError

Query = Mapping[str, str]

MAX_DAYS = 800  # The longest span of one request. It is over two years, so a year can be compared with the last.
DEFAULT_PERIOD_COUNTS = {"day": 14, "week": 12, "month": 12}
LONGEST_PERIOD_DAYS = {"day": 1, "week": 7, "month": 31}
YEARS_WITH_DATA = range(1970, 2286)  # Readings are refused unless their epoch time is between 0 and `MAX_EPOCH_S`.


def parse_number(query: Query, key: str, *, default: float, maximum: float) -> int:
    """Return a parameter that must lie between 0 and `maximum`, rounded up to a whole number."""
    try:
        value = float(query.get(key, default))
        if 0 <= value <= maximum:
            return ceil(value)
    except ValueError:
        pass
    raise InputError(f"{key} must be a number from 0 to {maximum:.0f}")


class PeriodRange(NamedTuple):
    """Consecutive days, weeks or months, of which the last contains the date `until`."""

    by: str
    until: date
    period_count: int

    def first_day(self, *, with_period_before: bool = False) -> date:
        """Return the first day of the range, or that of the period before it."""
        back = self.period_count if with_period_before else self.period_count - 1
        return period_start(self.until, self.by, back)

    def end_of_last_period(self) -> date:
        """Return the last day of the period that contains `until`."""
        next_period_start = period_start(self.until, self.by, back=-1)
        return next_period_start - timedelta(days=1)


def parse_period_range(query: Query, today: date) -> PeriodRange:
    """Return the range that the parameters `by`, `until` and `count` select."""
    by = query.get("by", "day")
    if by not in DEFAULT_PERIOD_COUNTS:
        raise InputError("by must be day, week or month")
    try:
        until = date.fromisoformat(query["until"]) if "until" in query else today
    except ValueError:
        until = None
    if until is None or until.year not in YEARS_WITH_DATA:
        raise InputError("until must be a date, such as 2026-02-10")
    maximum = MAX_DAYS // LONGEST_PERIOD_DAYS[by]
    count = parse_number(query, "count", default=DEFAULT_PERIOD_COUNTS[by], maximum=maximum)
    return PeriodRange(by, until, max(count, 1))
