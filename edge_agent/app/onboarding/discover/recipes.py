"""Works out the recipe for each meter that was found: the `[[sources]]` settings with which the agent reads it.

A source is one topic filter with a preset, which is the built-in decoder for one kind of meter gateway. GENERIC is the
preset for any other topic, and NATIVE marks the agent's own input topics.

A candidate meter is a sum of terms. Each term is a sign and a signal, which is one payload key on one topic. A signal's
`route` holds what its preset infers from the topic, and its `reading` is set if the preset decodes its value.
SUPPLY_ROLES are solar and battery, whose power is added to that of the main meter.

A term's `power` wraps its signal with the unit that was found for it, and a candidate's `first` is the `power` of its
first term. Its `levels` are the words of each topic level and payload key. Those before `name_start` name the device,
and the rest name the value. A "filler" is a word that says nothing, such as `value` or `state`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from edge_agent.app.onboarding.discover.candidate import SUPPLY_ROLES, MeterCandidate, Term
from edge_agent.app.onboarding.discover.formatting import as_flags, as_toml
from edge_agent.app.onboarding.discover.survey import GENERIC, HOME_ASSISTANT_TOPIC, NATIVE, Signal, Survey
from edge_agent.app.onboarding.discover.words import meanings
from edge_agent.formats.filters import Filters
from edge_agent.formats.gateways.presets import PRESETS
from edge_agent.formats.gateways.schema import KeyPath
from edge_agent.formats.gateways.source_state import slow_source_advice
from edge_agent.model.names import meter_name
from edge_agent.model.readings import FAST_CADENCE_S

SourceTable = dict[str, Any]
"""The settings of one source, as in a `[[sources]]` table."""

MAX_NAME_STEM_CHARS = 100  # a longer meter name is cut before a number is appended, so that the number fits


@dataclass
class Recipe:
    """A meter that was found, and the settings that read it."""

    candidate: MeterCandidate
    preset: str
    topic: str
    """One filter that matches all of the meter's topics."""
    meter: str
    """The name that the agent will give the meter."""
    sources: list[SourceTable]
    """Empty for the agent's own topics, which need no settings."""

    @property
    def keys(self) -> str:
        """The dotted payload keys that are read, separated by spaces."""
        dotted = [".".join(term.power.signal.path) for term in self.candidate.terms]
        return " ".join(key for key in dotted if key)

    @property
    def label(self) -> str:
        """The topic and the keys, which identify the meter to the user."""
        return f"{self.topic} {self.keys}".strip()

    def advice(self, listened_s: float) -> str | None:
        """Return a warning if the meter may report too seldom to show appliances, with how to speed it up."""
        preset = PRESETS.get(self.preset, PRESETS[GENERIC])
        speed_up = preset.speed_up_advice
        if not self.candidate.is_live:
            return f"only a retained value was seen, so it may be off or too slow for appliances: {speed_up}"
        if preset.on_change or self.candidate.role in SUPPLY_ROLES:
            return None
        interval_s = self.candidate.interval_s
        if interval_s is None:
            return f"one report in {listened_s:g} s may be too slow for appliances: {speed_up}"
        return slow_source_advice(interval_s, speed_up) if interval_s > FAST_CADENCE_S else None

    def row(self, listened_s: float) -> dict[str, Any]:
        """Return the meter's row in the output of `discover`. The keys and their order are a released interface."""
        candidate = self.candidate
        interval_s = candidate.interval_s
        return {
            "preset": self.preset,
            "topic": self.topic,
            "meter": self.meter,
            "watts": round(candidate.watts, 1) + 0.0,  # adding 0.0 turns -0.0 into 0.0
            "every_s": None if interval_s is None else round(interval_s, 1),
            "unit": next((source["unit"] for source in self.sources if "unit" in source), None),
            "advice": self.advice(listened_s),
            "role": candidate.role,
            "key": self.keys or None,
            "why": "; ".join(candidate.evidence) or None,
            "guess": "; ".join(candidate.guesses) or None,
            "sources": self.sources,
        }


def recipes_for(candidates: Sequence[MeterCandidate], survey: Survey) -> list[Recipe]:
    """Return a recipe for each candidate. Solar and batteries are attached to the first meter in the list."""
    recipes: list[Recipe] = []
    for candidate in candidates:
        recipes.append(_recipe(candidate, survey, earlier=recipes))
    return recipes


def chosen_sources(recipes: Sequence[Recipe]) -> list[SourceTable]:
    """Return the sources of every meter, but of only the first solar and battery, as later ones may be their parts."""
    sources = []
    seen_roles = set()
    for recipe in recipes:
        role = recipe.candidate.role
        if role not in SUPPLY_ROLES or role not in seen_roles:
            sources += recipe.sources
        seen_roles.add(role)
    return sources


def notes_and_settings(recipes: Sequence[Recipe], address: str, listened_s: float) -> str:
    """Return the text below the table of `discover`: notes on each meter, and settings to copy.

    `address` is the broker's URL.
    """
    lines = []
    for recipe in recipes:
        row = recipe.row(listened_s)
        lines.append(f"\n{recipe.label}")
        lines.extend(f"  {key}: {row[key]}" for key in ("why", "guess", "advice") if row[key])
    sources = chosen_sources(recipes)
    lines.append("\nCompare the watts with the meter's display, or test it with `edge-agent setup`. Then run:\n")
    lines.append(f"  edge-agent run --broker {address} --state state{as_flags(sources)}")
    if sources:
        lines.append("\nOr save these settings in a file, and pass it with --config:\n")
        lines.append(as_toml({"broker": {"url": address}, "sources": sources}))
    return "\n".join(lines).rstrip()


def _recipe(candidate: MeterCandidate, survey: Survey, earlier: list[Recipe]) -> Recipe:
    """Return a candidate's recipe, with as few settings as possible and a name that no earlier meter has."""
    signal = candidate.first.signal
    preset = signal.preset or GENERIC
    topic = _covering_filter(candidate.topics)
    if preset == NATIVE:
        *_, meter, _ = topic.split("/")  # <prefix>/<meter>/power
        return Recipe(candidate, preset, topic, meter, sources=[])

    default_name = _default_meter_name(candidate, survey)
    has_main_meter = bool(earlier) and earlier[0].candidate.role not in SUPPLY_ROLES
    supplies_main_meter = has_main_meter and candidate.role in SUPPLY_ROLES
    if supplies_main_meter:
        meter = earlier[0].meter
    else:
        meter = _unused_name(default_name, signal.path, taken=[recipe.meter for recipe in earlier])

    preset_suffices = _preset_suffices(candidate, topic, survey)
    sources = [{"preset": preset, "topic": topic}] if preset_suffices else _explicit_sources(candidate.terms)
    for source in sources:
        if supplies_main_meter or meter != default_name or not preset_suffices:
            source["meter"] = meter
        if supplies_main_meter and candidate.role:
            source["role"] = candidate.role
        elif signal.route and signal.route.role != "grid":
            source["role"] = "grid"  # with no main meter to supply, it is read as a meter of its own
    return Recipe(candidate, preset, topic, meter, sources)


def _covering_filter(topics: list[str]) -> str:
    """Return one MQTT filter that matches all the topics."""
    split_topics = [topic.split("/") for topic in topics]
    levels = [names[0] if len(set(names)) == 1 else "+" for names in zip(*split_topics, strict=False)]
    if len({len(each) for each in split_topics}) > 1:
        levels[-1] = "#"
    return "/".join(levels)


def _default_meter_name(candidate: MeterCandidate, survey: Survey) -> str:
    """Return the name that the preset gives the meter, or else one from the topic levels that name the device."""
    first = candidate.first
    signal = first.signal
    if signal.route and signal.preset and signal.preset != GENERIC:
        channel = signal.reading.channel if signal.reading else ""
        return survey.decoders[signal.preset].meter_name(signal.route, channel)
    topic_levels = signal.topic.split("/")
    device_levels = zip(topic_levels[: first.name_start], first.levels, strict=False)
    informative = [text for text, words in device_levels if words and meanings(words) != {"filler"}]
    return meter_name("_".join(informative) or topic_levels[0])


def _unused_name(default_name: str, path: KeyPath, taken: list[str]) -> str:
    """Return the default name if it is free, and otherwise add the value's last key or a number to it."""
    proposals = [default_name]
    if path:
        proposals.append(f"{default_name}-{path[-1]}")
    proposals += [f"{default_name[:MAX_NAME_STEM_CHARS]}-{number}" for number in range(2, len(taken) + 3)]
    return next(name for name in map(meter_name, proposals) if name not in taken)


def _preset_suffices(candidate: MeterCandidate, topic_filter: str, survey: Survey) -> bool:
    """Return whether the preset and topic alone read exactly this meter, with the same units and signs."""
    preset_meters = {_meter_by_preset(term, survey) for term in candidate.terms}
    if None in preset_meters or len(preset_meters) != 1:
        return False
    topics = candidate.topics
    if len(topics) > 1:  # the wildcards may match other topics too
        matcher = Filters([(topic_filter, True)])
        topics = [topic for topic in survey.signals if matcher.matching(topic)]
    signals = [signal for topic in topics for signal in survey.signals[topic].values()]
    signals_read = [signal for signal in signals if signal.reading and signal.values[-1] is not None]
    return len(signals_read) == len(candidate.terms)


def _meter_by_preset(term: Term, survey: Survey) -> tuple[str, str] | None:
    """Return the preset that reads a term and the meter that it feeds, or None if no preset reads it correctly."""
    signal = term.power.signal
    if not (signal.preset and signal.route and signal.reading and signal.reading.field):
        return None
    field = signal.reading.field
    preset_factor = signal.route.sign * signal.route.watts_per_unit
    if signal.path == field.export:
        preset_factor = -preset_factor
    if preset_factor != term.sign * term.power.watts_per_unit or field.direction != term.power.direction_key:
        return None
    return signal.preset, survey.decoders[signal.preset].meter_name(signal.route, signal.reading.channel)


def _explicit_sources(terms: list[Term]) -> list[SourceTable]:
    """Return one source for each term, except that import and export in one message share a source."""
    sources: list[SourceTable] = []
    for term in terms:
        source = _explicit_source(term)
        if sources and _is_export_of(source, sources[-1]):
            sources[-1]["export_key"] = source["key"]
        else:
            sources.append(source)
    return sources


def _explicit_source(term: Term) -> SourceTable:
    """Return the settings that read one term: its key, unit, scale, sign and direction."""
    signal = term.power.signal
    source: SourceTable = {"preset": signal.preset or GENERIC, "topic": signal.topic}
    preset_adds_value = signal.reading is not None and signal.route is not None and signal.route.sign > 0
    if signal.path:
        source["key"] = _key_setting(signal.path)
    elif not preset_adds_value:
        source["preset"] = GENERIC
        if _reports_on_change(signal):
            source["on_change"] = True

    factor = term.sign * term.power.watts_per_unit
    defaults_to_watts = source["preset"] == GENERIC or signal.route is None or signal.route.watts_per_unit == 1
    if abs(factor) == 1000:
        source["unit"] = "kW"
    elif not defaults_to_watts:
        source["unit"] = "W"
    if abs(factor) not in (1, 1000):
        source["scale"] = abs(factor)
    if factor < 0:
        source["sign"] = -1
    if term.power.direction_key:
        source["direction_key"] = _key_setting(term.power.direction_key)
    return source


def _reports_on_change(signal: Signal) -> bool:
    is_home_assistant_sensor = HOME_ASSISTANT_TOPIC.match(signal.topic) is not None and "/sensor/" in signal.topic
    return PRESETS[signal.preset or GENERIC].on_change or is_home_assistant_sensor


def _is_export_of(source: SourceTable, previous: SourceTable) -> bool:
    """Return whether a source differs from the previous one only in its key and in being subtracted."""
    if "key" not in source or "export_key" in previous or "sign" in previous:
        return False
    return source == previous | {"key": source["key"], "sign": -1}


def _key_setting(path: KeyPath) -> str | list[str]:
    """Return a key path as `a.b`, or as a list if the dotted form would be ambiguous."""
    is_plain = all(key and "." not in key and "[" not in key for key in path)
    return ".".join(path) if is_plain else list(path)
