"""Works out the name of each value that is seen on a broker, so that `discover` can tell which ones are power.

A signal is one payload key on one topic, and the survey holds every signal that `discover` has seen. A signal's name
has one level for each part of its topic, and then one for each nested key. For `Power.L1` on `tele/cellar/SENSOR`:

    level      tele     cellar     SENSOR   |   Power    L1
    meaning    filler   (unknown)  filler   |   power    phase
               device levels                |   value levels

The meanings are those of the level's words. A filler is a word that says nothing.
"""

import re
from typing import NamedTuple

from edge_agent.app.onboarding.discover.survey import Signal, Survey
from edge_agent.app.onboarding.discover.words import Words, meanings, words_of
from edge_agent.formats.gateways.presets import PRESETS
from edge_agent.formats.gateways.schema import KeyPath

# Keys that may hold the name of a value whose own key, such as `value`, says nothing. An OBIS code is the standard
# identifier of a smart meter's value.
LABEL_KEYS = ("obis", "obisCode", "name", "measurementType", "type", "id", "label")

# The meaning "current" is amperes or, as in `current_consumption`, the present. "instant" is a word such as `now`.
QUANTITY_MEANINGS = {
    *("power", "W", "kW", "mW", "letter_p", "apparent"),
    *("other_quantity", "statistic_or_limit", "current"),
}
DIRECTION_MEANINGS = {"import", "export", "consumption", "production"}
ROLE_MEANINGS = {"grid", "house", "solar", "battery", "consumption", "production"}
PLAIN_POWER_MEANINGS = {"power", "active", "instant", "W", "kW"}
QUALIFIER_MEANINGS = {"filler", "index", "phase", "total", "active", "instant", "import", "export"}

MIN_LIST_POSITION_LEVELS = 2  # a list position is sought in all keys, and in at least this many last levels
MAX_VALUE_LEVELS = 4  # at most this many levels name the value
MAX_SMALL_PAYLOAD_VALUES = 4  # in a payload this small, a key such as `unit` is taken to describe every value


class SignalName(NamedTuple):
    """The words of a signal's topic levels and payload keys, divided where the name of the value starts."""

    device_levels: list[Words]
    """The first levels, which name the device."""
    value_levels: list[Words]
    """The last levels, which say what the value is."""

    @property
    def levels(self) -> list[Words]:
        """All the levels, in order."""
        return self.device_levels + self.value_levels

    @property
    def value_and_parent_levels(self) -> list[Words]:
        """The value's levels, preceded by the last of the device's."""
        return self.device_levels[-1:] + self.value_levels

    @property
    def value_meanings(self) -> set[str]:
        """The meanings of the words that name the value."""
        return meanings(*self.value_levels)

    @property
    def all_meanings(self) -> set[str]:
        """The meanings of the words in the whole topic and all the keys."""
        return meanings(*self.levels)


def name_of(signal: Signal, survey: Survey) -> SignalName | None:
    """Return a signal's name, or None if its preset (the built-in description of its gateway) says it is not power.

    If the name does not say what is measured, a label from elsewhere becomes its last level. So the key
    `values.3.value`, beside a `values.3.name` that holds "Grid power", gives `values`, `value` and `Grid power`.
    """
    keys = _rewritten_keys(signal)
    if keys is None:
        return None
    levels = [words_of(name) for name in (*signal.topic.split("/"), *keys)]
    names_a_quantity = bool(meanings(*levels[-2:]) & QUANTITY_MEANINGS)
    label = None if names_a_quantity else _label(signal, survey, last_level=levels[-1])
    if label:
        levels = [*_without_list_positions(levels, key_count=len(keys)), words_of(label)]
    value_start = _value_start(levels)
    return SignalName(device_levels=levels[:value_start], value_levels=levels[value_start:])


def _without_list_positions(levels: list[Words], key_count: int) -> list[Words]:
    """Drop the last levels that hold a number, such as the 3 in the key `values.3.value` or the topic `gw/3/value`.

    A number earlier in the topic is kept, because it may tell two devices apart.
    """
    start = max(len(levels) - max(key_count, MIN_LIST_POSITION_LEVELS), 0)
    return levels[:start] + [level for level in levels[start:] if "index" not in meanings(level)]


def _value_start(levels: list[Words]) -> int:
    """Return the index of the first level that names the value.

    That is the last level, unless it only qualifies the one before, as in `power/l1`.
    """
    earliest = max(len(levels) - MAX_VALUE_LEVELS, 0)
    for index in range(len(levels) - 1, earliest, -1):
        level = levels[index]
        only_qualifies = all(word.meaning in QUALIFIER_MEANINGS for word in level)
        if only_qualifies and not is_present_flow(meanings(level)):
            continue
        # A level that is only a role takes in the one before it, as in `power/grid` and also `cellar/grid`.
        is_only_a_role = all(word.meaning in ROLE_MEANINGS for word in level)
        previous_is_power_or_unknown = meanings(levels[index - 1]) <= PLAIN_POWER_MEANINGS
        return index - 1 if is_only_a_role and previous_is_power_or_unknown else index
    return earliest


def is_present_flow(word_meanings: set[str]) -> bool:
    """Return whether a name describes a flow at the present moment, as `current_consumption` does."""
    return bool(word_meanings & {"instant", "current"}) and bool(word_meanings & DIRECTION_MEANINGS)


def text_beside(signal: Signal, survey: Survey, keys: tuple[str, ...]) -> str | None:
    """Return text that describes a signal under one of these keys, in the same object or on a neighbouring topic."""
    for key in keys:
        for topic, path in _neighbours(signal, survey, key):
            neighbour = survey.signal(topic, path)
            text = neighbour.latest_value if neighbour else None
            if isinstance(text, str):
                return text
    return None


def _neighbours(signal: Signal, survey: Survey, key: str) -> list[tuple[str, KeyPath]]:
    """Return the topics and paths where a key such as `unit` would describe this signal, the most specific first."""
    topic = signal.topic
    parent_topic, _, last_level = topic.rpartition("/")
    own_name = signal.key_path[-1] if signal.key_path else last_level
    is_unnamed = meanings(words_of(own_name)) <= {"filler"}

    places: list[tuple[str, KeyPath]] = []
    if signal.key_path:
        parent_path = signal.key_path[:-1]
        places.append((topic, (*parent_path, f"{own_name}_{key}")))  # {"power": 5, "power_unit": "W"}
        if is_unnamed or len(survey.signals_on(topic)) <= MAX_SMALL_PAYLOAD_VALUES:
            places.append((topic, (*parent_path, key)))  # {"value": 5, "unit": "W"}
    if not signal.key_path or (is_unnamed and len(signal.key_path) == 1):
        places.append((f"{topic}/{key}", ()))  # the topics `meter/power` and `meter/power/unit`
        if is_unnamed:
            places.append((f"{parent_topic}/{key}", ()))  # the topics `meter/power/value` and `meter/power/unit`
    return places


def _rewritten_keys(signal: Signal) -> KeyPath | None:
    """Return a signal's keys, or the words that its preset puts in their place. None means that it is not power.

    For example, the `enphase` preset rewrites `0.activePower` as "solar power".
    """
    if signal.preset.name not in PRESETS:
        return signal.key_path
    for rewrite in PRESETS[signal.preset.name].key_rewrites:
        match = re.fullmatch(rewrite.key_pattern, ".".join(signal.key_path), re.DOTALL)
        if match:
            return None if rewrite.read_as is None else (match.expand(rewrite.read_as),)
    return signal.key_path


def _label(signal: Signal, survey: Survey, last_level: Words) -> str | None:
    """Return a signal's name from Home Assistant's discovery message, or from a key beside it."""
    discovery_message = survey.home_assistant_config(signal)
    if discovery_message is not None:
        return discovery_message.name
    if meanings(last_level) <= {"filler", "index"}:
        return text_beside(signal, survey, LABEL_KEYS)
    return None
