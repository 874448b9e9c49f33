"""Publishes to MQTT's subscribers through NATS, which fails over between servers, as an MQTT client cannot."""

import asyncio
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

from nats.aio.msg import Msg

from edge_agent.adapters.nats.server import ANSWER_WITHIN_S, RETRY_AFTER_S, Server
from edge_agent.adapters.nats.streams import MQTT_SUBJECTS, subject_of
from edge_agent.formats.native.topics import Topics
from edge_agent.runtime.interfaces import OutboxMessage, StoreUnavailableError

WINDOW, MAX_UNSTORED = 256, 5000
AT_QOS_1 = {
    "Nmqtt-Pub": "1"
}  # with it, each subscriber gets one of the two copies: the stored one, or at QoS 0 the plain


class Post(NamedTuple):
    subject: str
    payload: bytes
    letter: OutboxMessage | None = None
    on_result: Callable[[OutboxMessage, str | None], None] | None = None


class NatsOutput:
    refusals = 0

    def __init__(self, server: Server, topics: Topics) -> None:
        self._server, self._topics, self._waiting = server, topics, deque[Post]()
        self._is_wanted, self._are_stored = asyncio.Event(), asyncio.Event()
        self._owed: set[str] = set()
        self._sent = self._unstored = 0
        self.problems: Sequence[str] = ()

    @property
    def is_busy(self) -> bool:
        return bool(self._waiting) and not self.problems

    def publish(self, letter: OutboxMessage, on_result: Callable[[OutboxMessage, str | None], None]) -> None:
        subject = subject_of(self._topics.output(letter.meter, letter.subtopic))
        self._waiting.append(Post(subject, letter.payload, letter, on_result))
        self._is_wanted.set()

    def announce(self, topic: str, payload: bytes) -> None:
        if self._unstored < MAX_UNSTORED:
            self._unstored += 1
            self._waiting.append(Post(subject_of(topic), payload))
            self._is_wanted.set()

    async def run(self) -> None:
        inbox = self._server.client.new_inbox()
        await self._server.client.subscribe(f"{inbox}.*", cb=self._hear)
        while True:
            await self._is_wanted.wait()
            posts = list(islice(self._waiting, WINDOW))
            replies = [f"{inbox}.{self._sent + k}" for k in range(len(posts))]
            self._owed, self._sent = set(replies), self._sent + len(posts)
            self._are_stored.clear()
            with suppress(StoreUnavailableError, TimeoutError):
                for post, reply in zip(posts, replies, strict=True):
                    await self._server.send(f"{MQTT_SUBJECTS}.{post.subject}", post.payload, reply, headers=AT_QOS_1)
                await asyncio.wait_for(self._are_stored.wait(), ANSWER_WITHIN_S)
            with suppress(StoreUnavailableError):
                await self._settle(replies)
            self.problems = [f"cluster {self._server.place} does not take messages"] if self._owed else []
            if self._owed:
                await asyncio.sleep(RETRY_AFTER_S)
            if not self._waiting:
                self._is_wanted.clear()

    async def _settle(self, replies: list[str]) -> None:
        """From the first that was not stored, all are sent again, so that each meter's stay in order."""
        for reply in replies:
            if reply in self._owed:
                return
            await self._server.send(self._waiting[0].subject, self._waiting[0].payload, headers=AT_QOS_1)
            post = self._waiting.popleft()
            if post.letter and post.on_result:
                post.on_result(post.letter, None)
            else:
                self._unstored -= 1

    async def _hear(self, message: Msg) -> None:
        if b'"seq"' in message.data and b'"error"' not in message.data:
            self._owed.discard(message.subject)
            if not self._owed:
                self._are_stored.set()
