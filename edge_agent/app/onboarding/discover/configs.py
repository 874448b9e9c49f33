"""Parses Home Assistant's MQTT discovery messages, in which devices declare each sensor's topic, key, name and unit."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from edge_agent.formats.gateways.schema import KeyPath

CONFIG_TOPIC = re.compile(r"[^/]+/(sensor|device)/([^/]+/){1,2}config")
# Devices may abbreviate the keys of a discovery message.
FULL_KEYS = {
    "stat_t": "state_topic",
    "val_tpl": "value_template",
    "unit_of_meas": "unit_of_measurement",
    "cmps": "components",
}

# A sensor's `value_template` is Jinja. Only simple forms are understood: `{{ value }}` or a key path such as
# `{{ value_json.a['b'] }}`, either of which may be scaled by `* 10`, `/ 100` or `| multiply(0.1)`.
MAX_TEMPLATE_CHARS = 500  # limits the work of the regular expressions
# One key of the path: `.a`, `['a']`, `["a"]` or `[0]`.
PATH_KEY = r"""\.(\w+)|\[\s*(?:'([^']*)'|"([^"]*)"|(\d+))\s*\]"""
SCALING = r"(?P<operator>[*/]|\| ?multiply) ?(?P<operand>-?\d+(?:\.\d+)?) ?"
VALUE = rf"value(?:_json(?P<path>(?:{PATH_KEY})*))?"
SIMPLE_TEMPLATE = re.compile(r"\{\{ ?" + VALUE + f" ?(?:{SCALING})?" + r"\}\}")
# Filters that do not scale the value, which are removed before matching.
IGNORED_FILTERS = r"\|\s*(float|int|round|default|is_defined)\b(\([^()]*\))?"
QUOTED_TEXT = r"""('[^']*'|"[^"]*")"""


class SensorConfig(NamedTuple):
    """What a discovery message declares about one sensor."""

    topic: str
    path: KeyPath
    """The keys that lead to its value in a payload."""
    name: str
    unit: str
    scale: float
    """The factor from the number in the payload to `unit`."""


def sensor_configs(content: object) -> Iterator[SensorConfig]:
    """Yield the sensors that have a unit and a simple template from a parsed discovery message.

    The message describes either one sensor, or a device whose `components` inherit its other keys.
    """
    shared = _with_full_keys(content)
    components = shared.get("components")
    if isinstance(components, dict):
        sensors = [shared | _with_full_keys(component) for component in components.values()]
    else:
        sensors = [shared]
    for fields in sensors:
        config = _sensor_config(fields)
        if config is not None:
            yield config


def _with_full_keys(fields: object) -> dict[str, Any]:
    if not isinstance(fields, dict):
        return {}
    return {FULL_KEYS.get(key) or key: value for key, value in fields.items()}


def _sensor_config(fields: dict[str, Any]) -> SensorConfig | None:
    topic = fields.get("state_topic")
    unit = fields.get("unit_of_measurement")
    template = _parse_template(str(fields.get("value_template", "{{value}}")))
    if not isinstance(topic, str) or not isinstance(unit, str) or template is None:
        return None
    path, scale = template
    name = str(fields.get("name") or "")
    return SensorConfig(_expand_topic(topic, base=str(fields.get("~", ""))), path, name, unit, scale)


def _parse_template(template: str) -> tuple[KeyPath, float] | None:
    """Return the key path and the scale factor of a template, or None if it is not of the simple form."""
    text = _replace_outside_quotes(IGNORED_FILTERS, "", template[:MAX_TEMPLATE_CHARS])
    # The patterns expect single spaces and no parentheses: `(value) | multiply(0.1)` becomes `value | multiply 0.1`.
    text = _replace_outside_quotes(r"[\s()]+", " ", text).strip()
    match = SIMPLE_TEMPLATE.fullmatch(text)
    if match is None:
        return None
    operand = float(match["operand"] or 1)
    if operand == 0:
        return None
    # Each key matches one of the alternative groups, and the others are empty.
    path = tuple("".join(groups) for groups in re.findall(PATH_KEY, match["path"] or ""))
    scale = 1 / operand if match["operator"] == "/" else operand
    return path, scale


def _replace_outside_quotes(pattern: str, replacement: str, text: str) -> str:
    """Replace each match of a pattern, except within a quoted key such as `'Power (W)'`."""
    return re.sub(f"{QUOTED_TEXT}|{pattern}", lambda match: match[1] or replacement, text)


def _expand_topic(topic: str, base: str) -> str:
    """Replace a `~` at the start or end of a topic with the device's base topic."""
    if topic.startswith("~"):
        return base + topic[1:]
    if topic.endswith("~"):
        return topic[:-1] + base
    return topic
