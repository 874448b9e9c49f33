"""Keeps each meter's device in Home Assistant up to date."""

import asyncio
import json
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from math import inf

from edge_agent.adapters.home_assistant import discovery
from edge_agent.adapters.home_assistant.settings import HomeAssistantSettings
from edge_agent.formats.native.topics import Topics
from edge_agent.model.alerts import Alert
from edge_agent.model.errors import NotFoundError
from edge_agent.model.messages import ApplianceChange, ApplianceEvent, ApplianceRun, ChangePoint, Message
from edge_agent.model.overrides import MeterOverride
from edge_agent.pipeline.overview import MeterOverview
from edge_agent.runtime.interfaces import AgentApi, StoreUnavailableError
from edge_agent.runtime.logs import RateLimitedLog

TICK_S, STATE_EVERY_S = 0.25, 15
SUBSCRIBES_WITHIN_S = 2  # Home Assistant subscribes only once it has read a config
LATE_AFTER_S, RECORDING_AFTER_S = 120, 7 * 86_400
LONGEST_STATE, MAX_EVENTS, FEW_METERS = 255, 500, 3
NO_VALUE = "None"


@dataclass
class Device:
    base: str
    events: deque[tuple[str, dict[str, object]]] = field(default_factory=lambda: deque(maxlen=MAX_EVENTS))
    components: discovery.Components = field(default_factory=dict)
    """As Home Assistant has them."""
    gone: set[str] = field(default_factory=set)
    states: dict[str, str] = field(default_factory=dict)
    last_event: str | None = None
    due: float = 0
    ready: float = inf
    must_introduce: bool = True
    is_deleted: bool = False


class DevicePublisher:
    def __init__(
        self,
        settings: HomeAssistantSettings,
        topics: Topics,
        agent_name: str,
        agent: AgentApi,
        announce: Callable[[str, bytes], None],
    ) -> None:
        self._settings, self._topics, self._status = settings, topics, topics.status(agent_name)
        self._agent, self._announce = agent, announce
        agent.subscribe(self._relay)
        agent.on_forget(self._remove)
        self.is_catching_up: Callable[[], bool] = lambda: False
        self.is_online: Callable[[], bool] = lambda: True
        self._devices: dict[str, Device] = {}
        self._log = RateLimitedLog()

    def introduce_all(self) -> None:
        for device in self._devices.values():
            device.must_introduce, device.due, device.ready = True, 0, inf

    def hear_status(self, payload: bytes) -> None:
        if payload == b"online":
            self.introduce_all()

    def hear_config(self, topic: str, payload: bytes) -> None:
        """Home Assistant empties the config of a device that its owner deletes."""
        self._adopt_new()
        for meter, device in self._devices.items() if not payload else ():
            if topic == discovery.config_topic(self._settings, meter):
                device.is_deleted, device.due = True, 0

    async def run(self) -> None:
        while True:
            await asyncio.sleep(TICK_S)
            self._adopt_new()
            for meter, device in list(self._devices.items()):
                if not 0 < device.due - time.time() <= STATE_EVERY_S:
                    device.due = time.time() + STATE_EVERY_S
                    with suppress(StoreUnavailableError, NotFoundError):
                        await self._update(meter, device)

    async def _update(self, meter: str, device: Device) -> None:
        if device.is_deleted:
            await self._agent.override_meter(meter, MeterOverride(in_home_assistant=False))
            device.is_deleted = False
        if not self.is_online():
            device.due = 0
            return
        overview, usage_totals = await self._agent.overview(meter), await self._agent.records.usage_totals(meter)
        if overview is None or self._devices.get(meter) is not device:
            self._devices.pop(meter, None)
            return
        if not overview.in_home_assistant:
            if device.components:
                self._announce(discovery.config_topic(self._settings, meter), b"")
            device.components = {}
            device.events.clear()
            return
        components = discovery.components_of(meter, device.base, self._status, overview.appliances)
        if device.must_introduce or components != device.components:
            device.gone |= {
                key for key, tally in usage_totals.items() if (tally.name or tally.kind) and device.must_introduce
            }
            self._introduce(meter, device, components)
        if time.time() < device.ready:
            device.due = min(device.due, device.ready)
            return
        device.last_event = device.last_event or await self._last_event(meter)
        counters = {key: tally.counter_wh for key, tally in usage_totals.items()}
        for key, state in (_states(overview, counters) | {"last_event": device.last_event}).items():
            if device.states.get(key) != state:
                device.states[key] = state
                self._announce(f"{device.base}/{key}", state.encode())
        while device.events:  # neither retained nor sent twice, as Home Assistant would act on each copy
            key, fields = device.events.popleft()
            if key in components:
                self._announce(f"{device.base}/{key}", json.dumps(fields).encode())

    def _introduce(self, meter: str, device: Device, components: discovery.Components) -> None:
        device.gone |= {key.removesuffix("_energy") for key in device.components if key.endswith("_energy")}
        removals = {k: v for key in device.gone for k, v in discovery.removals(key).items() if k not in components}
        for each in (components | removals, components)[not removals :]:
            config = discovery.config_of(meter, device.base, self._status, each)
            self._announce(discovery.config_topic(self._settings, meter), json.dumps(config).encode())
        device.components, device.gone, device.states, device.must_introduce = components, set(), {}, False
        device.ready = time.time() + SUBSCRIBES_WITHIN_S

    def _relay(self, messages: list[Message]) -> None:
        self._adopt_new()
        for message in messages:
            if (device := self._devices.get(message.meter)) is None:
                continue
            if event := _event_of(message):
                key, kind = event
                age = time.time() - message.detected_at.timestamp()
                # An alert still holds. A recording that is played now is as live as it will ever be.
                is_late = key != "alert" and age > LATE_AFTER_S and (age < RECORDING_AFTER_S or self.is_catching_up())
                fields = {k: v for k, v in json.loads(message.to_json()).items() if isinstance(v, str | float)}
                if isinstance(message, ChangePoint):
                    fields |= {"mean_w": message.after.mean_w, "base_w": message.after.base_w}
                device.events.append(("late" if is_late else key, {"event_type": kind, "age_s": round(age), **fields}))
                if not isinstance(message, ApplianceRun):
                    device.last_event = message.summary[:LONGEST_STATE]
            if event or isinstance(message, ApplianceChange) or message.type in ("alert_cleared", "gap"):
                device.due = 0

    def _remove(self, meter: str) -> None:
        self._devices.pop(meter, None)
        self._announce(discovery.config_topic(self._settings, meter), b"")

    def _adopt_new(self) -> None:
        most = self._settings.most_meters
        if len(self._devices) >= min(most, known := self._agent.status().meters):
            return
        for meter in self._agent.meters()[: 2 * most]:
            may_be_junk = known > FEW_METERS and self._agent.summary(meter).is_new
            if meter not in self._devices and len(self._devices) < most and not may_be_junk:
                self._devices[meter] = Device(f"{self._topics.output_prefix}/home-assistant/{meter}")
        if len(self._devices) == most:
            self._log.warn("full", "home_assistant.most_meters = %d is reached; further meters get no device", most)

    async def _last_event(self, meter: str) -> str:
        events = [message for message in await self._agent.history(meter, 50) if isinstance(message, ApplianceEvent)]
        latest = events or await self._agent.history(meter, 1, rare=True)
        return latest[0].summary[:LONGEST_STATE] if latest else NO_VALUE


def _event_of(message: Message) -> tuple[str, str] | None:
    """The entity's key, and the type of event."""
    if isinstance(message, ApplianceEvent):
        return "appliance", message.direction
    if isinstance(message, ApplianceRun) and (message.appliance_name or message.kind):
        return f"{message.appliance}_finished", "finished"
    if isinstance(message, ChangePoint) and message.scale == "lasting":
        return "routine", "rose" if message.after.mean_w > message.before.mean_w else "fell"
    return ("alert", message.kind) if isinstance(message, Alert) else None


def _states(meter: MeterOverview, counters_wh: dict[str, float]) -> dict[str, str]:
    alerts = {alert.kind: alert for alert in meter.alerts}
    is_silent = "silent" in alerts or meter.summary._replace(newest=None).state(time.time()) == "silent"
    states = {"available": "offline" if is_silent else "online"}
    states["base_load"] = NO_VALUE if meter.base_w is None else f"{meter.base_w:.1f}"
    for kind in discovery.ALERTS:
        figures = json.loads(alerts[kind].to_json()) if kind in alerts else {}
        states[f"alert_{kind}/attributes"] = json.dumps({k: v for k, v in figures.items() if v is not None})
        states[f"alert_{kind}"] = "ON" if kind in alerts else "OFF"
    for each in filter(discovery.label_of, meter.appliances):
        states[f"{each.id}_running"] = "ON" if each.running_since else "OFF"
        states[f"{each.id}_power"] = f"{each.watts if each.running_since else 0:.0f}"
        states[f"{each.id}_energy"] = f"{counters_wh.get(each.id, 0) / 1000:.4f}"
    return states
