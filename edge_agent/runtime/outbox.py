"""Stored messages, each kept until the output has accepted it. Those that it refuses hold up no others."""

import time
from collections import Counter, deque
from collections.abc import Iterable

from edge_agent.runtime.counters import Counters
from edge_agent.runtime.interfaces import OutboxMessage, Output

RETRY_AFTER_S = 15
MAX_ASIDE_A_TOPIC = 1000
CEILING = 5  # times the limit, which one meter alone may reach


class Outbox:
    def __init__(self, output: Output, counters: Counters, limit: int) -> None:
        self._output, self._counters, self._limit = output, counters, limit
        self._shares = Counter[str]()
        self._largest: str | None = None
        self._aside: dict[tuple[str, str], deque[OutboxMessage]] = {}
        """By meter and subtopic. Only the first of each is tried again."""
        self._trying: set[int] = set()
        self._retry_at, self._refusal = 0.0, ""
        self.unsent = self.set_aside = 0
        self.delivered: list[int] = []
        """Those that the next commit may delete."""

    @property
    def trouble(self) -> str | None:
        return f"{self._refusal} ({self.set_aside:,} messages are set aside)" if self._aside else None

    def share_of(self, meter: str) -> int:
        return self._shares[meter]

    def is_full(self, coming: int) -> bool:
        """One meter counts for half the limit at most, so that its flood does not stop the others at once."""
        if self.unsent + coming < self._limit:
            return False
        excess = max(self._shares[self._largest or ""] + coming - self._limit // 2, 0)
        return self.unsent + coming - excess >= self._limit or self.unsent + coming >= CEILING * self._limit

    def add(self, letters: Iterable[OutboxMessage]) -> None:
        for letter in letters:
            if self._aside and (letter.meter, letter.subtopic) in self._aside:
                self._put_aside(letter)
                continue
            self.unsent += 1
            self._shares[letter.meter] += 1
            if self._shares[letter.meter] > self._shares[self._largest or ""]:
                self._largest = letter.meter
            self._output.publish(letter, self._answered)

    def retry(self) -> None:
        if self._aside and not self._trying and time.monotonic() > self._retry_at:
            self._retry_at = time.monotonic() + RETRY_AFTER_S
            for letter in [letters[0] for letters in self._aside.values()]:
                self._trying.add(letter.number)
                self._output.publish(letter, self._answered_again)

    def _answered(self, letter: OutboxMessage, refusal: str | None) -> None:
        self.unsent -= 1
        self._shares[letter.meter] -= 1
        if not self._shares[letter.meter]:
            del self._shares[letter.meter]
        if refusal:
            self._retry_at = self._retry_at if self._aside else time.monotonic() + RETRY_AFTER_S
            self._refusal = refusal
            self._put_aside(letter)
        else:
            self._counters.published += 1
            self.delivered.append(letter.number)

    def _answered_again(self, letter: OutboxMessage, refusal: str | None) -> None:
        self._trying.discard(letter.number)
        if (letters := self._aside.get((letter.meter, letter.subtopic))) is None:
            return
        if refusal:
            letters.rotate(-1)  # it may be this one alone, as when it is too large
            return
        del self._aside[letter.meter, letter.subtopic]
        self.set_aside -= len(letters)
        self._counters.published += 1
        self.delivered.append(letter.number)
        self.add(sorted(other for other in letters if other is not letter))

    def _put_aside(self, letter: OutboxMessage) -> None:
        key = letter.meter, letter.subtopic
        (letters := self._aside.setdefault(key, deque())).append(letter)
        self.set_aside += 1
        if len(letters) > MAX_ASIDE_A_TOPIC or self.set_aside > max(self._limit, MAX_ASIDE_A_TOPIC):
            self.delivered.append(letters.popleft().number)
            self.set_aside, self._counters.given_up = self.set_aside - 1, self._counters.given_up + 1
            self._counters.log.warn("given_up", "too many messages were refused; the oldest of %r are given up", key)
            if not letters:
                del self._aside[key]
