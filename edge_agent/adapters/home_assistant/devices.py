"""Shows each meter as a device in Home Assistant, by publishing its discovery config, states and events over MQTT.

Nothing here is retained by the broker. Configs and states are published again whenever the agent reconnects or Home
Assistant restarts. Each event is published only once, because Home Assistant would act on every copy.
"""

import asyncio
import json
import time
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from math import inf
from typing import Protocol

from edge_agent.accounting.days import UsageTotals
from edge_agent.adapters.home_assistant import discovery
from edge_agent.adapters.home_assistant.settings import HomeAssistantSettings
from edge_agent.adapters.home_assistant.states import NO_VALUE, EntityEvent, event_for, sensor_states
from edge_agent.formats.native.topics import Topics
from edge_agent.formats.packet import Packet
from edge_agent.model.errors import NotFoundError
from edge_agent.model.message_base import Message
from edge_agent.model.messages import ApplianceChange, ApplianceEvent, ApplianceRun
from edge_agent.model.overrides import MeterOverride
from edge_agent.pipeline.overview import MeterOverview
from edge_agent.runtime.interfaces import AgentApi, StoreUnavailableError
from edge_agent.runtime.logs import RateLimitedLog

TICK_S = 0.25  # how often devices are checked for an update that is due
UPDATE_EVERY_S = 15  # how often a device is updated when no message prompts it
SUBSCRIBE_DELAY_S = 2  # states follow a config by this long, as Home Assistant subscribes only after reading the config
MAX_STATE_LENGTH = 255  # Home Assistant's limit, in characters
MAX_QUEUED_EVENTS = 500  # for each device; beyond this, the oldest are dropped
LAST_EVENT_SEARCH = 50  # recent messages searched for the "Last event" sensor after a restart
# With more meters than this, one that has sent only a single reading gets no device yet, as its name may be a mistake.
FEW_METERS = 3


class BrokerEvents(Protocol):
    """What the publisher needs to know about the agent's connection to the MQTT broker."""

    def is_online(self) -> bool: ...

    def is_catching_up(self) -> bool:
        """Return whether the agent is reading messages that were queued during an outage."""

    def add_online_listener(self, listener: Callable[[], None]) -> None: ...

    def watch(self, topic_filter: str, listener: Callable[[Packet], None]) -> None:
        """Subscribe to a topic, and pass its messages to `listener`."""


@dataclass
class Device:
    """What has been published for one meter's device, and what is still to be. Times are in seconds since 1970."""

    components: discovery.Components = field(default_factory=dict)
    """The entities in the config that was last published."""
    states: dict[str, str] = field(default_factory=dict)
    """The states published since that config, by component key."""
    events: deque[EntityEvent] = field(default_factory=lambda: deque(maxlen=MAX_QUEUED_EVENTS))
    """Events that are waiting to be published."""
    last_event: str | None = None
    """The text of the "Last event" sensor."""
    next_update: float = 0
    subscribed_at: float = inf
    """When Home Assistant can be assumed to have subscribed to the state topics."""
    needs_config: bool = True
    """Whether Home Assistant may not have the config, even if it has not changed."""
    was_deleted: bool = False
    """Whether the owner has deleted the device in Home Assistant, and that is yet to be stored."""


class DevicePublisher:
    """Keeps the devices in Home Assistant up to date with the agent's meters. `publish` takes a topic and a payload."""

    def __init__(
        self,
        settings: HomeAssistantSettings,
        topics: Topics,
        agent_name: str,
        agent: AgentApi,
        broker: BrokerEvents,
        publish: Callable[[str, bytes], None],
    ) -> None:
        self._settings = settings
        self._topics = topics
        self._agent_status_topic = topics.status(agent_name)
        self._agent = agent
        self._broker = broker
        self._publish = publish
        self._devices: dict[str, Device] = {}  # by meter
        self._log = RateLimitedLog()
        agent.subscribe(self._on_messages)
        agent.on_forget(self._on_forget)
        broker.add_online_listener(self._resend_configs)
        broker.watch(settings.status_topic, self._on_home_assistant_status)
        broker.watch(f"{settings.discovery_prefix}/device/+/config", self._on_config)

    async def run(self) -> None:
        """Update each device when it is due, until cancelled."""
        while True:
            await asyncio.sleep(TICK_S)
            self._add_new_meters()
            for meter, device in list(self._devices.items()):
                wait_s = device.next_update - time.time()
                if 0 < wait_s <= UPDATE_EVERY_S:  # a longer wait means that the clock was set back
                    continue
                device.next_update = time.time() + UPDATE_EVERY_S
                with suppress(StoreUnavailableError, NotFoundError):
                    await self._update(meter, device)

    def _resend_configs(self) -> None:
        for device in self._devices.values():
            device.needs_config = True
            device.next_update = 0
            device.subscribed_at = inf

    def _on_home_assistant_status(self, packet: Packet) -> None:
        if packet.payload == b"online":
            self._resend_configs()

    def _on_config(self, packet: Packet) -> None:
        """Notice that the owner deleted a device, which makes Home Assistant publish an empty config for it."""
        self._add_new_meters()
        if packet.payload:
            return
        for meter, device in self._devices.items():
            if packet.topic == discovery.config_topic(self._settings, meter):
                device.was_deleted = True
                device.next_update = 0

    def _on_messages(self, messages: list[Message]) -> None:
        """Queue the events that the agent's new messages cause, and update the affected devices soon."""
        self._add_new_meters()
        for message in messages:
            device = self._devices.get(message.meter)
            if device is None:
                continue
            event = event_for(message, is_catching_up=self._broker.is_catching_up())
            if event:
                device.events.append(event)
                if not isinstance(message, ApplianceRun):
                    device.last_event = message.summary[:MAX_STATE_LENGTH]
            if event or isinstance(message, ApplianceChange) or message.type in ("alert_cleared", "gap"):
                device.next_update = 0

    def _on_forget(self, meter: str) -> None:
        self._devices.pop(meter, None)
        self._publish_empty_config(meter)

    def _add_new_meters(self) -> None:
        """Give a device to each meter that has none, up to the limit in the settings."""
        limit = self._settings.most_meters
        meter_count = self._agent.status().meters
        if len(self._devices) >= min(limit, meter_count):
            return
        for meter in self._agent.meters()[: 2 * limit]:  # more than the limit, as some may be skipped
            is_doubtful = meter_count > FEW_METERS and self._agent.summary(meter).is_new
            if meter not in self._devices and len(self._devices) < limit and not is_doubtful:
                self._devices[meter] = Device()
        if len(self._devices) == limit:
            self._log.warn("full", "home_assistant.most_meters = %d is reached; further meters get no device", limit)

    async def _update(self, meter: str, device: Device) -> None:
        """Publish whatever has changed for one device: its config, its states, and then its events."""
        if device.was_deleted:
            await self._agent.override_meter(meter, MeterOverride(in_home_assistant=False))
            device.was_deleted = False
        if not self._broker.is_online():
            device.next_update = 0
            return
        overview = await self._agent.overview(meter)
        totals = await self._agent.records.usage_totals(meter)
        if overview is None or self._devices.get(meter) is not device:  # the meter was forgotten meanwhile
            self._devices.pop(meter, None)
            return
        if not overview.in_home_assistant:
            self._withdraw(meter, device)
            return
        self._publish_config_if_needed(meter, device, overview, totals)
        if time.time() < device.subscribed_at:
            device.next_update = min(device.next_update, device.subscribed_at)
            return
        await self._publish_states(meter, device, overview, totals)
        self._publish_events(meter, device)

    def _withdraw(self, meter: str, device: Device) -> None:
        """Remove a device that its owner does not want in Home Assistant."""
        if device.components:
            self._publish_empty_config(meter)
        device.components = {}
        device.events.clear()

    def _publish_empty_config(self, meter: str) -> None:
        self._publish(discovery.config_topic(self._settings, meter), b"")

    def _publish_config_if_needed(
        self, meter: str, device: Device, overview: MeterOverview, totals: Mapping[str, UsageTotals]
    ) -> None:
        builder = discovery.ConfigBuilder(self._topics, meter, self._agent_status_topic)
        components = builder.components(overview.appliances)
        if components == device.components and not device.needs_config:
            return
        topic = discovery.config_topic(self._settings, meter)
        removals = _removals(device, components, totals)
        if removals:  # Home Assistant needs one config that marks the removals, and then one without them
            self._publish(topic, json.dumps(builder.config(components | removals)).encode())
        self._publish(topic, json.dumps(builder.config(components)).encode())
        device.components = components
        device.states = {}
        device.needs_config = False
        device.subscribed_at = time.time() + SUBSCRIBE_DELAY_S

    async def _publish_states(
        self, meter: str, device: Device, overview: MeterOverview, totals: Mapping[str, UsageTotals]
    ) -> None:
        if not device.last_event:
            device.last_event = await self._last_event_from_history(meter)
        energy_wh = {appliance_id: total.counter_wh for appliance_id, total in totals.items()}
        states = sensor_states(overview, energy_wh)
        states["last_event"] = device.last_event
        for key, state in states.items():
            if device.states.get(key) != state:
                device.states[key] = state
                self._publish(discovery.state_topic(self._topics, meter, key), state.encode())

    def _publish_events(self, meter: str, device: Device) -> None:
        while device.events:
            key, payload = device.events.popleft()
            if key in device.components:
                self._publish(discovery.state_topic(self._topics, meter, key), json.dumps(payload).encode())

    async def _last_event_from_history(self, meter: str) -> str:
        """Return the summary of the latest appliance event, or else of the latest rare message, such as an alert."""
        for message in await self._agent.history(meter, LAST_EVENT_SEARCH):
            if isinstance(message, ApplianceEvent):
                return message.summary[:MAX_STATE_LENGTH]
        rare_messages = await self._agent.history(meter, 1, rare=True)
        return rare_messages[0].summary[:MAX_STATE_LENGTH] if rare_messages else NO_VALUE


def _removals(
    device: Device, components: discovery.Components, totals: Mapping[str, UsageTotals]
) -> discovery.Components:
    """Return removal markers for the appliance entities that Home Assistant may have, but `components` lacks."""
    appliance_ids = discovery.appliance_ids(device.components)
    if device.needs_config:  # it may have entities from an earlier run, for any appliance that was ever identified
        appliance_ids |= {appliance_id for appliance_id, total in totals.items() if total.name or total.kind}
    removals: discovery.Components = {}
    for appliance_id in appliance_ids:
        removals |= discovery.removal_components(appliance_id)
    return {key: marker for key, marker in removals.items() if key not in components}
