"""The config that makes a meter a device in Home Assistant."""

import re
from collections.abc import Iterable, Mapping
from hashlib import blake2b
from importlib.metadata import version
from typing import Any

from edge_agent.adapters.home_assistant.settings import HomeAssistantSettings
from edge_agent.detectors.appliances.detector import Appliance
from edge_agent.model.alerts import AlertKind

ALERTS: dict[AlertKind, str] = {
    "always_on": "Always-on load changed",
    "left_on": "Something left on",
    "cold_appliance": "Fridge or freezer fault",
    "away": "Looks empty",
    "new_load": "New load",
    "moved_load": "Moved load",
    "silent": "Meter silent",
}
PROBLEMS = ("left_on", "cold_appliance", "silent")
LATE_TYPES = ["on", "off", "rose", "fell", "finished"]
POWER = {"device_class": "power", "state_class": "measurement", "unit_of_measurement": "W"}
ENERGY = {"device_class": "energy", "state_class": "total_increasing", "unit_of_measurement": "kWh"}
Components = dict[str, dict[str, Any]]


def device_id(meter: str) -> str:
    """Only some characters are allowed, so a digest keeps apart names that differ in the others."""
    plain = re.sub(r"[^a-zA-Z0-9_-]", "_", meter)
    return f"edge_agent_{plain}" + ("" if plain == meter else f"_{blake2b(meter.encode(), digest_size=4).hexdigest()}")


def config_topic(settings: HomeAssistantSettings, meter: str) -> str:
    return f"{settings.discovery_prefix}/device/{device_id(meter)}/config"


def label_of(appliance: Appliance) -> str | None:
    """None unless it is worth showing."""
    name = appliance.name or (appliance.kind or "").replace("_", " ").capitalize()
    return name if name and not appliance.is_hidden else None


def components_of(meter: str, base: str, status_topic: str, appliances: Iterable[Appliance]) -> Components:
    components: Components = {}

    def add(key: str, platform: str, name: str, **more: object) -> None:
        own = {"platform": platform, "unique_id": f"{device_id(meter)}_{key}", "name": name}
        components[key] = own | {"state_topic": f"{base}/{key}"} | more

    always = {"availability": [{"topic": status_topic}]}  # these have most to say while the meter is silent
    add("appliance", "event", "Appliance", event_types=["on", "off"])
    add("routine", "event", "Routine", event_types=["rose", "fell"])
    add("late", "event", "Late event", event_types=LATE_TYPES, **always)
    add("alert", "event", "Alert", event_types=list(ALERTS), **always)
    add("base_load", "sensor", "Base load", **POWER)
    add("last_event", "sensor", "Last event", **always)
    for kind, name in ALERTS.items():
        more = {"json_attributes_topic": f"{base}/alert_{kind}/attributes"} | always
        add(f"alert_{kind}", "binary_sensor", name, **more, **{"device_class": "problem"} if kind in PROBLEMS else {})
    for each in appliances:
        if label := label_of(each):
            add(f"{each.id}_running", "binary_sensor", f"{label} running", device_class="running")
            add(f"{each.id}_power", "sensor", f"{label} power", **POWER)
            add(f"{each.id}_finished", "event", f"{label} finished", event_types=["finished"], **always)
            add(f"{each.id}_energy", "sensor", f"{label} energy", **ENERGY, **always)
    return components


def removals(appliance: str) -> Components:
    """A component with nothing but its platform is taken away."""
    platforms = {"running": "binary_sensor", "power": "sensor", "finished": "event", "energy": "sensor"}
    return {f"{appliance}_{key}": {"platform": platform} for key, platform in platforms.items()}


def config_of(meter: str, base: str, status_topic: str, components: Mapping[str, object]) -> dict[str, Any]:
    return {
        "device": {"identifiers": [device_id(meter)], "name": meter},
        "origin": {"name": "edge-agent", "sw_version": version("edge-agent")},
        "availability": [{"topic": status_topic}, {"topic": f"{base}/available"}],
        "availability_mode": "all",
        "qos": 1,
        "components": components,
    }
