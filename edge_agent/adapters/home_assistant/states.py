"""Computes the payloads for a meter's entities in Home Assistant: sensor states, and events from messages.

Each payload belongs to a component key from the meter's discovery config, such as `base_load` or `a1_power`.
"""

import json
import time
from collections.abc import Mapping
from typing import NamedTuple

from edge_agent.adapters.home_assistant.discovery import ALERT_NAMES, has_components
from edge_agent.model.alerts import Alert
from edge_agent.model.message_base import Message
from edge_agent.model.messages import ApplianceEvent, ApplianceRun, ChangePoint
from edge_agent.pipeline.overview import MeterOverview

NO_VALUE = "None"  # The payload that Home Assistant shows as "unknown".
# An event older than this goes to the "Late event" entity, so that a backlog triggers no automations.
LATE_AFTER_S = 120
RECORDING_AFTER_S = 7 * 86_400  # An event older than this, and not from a backlog, comes from a replayed recording.


class EntityEvent(NamedTuple):
    """An event for the event entity with the component key `key`."""

    key: str
    payload: dict[str, object]


def event_for(message: Message, *, is_catching_up: bool) -> EntityEvent | None:
    """Return the event that a message causes, if any. `is_catching_up` says that the agent is reading a backlog."""
    target = _key_and_event_type(message)
    if target is None:
        return None
    key, event_type = target
    age_s = time.time() - message.detected_at.timestamp()
    if _is_late(message, age_s, is_catching_up=is_catching_up):
        key = "late"
    return EntityEvent(key, {"event_type": event_type, "age_s": round(age_s), **_attributes(message)})


def sensor_states(meter: MeterOverview, energy_wh: Mapping[str, float]) -> dict[str, str]:
    """Return the state of each sensor, by component key. `energy_wh` holds each appliance's lifetime energy counter."""
    alerts = {alert.kind: alert for alert in meter.alerts}
    # `state` would return "replayed" for a meter whose newest reading has an old timestamp. Without that timestamp, it
    # returns "live" or "silent", by when the meter last sent something.
    activity = meter.summary._replace(newest=None).state(time.time())
    is_silent = "silent" in alerts or activity == "silent"
    states = {
        "available": "offline" if is_silent else "online",
        "base_load": NO_VALUE if meter.base_w is None else f"{meter.base_w:.1f}",
    }
    for kind in ALERT_NAMES:
        fields = json.loads(alerts[kind].to_json()) if kind in alerts else {}
        attributes = {name: value for name, value in fields.items() if value is not None}
        states[f"alert_{kind}/attributes"] = json.dumps(attributes)
        states[f"alert_{kind}"] = "ON" if kind in alerts else "OFF"
    for appliance in meter.appliances:
        if not has_components(appliance):
            continue
        watts = appliance.watts if appliance.running_since else 0
        kwh = energy_wh.get(appliance.id, 0) / 1000
        states[f"{appliance.id}_running"] = "ON" if appliance.running_since else "OFF"
        states[f"{appliance.id}_power"] = f"{watts:.0f}"
        states[f"{appliance.id}_energy"] = f"{kwh:.4f}"
    return states


def _is_late(message: Message, age_s: float, *, is_catching_up: bool) -> bool:
    """Return whether a message's event goes to the "Late event" entity instead of its own."""
    if isinstance(message, Alert):  # an old alert still applies
        return False
    if age_s >= RECORDING_AFTER_S and not is_catching_up:  # a replayed recording should behave as if it were live
        return False
    return age_s > LATE_AFTER_S


def _key_and_event_type(message: Message) -> tuple[str, str] | None:
    if isinstance(message, ApplianceEvent):
        return "appliance", message.direction
    if isinstance(message, ApplianceRun) and (message.appliance_name or message.kind):
        return f"{message.appliance}_finished", "finished"
    if isinstance(message, ChangePoint) and message.scale == "lasting":  # a change that lasts for days
        return "routine", "rose" if message.after.mean_w > message.before.mean_w else "fell"
    if isinstance(message, Alert):
        return "alert", message.kind
    return None


def _attributes(message: Message) -> dict[str, object]:
    """Return a message's text and floating-point fields, which become the event's attributes."""
    fields = json.loads(message.to_json())
    attributes: dict[str, object] = {name: value for name, value in fields.items() if isinstance(value, str | float)}
    if isinstance(message, ChangePoint):
        attributes["mean_w"] = message.after.mean_w
        attributes["base_w"] = message.after.base_w
    return attributes
