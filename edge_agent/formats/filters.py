"""Matching of MQTT topics against many topic filters at once."""

from collections.abc import Iterable
from typing import Any, Generic, TypeVar

from paho.mqtt.matcher import MQTTMatcher

T = TypeVar("T")


class Filters(Generic[T]):
    """A map from MQTT topic filters to values, which is looked up by topic. A filter may have several values.

    It wraps paho's trie, so a lookup does not get slower as filters are added.
    """

    def __init__(self, pairs: Iterable[tuple[str, T]] = ()) -> None:
        self._trie: Any = MQTTMatcher()  # type: ignore[no-untyped-call]
        self.patterns: dict[str, list[T]] = {}
        """The values of each filter, in the order in which the filters were added."""
        for pattern, value in pairs:
            self.add(pattern, value)

    def add(self, pattern: str, value: T) -> None:
        """Store a value under a filter, which may contain the wildcards `+` and `#`."""
        values = self.patterns.setdefault(pattern, [])
        values.append(value)
        self._trie[pattern] = values

    def matching(self, topic: str) -> list[T]:
        """Return the values of every filter that matches the topic."""
        return [value for values in self._trie.iter_match(topic) for value in values]


class FilterSet:
    """MQTT topic filters without values, for asking whether any of them matches a topic."""

    def __init__(self, patterns: Iterable[str]) -> None:
        self._filters = Filters((pattern, pattern) for pattern in patterns)

    def matches(self, topic: str) -> bool:
        """Return whether any of the filters matches the topic."""
        return bool(self._filters.matching(topic))
