"""Listens to a broker, and works out which presets read the meters on it."""

import asyncio
import json
import re
import shlex
import time
from collections import deque
from contextlib import suppress
from dataclasses import dataclass, field
from statistics import median
from typing import Any

import aiomqtt

from edge_agent.adapters.mqtt.client import payload_of, subscribe, with_broker
from edge_agent.adapters.mqtt.settings import parse_broker_url
from edge_agent.app.settings import Settings
from edge_agent.formats.filters import Filters
from edge_agent.formats.gateways.decoder import Decoder, Reading, Route
from edge_agent.formats.gateways.presets import PRESETS
from edge_agent.formats.gateways.settings import SourceSettings
from edge_agent.formats.gateways.sources import too_slow
from edge_agent.formats.native.power import decode_power
from edge_agent.formats.native.topics import Topics
from edge_agent.model.errors import InputError, Refused, excerpt
from edge_agent.model.names import is_valid_filter
from edge_agent.model.readings import QUICK_WITHIN_S

MOST_FINDINGS, MOST_TOPICS_EACH, LARGEST_PAYLOAD = 1000, 16, 1 << 16
SAME_ROUND_S = 0.3
LOOKS_LIKE_POWER = re.compile(r"(^|[/_])(power|watts?)$", re.IGNORECASE)


@dataclass
class Finding:
    preset: str
    meter: str
    parts: dict[str | None, float] = field(default_factory=dict)
    topics: dict[str, None] = field(default_factory=dict)
    arrivals: deque[float] = field(default_factory=lambda: deque(maxlen=200))
    listened_s: float = 0
    unit: str | None = None

    @property
    def topic(self) -> str:
        """One filter that covers all of its topics."""
        levels = [topic.split("/") for topic in self.topics]
        columns = [column[0] if len(set(column)) == 1 else "+" for column in zip(*levels, strict=False)]
        return "/".join(columns if len(set(map(len, levels))) == 1 else [*columns[:-1], "#"])

    @property
    def cadence(self) -> float | None:
        steps = [later - earlier for earlier, later in zip(self.arrivals, list(self.arrivals)[1:], strict=False)]
        between_rounds = [step for step in steps if step > SAME_ROUND_S]
        return median(between_rounds or steps) if between_rounds or len(steps) > 3 * len(self.topics) else None

    @property
    def advice(self) -> str | None:
        preset = PRESETS.get(self.preset, PRESETS["generic"])
        if not self.arrivals:
            return (
                f"only a retained value was seen, so it may be off or too slow for appliance events: {preset.speed_up}"
            )
        if preset.on_change:
            return None
        if self.cadence is None:
            return f"one report in {self.listened_s:g} s may be too slow for appliance events: {preset.speed_up}"
        return too_slow(self.cadence, preset.speed_up) if self.cadence > QUICK_WITHIN_S else None

    def row(self) -> dict[str, Any]:
        watts = sum(self.parts.values()) * (1000 if self.unit == "kW" else 1)
        fields = {"preset": self.preset, "topic": self.topic, "meter": self.meter, "watts": round(watts, 1)}
        return fields | {"every_s": self.cadence and round(self.cadence, 1), "unit": self.unit, "advice": self.advice}


class Survey:
    def __init__(self, topics: Topics) -> None:
        self._topics, self._native = topics, Filters([(topics.input("+", "power"), True)])
        self._decoders = [Decoder(SourceSettings(preset=name, topic="#")) for name in PRESETS]
        self._found: dict[tuple[str, str], Finding] = {}
        self._in_kilowatts: set[str] = set()

    def take(self, topic: str, payload: bytes, retained: bool, now: float) -> None:
        if len(payload) > LARGEST_PAYLOAD or topic.startswith(self._topics.output_prefix) or not topic.isprintable():
            return
        if topic.endswith("/unit_of_measurement") and payload == b'"kW"' and len(self._in_kilowatts) < MOST_FINDINGS:
            self._in_kilowatts.add(topic.replace("/unit_of_measurement", "/state"))
        for preset, meter, part, watts in self._recognise(topic, payload, now):
            if (preset, meter) in self._found or len(self._found) < MOST_FINDINGS:
                finding = self._found.setdefault((preset, meter), Finding(preset, meter))
                if topic in finding.topics or len(finding.topics) < MOST_TOPICS_EACH:
                    finding.topics[topic], finding.parts[part] = None, watts
                    finding.arrivals.extend([] if retained else [now])

    def findings(self, listened_s: float) -> list[Finding]:
        for finding in self._found.values():
            finding.listened_s, finding.unit = (listened_s, "kW" if finding.topic in self._in_kilowatts else None)
        return sorted(self._found.values(), key=lambda finding: (finding.preset, finding.meter))

    def _recognise(self, topic: str, payload: bytes, now: float) -> list[tuple[str, str, str | None, float]]:
        if self._native.covering(topic):
            with suppress(Refused):
                if len(watts := decode_power(payload, now, lambda _: None).watts):
                    return [("native", topic.split("/")[-2], None, watts[-1])]
        for decoder in self._decoders:
            route, preset = decoder.route(topic), decoder.source.preset
            if route and _is_likely(preset, topic) and (readings := _decode(decoder, route, payload)):
                return [(preset, decoder.meter(route, r.channel), route.part, r.watts) for r in readings]
        return []


def _is_likely(preset: str, topic: str) -> bool:
    if preset == "esphome":  # its topics have the same shape as Home Assistant's
        return not re.match(r"(ha|hass|.*home.?assistant.*|.*statestream.*)/", topic, re.IGNORECASE)
    return preset != "generic" or (bool(LOOKS_LIKE_POWER.search(topic)) and not re.search("reactive|apparent", topic))


def _decode(decoder: Decoder, route: Route, payload: bytes) -> list[Reading]:
    try:
        return decoder.decode(route, payload)
    except Refused:
        return []


async def find_meters(settings: Settings, pattern: str, seconds: float) -> list[Finding]:
    if not is_valid_filter(pattern):
        raise InputError(f"--topic {excerpt(pattern)} is no topic filter")
    survey = Survey(settings.topics)

    async def listen(client: aiomqtt.Client) -> None:
        await subscribe(client, [pattern])
        woken = False
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                async for message in client.messages:
                    topic = message.topic.value
                    survey.take(topic, payload_of(message), message.retain, time.time())
                    # A Victron says nothing but its serial number until it is asked.
                    if not woken and (serial := re.fullmatch(r"N/([^/]+)/system/0/Serial", topic)):
                        await client.publish(f"R/{serial[1]}/keepalive")
                        woken = True

    await with_broker(settings.broker, listen)
    return survey.findings(seconds)


def ready_settings(findings: list[Finding], settings: Settings) -> str:
    address = parse_broker_url(settings.broker.url)
    lines = [f"\n{finding.topic}: {finding.advice}" for finding in findings if finding.advice]
    sources = list(dict.fromkeys((f.preset, f.topic, f.unit) for f in findings if f.preset != "native"))
    flags = [
        f" --source {shlex.quote(f'{preset}:{topic}' + (f'?unit={unit}' if unit else ''))}"
        for preset, topic, unit in sources
    ]
    lines += [
        "\nCheck the watts against the meter's display, then run:\n",
        f"  edge-agent run --broker {address} --state state{''.join(flags)}",
    ]
    if sources:
        lines += ["\nOr put this in a file, for --config:\n", "[broker]", f'url = "{address}"']
    for preset, topic, unit in sources:
        lines += ["\n[[sources]]", f'preset = "{preset}"', f"topic = {json.dumps(topic, ensure_ascii=False)}"]
        lines += [f'unit = "{unit}"'] if unit else []
    return "\n".join(lines)
