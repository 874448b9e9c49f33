"""Every value that was heard on a broker, and which preset reads it."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field

from edge_agent.app.onboarding.discover import configs
from edge_agent.formats.gateways.decoder import GatewayDecoder, GatewayReading, Route
from edge_agent.formats.gateways.payloads import content_of
from edge_agent.formats.gateways.presets import PRESETS, KeyPath
from edge_agent.formats.gateways.settings import SourceSettings
from edge_agent.formats.native.power import decode_power
from edge_agent.formats.native.topics import ROLE_OF_TOPIC, Topics
from edge_agent.model.errors import RefusedError

MAX_TOPICS, MAX_VALUES, MAX_VALUES_A_TOPIC, LARGEST_PAYLOAD = 20_000, 100_000, 500, 1 << 16
VALUES_KEPT, DEEPEST, LONGEST_TEXT = 12, 8, 100
NATIVE, GENERIC = "native", "generic"
HOME_ASSISTANT = re.compile(r"(ha|hass|.*home.?assistant.*|.*statestream.*)/", re.IGNORECASE)


@dataclass(slots=True)
class Signal:
    """One key on one topic."""

    topic: str
    path: KeyPath
    values: list[object] = field(default_factory=list)
    arrivals: list[float] = field(default_factory=list)
    """Of those that were not retained."""
    preset: str | None = None
    """The one that reads it, or else the one for its topic."""
    route: Route | None = None
    reading: GatewayReading | None = None
    """What the preset made of it."""


class Survey:
    def __init__(self, topics: Topics) -> None:
        self._topics = topics
        self.decoders = {name: GatewayDecoder(SourceSettings(preset=name, topic="#")) for name in PRESETS}
        self.signals: dict[str, dict[KeyPath, Signal]] = {}
        self.configs: dict[tuple[str, KeyPath], configs.Config] = {}
        self._count = 0

    def take(self, topic: str, payload: bytes, retained: bool, now: float) -> None:
        if len(payload) > LARGEST_PAYLOAD or topic.startswith(self._topics.output_prefix) or not topic.isprintable():
            return
        with suppress(RefusedError):
            if configs.TOPIC.fullmatch(topic):
                for config in configs.configs_in(content_of(payload)) if len(self.configs) < MAX_VALUES else ():
                    self.configs[config.topic, config.path] = config
            elif topic in self.signals or len(self.signals) < MAX_TOPICS:
                self._take_values(topic, payload, None if retained else now)

    def _take_values(self, topic: str, payload: bytes, now: float | None) -> None:
        above, _, kind = topic.rpartition("/")
        if above.rpartition("/")[0] == self._topics.input_prefix and kind in ROLE_OF_TOPIC:
            with suppress(RefusedError):
                if len(watts := decode_power(payload, 0, lambda _: None).watts):
                    if signal := self._note(topic, (), watts[-1], now):
                        signal.preset = NATIVE
                    return
        preset, route, readings = self._recognise(topic, payload)
        read = {path: each for each in readings if (value := each.value) for path in value.paths}
        for path, found in _leaves(content_of(payload, route.shape.column if route and read else None)):
            if (signal := self._note(topic, path, found, now)) and (path in read or not signal.reading):
                signal.preset, signal.route, signal.reading = preset, route, read.get(path)

    def _note(self, topic: str, path: KeyPath, value: object, now: float | None) -> Signal | None:
        own = self.signals.setdefault(topic, {})
        if path not in own:
            if len(own) >= MAX_VALUES_A_TOPIC or self._count >= MAX_VALUES:
                return None
            own[path], self._count = Signal(topic, path), self._count + 1
        signal = own[path]
        signal.values = [*signal.values[1 - VALUES_KEPT :], value[:LONGEST_TEXT] if isinstance(value, str) else value]
        if now is not None:
            signal.arrivals = [*signal.arrivals[1 - VALUES_KEPT :], now]
        return signal

    def _recognise(self, topic: str, payload: bytes) -> tuple[str, Route | None, list[GatewayReading]]:
        """A preset that finds its keys, or failing that one that knows the topic."""
        by_topic: list[tuple[str, Route | None, list[GatewayReading]]] = []
        for preset, decoder in self.decoders.items():
            # ESPHome's topics have the same shape as Home Assistant's.
            if (route := decoder.route(topic)) is None or (preset == "esphome" and HOME_ASSISTANT.match(topic)):
                continue
            with suppress(RefusedError):
                if preset != GENERIC and (readings := decoder.decode(route, payload)):
                    return preset, route, readings
            is_particular = decoder.preset.availability and not re.fullmatch(route.shape.topic, "any/topic")
            if preset == GENERIC or (is_particular and not any(value.marks for value in route.shape.values)):
                by_topic.append((preset, route, []))
        return max(by_topic, key=lambda each: PRESETS[each[0]].is_meter)  # a Tasmota with keys of its own runs a script


def _leaves(content: object, path: KeyPath = ()) -> Iterator[tuple[KeyPath, object]]:
    if len(path) > DEEPEST:
        return
    if isinstance(content, dict):
        for key, inner in content.items():
            yield from _leaves(inner, (*path, key))
    elif isinstance(content, list) and (len(content) > 6 or any(isinstance(each, dict | list) for each in content)):
        for index, inner in enumerate(content[:100] if isinstance(content[0], dict) else ()):
            yield from _leaves(inner, (*path, str(index)))
    else:
        yield path, content
