"""Builds the MQTT discovery config that makes a meter a device in Home Assistant.

A config lists the device's entities, which discovery calls components. Each component has a key, such as `base_load`
or `a1_power`, that ends both its unique id and its state topic. Owners' automations depend on these, so the keys,
names and ids must not change.
"""

import re
from collections.abc import Iterable
from hashlib import blake2b
from importlib.metadata import version
from typing import Any

from edge_agent.adapters.home_assistant.settings import HomeAssistantSettings
from edge_agent.detectors.appliances.detector import Appliance
from edge_agent.formats.native.topics import Topics
from edge_agent.model.alerts import AlertKind

Components = dict[str, dict[str, Any]]
"""Each component's config, by its key."""

ALERT_NAMES: dict[AlertKind, str] = {
    "always_on": "Always-on load changed",
    "left_on": "Something left on",
    "cold_appliance": "Fridge or freezer fault",
    "away": "Looks empty",
    "new_load": "New load",
    "moved_load": "Moved load",
    "silent": "Meter silent",
}
PROBLEM_ALERTS = ("left_on", "cold_appliance", "silent")  # Home Assistant shows these as "Problem" or "OK"
POWER_SENSOR = {"device_class": "power", "state_class": "measurement", "unit_of_measurement": "W"}
ENERGY_SENSOR = {"device_class": "energy", "state_class": "total_increasing", "unit_of_measurement": "kWh"}
# The platform (Home Assistant's type of entity) of each component that an appliance has, by the end of its key.
APPLIANCE_PLATFORMS = {"running": "binary_sensor", "power": "sensor", "finished": "event", "energy": "sensor"}


def device_id(meter: str) -> str:
    """Return a meter's device id. If characters had to be replaced, a hash of the name keeps the id unique."""
    allowed = re.sub(r"[^a-zA-Z0-9_-]", "_", meter)
    if allowed == meter:
        return f"edge_agent_{meter}"
    digest = blake2b(meter.encode(), digest_size=4).hexdigest()
    return f"edge_agent_{allowed}_{digest}"


def config_topic(settings: HomeAssistantSettings, meter: str) -> str:
    """Return the topic of a meter's discovery config. An empty payload there deletes the device."""
    return f"{settings.discovery_prefix}/device/{device_id(meter)}/config"


def state_topic(topics: Topics, meter: str, key: str) -> str:
    """Return the topic on which one of a meter's components gets its state."""
    return f"{topics.output_prefix}/home-assistant/{meter}/{key}"


def display_name(appliance: Appliance) -> str | None:
    """Return an appliance's name, or else its kind. Return None if it has neither or is hidden, and so is not shown."""
    if appliance.is_hidden:
        return None
    if appliance.name:
        return appliance.name
    if appliance.kind:
        return appliance.kind.replace("_", " ").capitalize()
    return None


def has_components(appliance: Appliance) -> bool:
    """Return whether an appliance is shown in Home Assistant: it has a name or a kind, and is not hidden."""
    return display_name(appliance) is not None


def appliance_ids(components: Components) -> set[str]:
    """Return the ids of the appliances that have components."""
    return {key.removesuffix("_energy") for key in components if key.endswith("_energy")}


def removal_components(appliance_id: str) -> Components:
    """Return the config entries that remove an appliance's components. An entry with only a platform means removal."""
    return {f"{appliance_id}_{suffix}": {"platform": platform} for suffix, platform in APPLIANCE_PLATFORMS.items()}


class ConfigBuilder:
    """Builds one meter's discovery config.

    By default an entity is available only while the agent is online (by `status_topic`) and the meter is sending.
    Entities that still matter while the meter is silent, such as alerts, depend on the agent alone.
    """

    def __init__(self, topics: Topics, meter: str, status_topic: str) -> None:
        self._topics = topics
        self._meter = meter
        self._status_topic = status_topic

    def config(self, components: Components) -> dict[str, Any]:
        """Return the whole config for a device with these components."""
        return {
            "device": {"identifiers": [device_id(self._meter)], "name": self._meter},
            "origin": {"name": "edge-agent", "sw_version": version("edge-agent")},
            "availability": [{"topic": self._status_topic}, {"topic": self._state_topic("available")}],
            "availability_mode": "all",
            "qos": 1,
            "components": components,
        }

    def components(self, appliances: Iterable[Appliance]) -> Components:
        """Return the components of the meter itself, of each kind of alert, and of each appliance that is shown."""
        components: Components = {}
        while_agent_online = {"availability": [{"topic": self._status_topic}]}

        def add(key: str, platform: str, name: str, **options: object) -> None:
            components[key] = {
                "platform": platform,
                "unique_id": f"{device_id(self._meter)}_{key}",
                "name": name,
                "state_topic": self._state_topic(key),
                **options,
            }

        add("appliance", "event", "Appliance", event_types=["on", "off"])
        # This fires when the meter's mean power has risen or fallen, and the change has lasted for days.
        add("routine", "event", "Routine", event_types=["rose", "fell"])
        # Events that the agent reports late, as after an outage, go here so that they trigger no automations.
        add("late", "event", "Late event", event_types=["on", "off", "rose", "fell", "finished"], **while_agent_online)
        add("alert", "event", "Alert", event_types=list(ALERT_NAMES), **while_agent_online)
        add("base_load", "sensor", "Base load", **POWER_SENSOR)
        add("last_event", "sensor", "Last event", **while_agent_online)
        for kind, name in ALERT_NAMES.items():
            key = f"alert_{kind}"
            attributes_topic = self._state_topic(f"{key}/attributes")
            add(key, "binary_sensor", name, json_attributes_topic=attributes_topic, **while_agent_online)
            if kind in PROBLEM_ALERTS:
                components[key]["device_class"] = "problem"
        for appliance in appliances:
            label = display_name(appliance)
            if label is None:
                continue
            prefix = appliance.id
            add(f"{prefix}_running", "binary_sensor", f"{label} running", device_class="running")
            add(f"{prefix}_power", "sensor", f"{label} power", **POWER_SENSOR)
            add(f"{prefix}_finished", "event", f"{label} finished", event_types=["finished"], **while_agent_online)
            add(f"{prefix}_energy", "sensor", f"{label} energy", **ENERGY_SENSOR, **while_agent_online)
        return components

    def _state_topic(self, key: str) -> str:
        return state_topic(self._topics, self._meter, key)
