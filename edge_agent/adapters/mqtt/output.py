"""Publishes in order, a few at a time."""

from collections import deque
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from paho.mqtt.reasoncodes import ReasonCode

from edge_agent.adapters.mqtt.connection import Connection
from edge_agent.adapters.mqtt.link import Link
from edge_agent.formats.native.topics import Topics
from edge_agent.model.errors import excerpt
from edge_agent.runtime.logs import LimitedLog
from edge_agent.runtime.seams import Letter

WINDOW = 10  # the least that common brokers allow a client to have in flight
MOST_UNSTORED = 5000


class Post(NamedTuple):
    topic: str
    payload: bytes
    retain: bool = False
    on_verdict: Callable[[str | None], None] | None = None
    """None for what is not worth keeping, such as a status."""


class MqttOutput:
    def __init__(self, link: Link, topics: Topics) -> None:
        self._link, self._topics, link.on_published = link, topics, self._answered
        self._waiting: deque[Post] = deque()
        self._in_flight: dict[int, Post] = {}
        self._connection: Connection | None = None
        self._log = LimitedLog()
        self._unstored = self.refusals = 0

    @property
    def is_busy(self) -> bool:
        return bool(self._link.connection and (self._waiting or self._in_flight))

    @property
    def is_idle(self) -> bool:
        return bool(self._link.connection) and not self._waiting

    def publish(self, letter: Letter, on_verdict: Callable[[Letter, str | None], None]) -> None:
        topic = self._topics.output(letter.meter, letter.subtopic)
        self._waiting.append(Post(topic, letter.payload, False, partial(on_verdict, letter)))
        self.send()

    def announce(self, topic: str, payload: bytes, *, retain: bool = False, first: bool = False) -> None:
        """For what is said afresh after a reconnect, and so is dropped with the connection."""
        self.send()
        if self._connection and (first or self._unstored < MOST_UNSTORED):
            self._unstored += 1
            (self._waiting.appendleft if first else self._waiting.append)(Post(topic, payload, retain))
            self.send()

    def send(self) -> None:
        if self._connection is not self._link.connection:
            self._connection = self._link.connection
            self._waiting = deque(post for post in (*self._in_flight.values(), *self._waiting) if post.on_verdict)
            self._in_flight, self._unstored = {}, 0
        while self._connection and self._waiting and len(self._in_flight) < WINDOW:
            post = self._waiting.popleft()
            self._in_flight[self._connection.client.publish(post.topic, post.payload, 1, post.retain).mid] = post

    def _answered(self, number: int, reason: ReasonCode) -> None:
        if (post := self._in_flight.pop(number, None)) is None:
            return
        refusal = None
        if reason.is_failure:
            self.refusals += 1
            refusal = f"publish to {excerpt(post.topic, 200)} refused: {str(reason).lower()}; check the broker's ACL"
            self._log.warn("stored" if post.on_verdict else "unstored", "broker %s: %s", self._link.address, refusal)
        if post.on_verdict:
            post.on_verdict(refusal)
        else:
            self._unstored -= 1
        self.send()
