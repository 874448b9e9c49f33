"""Settings of one gateway."""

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


def _as_path(value: object) -> object:
    if isinstance(value, str) and value.startswith('["'):  # on the command line, for keys that hold points
        return json.loads(value)
    if isinstance(value, str):
        return value.split(".")
    return [str(key) for key in value] if isinstance(value, list) else value


def _check_filter(topic: str) -> str:
    if not is_valid_filter(topic) or not topic.isprintable() or len(topic) > 1000:
        raise ValueError(f"{excerpt(topic)} is no topic; + and # must each be a whole level, and # the last")
    return topic


Filter = Annotated[str, AfterValidator(_check_filter)]
Key = Annotated[tuple[str, ...], BeforeValidator(_as_path)]


class SourceSettings(Section):
    preset: str = "generic"
    topic: Filter
    meter: Level | None = None
    role: Role | None = None
    key: Key | None = None
    export_key: Key | None = None
    direction_key: Key | None = None
    counter_key: Key | None = None
    column: int | None = Field(default=None, ge=0)
    unit: Literal["W", "kW"] | None = None
    scale: float = Field(default=1, gt=0, le=1e6)
    sign: Literal[1, -1] = 1
    time_key: Key | None = None
    timezone: Zone | None = None
    on_change: bool | None = None
    availability_topic: Prefix | None = None
    most_watts: float = Field(default=1e6, gt=0, le=1e8)

    @field_validator("preset")
    @classmethod
    def _known(cls, name: str) -> str:
        if name.lower() not in PRESET_NAMES:
            raise ValueError(f"{excerpt(name)} is not one of {', '.join(PRESETS)}")
        return PRESET_NAMES[name.lower()]

    @field_validator("sign", mode="before")
    @classmethod
    def _from_text(cls, sign: object) -> object:
        return {"1": 1, "-1": -1}.get(sign, sign) if isinstance(sign, str) else sign


def parse_source(text: str) -> dict[str, Any]:
    """`PRESET:TOPIC`, to which `?key=a.b&unit=kW` may add any other setting."""
    preset, colon, topic = text.partition(":")
    if not colon:
        raise InputError(f"--source takes PRESET:TOPIC, such as tasmota:tele/meter/SENSOR, not {excerpt(text)}")
    before, mark, query = topic.rpartition("?")
    if mark and "=" in query:
        return dict(parse_qsl(query.replace("+", "%2B"))) | {"preset": preset, "topic": before}
    return {"preset": preset, "topic": topic}
