"""Works out the recipe for each meter that was found: the `[[sources]]` settings with which the agent reads it.

A candidate meter is a sum of terms, each of which is a sign and a signal (one payload key on one topic). A source is a
topic filter with a preset, which is the built-in decoder for one kind of gateway. If the preset would read exactly the
candidate's sum by itself, the source needs nothing more:

    tele/m/SENSOR  {"ENERGY": {"Power": 300}}
    -> preset = "tasmota", topic = "tele/m/SENSOR"

Otherwise the source spells out the terms. GENERIC is the preset for a topic that no other preset recognises:

    cellar/meter  {"power_in": 0, "power_out": 700}
    -> preset = "generic", topic = "cellar/meter", key = "power_in", export_key = "power_out", meter = "cellar_meter"

Every signal has a preset: the one that fits its topic. `signal.preset` says what that preset would do with no further
settings. Above, "tasmota" reads `ENERGY.Power`, with the sign 1, in W, into a meter named "m". It would be the preset
of an `ENERGY.Voltage` too, but would not read that signal. A term says how `discover` has decided to read the signal.

A candidate's role is what it measures: grid, house, solar, battery, circuit, or None if that is unknown. A source's
`role` setting is "grid" for any main meter, and "solar" or "battery" for power that is added to a main meter.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from edge_agent.app.onboarding.discover.candidate import SOLAR_AND_BATTERY, MeterCandidate, Term
from edge_agent.app.onboarding.discover.formatting import as_flags, as_toml
from edge_agent.app.onboarding.discover.survey import GENERIC, HOME_ASSISTANT_TOPIC, NATIVE, Signal, Survey
from edge_agent.app.onboarding.discover.words import Meaning, meanings
from edge_agent.formats.filters import FilterSet
from edge_agent.formats.gateways.presets import PRESETS
from edge_agent.formats.gateways.schema import KeyPath
from edge_agent.formats.gateways.source_state import slow_source_advice
from edge_agent.model.names import to_meter_name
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
        dotted = [".".join(term.signal.key_path) for term in self.candidate.terms]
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
        if preset.on_change or self.candidate.role in SOLAR_AND_BATTERY:  # `on_change`: it reports only changes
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
        if role not in SOLAR_AND_BATTERY or role not in seen_roles:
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
    signal = candidate.first_signal
    preset = signal.preset.name
    topic = _covering_filter(candidate.topics)
    if preset == NATIVE:  # one of the agent's own input topics
        *_, meter, _ = topic.split("/")  # <prefix>/<meter>/power
        return Recipe(candidate, preset, topic, meter, sources=[])

    main_meter = _main_meter_to_join(candidate, earlier)
    default_name = _default_meter_name(candidate)
    meter = main_meter or _unused_name(default_name, signal.key_path, taken=[recipe.meter for recipe in earlier])
    meter_settings: SourceTable = {"meter": meter}
    if _preset_suffices(candidate, topic, survey):
        sources = [{"preset": preset, "topic": topic}]
        if main_meter is None and meter == default_name:
            meter_settings = {}  # the preset gives it this name anyway
    else:
        sources = _explicit_sources(candidate.terms)

    if main_meter is not None:
        meter_settings["role"] = candidate.role
    elif signal.preset.default_role in SOLAR_AND_BATTERY:
        meter_settings["role"] = "grid"  # it joins no meter, so it is read as a main meter of its own
    return Recipe(candidate, preset, topic, meter, [source | meter_settings for source in sources])


def _main_meter_to_join(candidate: MeterCandidate, earlier: list[Recipe]) -> str | None:
    """For solar or a battery, return the name of the first meter in the list, unless that is one of those too."""
    has_main_meter = bool(earlier) and earlier[0].candidate.role not in SOLAR_AND_BATTERY
    return earlier[0].meter if has_main_meter and candidate.role in SOLAR_AND_BATTERY else None


def _covering_filter(topics: list[str]) -> str:
    """Return one MQTT filter that matches all the topics."""
    split_topics = [topic.split("/") for topic in topics]
    levels = [names[0] if len(set(names)) == 1 else "+" for names in zip(*split_topics, strict=False)]
    if len({len(each) for each in split_topics}) > 1:
        levels[-1] = "#"
    return "/".join(levels)


def _default_meter_name(candidate: MeterCandidate) -> str:
    """Return the name that the preset gives the meter, or else one from the topic levels that name the device.

    The topic `home/garage/state/power` gives `home_garage`: `power` names the value, and `state` is a filler, a word
    that says nothing. A level is left out if all of its known words are fillers.
    """
    signal = candidate.first_signal
    if signal.preset.name != GENERIC:
        return signal.preset.meter_name
    topic_levels = signal.topic.split("/")
    words_by_level = candidate.name.device_levels  # this stops before the levels that name the value
    informative = [
        level
        for level, words in zip(topic_levels, words_by_level, strict=False)
        if words and meanings(words) - {Meaning.UNKNOWN} != {Meaning.FILLER}
    ]
    return to_meter_name("_".join(informative) or topic_levels[0])


def _unused_name(default_name: str, path: KeyPath, taken: list[str]) -> str:
    """Return the default name if it is free, and otherwise add the value's last key or a number to it."""
    proposals = [default_name]
    if path:
        proposals.append(f"{default_name}-{path[-1]}")
    proposals += [f"{default_name[:MAX_NAME_STEM_CHARS]}-{number}" for number in range(2, len(taken) + 3)]
    return next(name for name in map(to_meter_name, proposals) if name not in taken)


def _preset_suffices(candidate: MeterCandidate, topic_filter: str, survey: Survey) -> bool:
    """Return whether the preset and topic alone read all of this meter's terms into one meter, and nothing else."""
    if not all(_preset_converts_correctly(term) for term in candidate.terms):
        return False
    presets_and_meters = {(term.signal.preset.name, term.signal.preset.meter_name) for term in candidate.terms}
    if len(presets_and_meters) != 1:
        return False

    topics = candidate.topics
    if len(topics) > 1:  # the filter's wildcards may match other topics too
        matcher = FilterSet([topic_filter])
        topics = [topic for topic in survey.signals_by_topic if matcher.matches(topic)]
    signals = [signal for topic in topics for signal in survey.signals_on(topic)]
    # A key that holds null adds nothing to the sum.
    signals_read = [signal for signal in signals if signal.preset.reads_this_signal and signal.latest_value is not None]
    return len(signals_read) == len(candidate.terms)  # any more would be read without being part of this meter


def _preset_converts_correctly(term: Term) -> bool:
    """Return whether a term's preset reads it with the unit, sign and direction key that were worked out for it.

    A preset knows the keys of its payloads. In `{"P": 0, "PO": 700}`, `amsreader` subtracts `PO` as the export. In
    `{"power_a": 640, "energy_flow_a": "producing"}`, `zigbee2mqtt` takes the direction from the second key.
    """
    preset = term.signal.preset
    has_same_factor = preset.sign * preset.watts_per_unit == term.watts_per_unit  # a term's factor includes its sign
    return preset.reads_this_signal and has_same_factor and preset.direction_key_path == term.direction_key_path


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
    signal = term.signal
    source: SourceTable = {"preset": _explicit_preset(signal), "topic": signal.topic}
    if signal.key_path:
        source["key"] = _key_setting(signal.key_path)
    elif source["preset"] == GENERIC and _reports_on_change(signal):
        source["on_change"] = True

    factor = term.watts_per_unit  # it includes the sign, so it is -1000 for export in kW
    defaults_to_watts = source["preset"] == GENERIC or signal.preset.watts_per_unit == 1
    if abs(factor) == 1000:
        source["unit"] = "kW"
    elif not defaults_to_watts:
        source["unit"] = "W"
    if abs(factor) not in (1, 1000):
        source["scale"] = abs(factor)
    if factor < 0:
        source["sign"] = -1
    if term.direction_key_path:
        source["direction_key"] = _key_setting(term.direction_key_path)
    return source


def _explicit_preset(signal: Signal) -> str:
    """Return the preset for a source that spells out its term.

    The signal's own preset is kept where possible, for what it knows about timestamps and availability topics. With a
    `key`, it reads whichever value that names. A bare number has no key, so it needs GENERIC in two cases:

    - The preset does not read it, and would look for a key in it.
    - The preset negates it because of its topic, such as `dsmr/reading/electricity_currently_returned`. The source's
      `sign = -1` would then negate it a second time.
    """
    preset_reads_it_unnegated = signal.preset.reads_this_signal and signal.preset.sign > 0
    return signal.preset.name if signal.key_path or preset_reads_it_unnegated else GENERIC


def _reports_on_change(signal: Signal) -> bool:
    """Return whether a signal's device reports only changes, which GENERIC does not assume."""
    is_home_assistant_sensor = HOME_ASSISTANT_TOPIC.match(signal.topic) is not None and "/sensor/" in signal.topic
    return PRESETS[signal.preset.name].on_change or is_home_assistant_sensor


def _is_export_of(source: SourceTable, previous: SourceTable) -> bool:
    """Return whether a source differs from the previous one only in its key and in being subtracted."""
    if "key" not in source or "export_key" in previous or "sign" in previous:
        return False
    return source == previous | {"key": source["key"], "sign": -1}


def _key_setting(path: KeyPath) -> str | list[str]:
    """Return a key path as `a.b`, or as a list if the dotted form would be ambiguous."""
    is_plain = all(key and "." not in key and "[" not in key for key in path)
    return ".".join(path) if is_plain else list(path)
