"""One general decoder, steered by a preset and a source's settings. It keeps nothing between messages."""

import re
from dataclasses import dataclass, replace
from datetime import UTC, datetime

from edge_agent.accounting.days import find_zone
from edge_agent.formats.filters import Filters
from edge_agent.formats.gateways.payloads import NUMBER, WATTS_IN, content_of, find, first, number, watts_of
from edge_agent.formats.gateways.presets import PRESETS, Shape, Value
from edge_agent.formats.gateways.settings import SourceSettings
from edge_agent.formats.native.power import MILLISECONDS_FROM, UNSET_CLOCK_BEFORE
from edge_agent.model.errors import RefusedError
from edge_agent.model.names import meter_name
from edge_agent.model.readings import MAX_EPOCH_S, Role

EXPORTING = {"producing", "export", "exporting", "out", "reverse", "reversed", "feeding", "generating"}
OFFLINE = {"offline", "false", "down", "0", "disconnected", "lost", "unavailable"}
STATE_KEYS = {"state", "status", "online", "available", "availability", "connected", "value"}


@dataclass(frozen=True, slots=True)
class Route:
    """What a topic carries."""

    shape: Shape
    name: str
    channel: str
    part: str | None
    unit_watts: float
    sign: int
    role: Role
    availability: tuple[str, ...]


@dataclass(frozen=True, slots=True)
class GatewayReading:
    channel: str
    watts: float
    time: float | None
    has_direction: bool = False
    part: str = ""
    """Which of the keys that a user's pattern matches."""
    value: Value | None = None
    """Where it was found."""


class GatewayDecoder:
    def __init__(self, source: SourceSettings) -> None:
        self.source, self.preset = source, PRESETS[source.preset]
        self.on_change = self.preset.on_change if source.on_change is None else source.on_change
        self._zone = find_zone(source.timezone or self.preset.wall_zone or "UTC")
        self._times = (source.time_key,) if source.time_key else self.preset.times
        self._has_roles = any(shape.role != "grid" for shape in self.preset.shapes)
        self._adds_matches = any("*" in key for key in source.key or ())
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
        if match and source.role and shape.role != source.role and topic != source.topic and self._has_roles:
            return None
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
        sign = -source.sign if groups.get("export") else source.sign
        own = (source.availability_topic,) if source.availability_topic else ()
        availability = own or tuple(template.format(**groups) for template in self.preset.availability)
        name, channel, part = groups["name"], groups.get("channel") or "", groups.get("part")
        scale, role = WATTS_IN[unit] * source.scale, source.role or shape.role
        return Route(self._adapt(shape), name, channel, part, scale, sign, role, availability)

    def meter(self, route: Route, channel: str) -> str:
        circuit = channel.replace("system/0/Ac/", "system-").lower() if channel not in ("", "0") else ""
        return self.source.meter or meter_name(f"{route.name}-{circuit}" if circuit else route.name)

    def decode(self, route: Route, payload: bytes) -> list[GatewayReading]:
        """Empty for a message that declares no value, or is about something else."""
        content = content_of(payload, route.shape.column)
        readings: dict[tuple[str, str], GatewayReading] = {}
        for value in route.shape.values:
            for path, found in find(content, value.power):
                place, part = route.shape.channel_key, ".".join(path) if self._adds_matches else ""
                channel = route.channel if place is None else path[place].partition(":")[2]
                if (channel, part) in readings or (part and not _is_amount(found)):
                    continue
                if (watts := _net(content, value, found, route.unit_watts)) is not None:
                    watts = round(watts, 9) * route.sign + 0.0
                    if not abs(watts) <= self.source.most_watts:
                        raise RefusedError(
                            "implausible", f"{watts:g} W is beyond most_watts = {self.source.most_watts:g}"
                        )
                    where = value if path == value.power else replace(value, power=path)
                    time, has_direction = self._time(content), value.direction is not None
                    readings[channel, part] = GatewayReading(channel, watts, time, has_direction, part, where)
                elif value.more and all(first(content, other) is not None for other in value.more[:1]):
                    return []  # one phase must not stand in for all
        return list(readings.values())

    def _adapt(self, shape: Shape) -> Shape:
        source = self.source
        if source.column is not None:
            return Shape(shape.topic, column=source.column)
        values = shape.values
        if source.key is not None:
            known = (value for value in values if value.power == source.key and not value.more)
            values, shape = (replace(next(known, Value(source.key)), marks=()),), replace(shape, channel_key=None)
        values = tuple(
            replace(
                value,
                export=source.export_key or value.export,
                direction=source.direction_key or value.direction,
                counter=source.counter_key or value.counter,
            )
            for value in values
        )
        return replace(shape, values=values)

    def _time(self, content: object) -> float | None:
        """None where the stamp cannot be trusted; that costs no reading."""
        stamp = next((found for path in self._times if (found := first(content, path)) is not None), None)
        try:
            if isinstance(stamp, str) and not NUMBER.fullmatch(stamp):
                moment = datetime.fromisoformat(stamp)
                if moment.tzinfo is None or self.preset.wall_zone:
                    moment = moment.replace(tzinfo=self._zone)
                    if moment.utcoffset() != moment.replace(fold=1).utcoffset():
                        return None
                seconds = moment.astimezone(UTC).timestamp()
            else:
                seconds = number(stamp) or 0
                seconds /= 1000 if seconds >= MILLISECONDS_FROM else 1
        except (ValueError, OverflowError):
            return None
        return seconds if UNSET_CLOCK_BEFORE <= seconds < MAX_EPOCH_S - 86_400 else None


def says_offline(payload: bytes) -> bool:
    """In JSON, only the key that gives the state counts."""
    try:
        content = content_of(payload[:1000])
    except RefusedError:
        return False
    if isinstance(content, dict):
        content = next((found for key, found in content.items() if key.lower() in STATE_KEYS), "")
    return str(content).lower() in OFFLINE or "offline" in str(content).lower().split()


def _is_amount(found: object) -> bool:
    try:
        watts_of(found, 1)
    except RefusedError:
        return False
    return True


def _net(content: object, value: Value, found: object, unit_watts: float) -> float | None:
    if isinstance(found, dict) or (value.marks and not any(any(find(content, mark)) for mark in value.marks)):
        return None
    parts = [watts_of(each, unit_watts) for each in (found, *(first(content, path) for path in value.more))]
    if None in parts:
        return None
    watts = sum(filter(None, parts), 0.0)
    if value.counter and watts == 0 and first(content, value.counter) == 0:
        return None
    if value.export:
        exported = watts_of(first(content, value.export), unit_watts)
        # With no import and no word of export, the site may be exporting any amount.
        return None if exported is None and watts == 0 and not value.may_lack_export else watts - (exported or 0)
    if value.direction and str(first(content, value.direction)).lower() in EXPORTING:
        return -abs(watts)
    return watts
