"""Extracts watts and a timestamp from a gateway's message, as directed by a preset and a source's settings.

A gateway is a third-party device, such as a Shelly. A preset describes one kind of gateway, as a list of message
formats, and a source is the user's configuration of a preset and a topic. Decoding has two steps, and keeps no state
between messages. For `{"P": 700, "PO": 200}` on the topic `ams/cellar`, with the preset `amsreader`:

1. `GatewayDecoder.route` finds the format whose regular expression matches the topic. Its named groups give the
   device's `name` (`cellar`), its base topic (`device`), and any `channel` or `part`. Callers may cache the result.
2. `GatewayDecoder.decode` tries that format's fields, each of which is a set of key paths into the payload. The field
   with `power_path=("P",)` and `export_path=("PO",)` gives 700 - 200 = 500 W. A field may also have paths to other
   phases, which are added, and to text that gives the direction.

A comma-separated payload has no keys, so its format has a `column`, and one default field that stands for that value.
"""

import re
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Any

from edge_agent.accounting.days import find_zone
from edge_agent.formats.filters import FilterSet
from edge_agent.formats.gateways.payloads import (
    NUMBER,
    WATTS_PER_UNIT,
    find_values,
    first_value,
    parse_number,
    parse_payload,
    parse_watts,
)
from edge_agent.formats.gateways.presets import PRESETS
from edge_agent.formats.gateways.schema import KeyPath, MessageFormat, PowerField
from edge_agent.formats.gateways.settings import SourceSettings
from edge_agent.formats.native.power import MIN_EPOCH_MILLISECONDS, UNSET_CLOCK_BEFORE
from edge_agent.model.errors import RefusedError
from edge_agent.model.names import to_meter_name
from edge_agent.model.readings import MAX_EPOCH_S, Role

# The values of a direction key that mean export.
EXPORT_WORDS = {"producing", "export", "exporting", "out", "reverse", "reversed", "feeding", "generating"}
# The payloads on an availability topic that mean offline, and the keys that hold them in JSON.
OFFLINE_WORDS = {"offline", "false", "down", "0", "disconnected", "lost", "unavailable"}
AVAILABILITY_KEYS = {"state", "status", "online", "available", "availability", "connected", "value"}

MAX_AVAILABILITY_BYTES = 1000  # how much of a payload on an availability topic is read
# A timestamp must be a day below the latest valid time, so that the repeats of its value have valid times too.
MAX_STAMP_EPOCH_S = MAX_EPOCH_S - 86_400
WATTS_DECIMALS = 9  # rounding to this removes the floating-point error of a unit conversion


@dataclass(frozen=True, slots=True)
class Route:
    """What one topic carries, and how to read its payloads."""

    format: MessageFormat
    device_name: str
    channel: str
    """The circuit, on a device that measures several. Otherwise it is empty."""
    part: str | None
    """The phase or direction, if the meter is the sum of several topics."""
    watts_per_unit: float
    sign: int
    """1, or -1 if the values must be negated to make import positive."""
    role: Role
    """What the power measures: the grid, solar panels or a battery."""
    availability_topics: tuple[str, ...]
    """The topics on which the device reports going offline."""


@dataclass(frozen=True, slots=True)
class GatewayReading:
    """One power value from a gateway's message."""

    channel: str
    """The circuit, on a device that measures several. Otherwise it is empty."""
    watts: float
    time: float | None
    """The device's timestamp in epoch seconds, if the message has a usable one."""
    has_direction_key: bool = False
    """The sign comes from a separate key, which may lag behind the magnitude."""
    matched_key: str = ""
    """The dotted key, if the source's `key` has a wildcard. The values of all matching keys are added up."""
    field: PowerField | None = None
    """Where in the payload the value was found."""


class GatewayDecoder:
    """Decodes the messages of one configured source."""

    def __init__(self, settings: SourceSettings) -> None:
        self.settings = settings
        self.preset = PRESETS[settings.preset]
        self.on_change = self.preset.on_change if settings.on_change is None else settings.on_change
        """Whether the device reports only changes, so that its silence means a steady load."""
        self._zone = find_zone(settings.timezone or self.preset.forced_timezone or "UTC")
        self._timestamp_paths = (settings.time_key,) if settings.time_key else self.preset.timestamp_paths
        self._has_several_roles = any(each.role != "grid" for each in self.preset.formats)
        self._key_has_wildcard = settings.key is not None and any("*" in key for key in settings.key)
        self.filters = self._subscription_filters()
        """The MQTT topic filters to subscribe to."""

    def route(self, topic: str) -> Route | None:
        """Work out what a topic carries. Return None if it carries no power for this source."""
        match = self._match_format(topic)
        if match is None:
            return None
        message_format, groups = match
        settings = self.settings
        # The topic pattern's groups `kw` and `export` are flags, which match if the value is in kW or is exported.
        default_unit = self.preset.unit if groups.get("kw") is None else "kW"
        if settings.availability_topic:
            availability_topics = [settings.availability_topic]
        else:
            availability_topics = [template.format(**groups) for template in self.preset.availability_topics]
        return Route(
            format=self._apply_settings(message_format),
            device_name=groups["name"],
            channel=groups.get("channel") or "",
            part=groups.get("part"),
            watts_per_unit=WATTS_PER_UNIT[settings.unit or default_unit] * settings.scale,
            sign=-settings.sign if groups.get("export") else settings.sign,
            role=settings.role or message_format.role,
            availability_topics=tuple(availability_topics),
        )

    def decode(self, route: Route, payload: bytes) -> list[GatewayReading]:
        """Return a payload's readings: at most one for each channel, or for each key that a wildcard matches.

        The format's fields are alternatives, and the first that gives a value wins.
        The list is empty if the key is missing, or if its value means "none", as `null` and "unavailable" do.
        Any other value that is not a number, such as "abc", or that is implausibly large, raises RefusedError.
        """
        content = parse_payload(payload, route.format.column)
        readings: dict[tuple[str, str], GatewayReading] = {}
        for field in route.format.fields:
            for path, value in find_values(content, field.power_path):
                channel = _channel_of(route, path)
                matched_key = ".".join(path) if self._key_has_wildcard else ""
                if (channel, matched_key) in readings:
                    continue
                if matched_key and not _parses_as_watts(value):
                    continue  # a wildcard may also match keys that hold text
                watts = _net_watts(content, field, value, route.watts_per_unit)
                if watts is not None:
                    readings[channel, matched_key] = GatewayReading(
                        channel=channel,
                        watts=self._checked_watts(watts * route.sign),
                        time=self._timestamp(content),
                        has_direction_key=field.direction_path is not None,
                        matched_key=matched_key,
                        field=field if path == field.power_path else replace(field, power_path=path),
                    )
                elif field.other_phase_paths and first_value(content, field.other_phase_paths[0]) is not None:
                    # In `{"power": 5, "power_phase_b": 7, "power_phase_c": null}`, the second phase shows that there
                    # are three, so a later field must not report `power` alone as the total.
                    return []
        return list(readings.values())

    def meter_name(self, route: Route, channel: str) -> str:
        """Return the configured meter name, or one made from the device's name and the channel."""
        if self.settings.meter:
            return self.settings.meter
        if channel in ("", "0"):
            return to_meter_name(route.device_name)
        circuit = channel.replace("system/0/Ac/", "system-").lower()  # shortens Victron's channels
        return to_meter_name(f"{route.device_name}-{circuit}")

    def _subscription_filters(self) -> list[str]:
        """Return the filters for the power topics, and for the availability topics that are known in advance.

        Subscribing to those from the start ensures that no offline message is missed.
        """
        topic = self.settings.topic
        if "+" in topic or "#" in topic:
            filters = [topic]
            route = None
        else:
            # For Tasmota, `plug` gives `plug/#` and `tele/plug/#`, but `home/plug` gives only `home/plug/#`.
            filters = [self.preset.subscription.format(topic=topic.rstrip("/"))]
            if self.preset.bare_name_subscription and "/" not in topic:
                filters.append(self.preset.bare_name_subscription.format(topic=topic))
            route = self.route(topic)

        availability_topics: tuple[str, ...] = ()
        if self.settings.availability_topic:
            availability_topics = (self.settings.availability_topic,)
        elif route is not None:
            availability_topics = route.availability_topics
        subscribed = FilterSet(filters)
        return filters + [each for each in availability_topics if not subscribed.matches(each)]

    def _match_format(self, topic: str) -> tuple[MessageFormat, dict[str, Any]] | None:
        """Return the message format for a topic and the named groups of its pattern, or None."""
        settings = self.settings
        for message_format in self.preset.formats:
            match = re.fullmatch(message_format.topic_pattern, topic)
            if match is None:
                continue
            # If a device has topics for several roles, the `role` setting selects among them. A topic that is
            # configured in full is always read, and then the setting overrides its role.
            is_other_role = self._has_several_roles and settings.role not in (None, message_format.role)
            if is_other_role and topic != settings.topic:
                return None
            return message_format, match.groupdict()

        if not self._is_explicitly_configured(topic):
            return None
        # The device's topics were renamed, so any of the preset's fields may apply. A `column` must be configured.
        fields = [field for each in self.preset.formats for field in each.fields]
        groups = {"name": topic, "device": topic.partition("/sensor/")[0]}  # as in ESPHome's `<device>/sensor/...`
        return MessageFormat(topic_pattern="", fields=tuple(dict.fromkeys(fields))), groups

    def _is_explicitly_configured(self, topic: str) -> bool:
        """Return whether the settings name this very topic, or select it with `+` and say where its power is.

        `site/+/meter` with a `key` qualifies. `site/#` does not, as it covers every kind of topic below `site`.
        """
        settings = self.settings
        if topic == settings.topic:
            return True
        locates_power = bool(settings.key) or settings.column is not None
        return locates_power and "+" in settings.topic and not settings.topic.endswith("#")

    def _apply_settings(self, message_format: MessageFormat) -> MessageFormat:
        """Override a preset's format with the source's column or keys."""
        settings = self.settings
        if settings.column is not None:
            return MessageFormat(message_format.topic_pattern, column=settings.column)
        if settings.key is not None:
            field = _field_for_key(message_format, settings.key)
            message_format = replace(message_format, fields=(field,), channel_key_index=None)
        fields = tuple(
            replace(
                field,
                export_path=settings.export_key or field.export_path,
                direction_path=settings.direction_key or field.direction_path,
                energy_counter_path=settings.counter_key or field.energy_counter_path,
            )
            for field in message_format.fields
        )
        return replace(message_format, fields=fields)

    def _checked_watts(self, watts: float) -> float:
        """Round a reading, and refuse it if its magnitude exceeds the source's `most_watts` setting."""
        watts = round(watts, WATTS_DECIMALS) + 0.0  # adding 0.0 turns -0.0 into 0.0
        if not abs(watts) <= self.settings.most_watts:
            raise RefusedError("implausible", f"{watts:g} W is beyond most_watts = {self.settings.most_watts:g}")
        return watts

    def _timestamp(self, content: object) -> float | None:
        """Return the message's time in epoch seconds, or None if it is missing, ambiguous or out of range."""
        candidates = (first_value(content, path) for path in self._timestamp_paths)
        stamp = next((candidate for candidate in candidates if candidate is not None), None)
        try:
            seconds = self._parse_timestamp(stamp)
        except (ValueError, OverflowError):
            return None
        if seconds is None or not UNSET_CLOCK_BEFORE <= seconds < MAX_STAMP_EPOCH_S:
            return None
        return seconds

    def _parse_timestamp(self, stamp: object) -> float | None:
        """Convert epoch seconds, epoch milliseconds or ISO 8601 text to epoch seconds."""
        if not isinstance(stamp, str) or NUMBER.fullmatch(stamp):
            amount = parse_number(stamp)
            if amount is not None and amount >= MIN_EPOCH_MILLISECONDS:
                return amount / 1000
            return amount
        moment = datetime.fromisoformat(stamp)
        # A preset has a `forced_timezone` if its gateway marks local time as UTC, so that mark is ignored.
        if moment.tzinfo is None or self.preset.forced_timezone:
            moment = moment.replace(tzinfo=self._zone)
            if moment.utcoffset() != moment.replace(fold=1).utcoffset():
                return None  # a change of daylight saving time repeats or skips this local time
        return moment.astimezone(UTC).timestamp()


def is_offline_payload(payload: bytes) -> bool:
    """Return whether a payload on an availability topic says that the device is offline.

    In a JSON object, only the first key that holds a state is considered.
    """
    try:
        content = parse_payload(payload[:MAX_AVAILABILITY_BYTES])
    except RefusedError:
        return False
    if isinstance(content, dict):
        content = next((value for key, value in content.items() if key.lower() in AVAILABILITY_KEYS), "")
    state = str(content).lower()
    return state in OFFLINE_WORDS or "offline" in state.split()


def _field_for_key(message_format: MessageFormat, key: KeyPath) -> PowerField:
    """Return the field for a configured key. If the preset knows that key, its export and direction keys are kept.

    Its identifying keys are dropped, as the user has already said that this key is the power.
    """
    for field in message_format.fields:
        if field.power_path == key and not field.other_phase_paths:
            return replace(field, identifying_keys=())
    return PowerField(key)


def _channel_of(route: Route, path: KeyPath) -> str:
    """Return the circuit that a value measures, from a key such as `em1:0` or else from the topic."""
    index = route.format.channel_key_index
    return route.channel if index is None else path[index].partition(":")[2]


def _parses_as_watts(value: object) -> bool:
    try:
        parse_watts(value, 1)
    except RefusedError:
        return False
    return True


def _has_identifying_key(content: object, field: PowerField) -> bool:
    """Return whether the payload has a key that shows it to be from the kind of device that the field is for.

    For example, many Zigbee plugs report `apparent_power`, but a Linky meter also reports `meter_serial_number`.
    """
    return any(any(find_values(content, path)) for path in field.identifying_keys)


def _net_watts(content: object, field: PowerField, value: object, watts_per_unit: float) -> float | None:
    """Combine the power's value with the field's other phases, export and direction. Import is positive.

    Return None if the message holds no complete reading.
    """
    if isinstance(value, dict):
        return None
    if field.identifying_keys and not _has_identifying_key(content, field):
        return None

    phase_values = [value, *(first_value(content, path) for path in field.other_phase_paths)]
    phases = [parse_watts(each, watts_per_unit) for each in phase_values]
    if None in phases:
        return None
    watts = sum((phase for phase in phases if phase is not None), 0.0)

    if field.energy_counter_path and watts == 0 and first_value(content, field.energy_counter_path) == 0:
        return None  # the gateway has not yet read the meter
    if field.export_path:
        exported = parse_watts(first_value(content, field.export_path), watts_per_unit)
        if exported is not None:
            return watts - exported
        # With no import and no export field, the site may be exporting any amount.
        return None if watts == 0 and not field.export_is_optional else watts
    if field.direction_path and str(first_value(content, field.direction_path)).lower() in EXPORT_WORDS:
        return -abs(watts)
    return watts
