"""What the live page shows, as plain values. Each answer is bounded, however many meters there are."""

import heapq
import shlex
import time
from contextlib import suppress
from itertools import chain
from typing import TYPE_CHECKING, Any

import numpy as np

from edge_agent.meter import Meter
from edge_agent.web.marks import as_mark

if TYPE_CHECKING:
    from edge_agent.service.agent import Agent

MOST_LISTED = 100
MOST_MARKS, MOST_LASTING = 200, 20
MONTH_HALF_HOURS = 31 * 48
REPLAYED_AFTER_S = 86_400


def overview(agent: "Agent", find: str) -> dict[str, Any]:
    table, address, wanted = agent.table, agent.links[0].address, find.casefold()
    names = [name for name in chain(table.active, table.put_away) if wanted in name.casefold()]
    example = ["mosquitto_pub", "-h", address.host, "-p", str(address.port), "-t", agent.topics.input("home", "power")]
    return {
        "broker": str(address),
        "problems": agent.problems(),
        "advice": [f"{source}: {advice}" for source, advice in agent.advice.items()],
        "input_topic": agent.topics.input("<meter>", "power"),
        "example": shlex.join([*example, "-m", "412.5"]),
        "total": len(table),
        "matching": len(names),
        "meters": [_state(agent, name) for name in heapq.nsmallest(MOST_LISTED, names)],
    }


def _state(agent: "Agent", name: str) -> dict[str, Any]:
    slot, now = agent.table.active.get(name), time.time()
    if slot is None:
        return {"name": name, "state": "silent", "silent_s": now - agent.table.put_away[name]}
    newest, cadence = slot.meter.timeline.newest, _cadence(slot.meter) or 0
    if newest >= 0 and slot.heard - newest > REPLAYED_AFTER_S:
        return {"name": name, "state": "replayed"}
    silent_s = now - slot.heard
    state = "live" if silent_s < max(2 * cadence, 90) else "silent"
    return {"name": name, "state": state, "silent_s": silent_s, "watts": _latest(slot.meter)}


def _latest(meter: Meter) -> float | None:
    watts = meter.recorder.last_readings()[1] if meter.recorder else np.empty(0)
    return round(float(watts[-1]), 1) if len(watts) else None


def _cadence(meter: Meter) -> float | None:
    times = meter.recorder.last_readings()[0][-20:] if meter.recorder else ()
    return float(np.median(np.diff(times))) if len(times) > 1 else None


def meter_view(agent: "Agent", name: str, span: str) -> dict[str, Any] | None:
    meter = agent.table.peek(name)
    if meter is None or meter.recorder is None:
        return None
    first, minutes = meter.recorder.last_day()
    known, cadence = np.flatnonzero(~np.isnan(minutes)), _cadence(meter)
    marks = []
    for message in agent.store.recent(name, MOST_MARKS) + agent.store.recent(name, MOST_LASTING, lasting=True):
        with suppress(KeyError, ValueError, TypeError, AttributeError):  # damaged on disk
            marks.append(as_mark(message))
    if span not in ("recent", "day", "month"):
        has_lasting = any(mark["kind"] == "lasting" for mark in marks)
        span = "recent" if meter.grid.is_quick or len(known) < 10 else "month" if has_lasting else "day"
    if span == "month":
        half_hours, energy = np.array(agent.store.energy(name, MONTH_HALF_HOURS)).reshape(-1, 2).T
        series = _series(1800 * half_hours, 2 * energy, 2700)
    elif span == "day":
        series = _series(60.0 * (first + known), minutes[known], 90)
    else:
        series = _series(*meter.recorder.last_readings(), max(2 * meter.grid.cadence, 90))
    return {
        "name": name,
        "span": span,
        "newest": meter.timeline.newest if meter.timeline.newest >= 0 else None,
        "cadence_s": cadence,
        "watts": _latest(meter),
        "base_w": meter.base_load(),
        "day_kwh": round(float(minutes[known].sum()) / 60_000, 2),
        "series": series,
        "marks": sorted(marks, key=lambda mark: -mark["time"]),
        "appliances": meter.appliances.overview(),
        "harmonics": meter.harmonics(),
    }


def _series(times: np.ndarray, watts: np.ndarray, break_after_s: float) -> dict[str, Any]:
    return {"times": times.tolist(), "values": watts.astype(float).round(1).tolist(), "break_after_s": break_after_s}
