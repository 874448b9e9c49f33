"""Publishes a few at a time, and finds out what a broker that only hangs up is refusing."""

import asyncio
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.reasoncodes import ReasonCode

from edge_agent.adapters.mqtt.connection import Connection
from edge_agent.adapters.mqtt.link import Link
from edge_agent.adapters.mqtt.publish_queue import Publication, PublishQueue
from edge_agent.formats.native.topics import Topics
from edge_agent.model.errors import excerpt
from edge_agent.runtime.interfaces import OutboxMessage
from edge_agent.runtime.logs import RateLimitedLog

MAX_IN_FLIGHT = 100
MAX_UNSTORED, MAX_REMEMBERED = 5000, 20_000
STRIKES, PAUSE_S = 2, 0.5  # after a hang-up, readings come first
FIRST_BAN_S, LONGEST_BAN_S = 60, 3600
PROBLEM_LASTS_S = 3600


@dataclass(slots=True)
class Suspect:
    """A topic that was in flight when the broker hung up. It is sent alone from then on."""

    strikes: int = 0
    banned_until: float = 0


class MqttOutput:
    def __init__(self, link: Link, topics: Topics) -> None:
        self._link, self._topics, link.on_published, link.blame = link, topics, self._answered, self._blame
        self._waiting = PublishQueue()
        self._in_flight: dict[int, Publication] = {}
        self._connection: Connection | None = None
        self._suspects: dict[str, Suspect] = {}
        self._refused: dict[str, tuple[float, str]] = {}
        self._log = RateLimitedLog()
        self._unstored = self.refusals = 0
        self._is_paused = self._must_pause = self._is_sending = False

    @property
    def is_busy(self) -> bool:
        return bool(self._link.connection and (self._waiting or self._in_flight))

    @property
    def is_idle(self) -> bool:
        return bool(self._link.connection) and not self._waiting

    @property
    def problems(self) -> list[str]:
        at, text = next(reversed(self._refused.values()), (0, ""))
        return [text] if text and time.monotonic() - at < PROBLEM_LASTS_S else []

    def publish(self, letter: OutboxMessage, on_result: Callable[[OutboxMessage, str | None], None]) -> None:
        topic = self._topics.output(letter.meter, letter.subtopic)
        self._waiting.add(Publication(topic, letter.payload, False, partial(on_result, letter), letter.meter))
        self.send()

    def announce(self, topic: str, payload: bytes, *, retain: bool = False, first: bool = False) -> None:
        """For what is said afresh after a reconnect, and so is dropped with the connection."""
        self.send()
        if self._connection and (first or self._unstored < MAX_UNSTORED):
            self._unstored += 1
            (self._waiting.urgent.appendleft if first else self._waiting.add)(Publication(topic, payload, retain))
            self.send()

    def send(self) -> None:
        if self._connection is not self._link.connection:
            self._connection = self._link.connection
            self._waiting.start_again(self._in_flight.values())
            self._in_flight, self._unstored = {}, 0
            if self._connection and self._must_pause:
                self._is_paused, self._must_pause = True, False
                asyncio.get_running_loop().call_later(PAUSE_S, self._go_on)
        if self._is_sending or self._is_paused:
            return
        self._is_sending = True  # a verdict may lead to more being published
        try:
            while self._connection and self._waiting and self._send_next(self._connection):
                pass
        finally:
            self._is_sending = False

    def _go_on(self) -> None:
        self._is_paused = False
        self.send()

    def _send_next(self, connection: Connection) -> bool:
        offer = self._link.offer
        if len(self._in_flight) >= min(MAX_IN_FLIGHT, offer.in_flight):
            return False
        if self._suspects and any(post.topic in self._suspects for post in self._in_flight.values()):
            return False
        post = self._waiting.take()
        suspect, topic = self._suspects.get(post.topic), post.topic.encode()
        if not offer.takes(topic, post.payload):
            self._settle(post, f"its {len(post.payload):,} bytes are over the broker's largest packet")
        elif suspect and time.monotonic() < suspect.banned_until:
            self._settle(post, "the broker hangs up on it; check its ACL and its largest packet")
        elif suspect and self._in_flight:
            self._waiting.urgent.appendleft(post)
            return False
        elif offer.qos:
            self._in_flight[connection.client.post(topic, post.payload, post.retain and offer.retain)] = post
        else:
            self._in_flight[
                connection.client.publish(post.topic, post.payload, 0, post.retain and offer.retain).mid
            ] = post
        return True

    def _blame(self) -> bool:
        for post in self._in_flight.values():
            if len(self._suspects) >= MAX_REMEMBERED:
                del self._suspects[next(iter(self._suspects))]
            suspect = self._suspects.setdefault(post.topic, Suspect())
            suspect.strikes = suspect.strikes + 1 if len(self._in_flight) == 1 else 1
            if suspect.strikes >= STRIKES:
                ban = FIRST_BAN_S * 2 ** min(suspect.strikes - STRIKES, 10)
                suspect.banned_until = time.monotonic() + min(ban, LONGEST_BAN_S)
                self._must_pause = True
        return bool(self._in_flight)

    def _answered(self, number: int, code: int) -> None:
        if (post := self._in_flight.pop(number, None)) is not None:
            self._suspects.pop(post.topic, None)
            self._settle(post, f"{_describe(code)}; check the broker's ACL" if code >= 0x80 else None)
            self.send()

    def _settle(self, post: Publication, cause: str | None) -> None:
        refusal = cause and f"publish to {excerpt(post.topic, 200)} refused: {cause}"
        if refusal:
            self.refusals += 1
            self._log.warn("stored" if post.on_result else "unstored", "broker %s: %s", self._link.address, refusal)
        if post.on_result:
            post.on_result(refusal)
            return
        self._unstored -= 1
        self._refused.pop(post.topic, None)
        if refusal:
            self._refused[post.topic] = time.monotonic(), refusal
            if len(self._refused) > MAX_REMEMBERED:
                del self._refused[next(iter(self._refused))]


def _describe(code: int) -> str:
    try:
        return str(ReasonCode(PacketTypes.PUBACK, identifier=code)).lower()
    except (KeyError, ValueError):
        return f"reason {code}"
