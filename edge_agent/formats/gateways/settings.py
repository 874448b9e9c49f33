"""The settings of a source, which is one `[[sources]]` table or `--source` flag that says how to read a gateway.

A gateway is a third-party device, such as a Shelly, and a preset describes the messages of one kind of gateway. The
fields' names, such as `most_watts`, are released settings and must not change.
"""

import json
from typing import Annotated, Any, Literal
from urllib.parse import parse_qsl

from pydantic import AfterValidator, BeforeValidator, Field, field_validator

from edge_agent.accounting.days import Zone
from edge_agent.formats.gateways.presets import PRESET_NAMES, PRESETS
from edge_agent.model.errors import InputError, excerpt
from edge_agent.model.names import Level, Prefix, is_valid_filter
from edge_agent.model.readings import Role
from edge_agent.model.settings import Section

MAX_TOPIC_CHARS = 1000  # the longest topic filter that a source may have


def _to_key_path(value: object) -> object:
    """Convert `a.b`, a list, or a list written as JSON to a list of keys. Leave anything else for validation."""
    if isinstance(value, str) and value.startswith('["'):  # how the command line gives keys that contain dots
        return json.loads(value)
    if isinstance(value, str):
        return value.split(".")
    if isinstance(value, list):
        return [str(key) for key in value]
    return value


def _check_topic_filter(topic: str) -> str:
    if not is_valid_filter(topic) or not topic.isprintable() or len(topic) > MAX_TOPIC_CHARS:
        raise ValueError(f"{excerpt(topic)} is not a valid topic; + and # must each be a whole level, and # the last")
    return topic


TopicFilter = Annotated[str, AfterValidator(_check_topic_filter)]
KeyPathSetting = Annotated[tuple[str, ...], BeforeValidator(_to_key_path)]


class SourceSettings(Section):
    """The settings of one source. Where a setting is None, the preset decides."""

    preset: str = "generic"
    topic: TopicFilter
    """The power topic, the device's base topic, or a filter with wildcards."""
    meter: Level | None = None
    """The meter's name, which must be valid as one topic level. By default it is taken from the topic. Sources with the
    same name and role are added up, as are one source's numbered channels and the devices that its `+` matches."""
    role: Role | None = None
    """What the power measures: the grid, solar panels or a battery."""
    key: KeyPathSetting | None = None
    """The path to the power in the payload."""
    export_key: KeyPathSetting | None = None
    """The path to exported power, which is subtracted."""
    direction_key: KeyPathSetting | None = None
    """The path to text that makes the power negative when it says export, as `producing`, `export` and `out` do."""
    counter_key: KeyPathSetting | None = None
    """The path to a lifetime energy counter. A message in which both it and the power are 0 is ignored, because the
    gateway has not yet read the meter."""
    column: int | None = Field(default=None, ge=0)
    """The column of the power in a comma-separated payload, counting from 0."""
    unit: Literal["W", "kW"] | None = None
    scale: float = Field(default=1, gt=0, le=1e6)
    """A factor that is applied in addition to the unit."""
    sign: Literal[1, -1] = 1
    """-1 negates the values, for a device that counts in the opposite direction."""
    time_key: KeyPathSetting | None = None
    """The path to the timestamp."""
    timezone: Zone | None = None
    """The time zone of timestamps that lack one."""
    on_change: bool | None = None
    """Whether the device reports only changes, so that silence means a steady load."""
    availability_topic: Prefix | None = None
    """The topic, without wildcards, on which the device reports going offline."""
    most_watts: float = Field(default=1e6, gt=0, le=1e8)
    """A reading of a larger magnitude, after `unit` and `scale` are applied, is refused as implausible."""

    @field_validator("preset")
    @classmethod
    def _resolve_preset_alias(cls, name: str) -> str:
        if name.lower() not in PRESET_NAMES:
            raise ValueError(f"{excerpt(name)} is not one of {', '.join(PRESETS)}")
        return PRESET_NAMES[name.lower()]

    @field_validator("sign", mode="before")
    @classmethod
    def _parse_sign(cls, sign: object) -> object:
        """Accept the sign as text, which is how the command line gives it."""
        if isinstance(sign, str) and sign in ("1", "-1"):
            return int(sign)
        return sign


def parse_source(text: str) -> dict[str, Any]:
    """Parse a `--source` flag into unvalidated settings.

    The form is `PRESET:TOPIC`, and a query string such as `?key=a.b&unit=kW` may add any other setting.
    """
    preset, colon, rest = text.partition(":")
    if not colon:
        raise InputError(f"--source takes PRESET:TOPIC, such as tasmota:tele/meter/SENSOR, not {excerpt(text)}")
    topic, question_mark, query = rest.rpartition("?")
    if not question_mark or "=" not in query:
        return {"preset": preset, "topic": rest}
    options = dict(parse_qsl(query.replace("+", "%2B")))  # a plus sign is literal here, not a space
    return options | {"preset": preset, "topic": topic}
