"""The settings that read a finding, as rows, flags and TOML."""

import json
import shlex
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any
from urllib.parse import quote

from edge_agent.app.onboarding.discover.findings import Finding, Term
from edge_agent.app.onboarding.discover.survey import GENERIC, HOME_ASSISTANT, NATIVE, Survey
from edge_agent.app.onboarding.discover.words import meanings
from edge_agent.formats.filters import Filters
from edge_agent.formats.gateways.presets import PRESETS, KeyPath
from edge_agent.formats.gateways.sources import too_slow
from edge_agent.model.names import meter_name
from edge_agent.model.readings import FAST_CADENCE_S

Source = dict[str, Any]
PLAIN_SIGNS = ' :[],"'
SUPPLIES = ("solar", "battery")


@dataclass
class Recipe:
    finding: Finding
    preset: str
    topic: str
    """One filter that covers all of its topics."""
    meter: str
    sources: list[Source]
    """None for the agent's own topics."""

    def advice(self, listened_s: float) -> str | None:
        preset, cadence = PRESETS.get(self.preset, PRESETS[GENERIC]), self.finding.cadence
        if not self.finding.is_live:
            return f"only a retained value was seen, so it may be off or too slow for appliances: {preset.speed_up}"
        if preset.on_change or self.finding.role in SUPPLIES:
            return None
        if cadence is None:
            return f"one report in {listened_s:g} s may be too slow for appliances: {preset.speed_up}"
        return too_slow(cadence, preset.speed_up) if cadence > FAST_CADENCE_S else None

    def row(self, listened_s: float) -> dict[str, Any]:
        found, cadence = self.finding, self.finding.cadence
        return {
            "preset": self.preset,
            "topic": self.topic,
            "meter": self.meter,
            "watts": round(found.watts, 1) + 0.0,
            "every_s": cadence and round(cadence, 1),
            "unit": next((source["unit"] for source in self.sources if "unit" in source), None),
            "advice": self.advice(listened_s),
            "role": found.role,
            "key": " ".join(filter(None, (".".join(each.signal.path) for each, _ in found.terms))) or None,
            "why": "; ".join(found.evidence) or None,
            "guess": "; ".join(found.guesses) or None,
            "sources": self.sources,
        }


def recipes_for(findings: Sequence[Finding], survey: Survey) -> list[Recipe]:
    """Solar and batteries get the name of the first meter."""
    recipes: list[Recipe] = []
    for found in findings:
        signal = found.terms[0].quantity.signal
        preset, topic = signal.preset or GENERIC, _covering(found.topics)
        if preset == NATIVE:
            recipes.append(Recipe(found, preset, topic, topic.split("/")[-2], []))
            continue
        usual = _usual_name(found, survey)
        is_supply = found.role in SUPPLIES and bool(recipes) and recipes[0].finding.role not in SUPPLIES
        meter = recipes[0].meter if is_supply else _free_name(usual, signal.path, [each.meter for each in recipes])
        is_bare = _preset_suffices(found, topic, survey)
        sources = [{"preset": preset, "topic": topic}] if is_bare else _spelled_out(found.terms)
        if is_supply or meter != usual or not is_bare:
            sources = [source | {"meter": meter} for source in sources]
        if is_supply or (signal.route and signal.route.role != "grid"):
            sources = [source | {"role": found.role if is_supply else "grid"} for source in sources]
        recipes.append(Recipe(found, preset, topic, meter, sources))
    return recipes


def _covering(topics: list[str]) -> str:
    levels = [topic.split("/") for topic in topics]
    columns = [column[0] if len(set(column)) == 1 else "+" for column in zip(*levels, strict=False)]
    return "/".join(columns if len(set(map(len, levels))) == 1 else [*columns[:-1], "#"])


def _usual_name(found: Finding, survey: Survey) -> str:
    """The preset's, or the levels of its topic that name the device."""
    first = found.terms[0].quantity
    signal, levels = first.signal, first.signal.topic.split("/")
    if signal.route and signal.preset and signal.preset != GENERIC:
        return survey.decoders[signal.preset].meter(signal.route, signal.reading.channel if signal.reading else "")
    named = zip(levels[: first.name_from], first.levels, strict=False)
    return meter_name("_".join(text for text, words in named if words and meanings(words) != {"filler"}) or levels[0])


def _free_name(usual: str, path: KeyPath, taken: list[str]) -> str:
    names = (usual, "-".join((usual, *path[-1:])), *(f"{usual[:100]}-{k}" for k in range(2, len(taken) + 3)))
    return next(name for name in map(meter_name, names) if name not in taken)


def _preset_suffices(found: Finding, topic: str, survey: Survey) -> bool:
    """It reads just these values on that topic, as one meter, with the same units and signs."""
    meters, own = set(), Filters([(topic, True)])
    for quantity, sign in found.terms:
        signal = quantity.signal
        if not (signal.route and signal.reading and (value := signal.reading.value) and signal.preset):
            return False
        factor = signal.route.sign * signal.route.unit_watts * (-1 if signal.path == value.export else 1)
        if factor != sign * quantity.unit_watts or value.direction != quantity.direction_key:
            return False
        meters.add((signal.preset, survey.decoders[signal.preset].meter(signal.route, signal.reading.channel)))
    topics = filter(own.covering, survey.signals) if len(found.topics) > 1 else found.topics
    read = [
        each
        for name in topics
        for each in survey.signals[name].values()
        if each.reading and each.values[-1] is not None
    ]
    return len(meters) == 1 and len(read) == len(found.terms)


def _spelled_out(terms: list[Term]) -> list[Source]:
    sources: list[Source] = []
    for quantity, sign in terms:
        signal, unit = quantity.signal, quantity.unit_watts
        preset = signal.preset or GENERIC
        source: Source = {"preset": preset, "topic": signal.topic}
        if signal.path:
            source["key"] = _key(signal.path)
        elif not (signal.reading and signal.route and signal.route.sign > 0):
            on_change = PRESETS[preset].on_change or (HOME_ASSISTANT.match(signal.topic) and "/sensor/" in signal.topic)
            source |= {"preset": GENERIC} | ({"on_change": True} if on_change else {})
        is_usual = source["preset"] == GENERIC or not signal.route or signal.route.unit_watts == 1
        source |= {"unit": "kW"} if abs(unit) == 1000 else {} if is_usual else {"unit": "W"}
        source |= {} if abs(unit) in (1, 1000) else {"scale": abs(unit)}
        source |= {"sign": -1} if sign * unit < 0 else {}
        source |= {"direction_key": _key(quantity.direction_key)} if quantity.direction_key else {}
        last = sources[-1] if sources else {}
        if (
            signal.path
            and "export_key" not in last
            and last | {"key": source["key"], "sign": -1} == source != last | {"key": source["key"]}
        ):
            last["export_key"] = source["key"]
        else:
            sources.append(source)
    return sources


def _key(path: KeyPath) -> str | list[str]:
    return ".".join(path) if all(key and "." not in key and "[" not in key for key in path) else list(path)


def chosen_sources(recipes: Sequence[Recipe]) -> list[Source]:
    """Every meter, but only the likeliest solar and battery, as the others may be their parts."""
    firsts = {role: next((each for each in recipes if each.finding.role == role), None) for role in SUPPLIES}
    return [source for each in recipes if firsts.get(each.finding.role or "", each) is each for source in each.sources]


def as_flags(sources: Iterable[Source]) -> str:
    def text(source: Source) -> str:
        values = {key: value for key, value in source.items() if key not in ("preset", "topic")}
        plain = {key: value if isinstance(value, str) else json.dumps(value) for key, value in values.items()}
        query = "&".join(f"{key}={quote(value, safe=PLAIN_SIGNS)}" for key, value in plain.items())
        return f"{source['preset']}:{source['topic']}" + (f"?{query}" if query else "")

    return "".join(f" --source {shlex.quote(text(source))}" for source in sources)


def as_toml(sections: Mapping[str, Any]) -> str:
    """Plain keys, tables, and lists of tables."""

    def text(value: object) -> str:
        return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")

    def lines(table: Mapping[str, Any]) -> str:
        return "".join(f"{key} = {text(value)}\n" for key, value in table.items())

    blocks = [lines({key: value for key, value in sections.items() if not isinstance(value, dict | list)})]
    blocks += [f"[{key}]\n{lines(value)}" for key, value in sections.items() if isinstance(value, dict)]
    blocks += [
        f"[[{key}]]\n{lines(each)}" for key, value in sections.items() if isinstance(value, list) for each in value
    ]
    return "\n".join(filter(None, blocks))


def ready_settings(recipes: Sequence[Recipe], address: str, listened_s: float) -> str:
    lines = []
    for each in recipes:
        row = each.row(listened_s)
        notes = [
            f"  {label}: {row[key]}"
            for key, label in (("why", "why"), ("guess", "a guess"), ("advice", "advice"))
            if row[key]
        ]
        lines += [f"\n{each.topic} {row['key'] or ''}".rstrip(), *notes]
    sources = chosen_sources(recipes)
    lines += [
        "\n`edge-agent setup` checks a meter with a kettle. Or hold the watts against its display, and run:\n",
        f"  edge-agent run --broker {address} --state state{as_flags(sources)}",
    ]
    if sources:
        lines += ["\nOr put this in a file, for --config:\n", as_toml({"broker": {"url": address}, "sources": sources})]
    return "\n".join(lines).rstrip()
