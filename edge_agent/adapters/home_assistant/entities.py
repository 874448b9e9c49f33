"""Chooses which of Home Assistant's sensors to read, and decodes their state changes.

An entity is Home Assistant's term for a sensor. Its role says what it measures: `grid`, `solar` or `battery` power.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple, get_args

from edge_agent.adapters.home_assistant.connection import CommandFailedError, HomeAssistantConnection, connect
from edge_agent.adapters.home_assistant.settings import WATTS_PER_UNIT, Entity, HomeAssistantSettings
from edge_agent.model.errors import InputError, excerpt
from edge_agent.model.readings import MAX_EPOCH_S, Role

MAX_SUGGESTED_SENSORS = 12  # How many sensors the error suggests when none is configured.
UNAVAILABLE = "unavailable"  # The state of a sensor that has no value.


class EntityState(NamedTuple):
    """An entity's value from a given time on. The time is in seconds since 1970, by Home Assistant's clock."""

    time: float
    entity: str
    value: str


async def dashboard_entities(connection: HomeAssistantConnection) -> list[Entity]:
    """Return the power sensors of the Energy dashboard, or an empty list if it has none for the grid.

    Home Assistant has already corrected the sign of any sensor that the dashboard marks as inverted.
    """
    try:
        preferences = await connection.send_command("energy/get_prefs")
    except CommandFailedError:  # the dashboard has not been set up
        return []
    entities = []
    for source in preferences.get("energy_sources", ()):
        if source.get("type") not in get_args(Role):
            continue
        # A source either lists its power sensors under `power`, or names a single one itself.
        for sensor in source.get("power") or [source]:
            name = sensor.get("stat_rate")  # the dashboard's key for the id of a power sensor
            if name and ":" not in name:  # a name with a colon is an external statistic, and not an entity
                entities.append(Entity(id=name, role=source["type"]))
    has_grid = any(entity.role == "grid" for entity in entities)
    return entities if has_grid else []


async def power_sensors(connection: HomeAssistantConnection) -> list[str]:
    """Return the id of every sensor that has a unit of power."""
    states = await connection.send_command("get_states")
    return [
        state["entity_id"]
        for state in states
        if state["entity_id"].startswith("sensor.")
        and str(state["attributes"].get("unit_of_measurement")) in WATTS_PER_UNIT
    ]


async def choose_entities(connection: HomeAssistantConnection, configured: tuple[Entity, ...]) -> list[Entity]:
    """Return the configured entities, or else the Energy dashboard's. Raise `InputError` if there are neither."""
    if configured:
        return list(configured)
    entities = await dashboard_entities(connection)
    if entities:
        return entities
    sensors = await power_sensors(connection)
    suggestions = ", ".join(excerpt(name) for name in sensors[:MAX_SUGGESTED_SENSORS]) or "none"
    raise InputError(
        "the Energy dashboard has no grid power sensor. Run `edge-agent setup`, or set home_assistant.entities. "
        f"Power sensors found: {suggestions}"
    )


async def check_home_assistant(settings: HomeAssistantSettings) -> str:
    """Check the address, token and entities for `edge-agent check`, and return a description of the entities."""
    try:
        async with connect(settings) as connection:
            entities = await choose_entities(connection, settings.entities)
            await _check_entities(connection, entities)
    except InputError as error:
        raise InputError(f"Home Assistant at {settings.url}: {error}") from None
    return describe_entities(entities)


async def _check_entities(connection: HomeAssistantConnection, entities: list[Entity]) -> None:
    """Raise `InputError` unless each entity exists, and has a unit of power either of its own or in the settings."""
    sensors = await power_sensors(connection)
    unusable = [entity.id for entity in entities if entity.id not in sensors and not entity.unit]
    if unusable:
        raise InputError(f"not found among the sensors with a unit of power: {', '.join(unusable)}")
    existing = {state["entity_id"] for state in await connection.send_command("get_states")}
    missing = [entity.id for entity in entities if entity.id not in existing]
    if missing:
        raise InputError(f"not found: {', '.join(missing)}")


def describe_entities(entities: list[Entity]) -> str:
    """List entities with their roles, as in "sensor.mains (grid), sensor.roof (solar)"."""
    return ", ".join(f"{entity.id} ({entity.role})" for entity in entities)


class EntitySubscription:
    """Decodes the compressed events of a `subscribe_entities` command into states, and tracks each entity's unit.

    An event lists entities that were added (`a`), changed (`c`, with the new fields under `+`) and removed (`r`). An
    entity's fields are its state (`s`), its attributes (`a`), and when it last changed (`lc`) or was updated (`lu`).
    """

    def __init__(self) -> None:
        self.units: dict[str, str] = {}
        self._latest: dict[str, EntityState] = {}

    def states(self, event: dict[str, Any]) -> Iterator[EntityState]:
        """Yield the new states in an event. An entity that was removed becomes unavailable."""
        added = event.get("a", {})
        changed = {name: change.get("+", {}) for name, change in event.get("c", {}).items()}
        for name, fields in (added | changed).items():
            unit = fields.get("a", {}).get("unit_of_measurement")
            if unit is not None:
                self.units[name] = str(unit)
            if "s" in fields:
                time = checked_time(fields.get("lc") or fields["lu"])
                self._latest[name] = EntityState(time, name, str(fields["s"]))
                yield self._latest[name]
        for name in event.get("r", ()):
            if name in self._latest:
                newest_time = max(state.time for state in self._latest.values())  # a removal carries no time
                yield EntityState(newest_time, name, UNAVAILABLE)


def checked_time(time: float) -> float:
    """Return a time in seconds since 1970 as a float. Raise `ValueError` if it is out of range."""
    if not 0 <= time < MAX_EPOCH_S:
        raise ValueError("the time is out of range")
    return float(time)
