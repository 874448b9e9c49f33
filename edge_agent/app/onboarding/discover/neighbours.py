"""Finds the text, such as a unit or a name, that a device publishes beside a value.

A signal is one payload key on one topic, and the survey holds every signal that `discover` has seen.
"""

from edge_agent.app.onboarding.discover.survey import Signal, Survey
from edge_agent.app.onboarding.discover.words import Meaning, meanings, words_of
from edge_agent.formats.gateways.schema import KeyPath

MAX_SMALL_PAYLOAD_VALUES = 4  # in a payload this small, a key such as `unit` is taken to describe every value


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
    # A filler is a word such as `value` or `state`.
    name_says_nothing = meanings(words_of(own_name)) <= {Meaning.FILLER, Meaning.UNKNOWN}

    places: list[tuple[str, KeyPath]] = []
    if signal.key_path:
        parent_path = signal.key_path[:-1]
        places.append((topic, (*parent_path, f"{own_name}_{key}")))  # {"power": 5, "power_unit": "W"}
        if name_says_nothing or len(survey.signals_on(topic)) <= MAX_SMALL_PAYLOAD_VALUES:
            places.append((topic, (*parent_path, key)))  # {"value": 5, "unit": "W"}
    if not signal.key_path or (name_says_nothing and len(signal.key_path) == 1):
        places.append((f"{topic}/{key}", ()))  # the topics `meter/power` and `meter/power/unit`
        if name_says_nothing:
            places.append((f"{parent_topic}/{key}", ()))  # the topics `meter/power/value` and `meter/power/unit`
    return places
