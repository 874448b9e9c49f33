"""Turns the state changes of a home's power sensors into one meter's readings.

The sums are made by `Combiner`, which also serves MQTT gateways. It adds up a meter's parts (here, its sensors), and
repeats the latest sum while its `tick` is called, for at most `MAX_HOLD_S`. Its `go_offline` returns any readings that
are still due, and ends that repetition.
"""

from collections.abc import Iterator, Mapping, Sequence
from statistics import median

from edge_agent.adapters.home_assistant.entities import EntityState
from edge_agent.adapters.home_assistant.settings import WATTS_PER_UNIT, Entity
from edge_agent.formats.gateways.clock import DeviceClock
from edge_agent.formats.gateways.combiner import MAX_HOLD_S, Combiner, SeriesItem, TimedReading
from edge_agent.formats.gateways.decoder import GatewayReading
from edge_agent.formats.gateways.payloads import parse_number
from edge_agent.model.errors import RefusedError
from edge_agent.model.readings import Interruption

# Time is advanced in increments of at most this, as a combiner mistakes a long pause between ticks for an outage.
TICK_S = 30
MAX_WATTS = 1e8  # A larger value is treated as unavailable.
WATTS_DECIMALS = 9  # Rounding to this many decimals removes the floating-point error of converting from kW.
# An inverter or battery that becomes unavailable below this power has only shut down, and counts as 0 W.
MAX_SHUTDOWN_WATTS = 100

# A silence of the grid sensors in the history is an outage if it is longer than both of these: a time, and a
# multiple of the sensors' usual interval between changes.
MIN_OUTAGE_S = 120
MIN_OUTAGE_INTERVALS = 20
MIN_KNOWN_INTERVALS = 5  # The usual interval is judged only once this many intervals are known.


class SensorGroup:
    """The sensors of one meter. It adds up those of each role (grid, solar or battery) into a series of readings.

    Home Assistant never sends a repeated value, so each value holds until the next, or until its sensor is unavailable.
    A sum in which no sensor changes holds for `MAX_HOLD_S` at most. Times are in seconds since 1970, by Home
    Assistant's clock. Methods yield readings and interruptions, in order.
    """

    def __init__(self, entities: Sequence[Entity], units: Mapping[str, str]) -> None:
        self.time = 0.0
        """The time up to which readings have been produced."""
        self._entities = {entity.id: entity for entity in entities}
        self._reported_units = units
        self._combiners = {entity.role: Combiner(DeviceClock(), entity.role) for entity in entities}
        # Each sensor's power, or None while it is unknown. Solar and batteries count as 0 W until they report.
        self._watts: dict[str, float | None] = {each.id: None if each.role == "grid" else 0 for each in entities}
        self._state_times: dict[str, float] = {}
        self._grid_changed_at = 0.0

    @property
    def entity_ids(self) -> list[str]:
        return list(self._entities)

    def without_value(self) -> list[str]:
        """Return the ids of the sensors whose power is unknown."""
        return [entity_id for entity_id, watts in self._watts.items() if watts is None]

    def unit(self, entity_id: str) -> str | None:
        """Return a sensor's unit: the one in the settings, or else the one that it reports."""
        return self._entities[entity_id].unit or self._reported_units.get(entity_id)

    def last_state_time(self, entity_id: str, default: float) -> float:
        """Return the time of a sensor's latest state, or `default` if it has had none."""
        return self._state_times.get(entity_id, default)

    def add(self, state: EntityState, *, is_from_history: bool = False) -> Iterator[SeriesItem]:
        """Apply a sensor's new state. One that is no newer than the sensor's last is ignored."""
        entity = self._entities.get(state.entity)
        if entity is None or state.time <= self.last_state_time(entity.id, default=-1):
            return
        self._state_times[entity.id] = state.time
        if is_from_history and entity.role == "grid" and self._follows_outage(state.time):
            yield from self.mark_gap(entity.id)
        yield from self.advance(state.time)
        self._update_watts(entity, state.value)
        if entity.role == "grid":
            self._grid_changed_at = self.time
        yield from self._combine(entity)

    def advance(self, time: float) -> Iterator[SeriesItem]:
        """Move on to `time`, knowing that no sensor changed before it, and repeat the values that still hold."""
        if time - self.time > 2 * MAX_HOLD_S:  # no value holds for that long, so there is no need to step through
            self.time = time - TICK_S
        while self.time < time:
            elapsed_s = min(TICK_S, time - self.time)
            self.time = min(self.time + TICK_S, time)
            for combiner in self._combiners.values():
                # A combiner drops a part that stays silent for too long. Here silence means an unchanged value, since
                # a sensor that fails becomes `unavailable`.
                combiner.parts.postpone_timeouts(elapsed_s)
                yield from combiner.tick(self.time)

    def mark_gap(self, entity_id: str) -> Iterator[SeriesItem]:
        """Interrupt the series that a sensor belongs to, because some of the sensor's changes were missed."""
        entity = self._entities.get(entity_id)
        if entity is None:
            return
        yield from self._combiners[entity.role].go_offline(self.time)
        if entity.role == "grid":  # an `Interruption` has no role, and always marks a break in the grid readings
            yield Interruption(is_gap=True)

    def _update_watts(self, entity: Entity, value: str) -> None:
        watts = self._parse_watts(entity, value)
        previous = self._watts[entity.id]
        was_nearly_off = previous is not None and abs(previous) < MAX_SHUTDOWN_WATTS
        if watts is None and entity.role != "grid" and was_nearly_off:
            watts = 0
        self._watts[entity.id] = watts

    def _combine(self, changed: Entity) -> Iterator[SeriesItem]:
        """Pass a sensor's new power to the combiner of its role. The sum is unknown while any part of it is."""
        combiner = self._combiners[changed.role]
        parts = {each.id: self._watts[each.id] for each in self._entities.values() if each.role == changed.role}
        if None in parts.values():
            yield from combiner.go_offline(self.time)
            return
        # At the start, and after an interruption, the combiner needs every part again.
        entity_ids = list(parts) if combiner.watts is None else [changed.id]
        for entity_id in entity_ids:
            # A sensor has no gateway channel or MQTT topic. With no `time`, the combiner dates a reading by `arrival`,
            # so its `DeviceClock` has no timestamps to correct. `on_change` makes it repeat the value until the next.
            reading = GatewayReading(channel="", watts=parts[entity_id] or 0.0, time=None)
            part = entity_id if len(parts) > 1 else None  # None means that the value is the whole sum
            yield from combiner.add(TimedReading(reading, arrival=self.time, topic="", part=part, on_change=True))

    def _follows_outage(self, time: float) -> bool:
        """Guess from the grid sensors' silence whether Home Assistant was down, which the history does not record."""
        intervals = self._combiners["grid"].intervals  # the seconds between the latest changes
        if len(intervals) < MIN_KNOWN_INTERVALS:
            return False
        return time - self._grid_changed_at > max(MIN_OUTAGE_S, MIN_OUTAGE_INTERVALS * median(intervals))

    def _parse_watts(self, entity: Entity, value: str) -> float | None:
        """Convert a state to watts. Return None if it is not a plausible number, or its unit is not one of power."""
        try:
            amount = parse_number(value)
        except RefusedError:
            return None
        factor = WATTS_PER_UNIT.get(self.unit(entity.id) or "")
        if amount is None or factor is None or abs(amount * factor) > MAX_WATTS:
            return None
        return round(amount * factor, WATTS_DECIMALS) * entity.sign
