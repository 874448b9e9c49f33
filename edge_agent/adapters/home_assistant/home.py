"""A home's sensors as one meter's readings, by Home Assistant's clock."""

from collections.abc import Iterator, Mapping, Sequence
from statistics import median

from edge_agent.adapters.home_assistant.entities import State
from edge_agent.adapters.home_assistant.settings import WATTS_IN, Entity
from edge_agent.formats.gateways.clock import DeviceClock
from edge_agent.formats.gateways.combiner import MAX_HOLD_S, Combiner, Step, TimedReading
from edge_agent.formats.gateways.decoder import GatewayReading
from edge_agent.formats.gateways.payloads import number
from edge_agent.model.errors import RefusedError
from edge_agent.model.readings import Interruption

TICK_S, MAX_WATTS = 30, 1e8
ASLEEP_WATTS = 100  # an inverter that goes away from less has only stopped for the night
MIN_DOWN_S, DOWN_INTERVALS = 120, 20


class Home:
    """A repeated value is never sent, so each holds until the next, or until its sensor is unavailable."""

    def __init__(self, entities: Sequence[Entity], units: Mapping[str, str]) -> None:
        self._entities, self._units = {each.id: each for each in entities}, units
        self._combiners = {each.role: Combiner(DeviceClock(), each.role) for each in entities}
        self.watts: dict[str, float | None] = {each.id: None if each.role == "grid" else 0 for each in entities}
        self.seen: dict[str, float] = {}
        self.time = 0.0
        self._changed = 0.0

    def unit(self, entity: str) -> str | None:
        return self._entities[entity].unit or self._units.get(entity)

    def take(self, state: State, *, is_recorded: bool = False) -> Iterator[Step]:
        if state.entity not in self._entities or state.time <= self.seen.get(state.entity, -1):
            return
        entity, self.seen[state.entity] = self._entities[state.entity], state.time
        if is_recorded and entity.role == "grid" and self._was_down(state.time):
            yield from self.lose_sight(entity.id)
        yield from self.advance(state.time)
        watts, earlier, combiner = self._watts(entity, state.value), self.watts[entity.id], self._combiners[entity.role]
        is_asleep = entity.role != "grid" and earlier is not None and abs(earlier) < ASLEEP_WATTS
        self.watts[entity.id] = 0 if watts is None and is_asleep else watts
        self._changed = self.time if entity.role == "grid" else self._changed
        own = {name: self.watts[name] for name, each in self._entities.items() if each.role == entity.role}
        if None in own.values():
            yield from combiner.go_offline(self.time)
            return
        for name in [entity.id] if combiner.watts is not None else own:
            part = name if len(own) > 1 else None
            yield from combiner.add(
                TimedReading(GatewayReading("", own[name] or 0.0, None), self.time, "", part, on_change=True)
            )

    def advance(self, time: float) -> Iterator[Step]:
        """Nothing changed before this time."""
        if time - self.time > 2 * MAX_HOLD_S:
            self.time = time - TICK_S
        while self.time < time:
            step = min(TICK_S, time - self.time)
            self.time = min(self.time + TICK_S, time)
            for combiner in self._combiners.values():
                combiner.parts.excuse(step)  # a sensor that fails says so
                yield from combiner.tick(self.time)

    def lose_sight(self, entity: str) -> Iterator[Step]:
        """Some of its changes were missed."""
        if own := self._entities.get(entity):
            yield from self._combiners[own.role].go_offline(self.time)
            yield from [Interruption(is_gap=True)] * (own.role == "grid")

    def _was_down(self, time: float) -> bool:
        """The history does not say when Home Assistant was not running, but a lively sensor's silence does."""
        intervals = self._combiners["grid"].intervals
        return len(intervals) >= 5 and time - self._changed > max(MIN_DOWN_S, DOWN_INTERVALS * median(intervals))

    def _watts(self, entity: Entity, value: str) -> float | None:
        try:
            amount, factor = number(value), WATTS_IN.get(self.unit(entity.id) or "")
        except RefusedError:
            return None
        if amount is None or factor is None or abs(amount * factor) > MAX_WATTS:
            return None
        return round(amount * factor, 9) * entity.sign
