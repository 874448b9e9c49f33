"""Home Assistant's discovery configs, which name a value's topic, key and unit."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from edge_agent.formats.gateways.presets import KeyPath

TOPIC = re.compile(r"[^/]+/(sensor|device)/([^/]+/){1,2}config")
SHORT = {
    "stat_t": "state_topic",
    "val_tpl": "value_template",
    "unit_of_meas": "unit_of_measurement",
    "cmps": "components",
}
STEP = r"""\.(\w+)|\[\s*(?:'([^']*)'|"([^"]*)"|(\d+))\s*\]"""
# Templates are Jinja. Only a plain path is taken, perhaps scaled, with filters that leave its size alone.
HARMLESS = re.compile(r"\|\s*(float|int|round|default|is_defined)\b(\([^()]*\))?")
TEMPLATE = re.compile(
    rf"\{{\{{ ?value(?:_json(?P<path>(?:{STEP})*))? ?(?:(?P<how>[*/]|\| ?multiply) ?(?P<by>-?\d+(?:\.\d+)?) ?)?\}}\}}"
)


class Config(NamedTuple):
    topic: str
    path: KeyPath
    name: str
    unit: str
    scale: float
    """From the number in the payload to that unit."""


def configs_in(content: object) -> Iterator[Config]:
    shared = _spelled_out(content)
    components = shared.get("components")
    for own in components.values() if isinstance(components, dict) else [{}]:
        fields = shared | _spelled_out(own)
        topic, unit = fields.get("state_topic"), fields.get("unit_of_measurement")
        text = HARMLESS.sub("", str(fields.get("value_template", "{{value}}"))[:500])
        template = TEMPLATE.fullmatch(re.sub(r"[\s()]+", " ", text).strip())
        if isinstance(topic, str) and isinstance(unit, str) and template and (by := float(template["by"] or 1)):
            base = str(fields.get("~", ""))
            topic = base + topic[1:] if topic.startswith("~") else topic[:-1] + base if topic.endswith("~") else topic
            path = tuple("".join(groups) for groups in re.findall(STEP, template["path"] or ""))
            yield Config(topic, path, str(fields.get("name") or ""), unit, 1 / by if template["how"] == "/" else by)


def _spelled_out(fields: object) -> dict[str, Any]:
    return {SHORT.get(key) or key: value for key, value in fields.items()} if isinstance(fields, dict) else {}
