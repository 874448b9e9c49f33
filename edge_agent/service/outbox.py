"""Publishes in order, and lets a stored message go only when the broker has accepted it."""

import time
from collections import deque
from collections.abc import Iterable
from typing import NamedTuple

from paho.mqtt.reasoncodes import ReasonCode

from edge_agent.errors import excerpt
from edge_agent.service.connection import Connection
from edge_agent.service.link import Link
from edge_agent.service.logs import LimitedLog

WINDOW = 10  # the least that common brokers allow a client to have in flight
MOST_UNSTORED = 5000
RETRY_AFTER_S = 15


class Letter(NamedTuple):
    number: int | None
    """Its row in the store. None for what is not worth keeping, such as a status."""
    topic: str
    payload: bytes
    retain: bool = False


class Outbox:
    def __init__(self, link: Link, stored: Iterable[Letter]) -> None:
        self._link, link.on_published = link, self._answered
        self._waiting = deque(stored)
        self._in_flight: dict[int, Letter] = {}
        self._refused: list[Letter] = []
        self._connection: Connection | None = None
        self._retry_at = 0.0
        self._unstored = 0
        self._log = LimitedLog()
        self.delivered: list[int] = []
        """Rows that the next commit may delete."""
        self.published = self.refusals = 0
        self.trouble: str | None = None

    def __len__(self) -> int:
        return len(self._waiting) + len(self._in_flight) + len(self._refused)

    @property
    def is_drained(self) -> bool:
        return not self._waiting and not self._in_flight

    def add(self, letters: Iterable[Letter]) -> None:
        self._waiting.extend(letters)
        self.send()

    def announce(self, topic: str, payload: bytes, *, retain: bool = False, first: bool = False) -> None:
        """For what is said afresh after a reconnect, and so is dropped with the connection."""
        self.send()
        if self._connection and (first or self._unstored < MOST_UNSTORED):
            self._unstored += 1
            (self._waiting.appendleft if first else self._waiting.append)(Letter(None, topic, payload, retain))
            self.send()

    def send(self) -> None:
        if self._connection is not self._link.connection:
            self._connection = self._link.connection
            unsent = [*self._refused, *self._in_flight.values(), *self._waiting]
            self._waiting = deque(letter for letter in unsent if letter.number is not None)
            self._in_flight, self._refused, self._unstored = {}, [], 0
        if self._refused and time.monotonic() > self._retry_at:
            self._waiting.extend(self._refused)
            self._refused = []
        while self._connection and self._waiting and len(self._in_flight) < WINDOW:
            letter = self._waiting.popleft()
            self._in_flight[self._connection.client.publish(letter.topic, letter.payload, 1, letter.retain).mid] = (
                letter
            )

    def _answered(self, number: int, reason: ReasonCode) -> None:
        if (letter := self._in_flight.pop(number, None)) is None:
            return
        self._unstored -= letter.number is None
        if reason.is_failure:
            self.refusals += 1
            refusal = f"publish to {excerpt(letter.topic, 200)} refused: {str(reason).lower()}; check the broker's ACL"
            self._log.warn("stored" if letter.number else "unstored", "broker %s: %s", self._link.address, refusal)
            if letter.number is not None:
                self._retry_at = self._retry_at if self._refused else time.monotonic() + RETRY_AFTER_S
                self._refused.append(letter)
                self.trouble = refusal
        elif letter.number is not None:
            self.published += 1
            self.delivered.append(letter.number)
            self.trouble = self.trouble if self._refused else None
        self.send()
