"""A home's own days, and what each used."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import UTC, date, datetime, time, tzinfo
from functools import lru_cache
from typing import Annotated, NamedTuple
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
from numpy.typing import NDArray
from pydantic import AfterValidator

from edge_agent.model.errors import InputError, excerpt
from edge_agent.model.messages import ApplianceChange, ApplianceRun, Message
from edge_agent.model.readings import DayTotal

ALWAYS_ON, REST = "always_on", "rest"
FLOWS = ("import", "export", "solar", "battery")


def find_zone(name: str) -> tzinfo:
    try:
        if name.startswith(("+", "-")):
            return datetime.strptime(name, "%z").tzinfo or UTC
        return UTC if name.upper() in ("UTC", "Z") else ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(f"{excerpt(name)} is no time zone; write it as Europe/Berlin or +01:00") from None


Zone = Annotated[str, AfterValidator(lambda name: find_zone(name) and name)]


class Day(NamedTuple):
    number: int
    """As `date.toordinal` counts."""
    start: float
    end: float


def day_of(zone: tzinfo, moment: float) -> Day:
    return _day(zone, datetime.fromtimestamp(moment, zone).toordinal())


@lru_cache(maxsize=16)
def _day(zone: tzinfo, number: int) -> Day:
    start, end = (datetime.combine(date.fromordinal(each), time(), zone).timestamp() for each in (number, number + 1))
    return Day(number, max(start, 0), end)


class DailyShare(NamedTuple):
    day: int
    appliance: str
    wh: float


def shares_of(run: ApplianceRun, zone: tzinfo) -> Iterator[DailyShare]:
    """A run that passes midnight is divided by time."""
    start, end = run.time.timestamp(), run.end_time.timestamp()
    at = start
    while at < end:
        day = day_of(zone, at)
        until = min(day.end, end) if day.end > at else end
        yield DailyShare(day.number, run.appliance, run.energy_wh * (until - at) / (end - start))
        at = until


class ApplianceLabel(NamedTuple):
    name: str | None = None
    kind: str | None = None


class UsageTotals(NamedTuple):
    """All that is stored of an appliance."""

    name: str | None = None
    kind: str | None = None
    runs: int = 0
    wh: float = 0
    counter_wh: float = 0
    """As `wh`, but a merge adds nothing to it, so that it only ever counts new use."""
    shape: Sequence[float] = ()


class RunColumns(NamedTuple):
    """In columns, as a year of them would take megabytes as objects."""

    appliance: NDArray[np.str_]
    start: NDArray[np.float64]
    end: NDArray[np.float64]
    wh: NDArray[np.float64]

    def only(self, which: NDArray[np.intp] | NDArray[np.bool_]) -> "RunColumns":
        return RunColumns._make(column[which] for column in self)


class DailyUsage:
    """One meter's days."""

    def __init__(self, zone: tzinfo = UTC) -> None:
        self._zone = zone
        self.totals: dict[int, DayTotal] = {}
        self.shares: dict[str, dict[int, float]] = defaultdict(lambda: defaultdict(float))
        self.labels: dict[str, ApplianceLabel] = {}

    def add_totals(self, totals: Iterable[DayTotal]) -> None:
        self.totals |= {total.day: total for total in totals}

    def add(self, message: Message) -> None:
        if isinstance(message, ApplianceRun):
            self.labels[message.appliance] = ApplianceLabel(message.appliance_name, message.kind)
            for day, appliance, wh in shares_of(message, self._zone):
                self.shares[appliance][day] += wh
        elif isinstance(message, ApplianceChange) and message.into and message.appliance in self.shares:
            self.labels.setdefault(message.into, self.labels[message.appliance])
            for day, wh in self.shares.pop(message.appliance).items():
                self.shares[message.into][day] += wh

    def flows(self, day: date) -> dict[str, float]:
        """Wh by where they came from or went; none for a home that only ever buys."""
        names = [name for name in FLOWS if any(getattr(each, f"{name}_wh") for each in self.totals.values())]
        return {name: getattr(self.totals[day.toordinal()], f"{name}_wh") for name in names if names != ["import"]}

    def by_day(self) -> Iterator[tuple[date, Mapping[str, float]]]:
        """Wh of each appliance, the largest first, then always on and the rest. They add up to the meter's."""
        order = sorted(self.shares, key=lambda appliance: -sum(self.shares[appliance].values()))
        for day in sorted(self.totals):
            total = self.totals[day]
            parts = {appliance: self.shares[appliance][day] for appliance in order if day in self.shares[appliance]}
            if (
                total.export_wh > 0 and not total.solar_wh
            ):  # the house used more than it bought, but how much is unknown
                total = total._replace(wh=max(total.wh, sum(parts.values()) + total.always_on_wh))
            if 0 < total.wh < (claimed := sum(parts.values())):  # a run was not even on both sides of midnight
                parts = {appliance: wh * total.wh / claimed for appliance, wh in parts.items()}
            left = total.wh - sum(parts.values())
            always_on = max(min(total.always_on_wh, left), 0)
            yield date.fromordinal(day), parts | {ALWAYS_ON: always_on, REST: left - always_on}
