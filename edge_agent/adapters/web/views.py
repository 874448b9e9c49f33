"""The list of meters, and one meter as the routes outside `/api/v1` give it."""

import heapq
import time
from operator import itemgetter
from typing import Any

from edge_agent.accounting.days import FLOWS
from edge_agent.adapters.web.marks import as_mark
from edge_agent.model import wording
from edge_agent.model.readings import MAX_STEP_CADENCE_S, PowerSeries
from edge_agent.pipeline.overview import MeterSummary
from edge_agent.runtime.interfaces import AgentApi, AgentStatus

MAX_LISTED = 100
MAX_MARKS, MAX_RARE = 200, 20


def listing(agent: AgentApi, find: str) -> dict[str, Any]:
    every, wanted = agent.meters(), find.casefold()
    names = [name for name in every if wanted in name.casefold()]
    rows = [{"name": name, **_state(agent.summary(name))} for name in heapq.nsmallest(MAX_LISTED, names)]
    return {"total": len(every), "matching": len(names), "meters": rows}


def joined(listings: list[Any]) -> dict[str, Any]:
    rows = heapq.nsmallest(MAX_LISTED, (row for each in listings for row in each["meters"]), key=itemgetter("name"))
    return {key: sum(each[key] for each in listings) for key in ("total", "matching")} | {"meters": rows}


def health(status: AgentStatus) -> dict[str, Any]:
    # A worker's own partitions are no news to an owner.
    notices = status.notices if status.partitions is None else []
    return {
        "broker": status.input.address,
        "problems": status.problems,
        "advice": [*status.input.advice, *notices],
        "input_topic": status.input.input_topic,
        "example": status.input.example,
    }


def _state(summary: MeterSummary) -> dict[str, Any]:
    state, silent_s = summary.state(time.time()), time.time() - summary.last_seen
    return {"state": state, "silent_s": silent_s, "watts": summary.watts}


async def meter_view(agent: AgentApi, name: str, span: str) -> dict[str, Any] | None:
    if (meter := await agent.overview(name)) is None:
        return None
    rare = await agent.history(name, MAX_RARE, rare=True)
    marks = [as_mark(message) for message in await agent.history(name, MAX_MARKS) + rare]
    if span not in ("recent", "day", "month"):
        span = "recent" if meter.is_fast or len(meter.minutes.times) < 10 else "month" if rare else "day"
    if span == "month":
        last = meter.summary.newest or 0
        series = _series(await agent.records.half_hours(name, last - 31 * 86_400, last), 2700)
    else:
        series = _series(meter.minutes, 90) if span == "day" else _series(meter.readings, max(2 * meter.holds_s, 90))
    return {
        "name": name,
        "span": span,
        "newest": meter.summary.newest,
        "cadence_s": meter.summary.cadence_s,
        "watts": meter.summary.watts,
        "base_w": meter.base_w,
        "day_kwh": round(float(meter.minutes.watts.sum()) / 60_000, 2),
        "today_kwh": {key: round(getattr(meter.today, f"{key}_wh", 0) / 1000, 3) for key in FLOWS},
        "series": series,
        "marks": sorted(marks, key=lambda mark: -mark["time"]),
        "appliances": [
            each._asdict() | {"count": each.seen, "running": each.running_since is not None}
            for each in meter.appliances
        ],
        "why_none": wording.too_slow(cadence)
        if (cadence := meter.summary.cadence_s or 0) > MAX_STEP_CADENCE_S
        else None,
        "harmonics": meter.harmonics,
    }


def _series(curve: PowerSeries, break_after_s: float) -> dict[str, Any]:
    values = curve.watts.astype(float).round(1).tolist()
    return {"times": curve.times.tolist(), "values": values, "break_after_s": break_after_s}
