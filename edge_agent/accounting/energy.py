"""Prices a meter's daily energy, and sums it by day, week or month for the API and its CSV export.

A day's "parts" are its appliances (by id), the always-on load and the rest, which includes hidden appliances. Its
"flows" are import, export, solar and battery energy. `by` is "day", "week" or "month".
"""

import csv
import io
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from datetime import date, timedelta, tzinfo
from typing import Any, NamedTuple

import numpy as np

from edge_agent.accounting.days import ALWAYS_ON, REST, ApplianceLabel, DailyUsage, RunColumns, midnight
from edge_agent.accounting.prices import PriceSettings
from edge_agent.model.readings import PowerSeries
from edge_agent.model.text import as_cell


class PricedDay(NamedTuple):
    """One day's kWh and cost for each of its parts, its kWh by flow (such as `solar`), and its net cost."""

    kwh: dict[str, float]
    costs: dict[str, float]
    flows: dict[str, float]
    cost: float


def period_start(day: date, by: str, back: int = 0) -> date:
    """Return the first day of the day, week or month that lies `back` periods before the one that contains `day`."""
    if by == "month":
        year, month = divmod(12 * day.year + day.month - 1 - back, 12)
        return date(year, month + 1, 1)
    return day - timedelta(7 * back + day.weekday() if by == "week" else back)


@dataclass
class EnergyReport:
    """The stored energy of a span of days, with the tariff by which to price it.

    Under a time-of-use tariff, a day has three kinds of mean price: `usual` is weighted by the whole house's use, `own`
    by one appliance's runs, and `even` is unweighted, for the always-on load.
    """

    usage: DailyUsage
    half_hours: PowerSeries
    """The start, in epoch seconds, and the mean watts of each half hour."""
    runs: RunColumns
    """Each use of an appliance. Like `half_hours`, it is empty unless the price depends on the hour."""
    hidden: Collection[str]
    """The ids of the hidden appliances."""
    price: PriceSettings
    zone: tzinfo

    def days(self) -> dict[date, PricedDay]:
        """Return each day's energy and cost.

        The parts' costs add up to all the energy used at the `usual` price, with the rest taking the remainder. The net
        cost is the imports at that price, less the payment for exports. A home that only imports has no flows, so all
        its use counts as bought.
        """
        days, listed = {}, list(self.usage.by_day())
        starts = np.array([midnight(day, self.zone) for day, _ in listed])
        times, watts = self.half_hours
        # Each half hour is priced as a run of an appliance with the id "". Its Wh are half its mean watts.
        usual = self._mean_prices(starts, RunColumns(np.full(len(times), ""), times, times + 1800, watts / 2))
        own = self._mean_prices(starts, self.runs)
        # This is the mean price at the middle of each half hour of one arbitrary day, 2 January 1970.
        even = float(self.price.at(np.arange(86_400.0 + 900, 2 * 86_400, 1800), self.zone).mean())
        flow_names = list(self.usage.flows(listed[0][0])) if listed else []
        for index, (day, parts) in enumerate(listed):
            price, total, kwh = (
                usual.get(("", index), even),
                self.usage.totals[day.toordinal()],
                defaultdict[str, float](float),
            )
            for key, wh in parts.items():
                kwh[REST if key in self.hidden else key] += wh / 1000
            costs = {
                key: each * (even if key == ALWAYS_ON else own.get((key, index), price)) for key, each in kwh.items()
            }
            costs[REST] = price * sum(kwh.values()) - sum(cost for key, cost in costs.items() if key != REST)
            flows = {name: getattr(total, f"{name}_wh") / 1000 for name in flow_names}
            bought = flows.get("import", sum(kwh.values()) if not flows else 0)
            days[day] = PricedDay(
                kwh, costs, flows, price * bought - self.price.export_per_kwh * flows.get("export", 0)
            )
        return days

    def _mean_prices(self, starts: Any, uses: RunColumns) -> dict[tuple[str, int], float]:
        """Return the energy-weighted mean price per kWh, by appliance id and index into `starts`, the days' midnights.

        A run takes the price and the day of its midpoint. Each pair of appliance and day is numbered as one cell.
        """
        if not (len(uses.wh) and len(starts)):
            return {}
        keys, which = np.unique(uses.appliance, return_inverse=True)
        times, wh = (uses.start + uses.end) / 2, np.maximum(uses.wh, 1e-6)
        cells = which * len(starts) + np.maximum(np.searchsorted(starts, times, "right") - 1, 0)
        energy, cost = np.bincount(cells, wh), np.bincount(cells, wh * self.price.at(times, self.zone))
        names, used = keys.tolist(), np.flatnonzero(energy)
        prices = (cost[used] / energy[used]).tolist()
        return {
            (names[cell // len(starts)], cell % len(starts)): p for cell, p in zip(used.tolist(), prices, strict=True)
        }


def by_period(
    days: Mapping[date, PricedDay], by: str, last: date, count: int, *, has_price: bool
) -> list[dict[str, Any]]:
    """Return the API's rows for `count` days, weeks or months, of which the last contains the date `last`."""
    grouped: dict[date, list[tuple[date, PricedDay]]] = defaultdict(list)
    for day, figures in days.items():
        grouped[period_start(day, by)].append((day, figures))
    rows = []
    for back in range(count - 1, -1, -1):
        start, earlier = period_start(last, by, back), period_start(last, by, back + 1)
        own = [figures for _, figures in grouped[start]]
        # A period that is not over is compared with as many days of the one before.
        reach = earlier + (max(day for day, _ in grouped[start]) - start) if own and not back else start
        before = [sum(figures.kwh.values()) for day, figures in grouped[earlier] if day <= reach]
        kwh = _added([each.kwh for each in own])
        rows.append(
            {
                "start": start,
                "end": period_start(last, by, back - 1) - timedelta(1),
                "days": len(own),
                "kwh": round(sum(kwh.values()), 3),
                "cost": round(sum(each.cost for each in own), 4) if has_price else None,
                "parts": kwh,
                "part_costs": _added([each.costs for each in own]) if has_price else None,
                "flows": _added([each.flows for each in own]),
                "before": {"kwh": round(sum(before), 3), "days": len(before)} if before else None,
            }
        )
    return rows


def _added(rows: list[dict[str, float]]) -> dict[str, float]:
    sums: dict[str, float] = defaultdict(float)
    for row in rows:
        for key, value in row.items():
            sums[key] += value
    return {key: round(value, 4) for key, value in sums.items()}


def as_csv(days: Mapping[date, PricedDay], labels: Mapping[str, ApplianceLabel], *, has_price: bool) -> str:
    """Return CSV text with a row for each day and each part of its energy."""
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    writer.writerow(("date", "appliance", "name", "kind", "kwh", "cost"))
    cells = {key: tuple(map(as_cell, label)) for key, label in labels.items()}
    for day, figures in days.items():
        for key, kwh in figures.kwh.items():
            cost = round(figures.costs[key], 4) if has_price else None
            writer.writerow((day, key, *cells.get(key, (None, None)), round(kwh, 4), cost))
    return text.getvalue()
