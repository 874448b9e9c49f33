"""Which of Home Assistant's sensors to read, and their states."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple, get_args

from edge_agent.adapters.home_assistant.connection import Connection, Declined, connect
from edge_agent.adapters.home_assistant.settings import WATTS_IN, Entity, HomeAssistantSettings
from edge_agent.model.errors import InputError, excerpt
from edge_agent.model.readings import MAX_EPOCH_S, Role

MAX_OFFERED = 12


class State(NamedTuple):
    time: float
    entity: str
    value: str


async def from_dashboard(connection: Connection) -> list[Entity]:
    """Empty unless the Energy dashboard names the grid's power. It has already turned round what is inverted."""
    entities = []
    with suppress(Declined):
        for source in (await connection.ask("energy/get_prefs")).get("energy_sources", ()):
            names = [each.get("stat_rate") for each in source.get("power") or [source]]
            if source.get("type") in get_args(Role):
                entities += [Entity(id=name, role=source["type"]) for name in names if name and ":" not in name]
    return entities if any(each.role == "grid" for each in entities) else []


async def power_sensors(connection: Connection) -> list[str]:
    states = await connection.ask("get_states")
    return [
        state["entity_id"]
        for state in states
        if state["entity_id"].startswith("sensor.") and str(state["attributes"].get("unit_of_measurement")) in WATTS_IN
    ]


async def choose(connection: Connection, configured: tuple[Entity, ...]) -> list[Entity]:
    if entities := list(configured) or await from_dashboard(connection):
        return entities
    offered = ", ".join(excerpt(name) for name in (await power_sensors(connection))[:MAX_OFFERED]) or "none"
    raise InputError(
        "its Energy dashboard names no sensor of the grid's power. Run `edge-agent setup`, or set "
        f"home_assistant.entities; its power sensors are {offered}"
    )


async def check_home_assistant(settings: HomeAssistantSettings) -> str:
    try:
        async with connect(settings) as connection:
            entities, sensors = await choose(connection, settings.entities), await power_sensors(connection)
            if missing := [each.id for each in entities if each.id not in sensors and not each.unit]:
                raise InputError(f"{', '.join(missing)} is not among its sensors of power")
    except InputError as error:
        raise InputError(f"Home Assistant at {settings.url}: {error}") from None
    return describe(entities)


def describe(entities: list[Entity]) -> str:
    return ", ".join(f"{each.id} ({each.role})" for each in entities)


class Subscription:
    """Turns the differences that Home Assistant sends into states."""

    def __init__(self) -> None:
        self.units: dict[str, str] = {}
        self.latest: dict[str, State] = {}

    def states(self, event: dict[str, Any]) -> Iterator[State]:
        changes = event.get("a", {}) | {name: change.get("+", {}) for name, change in event.get("c", {}).items()}
        for name, fields in changes.items():
            if (unit := fields.get("a", {}).get("unit_of_measurement")) is not None:
                self.units[name] = str(unit)
            if "s" in fields:
                self.latest[name] = State(checked_time(fields.get("lc") or fields["lu"]), name, str(fields["s"]))
                yield self.latest[name]
        for name in event.get("r", ()):
            if name in self.latest:
                yield State(max(state.time for state in self.latest.values()), name, "unavailable")


def checked_time(time: float) -> float:
    if not 0 <= time < MAX_EPOCH_S:
        raise ValueError("not a time")
    return float(time)
