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

from edge_agent.accounting.days import ALWAYS_ON, REST, ApplianceLabel, DailyUsage, RunColumns, flows_wh, midnight
from edge_agent.accounting.prices import DAY_S, PriceSettings
from edge_agent.model.readings import Floats, PowerSeries
from edge_agent.model.text import as_cell

HALF_HOUR_S = 1800
WHOLE_HOUSE = ""  # The appliance id under which the house's own half hours are priced.
MIN_WEIGHT_WH = 1e-6  # A run with no energy, or less, gets this weight, so that a mean price is always defined.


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

    Under a time-of-use tariff, each part of a day has its own mean price. An appliance's is weighted by the energy of
    its runs, and the always-on load's is unweighted. The "house price" is weighted by the whole house's use.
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
        """Return each day's energy and cost."""
        wh_by_day = dict(self.usage.by_day())
        if not wh_by_day:
            return {}
        midnights = np.array([midnight(day, self.zone) for day in wh_by_day])
        house_prices = self._mean_prices(midnights, self._half_hours_as_runs())
        appliance_prices = self._mean_prices(midnights, self.runs)
        unweighted_price = self._unweighted_price()
        flow_names = list(self.usage.flows(min(wh_by_day)))  # They are the same on every day.
        days = {}
        for day_index, (day, wh_by_part) in enumerate(wh_by_day.items()):
            day_flows_wh = flows_wh(self.usage.totals[day.toordinal()])
            days[day] = self._price_day(
                wh_by_part,
                flows_kwh={name: day_flows_wh[name] / 1000 for name in flow_names},
                house_price=house_prices[day_index].get(WHOLE_HOUSE, unweighted_price),
                part_prices=appliance_prices[day_index] | {ALWAYS_ON: unweighted_price},
            )
        return days

    def _price_day(
        self,
        wh_by_part: Mapping[str, float],
        flows_kwh: dict[str, float],
        house_price: float,
        part_prices: Mapping[str, float],
    ) -> PricedDay:
        """Price one day. Its parts' costs add up to all its use at the house price, as the rest takes the remainder.

        The net cost is the imports at the house price, less the payment for exports.
        """
        kwh: dict[str, float] = defaultdict(float)
        for part, wh in wh_by_part.items():
            kwh[REST if part in self.hidden else part] += wh / 1000
        used_kwh = sum(kwh.values())
        costs = {part: part_kwh * part_prices.get(part, house_price) for part, part_kwh in kwh.items()}
        costs[REST] = house_price * used_kwh - sum(cost for part, cost in costs.items() if part != REST)

        # A home that only imports has no flows, and bought all that it used. Any other lacks the flows that stayed 0.
        bought_kwh = flows_kwh.get("import", 0) if flows_kwh else used_kwh
        net_cost = house_price * bought_kwh - self.price.export_per_kwh * flows_kwh.get("export", 0)
        return PricedDay(kwh, costs, flows_kwh, net_cost)

    def _half_hours_as_runs(self) -> RunColumns:
        starts, watts = self.half_hours
        return RunColumns(np.full(len(starts), WHOLE_HOUSE), start=starts, end=starts + HALF_HOUR_S, wh=watts / 2)

    def _unweighted_price(self) -> float:
        """Return the mean price of a day's half hours. A tariff is the same every day, so 2 January 1970 serves."""
        midpoints = np.arange(DAY_S + HALF_HOUR_S / 2, 2 * DAY_S, HALF_HOUR_S)
        return float(self.price.at(midpoints, self.zone).mean())

    def _mean_prices(self, midnights: Floats, runs: RunColumns) -> list[dict[str, float]]:
        """Return, for the day that starts at each midnight, the energy-weighted mean price per kWh by appliance id.

        A run takes the price and the day of its midpoint.
        """
        prices_by_day: list[dict[str, float]] = [{} for _ in midnights]
        if not len(runs.wh):
            return prices_by_day
        appliances, appliance_indices = np.unique(runs.appliance, return_inverse=True)
        midpoints = (runs.start + runs.end) / 2
        day_indices = np.maximum(np.searchsorted(midnights, midpoints, "right") - 1, 0)

        # The sums are the cells of a flattened table, with a row for each appliance and a column for each day.
        cells = appliance_indices * len(midnights) + day_indices
        weights = np.maximum(runs.wh, MIN_WEIGHT_WH)
        weight_sums = np.bincount(cells, weights)
        price_sums = np.bincount(cells, weights * self.price.at(midpoints, self.zone))
        filled_cells = np.flatnonzero(weight_sums)
        mean_prices = price_sums[filled_cells] / weight_sums[filled_cells]

        appliance_ids = appliances.tolist()
        for cell, mean_price in zip(filled_cells.tolist(), mean_prices.tolist(), strict=True):
            appliance_index, day_index = divmod(cell, len(midnights))
            prices_by_day[day_index][appliance_ids[appliance_index]] = mean_price
        return prices_by_day


def by_period(
    days: Mapping[date, PricedDay], by: str, last: date, count: int, *, has_price: bool
) -> list[dict[str, Any]]:
    """Return the API's rows for `count` days, weeks or months, of which the last contains the date `last`."""
    periods: dict[date, dict[date, PricedDay]] = defaultdict(dict)  # The days of each period, by its first day.
    for day, priced in days.items():
        periods[period_start(day, by)][day] = priced
    rows = []
    for back in reversed(range(count)):
        start = period_start(last, by, back)
        previous_start = period_start(last, by, back + 1)
        compared = periods[previous_start]
        if back == 0 and periods[start]:
            # The last period may not be over. If its data ends on a Wednesday, so does the week it is compared with.
            last_compared_day = previous_start + (max(periods[start]) - start)
            compared = {day: priced for day, priced in compared.items() if day <= last_compared_day}
        compared_kwh = sum(sum(priced.kwh.values()) for priced in compared.values())

        priced_days = periods[start].values()
        kwh = _sum_by_key([priced.kwh for priced in priced_days])
        rows.append(
            {
                "start": start,
                "end": period_start(last, by, back - 1) - timedelta(days=1),
                "days": len(priced_days),
                "kwh": round(sum(kwh.values()), 3),
                "cost": round(sum(priced.cost for priced in priced_days), 4) if has_price else None,
                "parts": kwh,
                "part_costs": _sum_by_key([priced.costs for priced in priced_days]) if has_price else None,
                "flows": _sum_by_key([priced.flows for priced in priced_days]),
                "before": {"kwh": round(compared_kwh, 3), "days": len(compared)} if compared else None,
            }
        )
    return rows


def _sum_by_key(rows: list[dict[str, float]]) -> dict[str, float]:
    sums: dict[str, float] = defaultdict(float)
    for row in rows:
        for key, value in row.items():
            sums[key] += value
    return {key: round(value, 4) for key, value in sums.items()}


def as_csv(days: Mapping[date, PricedDay], labels: Mapping[str, ApplianceLabel], *, has_price: bool) -> str:
    """Return CSV text with a row for each day and each part of its energy."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(("date", "appliance", "name", "kind", "kwh", "cost"))
    cells = {key: tuple(map(as_cell, label)) for key, label in labels.items()}
    for day, priced in days.items():
        for key, kwh in priced.kwh.items():
            cost = round(priced.costs[key], 4) if has_price else None
            writer.writerow((day, key, *cells.get(key, (None, None)), round(kwh, 4), cost))
    return text.getvalue()
