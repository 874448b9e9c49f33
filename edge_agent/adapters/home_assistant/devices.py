"""Shows each meter as a device in Home Assistant, by publishing its discovery config, states and events over MQTT.

Nothing here is retained by the broker. Configs and states are published again whenever the agent reconnects or Home
Assistant restarts. Each event is published only once, because Home Assistant would act on every copy.

A device consists of entities, such as sensors. The code calls them components, as the discovery config does.

A device can leave Home Assistant in two ways. If its owner deletes it there, the agent stores that choice, keeps the
meter, and publishes nothing more for the device. If the `forget` command erases the meter from the agent, the agent
removes the device as well.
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
from edge_agent.model.alerts import AlertCleared
from edge_agent.model.errors import NotFoundError
from edge_agent.model.message_base import Message
from edge_agent.model.messages import ApplianceChange, ApplianceEvent, ApplianceRun, Gap
from edge_agent.model.overrides import MeterOverride
from edge_agent.pipeline.overview import MeterOverview
from edge_agent.runtime.interfaces import AgentApi, StoreUnavailableError
from edge_agent.runtime.logs import RateLimitedLog

TICK_S = 0.25  # How often devices are checked for an update that is due.
UPDATE_EVERY_S = 15  # How often a device is updated when no message prompts it.
# States follow a config by this long, because Home Assistant subscribes to them only after reading the config.
SUBSCRIBE_DELAY_S = 2
MAX_STATE_LENGTH = 255  # The most characters that Home Assistant allows in a state.
MAX_QUEUED_EVENTS = 500  # When a device has more events waiting than this, the oldest are dropped.
LAST_EVENT_SEARCH = 50  # How many recent messages are searched to restore the "Last event" sensor after a restart.
# A meter is unconfirmed while it has sent only one reading, as its name may be a mistake. It gets a device only if the
# agent has no more meters than this, so a home sees its meter at once, and a flood of stray names creates no devices.
MAX_METERS_TO_SHOW_UNCONFIRMED = 3


class BrokerConnection(Protocol):
    """The agent's connection to the MQTT broker, as the publisher uses it: its state, and subscriptions to topics."""

    def is_online(self) -> bool: ...

    def is_catching_up(self) -> bool:
        """Return whether the agent is reading messages that were queued during an outage."""

    def add_online_listener(self, listener: Callable[[], None]) -> None: ...

    def watch(self, topic_filter: str, listener: Callable[[Packet], None]) -> None:
        """Subscribe to a topic, and pass its messages to `listener`."""


@dataclass
class Device:
    """What has been published for one meter's device, and what is still to be. Times are by `time.monotonic`."""

    components: discovery.Components = field(default_factory=dict)
    """The components in the config that was last published, by their keys, such as `base_load`."""
    states: dict[str, str] = field(default_factory=dict)
    """The states published since that config, by component key."""
    events: deque[EntityEvent] = field(default_factory=lambda: deque(maxlen=MAX_QUEUED_EVENTS))
    """Events that are waiting to be published."""
    last_event: str | None = None
    """The text of the "Last event" sensor."""
    next_update: float = 0
    """When the device is next due for an update. 0 makes it due at once."""
    states_allowed_from: float = inf
    """The time by which Home Assistant should have subscribed to the state topics. Infinite until a config is sent."""
    needs_config: bool = True
    """Whether Home Assistant may not have the config, even if it has not changed."""
    was_deleted: bool = False
    """Whether the owner has deleted the device in Home Assistant, and the agent has yet to store that choice."""


class DevicePublisher:
    """Keeps the devices in Home Assistant up to date with the agent's meters. `publish` takes a topic and a payload."""

    def __init__(
        self,
        settings: HomeAssistantSettings,
        topics: Topics,
        agent_name: str,
        agent: AgentApi,
        broker: BrokerConnection,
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
        agent.on_forget(self._on_meter_erased)
        broker.add_online_listener(self._schedule_config_resend)
        broker.watch(settings.status_topic, self._on_home_assistant_status)
        broker.watch(f"{settings.discovery_prefix}/device/+/config", self._on_config)

    async def run(self) -> None:
        """Update each device when it is due, until cancelled."""
        while True:
            await asyncio.sleep(TICK_S)
            self._add_new_meters()
            for meter, device in list(self._devices.items()):
                if time.monotonic() < device.next_update:
                    continue
                device.next_update = time.monotonic() + UPDATE_EVERY_S
                with suppress(StoreUnavailableError, NotFoundError):
                    await self._update(meter, device)

    def _schedule_config_resend(self) -> None:
        for device in self._devices.values():
            device.needs_config = True
            device.next_update = 0
            device.states_allowed_from = inf

    def _on_home_assistant_status(self, packet: Packet) -> None:
        if packet.payload == b"online":
            self._schedule_config_resend()

    def _on_config(self, packet: Packet) -> None:
        """Notice that the owner deleted a device, which makes Home Assistant publish an empty config for it."""
        self._add_new_meters()  # the deleted device's meter may not have been added yet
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
                # "Last event" shows a moment, such as "switched on", and not a run, such as a kettle's three minutes.
                if not isinstance(message, ApplianceRun):
                    device.last_event = message.summary[:MAX_STATE_LENGTH]
            may_change_states = isinstance(message, ApplianceChange | AlertCleared | Gap)
            if event or may_change_states:
                device.next_update = 0

    def _on_meter_erased(self, meter: str) -> None:
        """Remove the device of a meter that the `forget` command has erased."""
        self._devices.pop(meter, None)
        self._publish_deletion(meter)

    def _add_new_meters(self) -> None:
        """Give a device to each meter that has none, up to the limit in the settings."""
        limit = self._settings.most_meters  # the released name of the setting for the maximum number of devices
        meter_count = self._agent.status().meters
        if len(self._devices) >= min(limit, meter_count):
            return
        skips_unconfirmed = meter_count > MAX_METERS_TO_SHOW_UNCONFIRMED
        for meter in self._agent.meters()[:limit]:  # those in memory come first, and the unconfirmed last
            if skips_unconfirmed and self._agent.summary(meter).is_unconfirmed:
                continue
            if meter not in self._devices and len(self._devices) < limit:
                self._devices[meter] = Device()
        if len(self._devices) == limit:
            self._log.warn(
                "home_assistant.most_meters = %d is reached; further meters get no device", limit, key="full"
            )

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
        if overview is None or self._devices.get(meter) is not device:  # the meter was erased meanwhile
            self._devices.pop(meter, None)
            return
        if not overview.in_home_assistant:  # the owner's stored choice
            self._remove_unwanted_device(meter, device)
            return
        self._publish_config_if_needed(meter, device, overview, totals)
        if time.monotonic() < device.states_allowed_from:
            device.next_update = min(device.next_update, device.states_allowed_from)
            return
        await self._publish_states(meter, device, overview, totals)
        self._publish_events(meter, device)

    def _remove_unwanted_device(self, meter: str, device: Device) -> None:
        """Remove a device that its owner does not want. It stays in `_devices`, as the owner may allow it again."""
        if device.components:
            self._publish_deletion(meter)
        device.components = {}
        device.events.clear()

    def _publish_deletion(self, meter: str) -> None:
        """Publish an empty config, which makes Home Assistant delete the meter's device."""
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
        device.states_allowed_from = time.monotonic() + SUBSCRIBE_DELAY_S

    async def _publish_states(
        self, meter: str, device: Device, overview: MeterOverview, totals: Mapping[str, UsageTotals]
    ) -> None:
        if not device.last_event:
            device.last_event = await self._last_event_from_history(meter)
        # `counter_wh` is an appliance's lifetime energy. It does not jump when another appliance is merged into it.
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
        """Return the summary of the latest appliance event, or else of the latest alert or change of routine.

        Those two kinds are infrequent, and are kept in a separate history, which `rare=True` selects.
        """
        for message in await self._agent.history(meter, LAST_EVENT_SEARCH):
            if isinstance(message, ApplianceEvent):
                return message.summary[:MAX_STATE_LENGTH]
        rare_messages = await self._agent.history(meter, 1, rare=True)
        return rare_messages[0].summary[:MAX_STATE_LENGTH] if rare_messages else NO_VALUE


def _removals(
    device: Device, components: discovery.Components, totals: Mapping[str, UsageTotals]
) -> discovery.Components:
    """Return the config entries that remove the appliance components that Home Assistant may have but should not."""
    appliance_ids = discovery.appliance_ids(device.components)
    if device.needs_config:  # an earlier process may have published any appliance that ever had a name or kind
        appliance_ids |= {appliance_id for appliance_id, total in totals.items() if total.name or total.kind}
    removals: discovery.Components = {}
    for appliance_id in appliance_ids:
        removals |= discovery.removal_components(appliance_id)
    return {key: removal for key, removal in removals.items() if key not in components}
