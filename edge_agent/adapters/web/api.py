"""Builds the answers of the HTTP API under `/api/v1`, which docs/page.md describes.

`Api.answer` takes and returns plain values and knows nothing of HTTP, so a cluster's worker can pass a request on to
the worker that has the meter. Every answer has a bounded size, however much is stored.

A run is one use of an appliance, and a mark is a message as the timeline chart draws it. Infrequent ("rare") messages,
which are alerts and changes of routine, have a history of their own. Flows are import, export, solar and battery power.
"""

import asyncio
import time
from collections.abc import Awaitable, Callable, Collection, Mapping
from datetime import UTC, date, datetime, timedelta
from typing import Any

import numpy as np
from pydantic_core import from_json

from edge_agent.accounting.days import ApplianceLabel, RunColumns, UsageTotals, find_zone, flows_wh, midnight
from edge_agent.accounting.energy import EnergyReport, PricedDay, as_csv, by_period
from edge_agent.accounting.prices import PriceSettings
from edge_agent.adapters.web.curves import curve_between
from edge_agent.adapters.web.legacy_api import legacy_meter_view
from edge_agent.adapters.web.marks import as_mark
from edge_agent.adapters.web.meter_list import list_meters
from edge_agent.adapters.web.queries import MAX_DAYS, Query, parse_number, parse_period_range
from edge_agent.detectors.appliances.detector import Appliance
from edge_agent.model.errors import InputError, NotFoundError, excerpt
from edge_agent.model.overrides import ApplianceOverride, MeterOverride
from edge_agent.model.readings import MAX_EPOCH_S, DayTotal
from edge_agent.model.settings import validated
from edge_agent.pipeline.overview import MeterOverview
from edge_agent.runtime.interfaces import AgentApi

AnswerFunction = Callable[[str, str, Mapping[str, Any]], Awaitable[Any]]
"""The type of `Api.answer`: it takes an operation, a meter's name and the request's parameters."""

DAY_S = 86_400
APPLIANCE_DAYS = 30  # The details of one appliance include this many daily totals.
MAX_RUNS = 600  # The most runs in one answer. Given a limit, the store returns the latest runs.
MAX_RUNS_READ = 20_000  # The most runs that are read from the store, to price them or to find the largest.
MAX_MARKS = 300  # The timeline reads this many messages from each history, the rare and the frequent.
MAX_MESSAGES = 200


class Api:
    """Answers requests about the meters of one agent."""

    def __init__(self, agent: AgentApi, zone: str, price: PriceSettings) -> None:
        self._agent = agent
        self._zone_name = zone
        self._zone = find_zone(zone)
        self._price = price
        self._has_price = price.per_kwh is not None

    async def answer(self, operation: str, name: str, query: Mapping[str, Any]) -> Any:
        """Perform one operation on the meter `name`. `query` holds the URL's parameters and path variables.

        All operations only read, except "amend", which applies the owner's override in `query["body"]`. "plain_meter"
        serves the first release's `/api/meter`. The names pass between a cluster's workers, so they are frozen.
        """
        match operation:
            case "meters":
                return list_meters(self._agent, query.get("find", ""))
            case "plain_meter":
                return await legacy_meter_view(self._agent, name, query.get("span", ""))
            case "meter":
                return await self._meter(name)
            case "appliances":
                return await self._appliances(name)
            case "appliance":
                return await self._appliance(name, query)
            case "energy":
                return await self._energy(name, query)
            case "energy_csv":
                return await self._energy_csv(name, query)
            case "timeline":
                return await self._timeline(name, query)
            case "messages":
                return await self._messages(name, query)
            case "amend":
                return await self._apply_override(name, query.get("id"), query.get("body"))
        raise NotFoundError(f"there is no view {excerpt(operation)}")

    async def _meter(self, name: str) -> dict[str, Any]:
        """Return the meter's present state."""
        meter = await self._overview(name)
        summary = meter.summary
        now = time.time()
        running = [each for each in meter.appliances if each.running_since and not each.is_hidden]
        return {
            "name": name,
            "state": summary.state(now),
            "silent_s": round(now - summary.last_seen, 1),
            "time": _as_datetime(summary.newest),
            "date": self._today(meter),
            "timezone": self._zone_name,
            "currency": self._price.currency,
            "cadence_s": summary.cadence_s,
            "watts": summary.watts,
            "flows_w": _flows_w(meter),
            "always_on_w": None if meter.base_w is None else round(meter.base_w, 1),
            "today_kwh": _day_kwh(meter.today) if meter.today else None,
            "running": [_appliance_row(each, UsageTotals()) for each in running],  # Totals are not read, so are 0.
            "alerts": [from_json(alert.to_json()) for alert in meter.alerts],
            "too_slow": summary.why_too_slow,  # A text if the readings are too far apart to show appliances.
            "harmonics_a": meter.harmonics,  # For each phase of a waveform, the RMS amperes of the odd harmonics.
            "in_home_assistant": meter.in_home_assistant,
        }

    async def _appliances(self, name: str) -> list[dict[str, Any]]:
        """Return the appliances whose runs are reported or that are named or running, by falling energy."""
        meter = await self._overview(name)
        totals = await self._agent.records.usage_totals(name)
        shown = [each for each in meter.appliances if each.is_listed or each.name or each.running_since]
        rows = [_appliance_row(each, totals.get(each.id, UsageTotals())) for each in shown]
        return sorted(rows, key=lambda row: -row["energy_kwh"])

    async def _appliance(self, name: str, query: Query) -> dict[str, Any]:
        """Return one appliance, with its usual power profile, its recent days and its latest runs."""
        meter = await self._overview(name)
        appliance_id = query["id"]
        appliance = next((each for each in meter.appliances if each.id == appliance_id), None)
        if appliance is None:
            raise NotFoundError(f"there is no appliance {excerpt(appliance_id)}")
        totals = (await self._agent.records.usage_totals(name)).get(appliance_id, UsageTotals())

        today = self._today(meter)
        days = await self._priced_days(name, meter, today - timedelta(APPLIANCE_DAYS - 1), today, hidden=())
        day_rows = [
            {
                "date": day,
                "kwh": round(priced.kwh.get(appliance_id, 0), 4),
                "cost": self._cost(priced.costs.get(appliance_id, 0)),
            }
            for day, priced in days.items()
        ]

        count = parse_number(query, "runs", default=30, maximum=MAX_RUNS)
        runs = await self._agent.records.runs(name, start=0, end=MAX_EPOCH_S, limit=count, appliance=appliance_id)
        run_rows = _run_rows(runs)
        prices = self._price.at((runs.start + runs.end) / 2, self._zone).tolist()
        for row, price in zip(run_rows, prices, strict=True):
            row["cost"] = self._cost(row["energy_wh"] / 1000 * price)
        details = {"shape_w": list(totals.shape), "days": day_rows, "latest_runs": run_rows}
        return _appliance_row(appliance, totals) | details

    async def _energy(self, name: str, query: Query) -> dict[str, Any]:
        """Return the energy and cost of each day, week or month (`by`), each beside the one before.

        The last period is the whole of the one that contains the date `until`, even its days after that date.
        """
        meter = await self._overview(name)
        span = parse_period_range(query, self._today(meter))
        first = span.first_day(with_period_before=True)
        days = await self._priced_days(name, meter, first, span.end_of_last_period(), _hidden_ids(meter))
        periods = await asyncio.to_thread(
            by_period, days, by=span.by, last=span.until, count=span.period_count, has_price=self._has_price
        )
        labels = _label_rows(await self._labels(name, meter))
        return {"by": span.by, "currency": self._price.currency, "periods": periods, "appliances": labels}

    async def _energy_csv(self, name: str, query: Query) -> str:
        meter = await self._overview(name)
        span = parse_period_range(query, self._today(meter))
        days = await self._priced_days(name, meter, span.first_day(), span.end_of_last_period(), _hidden_ids(meter))
        labels = await self._labels(name, meter)
        return await asyncio.to_thread(as_csv, days, labels, has_price=self._has_price)

    async def _timeline(self, name: str, query: Query) -> dict[str, Any]:
        """Return the power curve of a span, with its largest runs and the marks of its other messages."""
        meter = await self._overview(name)
        records = self._agent.records
        end = parse_number(query, "until", default=meter.summary.newest or 0, maximum=MAX_EPOCH_S)
        start = max(end - parse_number(query, "seconds", default=DAY_S, maximum=MAX_DAYS * DAY_S), 0)
        curve = curve_between(meter, await records.half_hours(name, start, end), start, end)

        runs = await records.runs(name, start - DAY_S, end, limit=MAX_RUNS_READ)  # Some began before the span.
        hidden = _hidden_ids(meter)
        is_shown = np.array([appliance not in hidden for appliance in runs.appliance], bool)
        runs = runs.only((runs.end > start) & is_shown)
        largest_runs = runs.only(np.argsort(-runs.wh)[:MAX_RUNS])

        messages = await self._agent.history(name, MAX_MARKS, rare=True)
        frequent = await self._agent.history(name, MAX_MARKS, rare=False)
        # The chart shows appliances by their runs, so their messages get no marks.
        messages += [message for message in frequent if not message.type.startswith("appliance_")]
        marks = [as_mark(message) for message in messages if start <= message.time.timestamp() <= end]
        return {
            "start": start,
            "end": end,
            "step_s": curve.step_s,
            "times": curve.series.times.tolist(),
            "watts": curve.series.watts.astype(float).round(1).tolist(),
            "runs": _run_rows(largest_runs),
            "appliances": _label_rows(await self._labels(name, meter)),
            "marks": sorted(marks, key=lambda mark: -mark["time"]),
        }

    async def _messages(self, name: str, query: Query) -> list[object]:
        await self._overview(name)  # This refuses an unknown meter.
        count = parse_number(query, "count", default=20, maximum=MAX_MESSAGES)
        messages = await self._agent.history(name, count, rare=query.get("rare") == "true")
        return [from_json(message.to_json()) for message in messages]

    async def _apply_override(self, name: str, appliance: str | None, body: object) -> dict[str, Any]:
        """Apply a PATCH to an appliance, or to the meter if none is named, and return its new state."""
        if not isinstance(body, dict) or not body:
            raise InputError('send a JSON object, such as {"name": "Kettle"}')
        if appliance is None:
            await self._agent.override_meter(name, validated(MeterOverride, body))
            return await self._meter(name)
        # If the override merges the appliance into another, the result is that other appliance.
        new_id = await self._agent.override_appliance(name, appliance, validated(ApplianceOverride, body))
        # An override sets the appliance's `is_listed`, so `_appliances` has it even if it is hidden or has no name.
        return next(row for row in await self._appliances(name) if row["id"] == new_id)

    async def _overview(self, name: str) -> MeterOverview:
        meter = await self._agent.overview(name)
        if meter is None:
            raise NotFoundError(f"there is no meter {excerpt(name)}")
        return meter

    def _today(self, meter: MeterOverview) -> date:
        """Return the local date of the meter's newest reading, so that a replayed recording has its own today."""
        return datetime.fromtimestamp(meter.summary.newest or time.time(), self._zone).date()

    def _cost(self, amount: float) -> float | None:
        return round(amount, 4) if self._has_price else None

    async def _labels(self, name: str, meter: MeterOverview) -> dict[str, ApplianceLabel]:
        """Return the labels of all appliances that have stored runs. One that is no longer tracked keeps its last."""
        totals = await self._agent.records.usage_totals(name)
        labels = {key: ApplianceLabel(stored.name, stored.kind) for key, stored in totals.items()}
        for appliance in meter.appliances:
            if appliance.id in labels:
                labels[appliance.id] = ApplianceLabel(appliance.name, appliance.kind)
        return labels

    async def _priced_days(
        self, name: str, meter: MeterOverview, first: date, last: date, hidden: Collection[str]
    ) -> dict[date, PricedDay]:
        """Return the energy and cost of each day from `first` to `last`, in total and by appliance.

        The appliances in `hidden` count as part of the rest, which is the energy that no appliance explains.
        """
        records = self._agent.records
        usage = await records.usage(name, first.toordinal(), last.toordinal())  # The meter's and appliances', by day.
        if meter.today and first.toordinal() <= meter.today.day <= last.toordinal():
            usage.add_totals([meter.today])  # A day's total is stored only when it ends, so this sets today's so far.
        start = midnight(first, self._zone)
        end = midnight(last + timedelta(days=1), self._zone)
        has_time_of_use_rates = bool(self._price.periods)
        if not has_time_of_use_rates:
            start = end = 0  # Read no half hours or runs, since their times do not affect the price.
        half_hours = await records.half_hours(name, start, end)
        runs = await records.runs(name, start, end, limit=MAX_RUNS_READ)
        report = EnergyReport(usage, half_hours, runs, hidden, self._price, self._zone)
        return await asyncio.to_thread(report.days)


def _as_datetime(seconds: float | None) -> datetime | None:
    return None if seconds is None else datetime.fromtimestamp(seconds, UTC)


def _hidden_ids(meter: MeterOverview) -> set[str]:
    return {appliance.id for appliance in meter.appliances if appliance.is_hidden}


def _flows_w(meter: MeterOverview) -> dict[str, float] | None:
    """Return the present power of each flow, or None for a home that has only imported today."""
    today = meter.today
    had_other_flows_today = today is not None and any((today.solar_wh, today.battery_wh, today.export_wh))
    if not had_other_flows_today and meter.flows["exported"] <= 0:
        return None
    return {
        "import": round(meter.flows["imported"], 1),
        "export": round(meter.flows["exported"], 1),
        "solar": round(meter.flows["solar"], 1),
        "battery": round(meter.flows["battery"], 1),
    }


def _day_kwh(total: DayTotal) -> dict[str, float]:
    wh_by_key = {"use": total.wh} | flows_wh(total)
    return {key: round(wh / 1000, 3) for key, wh in wh_by_key.items()}


def _label_rows(labels: Mapping[str, ApplianceLabel]) -> dict[str, dict[str, str | None]]:
    return {key: {"name": label.name, "kind": label.kind} for key, label in labels.items()}


def _run_rows(runs: RunColumns) -> list[dict[str, Any]]:
    columns = (runs.appliance.tolist(), runs.start.tolist(), runs.end.tolist(), runs.wh.tolist())
    return [
        {"appliance": appliance, "time": _as_datetime(start), "end_time": _as_datetime(end), "energy_wh": wh}
        for appliance, start, end, wh in zip(*columns, strict=True)
    ]


def _appliance_row(appliance: Appliance, totals: UsageTotals) -> dict[str, Any]:
    return {
        "id": appliance.id,
        "name": appliance.name,
        "kind": appliance.kind,
        "running": appliance.running_since is not None,
        "since": _as_datetime(appliance.running_since),
        "watts": appliance.watts,
        "usual_s": round(appliance.usual_s) or None,
        "runs": totals.runs,
        "energy_kwh": round(totals.wh / 1000, 6),
        "hidden": appliance.is_hidden,
    }
