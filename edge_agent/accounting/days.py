"""A home's local days, and how each day's energy divides among its appliances, the always-on load and the rest.

A run is one use of an appliance. Days are numbered as `date.toordinal` counts them.
"""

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
from edge_agent.model.message_base import Message
from edge_agent.model.messages import ApplianceChange, ApplianceRun
from edge_agent.model.readings import DayTotal

# The two parts of a day's energy that are not an appliance's. They are used as keys, like appliance ids.
ALWAYS_ON = "always_on"
REST = "rest"
FLOWS = ("import", "export", "solar", "battery")  # The ways in which energy enters or leaves a house.


def find_zone(name: str) -> tzinfo:
    """Return the time zone for a name such as `Europe/Berlin` or `UTC`, or for an offset such as `+01:00`."""
    try:
        if name.startswith(("+", "-")):
            return datetime.strptime(name, "%z").tzinfo or UTC
        return UTC if name.upper() in ("UTC", "Z") else ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(f"{excerpt(name)} is not a time zone; write it as Europe/Berlin or +01:00") from None


def _check_zone(name: str) -> str:
    find_zone(name)
    return name


Zone = Annotated[str, AfterValidator(_check_zone)]
"""The type of a setting that names a time zone."""


class Day(NamedTuple):
    """One local day, from midnight to midnight in epoch seconds."""

    number: int
    """Its date, as `date.toordinal` counts."""
    start: float
    end: float


def midnight(day: date, zone: tzinfo) -> float:
    """Return the epoch time at which a local day starts."""
    return datetime.combine(day, time(), zone).timestamp()


def day_of(zone: tzinfo, moment: float) -> Day:
    """Return the local day that contains an epoch time."""
    return _day(zone, datetime.fromtimestamp(moment, zone).toordinal())


@lru_cache(maxsize=16)
def _day(zone: tzinfo, number: int) -> Day:
    start = midnight(date.fromordinal(number), zone)
    end = midnight(date.fromordinal(number + 1), zone)
    return Day(number, max(start, 0), end)  # A stored time cannot be negative, but 1 January 1970 may start before 0.


def flows_wh(total: DayTotal) -> dict[str, float]:
    """Return a day's Wh for each of the `FLOWS`. That of the battery is its discharge minus its charge."""
    return {"import": total.import_wh, "export": total.export_wh, "solar": total.solar_wh, "battery": total.battery_wh}


class DailyShare(NamedTuple):
    """The energy that an appliance used on one day."""

    day: int
    appliance: str
    wh: float


def shares_of(run: ApplianceRun, zone: tzinfo) -> Iterator[DailyShare]:
    """Yield a run's energy for each day that it touches, in proportion to its time in that day."""
    start = run.time.timestamp()
    end = run.end_time.timestamp()
    position = start
    while position < end:
        day = day_of(zone, position)
        # If clocks go back from 00:01 to 23:01, the day's end may have passed, and the loop would never advance.
        until = min(day.end, end) if day.end > position else end
        yield DailyShare(day.number, run.appliance, run.energy_wh * (until - position) / (end - start))
        position = until


class ApplianceLabel(NamedTuple):
    """The name that its owner gave an appliance, and its kind, such as `fridge`."""

    name: str | None = None
    kind: str | None = None


class UsageTotals(NamedTuple):
    """An appliance's stored name and kind, and the totals of all its runs."""

    name: str | None = None
    kind: str | None = None
    runs: int = 0
    wh: float = 0
    counter_wh: float = 0
    """The total for Home Assistant, which ignores merges. Merging 5 Wh into 10 Wh makes `wh` 15 and leaves this 10."""
    shape: Sequence[float] = ()
    """The usual power profile of a run: the watts in each of its equal parts, from start to end."""


class RunColumns(NamedTuple):
    """Many appliance runs as parallel arrays, since a year of them would take megabytes as objects."""

    appliance: NDArray[np.str_]
    start: NDArray[np.float64]
    end: NDArray[np.float64]
    wh: NDArray[np.float64]

    def only(self, which: NDArray[np.intp] | NDArray[np.bool_]) -> "RunColumns":
        """Return the runs that an array of indices or a mask selects."""
        return RunColumns(self.appliance[which], self.start[which], self.end[which], self.wh[which])


class DailyUsage:
    """One meter's energy by day and by appliance. It is filled from messages, or from a store."""

    def __init__(self, zone: tzinfo = UTC) -> None:
        self._zone = zone
        self.totals: dict[int, DayTotal] = {}
        """The meter's totals, by day."""
        self.shares: dict[str, dict[int, float]] = defaultdict(lambda: defaultdict(float))
        """Wh by appliance id, and then by day."""
        self.labels: dict[str, ApplianceLabel] = {}

    def add_totals(self, totals: Iterable[DayTotal]) -> None:
        """Set the meter's totals for some days."""
        self.totals |= {total.day: total for total in totals}

    def add_share(self, appliance: str, day: int, wh: float) -> None:
        """Add to an appliance's energy on one day."""
        self.shares[appliance][day] += wh

    def merge(self, appliance: str, into: str) -> None:
        """Give all of one appliance's energy to another, and its label too if the other has none."""
        if appliance not in self.shares:
            return
        if appliance in self.labels:
            self.labels.setdefault(into, self.labels[appliance])
        for day, wh in self.shares.pop(appliance).items():
            self.add_share(into, day, wh)

    def add(self, message: Message) -> None:
        """Account for a run, or for the merge of two appliances. Other messages are ignored."""
        if isinstance(message, ApplianceRun):
            self.labels[message.appliance] = ApplianceLabel(message.appliance_name, message.kind)
            for share in shares_of(message, self._zone):
                self.add_share(share.appliance, share.day, share.wh)
        elif isinstance(message, ApplianceChange) and message.into:
            self.merge(message.appliance, message.into)

    def flows(self, day: date) -> dict[str, float]:
        """Return a day's Wh for each of the `FLOWS` that this home has. It is empty if the home only ever imports."""
        in_use = {name for total in self.totals.values() for name, wh in flows_wh(total).items() if wh}
        if in_use <= {"import"}:
            return {}
        return {name: wh for name, wh in flows_wh(self.totals[day.toordinal()]).items() if name in in_use}

    def by_day(self) -> Iterator[tuple[date, Mapping[str, float]]]:
        """Yield each day with the Wh of its parts: the appliances, largest first, then `ALWAYS_ON` and `REST`."""
        largest_first = sorted(self.shares, key=lambda appliance: -sum(self.shares[appliance].values()))
        for day in sorted(self.totals):
            shares = {each: self.shares[each][day] for each in largest_first if day in self.shares[each]}
            yield date.fromordinal(day), _divide_day(self.totals[day], shares)


def _divide_day(total: DayTotal, appliance_wh: dict[str, float]) -> dict[str, float]:
    """Return the appliances' Wh with the always-on load and the rest, adjusted so that they add up to the day's use.

    That use is `total.wh`, which is import - export + solar + battery if all of them are measured.
    """
    used_wh = total.wh
    claimed_wh = sum(appliance_wh.values())
    if total.export_wh > 0 and not total.solar_wh:
        # Solar power is not measured, so the house used more than it imported. This is the least that it used.
        used_wh = max(used_wh, claimed_wh + total.always_on_wh)
    if 0 < used_wh < claimed_wh:  # A run that passed midnight used less on this side than its share of the time.
        appliance_wh = {appliance: wh * used_wh / claimed_wh for appliance, wh in appliance_wh.items()}
    unclaimed_wh = used_wh - sum(appliance_wh.values())
    always_on_wh = max(min(total.always_on_wh, unclaimed_wh), 0)
    return appliance_wh | {ALWAYS_ON: always_on_wh, REST: unclaimed_wh - always_on_wh}
