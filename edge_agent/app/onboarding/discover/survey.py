"""Records every value that is published on a broker, and which gateway preset, if any, can read it.

A gateway is a device or program that publishes a meter's readings, such as Tasmota. A preset is the built-in decoder
for one gateway's topics and payloads. The agent's own input topics, which need no preset, are called native.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

from edge_agent.app.onboarding.discover.configs import CONFIG_TOPIC, SensorConfig, sensor_configs
from edge_agent.formats.gateways.decoder import GatewayDecoder, GatewayReading, Route
from edge_agent.formats.gateways.payloads import parse_payload
from edge_agent.formats.gateways.presets import PRESETS
from edge_agent.formats.gateways.schema import KeyPath
from edge_agent.formats.gateways.settings import SourceSettings
from edge_agent.formats.native.power import decode_power
from edge_agent.formats.native.topics import ROLE_OF_TOPIC, Topics
from edge_agent.model.errors import RefusedError
from edge_agent.model.readings import Role

# These limit the memory that a busy broker can take.
MAX_TOPICS = 20_000
MAX_SIGNALS = 100_000  # the limit over all topics, which also applies to Home Assistant's sensor configs
MAX_SIGNALS_PER_TOPIC = 500
MAX_PAYLOAD_BYTES = 1 << 16
MAX_DEPTH = 8  # values that are nested more deeply in a payload are ignored
MAX_ARRAY_OBJECTS = 100  # only this many objects of a JSON array are read
MAX_TEXT_CHARS = 100  # a longer text value is cut to this length
VALUES_KEPT = 12  # each signal keeps this many of its latest values

MAX_FLAT_ARRAY = 6  # a flat array up to this length is one value, such as a meter's phases; a longer one is ignored

NATIVE = "native"  # stands in for a preset's name on the agent's own input topics
GENERIC = "generic"  # the preset that accepts any topic
# Matches the usual base topics of Home Assistant's MQTT Statestream.
HOME_ASSISTANT_TOPIC = re.compile(r"(ha|hass|.*home.?assistant.*|.*statestream.*)/", re.IGNORECASE)


class SignalPreset(NamedTuple):
    """The preset that fits a signal's topic, and what it would do with the signal if given no other settings.

    `{"ENERGY": {"Power": 300, "Voltage": 230}}` on `tele/m/SENSOR` gives two signals. Both have the preset "tasmota"
    and the meter name "m", but `reads_this_signal` is true only for `ENERGY.Power`.
    """

    name: str
    """A key of `PRESETS`, which is GENERIC if no other fits, or NATIVE."""
    meter_name: str = ""
    """The name that it gives the meter: the device's, plus the circuit if the device measures several."""
    default_role: Role = "grid"
    """It is "solar" or "battery" for a topic that it knows to measure one of those, and otherwise "grid"."""
    watts_per_unit: float = 1
    """It is 1000 if it expects kW on this topic, and 1 if it expects W."""
    reads_this_signal: bool = False
    """Whether it takes this value for power. GENERIC never does. The next two fields apply only if it does."""
    sign: int = 1
    """It is -1 if it subtracts the value as export."""
    direction_key_path: KeyPath | None = None
    """Another key whose text it takes the direction from, such as `energy_flow_a` for the signal `power_a`."""

    @property
    def is_for_grid_meters(self) -> bool:
        """Whether its gateway is made to read the utility's meter."""
        return self.name in PRESETS and PRESETS[self.name].is_grid_meter


@dataclass(slots=True)
class Signal:
    """The recent values of one payload key on one topic."""

    topic: str
    key_path: KeyPath
    """The keys that lead to the value. It is empty if the value is the whole payload."""
    values: list[object] = field(default_factory=list)
    live_arrival_times: list[float] = field(default_factory=list)
    """When the values that were not retained arrived, in epoch seconds."""
    preset: SignalPreset = field(default_factory=lambda: SignalPreset(GENERIC))

    def append(self, value: object, arrival: float | None) -> None:
        """Record a new value. `arrival` is None for a retained message."""
        if isinstance(value, str):
            value = value[:MAX_TEXT_CHARS]
        self.values = [*self.values, value][-VALUES_KEPT:]
        if arrival is not None:
            self.live_arrival_times = [*self.live_arrival_times, arrival][-VALUES_KEPT:]

    @property
    def latest_value(self) -> object:
        """The last value that arrived, as it was in the payload."""
        return self.values[-1]


class _PresetMatch(NamedTuple):
    """The preset that fits a message best, and what it made of the message."""

    decoder: GatewayDecoder
    route: Route
    """What the decoder infers from the topic alone: the device, the payload format, the unit, the sign and the role."""
    readings: list[GatewayReading]
    """The power that it found in the payload. A reading's `field` has the keys that it was made from."""

    def for_unread_signals(self) -> SignalPreset:
        """Describe the preset for the keys of the message that it does not take for power."""
        meter_name = self.decoder.meter_name(self.route, channel="")
        return SignalPreset(self.decoder.settings.preset, meter_name, self.route.role, self.route.watts_per_unit)

    def for_read_signals(self) -> dict[KeyPath, SignalPreset]:
        """Describe the preset for each key that it takes for power. One reading may add up several, such as phases."""
        return {
            path: self.for_unread_signals()._replace(
                meter_name=self.decoder.meter_name(self.route, reading.channel),
                reads_this_signal=True,
                sign=-self.route.sign if path == reading.field.export_path else self.route.sign,
                direction_key_path=reading.field.direction_path,
            )
            for reading in self.readings
            if reading.field
            for path in reading.field.summed_paths
        }


class Survey:
    """Everything that has been seen on a broker: its signals, and Home Assistant's descriptions of them."""

    def __init__(self, topics: Topics) -> None:
        self.signals_by_topic: dict[str, dict[KeyPath, Signal]] = {}
        self._configs: dict[tuple[str, KeyPath], SensorConfig] = {}  # by the topic and key path that each describes
        self._decoders = {name: GatewayDecoder(SourceSettings(preset=name, topic="#")) for name in PRESETS}
        self._topics = topics
        self._signal_count = 0

    def record(self, topic: str, payload: bytes, retained: bool, now: float) -> None:
        """Record a message that arrived at `now`, in epoch seconds. One that cannot be parsed is ignored."""
        is_agent_output = topic.startswith(self._topics.output_prefix)
        if len(payload) > MAX_PAYLOAD_BYTES or is_agent_output or not topic.isprintable():
            return
        arrival = None if retained else now
        with suppress(RefusedError):
            if CONFIG_TOPIC.fullmatch(topic):
                self._record_configs(payload)
            elif topic in self.signals_by_topic or len(self.signals_by_topic) < MAX_TOPICS:
                self._record_values(topic, payload, arrival)

    def signal(self, topic: str, path: KeyPath = ()) -> Signal | None:
        """Return the signal at a topic and key path, if one has been seen."""
        return self.signals_by_topic.get(topic, {}).get(path)

    def signals_on(self, topic: str) -> list[Signal]:
        """Return the signals of all the keys that have been seen on a topic."""
        return list(self.signals_by_topic[topic].values())

    def home_assistant_config(self, signal: Signal) -> SensorConfig | None:
        """Return the name, unit and scale that a Home Assistant discovery message declares for a signal, if any."""
        return self._configs.get((signal.topic, signal.key_path))

    def _record_configs(self, payload: bytes) -> None:
        if len(self._configs) < MAX_SIGNALS:
            for config in sensor_configs(parse_payload(payload)):
                self._configs[config.topic, config.path] = config

    def _record_values(self, topic: str, payload: bytes, arrival: float | None) -> None:
        native_watts = self._native_watts(topic, payload)
        if native_watts is not None:
            signal = self._append_value(topic, (), native_watts, arrival)
            if signal is not None:
                signal.preset = signal.preset._replace(name=NATIVE)
            return

        match = self._match_preset(topic, payload)
        read_presets = match.for_read_signals()
        unread_preset = match.for_unread_signals()
        # A payload such as `518,-74,0` is taken as comma-separated only if the preset found power in its column.
        column = match.route.format.column if read_presets else None
        for path, value in _leaves(parse_payload(payload, column)):
            signal = self._append_value(topic, path, value, arrival)
            # Once a preset has read a signal, a later message that it cannot read does not undo that.
            if signal is not None and (path in read_presets or not signal.preset.reads_this_signal):
                signal.preset = read_presets.get(path, unread_preset)

    def _native_watts(self, topic: str, payload: bytes) -> float | None:
        """Return the last reading of a message in the agent's own format, or None for any other message."""
        meter_topic, _, kind = topic.rpartition("/")
        prefix, _, _ = meter_topic.rpartition("/")
        if prefix != self._topics.input_prefix or kind not in ROLE_OF_TOPIC:
            return None
        try:
            watts = decode_power(payload, arrival=0, refuse=lambda _: None).watts
        except RefusedError:
            return None
        return watts[-1] if len(watts) else None

    def _append_value(self, topic: str, path: KeyPath, value: object, arrival: float | None) -> Signal | None:
        """Append a value to its signal, and return the signal. Return None if there is no room for a new one."""
        signals = self.signals_by_topic.setdefault(topic, {})
        if path not in signals:
            if len(signals) >= MAX_SIGNALS_PER_TOPIC or self._signal_count >= MAX_SIGNALS:
                return None
            signals[path] = Signal(topic, path)
            self._signal_count += 1
        signals[path].append(value, arrival)
        return signals[path]

    def _match_preset(self, topic: str, payload: bytes) -> _PresetMatch:
        """Return the first preset that can read a message. Failing that, choose one by the topic alone."""
        topic_matches = []
        for preset, decoder in self._decoders.items():
            route = decoder.route(topic)
            # Home Assistant's topics have the same form as ESPHome's.
            if route is None or (preset == "esphome" and HOME_ASSISTANT_TOPIC.match(topic)):
                continue
            if preset != GENERIC:
                with suppress(RefusedError):
                    readings = decoder.decode(route, payload)
                    if readings:
                        return _PresetMatch(decoder, route, readings)
            if preset == GENERIC or _topic_identifies_preset(decoder, route):
                topic_matches.append(_PresetMatch(decoder, route, []))
        # Presets for grid meters come first: a Tasmota with unknown keys probably runs a smart meter script. Among
        # equals, the earliest in PRESETS wins. GENERIC is the last there, and matches every topic.
        return max(topic_matches, key=lambda match: match.decoder.preset.is_grid_meter)


def _topic_identifies_preset(decoder: GatewayDecoder, route: Route) -> bool:
    """Return whether a preset should be chosen for its topic alone, though it could not read the payload.

    With such a preset, the agent notices when the device goes offline, so it must have availability topics. Its topics
    must also be distinctive: `tele/x/SENSOR` is a Tasmota, but the `amsreader` preset matches any topic. `zlinky` is
    not chosen either, as only certain keys in the payload tell it from other Zigbee devices.
    """
    matches_any_topic = re.fullmatch(route.format.topic_pattern, "any/topic") is not None
    needs_identifying_keys = any(each.identifying_keys for each in route.format.fields)
    return bool(decoder.preset.availability_topics) and not matches_any_topic and not needs_identifying_keys


def _leaves(content: object, path: KeyPath = ()) -> Iterator[tuple[KeyPath, object]]:
    """Yield the path and value of every scalar and short flat array in a parsed payload."""
    if len(path) > MAX_DEPTH:
        return
    if isinstance(content, dict):
        for key, member in content.items():
            yield from _leaves(member, (*path, key))
    elif not isinstance(content, list) or _is_short_flat_array(content):
        yield path, content
    elif isinstance(content[0], dict):
        for index, member in enumerate(content[:MAX_ARRAY_OBJECTS]):
            yield from _leaves(member, (*path, str(index)))


def _is_short_flat_array(members: list[object]) -> bool:
    return len(members) <= MAX_FLAT_ARRAY and not any(isinstance(member, dict | list) for member in members)
