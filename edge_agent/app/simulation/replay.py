"""Publishes a recording, no faster than the agent takes it.

A stock Mosquitto drops what passes 1,000 queued messages and still reports success. So every so
often the replay asks a question, which the agent echoes once it has committed all before it.
"""

import asyncio
import secrets
import time
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from math import inf

import aiomqtt

from edge_agent.adapters.mqtt.client import ANSWER_WITHIN_S, payload_of, subscribe, with_broker
from edge_agent.app.settings import Settings
from edge_agent.app.simulation.payloads import TimedPayload
from edge_agent.formats.native import pacing
from edge_agent.formats.native.topics import ROLE_OF_TOPIC

IN_FLIGHT = 16
ASK_EVERY, ASK_EVERY_BYTES = 100, 1 << 20
QUESTIONS_AHEAD = 4
QUEUE_HOLDS = 900
FIRST_ANSWER_S = 3
RECONNECT_FOR_S = 120


@dataclass(frozen=True)
class Listeners:
    say: Callable[[str], None] = lambda _: None
    on_post: Callable[[TimedPayload], None] = lambda _: None
    on_message: Callable[[bytes], None] | None = None
    """Takes what the agent publishes about the replayed meters."""


class Replay:
    def __init__(self, settings: Settings, posts: Iterable[TimedPayload], speed: float, listeners: Listeners) -> None:
        self._settings, self._posts, self._speed, self._listeners = settings, iter(posts), speed, listeners
        self._topics = settings.topics
        self._run = secrets.token_hex(6)
        self._meters: set[str] = set()
        self._unsent: deque[tuple[str, bytes]] = deque()
        self._in_flight: deque[tuple[tuple[str, bytes], asyncio.Task[None]]] = deque()
        self._questions: dict[int, tuple[str, bytes]] = {}
        self._answered = asyncio.Event()
        self._since_question = self._bytes_since_question = 0
        self._has_answered = self._has_an_agent = self._gave_up = self._has_waited = False
        self._clock: tuple[float, float] | None = None
        self.sent = 0

    async def run(self) -> None:
        await with_broker(self._settings.broker, self._connected, self._listeners.say, RECONNECT_FOR_S)

    async def _connected(self, client: aiomqtt.Client) -> None:
        outputs = [self._topics.outputs()] if self._listeners.on_message else []
        await subscribe(client, [self._topics.answer("+"), self._topics.status("+"), *outputs])
        tasks = [asyncio.create_task(job) for job in (self._send(client), self._listen(client))]
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            done.pop().result()
        finally:
            self._unsent.extendleft(message for message, _ in reversed(self._in_flight))
            tasks += [task for _, task in self._in_flight]
            self._in_flight.clear()
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    async def _listen(self, client: aiomqtt.Client) -> None:
        about_meters = self._topics.about_meters
        async for message in client.messages:
            topic, payload = message.topic.value, payload_of(message)
            if topic.startswith(about_meters):
                if self._listeners.on_message and topic[len(about_meters) :].partition("/")[0] in self._meters:
                    self._has_answered = True  # its answer follows its messages, which may be thousands
                    self._listeners.on_message(payload)
            elif not topic.startswith(self._topics.answer("")):
                self._has_an_agent = True
            elif (count := pacing.answered(payload, self._run)) is not None:
                self._questions = {sent: question for sent, question in self._questions.items() if sent > count}
                self._has_answered, self._gave_up = True, False
                self._answered.set()

    async def _send(self, client: aiomqtt.Client) -> None:
        while True:
            await self._flush(client, IN_FLIGHT)
            await self._wait_for_agent(client, QUESTIONS_AHEAD)
            if (post := next(self._posts, None)) is None:
                break
            self._queue(post)
            if self._speed < inf:
                began, first = self._clock = self._clock or (time.monotonic(), post.time)
                await asyncio.sleep(began + (post.time - first) / self._speed - time.monotonic())
            self._listeners.on_post(post)
        await self._flush(client, 0)
        await self._wait_for_agent(client, 0)
        if not self._has_answered and not self._gave_up:
            self._listeners.say("no agent answered; one that has been subscribed before will find the messages queued")

    def _queue(self, post: TimedPayload) -> None:
        self._meters.add(post.meter)
        self._unsent.append((self._topics.input(post.meter, post.source), post.payload))
        self.sent += 1
        self._since_question += 1
        self._bytes_since_question += len(post.payload)
        if post.is_last or self._since_question >= ASK_EVERY or self._bytes_since_question >= ASK_EVERY_BYTES:
            question = (
                self._topics.question(post.meter, "power" if post.source in ROLE_OF_TOPIC else post.source),
                pacing.question(self._run, self.sent, last=post.is_last),
            )
            self._unsent.append(question)
            self._questions[self.sent] = question
            self._since_question = self._bytes_since_question = 0

    async def _flush(self, client: aiomqtt.Client, leave: int) -> None:
        while self._unsent:
            message = self._unsent.popleft()
            self._in_flight.append(
                (message, asyncio.create_task(client.publish(*message, qos=1, timeout=ANSWER_WITHIN_S)))
            )
        while len(self._in_flight) > leave:
            await self._in_flight[0][1]
            self._in_flight.popleft()

    async def _wait_for_agent(self, client: aiomqtt.Client, ahead: int) -> None:
        pause = float(FIRST_ANSWER_S)
        while len(self._questions) > ahead:
            if not self._has_answered and self._has_waited and not self._must_wait():
                self._questions = dict(list(self._questions.items())[-1:])
                return
            self._answered.clear()
            with suppress(TimeoutError):
                async with asyncio.timeout(pause):
                    await self._answered.wait()
                continue
            self._has_waited = True
            if self._has_answered or self._must_wait():
                if pause == 2 * FIRST_ANSWER_S:
                    self._listeners.say("waiting for the agent; is it running, and does it serve this meter?")
                # An agent that crashed may have taken the question and not answered it.
                self._unsent.extend(list(self._questions.values())[-1:])
                await self._flush(client, 0)
                pause = min(2 * pause, 600)

    def _must_wait(self) -> bool:
        """Before any answer: only if more would overflow the queue of an agent that is known to exist."""
        if self.sent < QUEUE_HOLDS - ASK_EVERY or self._gave_up:
            return False
        if not self._has_an_agent:
            self._gave_up = True
            self._listeners.say("no agent answers, so the replay is not paced, and the broker may drop messages")
        return self._has_an_agent
