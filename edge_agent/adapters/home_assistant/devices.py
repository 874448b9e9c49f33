"""Home Assistant's device discovery: each meter is a device with two events and two sensors."""

import asyncio
import json
import re
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from hashlib import blake2b
from importlib.metadata import version
from typing import Any

from edge_agent.adapters.home_assistant.settings import HomeAssistantSettings
from edge_agent.formats.native.topics import Topics
from edge_agent.model.messages import ApplianceEvent, ChangePoint, Message
from edge_agent.runtime.logs import LimitedLog
from edge_agent.runtime.seams import Control

TICK_S = 0.25
STATE_EVERY_S = 60
STATE_AFTER_CONFIG_S = 2  # Home Assistant subscribes only once it has read the configuration
LONGEST_STATE = 255
FEW_METERS = 3
NO_VALUE = "None"


def device_id(meter: str) -> str:
    """Only some characters are allowed, so a digest keeps apart names that differ in the others."""
    plain = re.sub(r"[^a-zA-Z0-9_-]", "_", meter)
    return f"edge_agent_{plain}" + ("" if plain == meter else f"_{blake2b(meter.encode(), digest_size=4).hexdigest()}")


def config_topic(settings: HomeAssistantSettings, meter: str) -> str:
    return f"{settings.discovery_prefix}/device/{device_id(meter)}/config"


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
    last_event: str | None = None
    state_due: list[float] = field(default_factory=list)


class HomeAssistant:
    def __init__(
        self,
        settings: HomeAssistantSettings,
        topics: Topics,
        agent: str,
        control: Control,
        announce: Callable[[str, bytes], None],
    ) -> None:
        self._settings, self._topics, self._status = settings, topics, topics.status(agent)
        self._control, self._announce = control, announce
        control.follow(self._relay)
        control.on_forget(self._remove)
        self._devices: dict[str, Device] = {}
        self._log = LimitedLog()

    def introduce_all(self) -> None:
        for meter in self._devices:
            self._introduce(meter)
        self._adopt_new()

    def hear_status(self, payload: bytes) -> None:
        if payload == b"online":
            self.introduce_all()

    async def run(self) -> None:
        while True:
            await asyncio.sleep(TICK_S)
            self._adopt_new()
            for meter, device in list(self._devices.items()):
                if not 0 < device.state_due[0] - time.time() <= STATE_EVERY_S:
                    device.state_due = device.state_due[1:] or [time.time() + STATE_EVERY_S]
                    await self._send_states(meter, device)

    async def _send_states(self, meter: str, device: Device) -> None:
        overview = await self._control.overview(meter) if self._control.glance(meter).is_active else None
        base_load = NO_VALUE if overview is None or overview.base_w is None else f"{overview.base_w:.1f}"
        self._announce(f"{device.base}/base_load", base_load.encode())
        device.last_event = device.last_event or await self._last_event(meter)
        self._announce(f"{device.base}/last_event", device.last_event.encode())

    def _relay(self, messages: list[Message]) -> None:
        """Events are not retained or sent twice, as Home Assistant would act on each copy."""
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
                self._announce(f"{device.base}/{key}", json.dumps({"event_type": kind, **fields}).encode())
                device.state_due = [0, *filter(None, device.state_due)]  # the sensors follow at the next tick

    def _remove(self, meter: str) -> None:
        self._devices.pop(meter, None)
        self._announce(config_topic(self._settings, meter), b"")

    def _adopt_new(self) -> None:
        most = self._settings.most_meters
        if len(self._devices) >= min(most, known := self._control.status().meters):
            return
        for meter in self._control.meters()[: 2 * most]:
            may_be_junk = known > FEW_METERS and self._control.glance(meter).is_new
            if meter not in self._devices and len(self._devices) < most and not may_be_junk:
                base = f"{self._topics.output_prefix}/home-assistant/{meter}"
                self._devices[meter] = Device(base)
                self._introduce(meter)
        if len(self._devices) == most:
            self._log.warn("full", "home_assistant.most_meters = %d is reached; further meters get no device", most)

    async def _last_event(self, meter: str) -> str:
        events = [message for message in await self._control.history(meter, 50) if isinstance(message, ApplianceEvent)]
        latest = events or await self._control.history(meter, 1, rare=True)
        return latest[0].summary[:LONGEST_STATE] if latest else NO_VALUE

    def _introduce(self, meter: str) -> None:
        device, topic = self._devices[meter], config_topic(self._settings, meter)
        self._announce(topic, json.dumps(discovery(meter, device.base, self._status)).encode())
        device.state_due = [0, time.time() + STATE_AFTER_CONFIG_S]
