"""Builds the answer of `/api/meter`, a route of the first release. The page no longer uses it, and it is frozen."""

from typing import Any

from edge_agent.accounting.days import FLOWS, flows_wh
from edge_agent.adapters.web.marks import as_mark
from edge_agent.detectors.appliances.detector import Appliance
from edge_agent.pipeline.overview import MeterOverview
from edge_agent.runtime.interfaces import AgentApi

MAX_MARKS = 200  # A mark is a message as a chart draws it.
MAX_RARE_MARKS = 20  # Alerts and changes of routine are "rare", and have a history of their own.
MIN_MINUTES_FOR_DAY = 10  # With fewer minutes of data, the default span is the latest readings.
MONTH_S = 31 * 86_400
WATT_MINUTES_PER_KWH = 60_000
# A chart breaks its line where two points are over one and a half of their usual intervals apart.
MINUTE_BREAK_S = 90
HALF_HOUR_BREAK_S = 2700


async def legacy_meter_view(agent: AgentApi, name: str, span: str) -> dict[str, Any] | None:
    """Return everything about a meter in one answer, or None if it is unknown.

    `span` selects the power curve: `recent` readings, a `day` of minutes or a `month` of half hours. With any other
    value, the most informative one is chosen.
    """
    meter = await agent.overview(name)
    if meter is None:
        return None
    rare = await agent.history(name, MAX_RARE_MARKS, rare=True)
    marks = [as_mark(message) for message in await agent.history(name, MAX_MARKS, rare=False) + rare]
    if span not in ("recent", "day", "month"):
        span = _default_span(meter, has_rare_messages=bool(rare))
    last_24_hours_kwh = float(meter.minutes.watts.sum()) / WATT_MINUTES_PER_KWH
    # This is the import, export, solar and battery energy since local midnight.
    today_wh = flows_wh(meter.today) if meter.today else dict.fromkeys(FLOWS, 0.0)
    return {
        "name": name,
        "span": span,
        "newest": meter.summary.newest,
        "cadence_s": meter.summary.cadence_s,
        "watts": meter.summary.watts,
        "base_w": meter.base_w,
        "day_kwh": round(last_24_hours_kwh, 2),
        "today_kwh": {flow: round(wh / 1000, 3) for flow, wh in today_wh.items()},
        "series": await _series(agent, name, meter, span),
        "marks": sorted(marks, key=lambda mark: -mark["time"]),
        "appliances": [_appliance_row(appliance) for appliance in meter.appliances],
        "why_none": meter.summary.why_too_slow,  # Set if the readings are too far apart to find appliances in.
        "harmonics": meter.harmonics,
    }


def _default_span(meter: MeterOverview, *, has_rare_messages: bool) -> str:
    """Return the span that shows the meter's findings best.

    A fast meter, whose readings are only seconds apart, shows single switchings. Alerts and changes of routine concern
    days or weeks.
    """
    if meter.is_fast or len(meter.minutes.times) < MIN_MINUTES_FOR_DAY:
        return "recent"
    return "month" if has_rare_messages else "day"


async def _series(agent: AgentApi, name: str, meter: MeterOverview, span: str) -> dict[str, Any]:
    """Return the span's curve, and the interval between two points beyond which a chart should not join them."""
    if span == "month":
        newest = meter.summary.newest or 0
        curve = await agent.records.half_hours(name, newest - MONTH_S, newest)
        break_after_s: float = HALF_HOUR_BREAK_S
    elif span == "day":
        curve = meter.minutes
        break_after_s = MINUTE_BREAK_S
    else:
        curve = meter.readings
        break_after_s = max(2 * meter.expected_interval_s, MINUTE_BREAK_S)
    values = curve.watts.astype(float).round(1).tolist()
    return {"times": curve.times.tolist(), "values": values, "break_after_s": break_after_s}


def _appliance_row(appliance: Appliance) -> dict[str, Any]:
    """Describe an appliance.

    `seen` counts its switchings, `is_listed` means that its runs (uses) are reported, and `usual_s` is a run's usual
    length.
    """
    return {
        "id": appliance.id,
        "name": appliance.name,
        "kind": appliance.kind,
        "watts": appliance.watts,
        "seen": appliance.seen,
        "last_seen": appliance.last_seen,
        "runs": appliance.runs,
        "running_since": appliance.running_since,
        "is_hidden": appliance.is_hidden,
        "is_listed": appliance.is_listed,
        "usual_s": appliance.usual_s,
        "count": appliance.seen,
        "running": appliance.running_since is not None,
    }
