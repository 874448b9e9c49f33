"""Stored messages, each kept until the output has accepted it."""

import time
from collections.abc import Iterable

from edge_agent.runtime.counts import Counts
from edge_agent.runtime.seams import Letter, Output

RETRY_AFTER_S = 15


class Outbox:
    def __init__(self, output: Output, counts: Counts) -> None:
        self._output, self._counts = output, counts
        self._refused: list[Letter] = []
        self._retry_at = 0.0
        self.unsent = 0
        self.delivered: list[int] = []
        """Those that the next commit may delete."""
        self.trouble: str | None = None

    def add(self, letters: Iterable[Letter]) -> None:
        for letter in letters:
            self.unsent += 1
            self._output.publish(letter, self._answered)

    def retry(self) -> None:
        if self._refused and time.monotonic() > self._retry_at:
            letters, self._refused = self._refused, []
            self.unsent -= len(letters)
            self.add(letters)

    def _answered(self, letter: Letter, refusal: str | None) -> None:
        if refusal:
            self._retry_at = self._retry_at if self._refused else time.monotonic() + RETRY_AFTER_S
            self._refused.append(letter)
        else:
            self.unsent -= 1
            self._counts.published += 1
            self.delivered.append(letter.number)
        self.trouble = refusal or (self.trouble if self._refused else None)
