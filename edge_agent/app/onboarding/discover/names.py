"""Works out the name of each value that is seen on a broker, so that `discover` can tell which ones are power.

A signal is one payload key on one topic, and the survey holds every signal that `discover` has seen. A signal's name
has one level for each part of its topic, and then one for each nested key. For `Power.L1` on `tele/cellar/SENSOR`:

    level      tele     cellar    SENSOR   |   Power    L1
    meaning    FILLER   UNKNOWN   FILLER   |   POWER    PHASE
               device levels               |   value levels

Each word of a level has a meaning. A FILLER is a common word that says nothing, such as `state` or `value`, and a word
that is not in the built-in vocabulary is UNKNOWN.
"""

import re
from typing import NamedTuple

from edge_agent.app.onboarding.discover.neighbours import text_beside
from edge_agent.app.onboarding.discover.survey import Signal, Survey
from edge_agent.app.onboarding.discover.words import Meaning, Words, meanings, words_of
from edge_agent.formats.gateways.presets import PRESETS
from edge_agent.formats.gateways.schema import KeyPath

# Keys that may hold the name of a value whose own key, such as `value`, says nothing. An OBIS code is the standard
# identifier of a smart meter's value.
LABEL_KEYS = ("obis", "obisCode", "name", "measurementType", "type", "id", "label")

# Words that say what is measured, whether or not that is power.
QUANTITY_MEANINGS = {
    Meaning.POWER,  # `power`, `leistung`
    Meaning.P_FOR_POWER,  # the `P` of `P_Grid`
    Meaning.UNIT_W,
    Meaning.UNIT_KW,
    Meaning.UNIT_MILLIWATT,
    Meaning.APPARENT_POWER,  # `apparent`, `va`
    Meaning.AMPERES_OR_NOW,  # `current`
    Meaning.NON_POWER_QUANTITY,  # `energy`, `voltage`
    Meaning.STATISTIC_OR_LIMIT,  # `max`, `today`
}
# Words that add a detail to a quantity, but do not name a value by themselves.
QUALIFIER_MEANINGS = {
    Meaning.FILLER,
    Meaning.NUMBER_OR_LETTER,  # `0`, `a`
    Meaning.PHASE,  # `l1`, `phase_b`
    Meaning.TOTAL,
    Meaning.ACTIVE_POWER,  # `active`, `real`
    Meaning.NOW,  # `now`, `actual`
    Meaning.IMPORT,
    Meaning.EXPORT,
}
# Words that say whose power it is, which is the meter's role.
ROLE_MEANINGS = {Meaning.GRID, Meaning.HOUSE, Meaning.SOLAR, Meaning.BATTERY, Meaning.CONSUMPTION, Meaning.PRODUCTION}
PLAIN_POWER_MEANINGS = {Meaning.POWER, Meaning.ACTIVE_POWER, Meaning.NOW, Meaning.UNIT_W, Meaning.UNIT_KW}
DIRECTION_MEANINGS = {Meaning.IMPORT, Meaning.EXPORT, Meaning.CONSUMPTION, Meaning.PRODUCTION}

MAX_VALUE_LEVELS = 4  # at most this many levels name the value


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
    def value_meanings(self) -> set[Meaning]:
        """The meanings of the words that name the value."""
        return meanings(*self.value_levels)

    @property
    def all_meanings(self) -> set[Meaning]:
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

    Only the payload's keys and the last two levels are searched, as an earlier number may tell two devices apart.
    """
    searched_count = max(key_count, 2)
    kept, searched = levels[:-searched_count], levels[-searched_count:]
    return kept + [level for level in searched if Meaning.NUMBER_OR_LETTER not in meanings(level)]


def _value_start(levels: list[Words]) -> int:
    """Return the index of the first level that names the value, by walking back from the last level.

    The bar shows where these names are divided:

        cellar | power                the last level names the value
        cellar | power/l1/import      qualifiers are passed over
        cellar | actual_import        two qualifiers that describe a present flow do name a value
        cellar | power/grid           a level that is only a role is joined to plain words for power before it
        meter | foo/grid              it is also joined to unknown words
        cellar/meter | grid           but not to other known words
    """
    earliest = max(len(levels) - MAX_VALUE_LEVELS, 0)
    for index in range(len(levels) - 1, earliest, -1):
        level_meanings = meanings(levels[index])
        if level_meanings <= QUALIFIER_MEANINGS and not is_present_flow(level_meanings):
            continue
        is_only_a_role = level_meanings <= ROLE_MEANINGS
        previous_is_power_or_unknown = meanings(levels[index - 1]) <= {*PLAIN_POWER_MEANINGS, Meaning.UNKNOWN}
        return index - 1 if is_only_a_role and previous_is_power_or_unknown else index
    return earliest


def is_present_flow(word_meanings: set[Meaning]) -> bool:
    """Return whether a name describes a flow at the present moment, as `current_consumption` does."""
    says_now = Meaning.NOW in word_meanings or Meaning.AMPERES_OR_NOW in word_meanings
    return says_now and bool(word_meanings & DIRECTION_MEANINGS)


def _rewritten_keys(signal: Signal) -> KeyPath | None:
    """Return a signal's keys, or the words that its preset puts in their place. None means that it is not power.

    For example, the `enphase` preset rewrites `0.activePower` as "solar power".
    """
    if signal.preset.name not in PRESETS:  # the agent's own input topics need no preset
        return signal.key_path
    for rewrite in PRESETS[signal.preset.name].key_rewrites:
        match = re.fullmatch(rewrite.key_pattern, ".".join(signal.key_path), re.DOTALL)
        if match:
            return None if rewrite.read_as is None else (match.expand(rewrite.read_as),)
    return signal.key_path


def _label(signal: Signal, survey: Survey, last_level: Words) -> str | None:
    """Return a signal's name from Home Assistant's config or, if its own says nothing, from a key beside it."""
    config = survey.home_assistant_config(signal)
    if config is not None:
        return config.name
    if meanings(last_level) <= {Meaning.FILLER, Meaning.NUMBER_OR_LETTER, Meaning.UNKNOWN}:
        return text_beside(signal, survey, LABEL_KEYS)
    return None
