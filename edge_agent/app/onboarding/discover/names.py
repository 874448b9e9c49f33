"""Works out the name of each value that is seen on a broker, so that `discover` can tell which ones are power.

A signal is one value: a payload key on a topic. Its full name is a list of levels, one for each part of the topic and
then one for each nested key. The first levels usually name the device, and the last ones are the value's own name:

    topic `tele/cellar/SENSOR`, key `Power.L1`  ->  device: tele, cellar, SENSOR; own name: Power, L1

Each level is split into words, and each known word has a meaning, which is a category such as "power" or "phase". The
survey holds every signal that `discover` saw while it listened.
"""

import re

from edge_agent.app.onboarding.discover.survey import Signal, Survey
from edge_agent.app.onboarding.discover.words import Words, meanings, words_of
from edge_agent.formats.gateways.presets import PRESETS
from edge_agent.formats.gateways.schema import KeyPath

# Keys that may hold the name of a value whose own key, such as `value`, says nothing. An OBIS code is the standard
# identifier of a smart meter's value.
LABEL_KEYS = ("obis", "obisCode", "name", "measurementType", "type", "id", "label")

# Sets of word meanings. These are the meanings that are not obvious, with examples:
#   maybe_power      `p`, which may or may not stand for power
#   other_quantity   `voltage`, `kwh`
#   derived          a statistic or limit: `max`, `today`
#   current          the word `current`, which is amperes, or "now" beside a direction as in `current_consumption`
#   instant          `now`, `actual`
#   index            a number, such as a position in a list
#   filler           a word that says nothing: `value`, `state`
NAMES_A_QUANTITY = {"power", "W", "kW", "mW", "maybe_power", "other_quantity", "derived", "apparent", "current"}
NAMES_A_DIRECTION = {"import", "export", "consumption", "production"}
NAMES_A_ROLE = {"grid", "house", "solar", "battery", "consumption", "production"}
NAMES_ONLY_POWER = {"power", "active", "instant", "W", "kW"}
ONLY_QUALIFIES = {"filler", "index", "phase", "total", "active", "instant", "import", "export"}

MIN_TAIL_LEVELS = 2  # a list position may be the last level of a topic, as in `0/value`, or the one before it
MAX_NAME_LEVELS = 4  # a value's own name has at most this many levels
MAX_SMALL_PAYLOAD_VALUES = 4  # in a payload this small, a key such as `unit` is taken to describe every value


def name_levels(signal: Signal, survey: Survey) -> list[Words] | None:
    """Return the words of each level of a signal's name, or None if its preset says that it is not power.

    A preset is the built-in description of one kind of gateway. If the name does not say what is measured, a label
    from elsewhere becomes its last level. So the key `values.3.value`, beside a `values.3.name` that holds
    "Grid power", gives the levels `values`, `value` and `Grid power`.
    """
    keys = _corrected_keys(signal)
    if keys is None:
        return None
    levels = [words_of(name) for name in (*signal.topic.split("/"), *keys)]
    if meanings(*levels[-2:]) & NAMES_A_QUANTITY:
        return levels
    label = _label(signal, survey, last_level=levels[-1])
    if not label:
        return levels
    # A labelled value's position in a list says nothing, so levels that hold an index are dropped. An index in the
    # earlier levels of the topic is kept, because it may tell two devices apart.
    tail_length = max(len(keys), MIN_TAIL_LEVELS)
    tail_start = max(len(levels) - tail_length, 0)
    tail = [level for level in levels[tail_start:] if "index" not in meanings(level)]
    return [*levels[:tail_start], *tail, words_of(label)]


def own_name_start(levels: list[Words]) -> int:
    """Return the index of the level at which the value's own name starts.

    That is the last level, unless it only qualifies the one before, as in `power/l1`.
    """
    earliest = max(len(levels) - MAX_NAME_LEVELS, 0)
    for index in range(len(levels) - 1, earliest, -1):
        level = levels[index]
        only_qualifies = all(word.meaning in ONLY_QUALIFIES for word in level)
        if only_qualifies and not implies_power(meanings(level)):
            continue
        # In `power/grid`, the level before the role also belongs to the name. So does one with no known word.
        is_role = all(word.meaning in NAMES_A_ROLE for word in level)
        if is_role and meanings(levels[index - 1]) <= NAMES_ONLY_POWER:
            return index - 1
        return index
    return earliest


def implies_power(name_meanings: set[str]) -> bool:
    """Return whether a name describes a flow at the present moment, as `current_consumption` does."""
    return bool(name_meanings & {"instant", "current"}) and bool(name_meanings & NAMES_A_DIRECTION)


def text_beside(signal: Signal, survey: Survey, keys: tuple[str, ...]) -> str | None:
    """Return text that describes a signal under one of these keys, in the same object or on a neighbouring topic."""
    for key in keys:
        for topic, path in _neighbours(signal, survey, key):
            neighbour = survey.signal(topic, path)
            text = neighbour.values[-1] if neighbour else None
            if isinstance(text, str):
                return text
    return None


def _neighbours(signal: Signal, survey: Survey, key: str) -> list[tuple[str, KeyPath]]:
    """Return the topics and paths where a key such as `unit` would describe this signal, the most specific first."""
    topic = signal.topic
    parent_topic, _, last_level = topic.rpartition("/")
    own_name = signal.path[-1] if signal.path else last_level
    is_unnamed = meanings(words_of(own_name)) <= {"filler"}

    places: list[tuple[str, KeyPath]] = []
    if signal.path:
        parent_path = signal.path[:-1]
        places.append((topic, (*parent_path, f"{own_name}_{key}")))  # {"power": 5, "power_unit": "W"}
        if is_unnamed or len(survey.signals[topic]) <= MAX_SMALL_PAYLOAD_VALUES:
            places.append((topic, (*parent_path, key)))  # {"value": 5, "unit": "W"}
    if not signal.path or (is_unnamed and len(signal.path) == 1):
        places.append((f"{topic}/{key}", ()))  # the topics `meter/power` and `meter/power/unit`
        if is_unnamed:
            places.append((f"{parent_topic}/{key}", ()))  # the topics `meter/power/value` and `meter/power/unit`
    return places


def _corrected_keys(signal: Signal) -> KeyPath | None:
    """Return a signal's keys, or the words that its preset puts in their place. None means that it is not power."""
    if signal.preset not in PRESETS:
        return signal.path
    for pattern, replacement in PRESETS[signal.preset].key_meanings:
        match = re.fullmatch(pattern, ".".join(signal.path), re.DOTALL)
        if match:
            return (match.expand(replacement),) if replacement else None
    return signal.path


def _label(signal: Signal, survey: Survey, last_level: Words) -> str | None:
    """Return a signal's name from Home Assistant's discovery message, or from a key beside it."""
    discovery_message = survey.configs.get((signal.topic, signal.path))
    if discovery_message is not None:
        return discovery_message.name
    if meanings(last_level) <= {"filler", "index"}:
        return text_beside(signal, survey, LABEL_KEYS)
    return None
