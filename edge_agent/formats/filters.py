"""MQTT topic filters, matched in a trie: the cost does not grow with their number."""

from collections.abc import Iterable
from typing import Any, Generic, TypeVar

from paho.mqtt.matcher import MQTTMatcher

T = TypeVar("T")


class Filters(Generic[T]):
    """paho's matcher, with types and several values a filter."""

    def __init__(self, pairs: Iterable[tuple[str, T]] = ()) -> None:
        self._trie: Any = MQTTMatcher()  # type: ignore[no-untyped-call]
        self.patterns: dict[str, list[T]] = {}
        for pattern, value in pairs:
            self.add(pattern, value)

    def add(self, pattern: str, value: T) -> None:
        self._trie[pattern] = values = self.patterns.setdefault(pattern, [])
        values.append(value)

    def covering(self, topic: str) -> list[T]:
        return [value for values in self._trie.iter_match(topic) for value in values]
