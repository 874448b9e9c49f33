"""Home Assistant's device discovery: each meter is a device with two events and two sensors."""

import json
import re
import time
from dataclasses import dataclass, field
from hashlib import blake2b
from importlib.metadata import version
from itertools import chain, islice
from typing import Any

from edge_agent.config.agent import Settings
from edge_agent.messages import ApplianceEvent, ChangePoint, Message
from edge_agent.service.logs import LimitedLog
from edge_agent.service.meters import MeterTable
from edge_agent.service.outbox import Outbox
from edge_agent.service.store import Store

STATE_EVERY_S = 60
STATE_AFTER_CONFIG_S = 2  # Home Assistant subscribes only once it has read the configuration
LONGEST_STATE = 255
NO_VALUE = "None"


def device_id(meter: str) -> str:
    """Only some characters are allowed, so a digest keeps apart names that differ in the others."""
    plain = re.sub(r"[^a-zA-Z0-9_-]", "_", meter)
    return f"edge_agent_{plain}" + ("" if plain == meter else f"_{blake2b(meter.encode(), digest_size=4).hexdigest()}")


def discovery(meter: str, base: str, status_topic: str) -> dict[str, Any]:
    def component(key: str, platform: str, name: str, **more: object) -> tuple[str, dict[str, object]]:
        common = {"platform": platform, "unique_id": f"{device_id(meter)}_{key}", "name": name}
        return key, {**common, "state_topic": f"{base}/{key}", **more}

    components = [
        component("appliance", "event", "Appliance", event_types=["on", "off"]),
        component("routine", "event", "Routine", event_types=["rose", "fell"]),
        component(
            "base_load", "sensor", "Base load", device_class="power", state_class="measurement", unit_of_measurement="W"
        ),
        component("last_event", "sensor", "Last event"),
    ]
    return {
        "device": {"identifiers": [device_id(meter)], "name": meter},
        "origin": {"name": "edge-agent", "sw_version": version("edge-agent")},
        "availability_topic": status_topic,
        "qos": 1,
        "components": dict(components),
    }


@dataclass
class Device:
    base: str
    last_event: str = NO_VALUE
    state_due: list[float] = field(default_factory=list)


class HomeAssistant:
    def __init__(self, settings: Settings, table: MeterTable, store: Store, outbox: Outbox) -> None:
        self._settings, self._table, self._store, self._outbox = settings, table, store, outbox
        self._devices: dict[str, Device] = {}
        self._log = LimitedLog()

    def introduce_all(self) -> None:
        for meter in self._devices:
            self._introduce(meter)
        self._adopt_new()

    def tick(self, now: float) -> None:
        self._adopt_new()
        for meter, device in self._devices.items():
            if not 0 < device.state_due[0] - now <= STATE_EVERY_S:
                device.state_due = device.state_due[1:] or [now + STATE_EVERY_S]
                slot = self._table.active.get(meter)
                base_load = slot.meter.base_load() if slot else None
                self._outbox.announce(
                    f"{device.base}/base_load", (NO_VALUE if base_load is None else f"{base_load:.1f}").encode()
                )
                self._outbox.announce(f"{device.base}/last_event", device.last_event.encode())

    def relay(self, messages: list[Message]) -> None:
        """Events are not retained or sent twice, as Home Assistant would act on each copy."""
        if messages:
            self._adopt_new()
        for message in messages:
            if isinstance(message, ApplianceEvent):
                key, kind = "appliance", str(message.direction)
            elif isinstance(message, ChangePoint) and message.scale == "lasting":
                key, kind = "routine", "rose" if message.after.mean_w > message.before.mean_w else "fell"
            else:
                continue
            if device := self._devices.get(message.meter):
                fields = {
                    name: value
                    for name, value in json.loads(message.to_json()).items()
                    if isinstance(value, str | float)
                }
                if isinstance(message, ChangePoint):
                    fields |= {"mean_w": message.after.mean_w, "base_w": message.after.base_w}
                device.last_event = message.summary[:LONGEST_STATE]
                self._outbox.announce(f"{device.base}/{key}", json.dumps({"event_type": kind, **fields}).encode())
                device.state_due = [0, *filter(None, device.state_due)]  # the sensors follow at the next tick

    def _adopt_new(self) -> None:
        most, table = self._settings.home_assistant.most_meters, self._table
        if len(self._devices) >= min(most, len(table)):
            return
        for meter in islice(chain(table.active, reversed(table.put_away)), 2 * most):
            if meter not in self._devices and len(self._devices) < most:
                base = f"{self._settings.topics.output_prefix}/home-assistant/{meter}"
                self._devices[meter] = Device(base, self._last_event(meter))
                self._introduce(meter)
        if len(self._devices) == most:
            self._log.warn("full", "home_assistant.most_meters = %d is reached; further meters get no device", most)

    def _last_event(self, meter: str) -> str:
        events = [message for message in self._store.recent(meter, 50) if message.get("type") == "appliance_event"]
        latest = events or self._store.recent(meter, 1, lasting=True)
        return str(latest[0].get("summary"))[:LONGEST_STATE] if latest else NO_VALUE

    def _introduce(self, meter: str) -> None:
        settings, device = self._settings, self._devices[meter]
        status = settings.topics.names.status(settings.name)
        topic = f"{settings.home_assistant.discovery_prefix}/device/{device_id(meter)}/config"
        self._outbox.announce(topic, json.dumps(discovery(meter, device.base, status)).encode())
        device.state_due = [0, time.time() + STATE_AFTER_CONFIG_S]
