"""`/api/v1`, which docs/page.md describes. Each answer is bounded, however much is stored."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Mapping
from datetime import UTC, date, datetime, timedelta
from typing import Any

import numpy as np
from pydantic_core import from_json

from edge_agent.accounting.days import FLOWS, ApplianceLabel, RunColumns, UsageTotals, find_zone
from edge_agent.accounting.energy import PERIODS, EnergyReport, PricedDay, as_csv, by_period, midnight, period_start
from edge_agent.accounting.prices import PriceSettings
from edge_agent.adapters.web import views
from edge_agent.adapters.web.marks import as_mark
from edge_agent.detectors.appliances.detector import Appliance
from edge_agent.model import wording
from edge_agent.model.errors import InputError, NotFoundError, excerpt
from edge_agent.model.overrides import ApplianceOverride, MeterOverride
from edge_agent.model.readings import MAX_EPOCH_S, MAX_STEP_CADENCE_S, PowerSeries
from edge_agent.model.settings import validated
from edge_agent.pipeline.overview import MeterOverview
from edge_agent.runtime.interfaces import AgentApi

Query = Mapping[str, str]
Answer = Callable[[str, str, Mapping[str, Any]], Awaitable[Any]]
VIEWS = {"": "meter", "/appliances": "appliances", "/appliances/{id}": "appliance", "/energy": "energy"}
VIEWS |= {"/energy.csv": "energy_csv", "/timeline": "timeline", "/messages": "messages"}
LONGEST_DAYS, MAX_POINTS, MAX_RUNS, MAX_PRICED_RUNS, MAX_MARKS, MAX_MESSAGES = 800, 1500, 600, 20_000, 300, 200


class Api:
    def __init__(self, agent: AgentApi, zone: str, price: PriceSettings) -> None:
        self._agent, self._zone_name, self._zone, self._price = agent, zone, find_zone(zone), price
        self._has_price = price.per_kwh is not None

    async def answer(self, view: str, name: str, query: Mapping[str, Any]) -> Any:
        """Plain values in and out, so that a cluster can ask the meter's own worker."""
        if view == "meters":
            return views.listing(self._agent, query.get("find", ""))
        if view == "plain_meter":
            return await views.meter_view(self._agent, name, query.get("span", ""))
        if view == "amend":
            return await self.amend(name, query.get("id"), query.get("body"))
        if view not in VIEWS.values():
            raise NotFoundError(f"there is no view {excerpt(view)}")
        return await getattr(self, view)(name, query)

    async def meter(self, name: str, query: Query) -> dict[str, Any]:
        meter, now = await self._overview(name), time.time()
        summary, flows, today = meter.summary, meter.flows, meter.today
        has_supply = bool(today and (today.solar_wh or today.battery_wh or today.export_wh)) or flows["exported"] > 0
        return {
            "name": name,
            "state": summary.state(now),
            "silent_s": round(now - summary.last_seen, 1),
            "time": _stamp(summary.newest),
            "date": self._date(meter),
            "timezone": self._zone_name,
            "currency": self._price.currency,
            "cadence_s": summary.cadence_s,
            "watts": summary.watts,
            "flows_w": dict(zip(FLOWS, (round(each, 1) for each in flows.values()), strict=True))
            if has_supply
            else None,
            "always_on_w": meter.base_w and round(meter.base_w, 1),
            "today_kwh": today
            and {"use": round(today.wh / 1000, 3)} | {k: round(getattr(today, f"{k}_wh") / 1000, 3) for k in FLOWS},
            "running": [
                _row(each, UsageTotals()) for each in meter.appliances if each.running_since and not each.is_hidden
            ],
            "alerts": [from_json(alert.to_json()) for alert in meter.alerts],
            "too_slow": wording.too_slow(slow) if (slow := summary.cadence_s or 0) > MAX_STEP_CADENCE_S else None,
            "harmonics_a": meter.harmonics,
            "in_home_assistant": meter.in_home_assistant,
        }

    async def appliances(self, name: str, query: Query) -> list[dict[str, Any]]:
        meter, usage_totals = await self._overview(name), await self._agent.records.usage_totals(name)
        shown = [each for each in meter.appliances if each.is_listed or each.name or each.running_since]
        return sorted(
            (_row(each, usage_totals.get(each.id, UsageTotals())) for each in shown), key=lambda row: -row["energy_kwh"]
        )

    async def appliance(self, name: str, query: Query) -> dict[str, Any]:
        meter, key, records = await self._overview(name), query["id"], self._agent.records
        if (found := next((each for each in meter.appliances if each.id == key), None)) is None:
            raise NotFoundError(f"there is no appliance {excerpt(key)}")
        tally, last = (await records.usage_totals(name)).get(key, UsageTotals()), self._date(meter)
        days = await self._days(name, meter, last - timedelta(29), last, hides=False)
        runs = await records.runs(name, 0, MAX_EPOCH_S, _number(query, "runs", 30, MAX_RUNS), key)
        prices = self._price.at((runs.start + runs.end) / 2, self._zone).tolist()
        return _row(found, tally) | {
            "shape_w": list(tally.shape),
            "days": [
                {"date": day, "kwh": round(own.kwh.get(key, 0), 4), "cost": self._cost(own.costs.get(key, 0))}
                for day, own in days.items()
            ],
            "latest_runs": [
                run | {"cost": self._cost(run["energy_wh"] / 1000 * p)}
                for run, p in zip(_runs(runs), prices, strict=True)
            ],
        }

    async def amend(self, name: str, key: str | None, body: object) -> dict[str, Any]:
        if not isinstance(body, dict) or not body:
            raise InputError('send a JSON object, such as {"name": "Kettle"}')
        if key is None:
            await self._agent.override_meter(name, validated(MeterOverride, body))
            return await self.meter(name, {})
        key = await self._agent.override_appliance(name, key, validated(ApplianceOverride, body))
        return next(row for row in await self.appliances(name, {}) if row["id"] == key)

    async def energy(self, name: str, query: Query) -> dict[str, Any]:
        meter = await self._overview(name)
        by, last, count = self._span(meter, query)
        days = await self._days(name, meter, period_start(last, by, count), period_start(last, by, -1) - timedelta(1))
        periods = await asyncio.to_thread(by_period, days, by, last, count, has_price=self._has_price)
        labels = {key: label._asdict() for key, label in (await self._labels(name, meter)).items()}
        return {"by": by, "currency": self._price.currency, "periods": periods, "appliances": labels}

    async def energy_csv(self, name: str, query: Query) -> str:
        meter = await self._overview(name)
        by, last, count = self._span(meter, query)
        days = await self._days(
            name, meter, period_start(last, by, count - 1), period_start(last, by, -1) - timedelta(1)
        )
        return await asyncio.to_thread(as_csv, days, await self._labels(name, meter), has_price=self._has_price)

    async def timeline(self, name: str, query: Query) -> dict[str, Any]:
        meter, records = await self._overview(name), self._agent.records
        end = _number(query, "until", meter.summary.newest or 0, MAX_EPOCH_S)
        start = max(end - _number(query, "seconds", 86_400, LONGEST_DAYS * 86_400), 0)
        curve, step = await self._curve(name, meter, start, end)
        hidden = [each.id for each in meter.appliances if each.is_hidden]
        runs = await records.runs(name, start - 86_400, end, MAX_PRICED_RUNS)
        runs = runs.only((runs.end > start) & np.array([key not in hidden for key in runs.appliance], bool))
        messages = await self._agent.history(name, MAX_MARKS, rare=True)
        messages += [each for each in await self._agent.history(name, MAX_MARKS) if not each.type.startswith("appl")]
        return {
            "start": start,
            "end": end,
            "step_s": step,
            "times": curve.times.tolist(),
            "watts": curve.watts.astype(float).round(1).tolist(),
            "runs": _runs(runs.only(np.argsort(-runs.wh)[:MAX_RUNS])),
            "appliances": {key: label._asdict() for key, label in (await self._labels(name, meter)).items()},
            "marks": sorted((m for m in map(as_mark, messages) if start <= m["time"] <= end), key=lambda m: -m["time"]),
        }

    async def messages(self, name: str, query: Query) -> list[object]:
        await self._overview(name)
        count, rare = _number(query, "count", 20, MAX_MESSAGES), query.get("rare") == "true"
        return [from_json(each.to_json()) for each in await self._agent.history(name, count, rare=rare)]

    async def _overview(self, name: str) -> MeterOverview:
        if (meter := await self._agent.overview(name)) is None:
            raise NotFoundError(f"there is no meter {excerpt(name)}")
        return meter

    def _date(self, meter: MeterOverview) -> date:
        return datetime.fromtimestamp(meter.summary.newest or time.time(), self._zone).date()

    def _cost(self, amount: float) -> float | None:
        return round(amount, 4) if self._has_price else None

    def _span(self, meter: MeterOverview, query: Query) -> tuple[str, date, int]:
        if (by := query.get("by", "day")) not in PERIODS:
            raise InputError("by must be day, week or month")
        try:
            last = date.fromisoformat(query["until"]) if "until" in query else self._date(meter)
        except ValueError:
            last = date.min
        if not 1970 <= last.year < 2286:
            raise InputError("until must be a date, such as 2026-02-10")
        return (
            by,
            last,
            _number(query, "count", PERIODS[by], LONGEST_DAYS // {"day": 1, "week": 7, "month": 31}[by]) or 1,
        )

    async def _labels(self, name: str, meter: MeterOverview) -> dict[str, ApplianceLabel]:
        stored = {
            key: ApplianceLabel(tally.name, tally.kind)
            for key, tally in (await self._agent.records.usage_totals(name)).items()
        }
        return stored | {
            each.id: ApplianceLabel(each.name, each.kind) for each in meter.appliances if each.id in stored
        }

    async def _days(
        self, name: str, meter: MeterOverview, first: date, last: date, *, hides: bool = True
    ) -> dict[date, PricedDay]:
        records, span = self._agent.records, (midnight(first, self._zone), midnight(last + timedelta(1), self._zone))
        usage = await records.usage(name, first.toordinal(), last.toordinal())
        if meter.today and first.toordinal() <= meter.today.day <= last.toordinal():
            usage.add_totals([meter.today])
        span = span if self._price.periods else (0, 0)
        half_hours, runs = (
            await records.half_hours(name, *span),
            await records.runs(name, span[0], span[1], MAX_PRICED_RUNS),
        )
        hidden = {each.id for each in meter.appliances if each.is_hidden and hides}
        return await asyncio.to_thread(EnergyReport(usage, half_hours, runs, hidden, self._price, self._zone).days)

    async def _curve(self, name: str, meter: MeterOverview, start: float, end: float) -> tuple[PowerSeries, float]:
        """The finest that reaches back far enough, and the seconds for which one of its points may hold."""
        choices = [(meter.readings, max(meter.holds_s, 45)), (meter.minutes, 60.0)]
        choices = [(curve, step) for curve, step in choices if len(curve.times)]
        choices.append((await self._agent.records.half_hours(name, start, end), 1800.0))
        earliest = max(start, min((float(curve.times[0]) for curve, _ in choices if len(curve.times)), default=start))
        slack = max((end - start) / 20, 60 if end - start > 600 else 0)
        (times, watts), step = next((c for c in choices[:-1] if c[0].times[0] <= earliest + slack), choices[-1])
        times, watts = times[inside := (start <= times) & (times <= end)], watts[inside]
        if len(times) > MAX_POINTS:
            step *= len(times) // MAX_POINTS + 1
            cells, which, counts = np.unique(times // step, return_inverse=True, return_counts=True)
            times, watts = cells * step, np.bincount(which, watts) / counts
        return PowerSeries(times, watts), step


def _number(query: Query, key: str, usual: float, most: float) -> int:
    try:
        value = float(query.get(key, usual))
    except ValueError:
        value = -1
    if not 0 <= value <= most:
        raise InputError(f"{key} must be a number from 0 to {most:.0f}")
    return int(np.ceil(value))


def _stamp(seconds: float | None) -> datetime | None:
    return None if seconds is None else datetime.fromtimestamp(seconds, UTC)


def _runs(runs: RunColumns) -> list[dict[str, Any]]:
    return [
        {"appliance": key, "time": _stamp(start), "end_time": _stamp(end), "energy_wh": wh}
        for key, start, end, wh in zip(*(column.tolist() for column in runs), strict=True)
    ]


def _row(each: Appliance, tally: UsageTotals) -> dict[str, Any]:
    return {
        "id": each.id,
        "name": each.name,
        "kind": each.kind,
        "running": each.running_since is not None,
        "since": _stamp(each.running_since),
        "watts": each.watts,
        "usual_s": round(each.usual_s) or None,
        "runs": tally.runs,
        "energy_kwh": round(tally.wh / 1000, 6),
        "hidden": each.is_hidden,
    }
