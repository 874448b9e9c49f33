"""One general decoder, steered by a preset and a source's settings. It keeps nothing between messages."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from fnmatch import fnmatchcase

from edge_agent.formats.filters import Filters
from edge_agent.formats.gateways.presets import PRESETS, KeyPath, Shape, Value
from edge_agent.formats.gateways.settings import SourceSettings
from edge_agent.formats.native.power import MILLISECONDS_FROM, UNSET_CLOCK_BEFORE, parse_json
from edge_agent.model.days import find_zone
from edge_agent.model.errors import Refused, excerpt
from edge_agent.model.names import meter_name
from edge_agent.model.readings import END_OF_TIME

NO_VALUE = {"", "nan", "none", "null", "unknown", "unavailable"}
NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
EXPORTING = {"producing", "export", "exporting", "out", "reverse"}
OFFLINE = {"offline", "false", "down", "0"}


@dataclass(frozen=True, slots=True)
class Route:
    """What a topic carries."""

    shape: Shape
    name: str
    channel: str
    part: str | None
    factor: float
    availability: tuple[str, ...]


@dataclass(frozen=True, slots=True)
class Reading:
    channel: str
    watts: float
    time: float | None
    has_direction: bool = False


class Decoder:
    def __init__(self, source: SourceSettings) -> None:
        self.source, self.preset = source, PRESETS[source.preset]
        self.on_change = self.preset.on_change if source.on_change is None else source.on_change
        self._zone = find_zone(source.timezone or self.preset.wall_zone or "UTC")
        self._times = (source.time_key,) if source.time_key else self.preset.times
        has_wildcard = any(sign in source.topic for sign in "+#")
        roots = self.preset.roots[: 1 if "/" in source.topic else None]
        self.filters = [source.topic] if has_wildcard else [root.format(source.topic.rstrip("/")) for root in roots]
        # Known from the start where they can be, so that no word of going offline is missed.
        route = None if has_wildcard else self.route(source.topic)
        known = (source.availability_topic,) if source.availability_topic else route.availability if route else ()
        own = Filters((pattern, True) for pattern in self.filters)
        self.filters += [topic for topic in known if not own.covering(topic)]

    def route(self, topic: str) -> Route | None:
        """None for a topic that carries no power."""
        source = self.source
        trials = ((shape, re.fullmatch(shape.topic, topic)) for shape in self.preset.shapes)
        shape, match = next(((shape, match) for shape, match in trials if match), (self.preset.shapes[-1], None))
        if match:
            groups = match.groupdict()
        elif topic == source.topic or (
            (source.key or source.column is not None) and not source.topic.endswith("#") and "+" in source.topic
        ):
            # The user knows best: the device's topics were renamed.
            values = tuple(dict.fromkeys(value for shape in self.preset.shapes for value in shape.values))
            shape, groups = Shape("", values), {"name": topic, "device": topic.partition("/sensor/")[0]}
        else:
            return None
        unit = source.unit or ("kW" if groups.get("kw") is not None else self.preset.unit)
        factor = source.sign * (1000 if unit == "kW" else 1) * (-1 if groups.get("export") else 1)
        own = (source.availability_topic,) if source.availability_topic else ()
        availability = own or tuple(template.format(**groups) for template in self.preset.availability)
        return Route(
            self._adapt(shape), groups["name"], groups.get("channel") or "", groups.get("part"), factor, availability
        )

    def meter(self, route: Route, channel: str) -> str:
        circuit = channel.replace("system/0/Ac/", "system-").lower() if channel not in ("", "0") else ""
        return self.source.meter or meter_name(f"{route.name}-{circuit}" if circuit else route.name)

    def decode(self, route: Route, payload: bytes) -> list[Reading]:
        """Empty for a message that declares no value, or is about something else."""
        content = self._content(route.shape, payload)
        readings: dict[str, Reading] = {}
        for value in route.shape.values:
            for path, found in _find(content, value.power):
                place = route.shape.channel_key
                channel = route.channel if place is None else path[place].partition(":")[2]
                watts = self._net(content, value, found)
                if watts is not None and channel not in readings:
                    watts = round(watts * route.factor, 9) if abs(route.factor) > 1 else watts * route.factor
                    if not abs(watts) <= self.source.most_watts:
                        raise Refused("implausible", f"{watts:g} W is beyond most_watts = {self.source.most_watts:g}")
                    readings[channel] = Reading(channel, watts, self._time(content), value.direction is not None)
        return list(readings.values())

    def _adapt(self, shape: Shape) -> Shape:
        source = self.source
        if source.column is not None:
            return Shape(shape.topic, column=source.column)
        values = shape.values
        if source.key is not None:
            values = (next((value for value in values if value.power == source.key), Value(source.key)),)
            shape = replace(shape, channel_key=None)
        values = tuple(
            Value(
                v.power,
                source.export_key or v.export,
                source.direction_key or v.direction,
                source.counter_key or v.counter,
            )
            for v in values
        )
        return replace(shape, values=values)

    @staticmethod
    def _content(shape: Shape, payload: bytes) -> object:
        text = payload.decode(errors="replace").strip()
        if shape.column is not None:
            cells = text.split(",")
            if text and shape.column >= len(cells):
                raise Refused("malformed", f"{excerpt(text)} has no column {shape.column}, counting from 0")
            return cells[shape.column] if text else None
        if text.startswith(("{", "[", '"')):
            return parse_json(payload)
        return text

    @staticmethod
    def _net(content: object, value: Value, found: object) -> float | None:
        if isinstance(found, dict):
            return None
        watts = _number(found)
        if watts is None:
            return None
        if value.counter and watts == 0 and _first(content, value.counter) == 0:
            return None
        if value.export:
            exported = _number(_first(content, value.export))
            # With no import and no word of export, the site may be exporting any amount.
            return None if exported is None and watts == 0 else watts - (exported or 0)
        if value.direction and str(_first(content, value.direction)).lower() in EXPORTING:
            return -abs(watts)
        return watts

    def _time(self, content: object) -> float | None:
        """None where the stamp cannot be trusted; that costs no reading."""
        stamp = next((found for path in self._times if (found := _first(content, path)) is not None), None)
        try:
            if isinstance(stamp, str) and not NUMBER.fullmatch(stamp):
                moment = datetime.fromisoformat(stamp)
                if moment.tzinfo is None or self.preset.wall_zone:
                    moment = moment.replace(tzinfo=self._zone)
                    if moment.utcoffset() != moment.replace(fold=1).utcoffset():
                        return None
                seconds = moment.astimezone(UTC).timestamp()
            else:
                seconds = _number(stamp) or 0
                seconds /= 1000 if seconds >= MILLISECONDS_FROM else 1
        except (ValueError, OverflowError):
            return None
        return seconds if UNSET_CLOCK_BEFORE <= seconds < END_OF_TIME - 86_400 else None


def says_offline(payload: bytes) -> bool:
    return bool(OFFLINE & set(re.findall(r"\w+", payload[:200].decode(errors="replace").lower())))


def _find(content: object, path: KeyPath, above: KeyPath = ()) -> Iterator[tuple[KeyPath, object]]:
    if not path:
        yield above, content
    elif isinstance(content, dict):
        is_pattern = path[0] not in content and "*" in path[0]
        for key in [key for key in content if fnmatchcase(key, path[0])] if is_pattern else path[:1]:
            if key in content:
                yield from _find(content[key], path[1:], (*above, key))
    elif isinstance(content, list) and path[0].isdecimal() and int(path[0]) < len(content):
        yield from _find(content[int(path[0])], path[1:], (*above, path[0]))


def _first(content: object, path: KeyPath) -> object:
    return next((found for _, found in _find(content, path)), None)


def _number(value: object) -> float | None:
    """An array is summed, unless a member has no value."""
    if isinstance(value, list) and not any(isinstance(member, list) for member in value):
        members = [_number(member) for member in value]
        return None if not members or None in members else sum(filter(None, members))
    if value is None or (isinstance(value, str) and value.strip().lower() in NO_VALUE):
        return None
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    if not (is_number or (isinstance(value, str) and NUMBER.fullmatch(value.strip()))):
        raise Refused("malformed", f"{excerpt(value)} is not a number")
    number = float(str(value)[:400])
    if not abs(number) < 1e20:
        raise Refused("not_finite", f"{excerpt(value)} is not a finite number")
    return number
