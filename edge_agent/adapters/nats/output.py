"""Publishes a worker's messages to MQTT subscribers through NATS, whose client can fail over between servers.

Each message is sent twice. The first copy goes into the server's MQTT stream, which serves QoS 1 subscribers. Once
that is stored, the second goes to the plain subject, which serves QoS 0 subscribers.

`NatsConnection` raises `StoreUnavailableError` whenever the servers cannot be reached. The message then stays queued.
"""

import asyncio
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

from nats.aio.msg import Msg

from edge_agent.adapters.nats.connection import REQUEST_TIMEOUT_S, RETRY_AFTER_S, NatsConnection
from edge_agent.adapters.nats.streams import MQTT_SUBJECT_ROOT, subject_of
from edge_agent.formats.native.topics import Topics
from edge_agent.runtime.interfaces import OutboxMessage, PublishCallback, StoreUnavailableError

WINDOW = 256  # How many messages are sent before waiting for the server's confirmations.
MAX_TRANSIENT = 5000  # The most transient (unstored) messages that may be queued. Any more are dropped.
QOS_1_HEADER = {"Nmqtt-Pub": "1"}  # With this header, the server gives each subscriber only one of the two copies.


class QueuedMessage(NamedTuple):
    """A message that waits to be sent. A transient one has no outbox message and no callback."""

    subject: str
    payload: bytes
    outbox_message: OutboxMessage | None = None
    on_result: PublishCallback | None = None


class NatsOutput:
    """The `Output` for all of a worker's meters. It sends in order, and retries until the server confirms."""

    refusals = 0  # `Output` requires this count, but this output never gives up on a message.

    def __init__(self, connection: NatsConnection, topics: Topics) -> None:
        self.problems: Sequence[str] = ()
        self._connection = connection
        self._topics = topics
        self._queue = deque[QueuedMessage]()
        self._has_queued = asyncio.Event()
        self._transient_count = 0
        self._sent = 0  # Gives each attempt its own reply subject.
        self._unconfirmed: set[str] = set()  # The reply subjects of the current window.
        self._all_confirmed = asyncio.Event()

    @property
    def is_busy(self) -> bool:
        """Whether waiting would get more messages out. It is false in an outage, so that a shutdown is not held up."""
        return bool(self._queue) and not self.problems

    def publish(self, message: OutboxMessage, on_result: PublishCallback) -> None:
        """Queue a message from the agent's stored outbox. `on_result` is called once the server has stored it."""
        subject = subject_of(self._topics.output(message.meter, message.subtopic))
        self._queue.append(QueuedMessage(subject, message.payload, message, on_result))
        self._has_queued.set()

    def publish_transient(self, topic: str, payload: bytes) -> None:
        """Queue a message that is not stored and may be lost, such as a reply to the `replay` command."""
        if self._transient_count < MAX_TRANSIENT:
            self._transient_count += 1
            self._queue.append(QueuedMessage(subject_of(topic), payload))
            self._has_queued.set()

    async def run(self) -> None:
        """Send the queue, one window at a time, until cancelled."""
        inbox = self._connection.client.new_inbox()
        await self._connection.client.subscribe(f"{inbox}.*", cb=self._on_confirmation)
        while True:
            await self._has_queued.wait()
            reply_subjects = await self._send_window(inbox)
            with suppress(StoreUnavailableError):
                await self._complete_confirmed(reply_subjects)
            if self._unconfirmed:
                self.problems = [f"cluster {self._connection.address} does not accept messages"]
                await asyncio.sleep(RETRY_AFTER_S)
            else:
                self.problems = []
            if not self._queue:
                self._has_queued.clear()

    async def _send_window(self, inbox: str) -> list[str]:
        """Send the first queued messages to the MQTT stream, wait for confirmations, and return the reply subjects."""
        window = list(islice(self._queue, WINDOW))
        reply_subjects = [f"{inbox}.{self._sent + offset}" for offset in range(len(window))]
        self._sent += len(window)
        self._unconfirmed = set(reply_subjects)
        self._all_confirmed.clear()
        with suppress(StoreUnavailableError, TimeoutError):
            for message, reply_subject in zip(window, reply_subjects, strict=True):
                subject = f"{MQTT_SUBJECT_ROOT}.{message.subject}"
                await self._connection.publish(subject, message.payload, reply_to=reply_subject, headers=QOS_1_HEADER)
            await asyncio.wait_for(self._all_confirmed.wait(), REQUEST_TIMEOUT_S)
        return reply_subjects

    async def _complete_confirmed(self, reply_subjects: list[str]) -> None:
        """Send the second copy of each confirmed message, and remove it from the queue.

        It stops at the first unconfirmed message. All from there on are sent again, which keeps their order.
        """
        for reply_subject in reply_subjects:
            if reply_subject in self._unconfirmed:
                return
            message = self._queue[0]
            await self._connection.publish(message.subject, message.payload, headers=QOS_1_HEADER)
            self._queue.popleft()
            if message.outbox_message and message.on_result:
                refusal = None
                message.on_result(message.outbox_message, refusal)
            else:
                self._transient_count -= 1

    async def _on_confirmation(self, reply: Msg) -> None:
        """Handle JetStream's reply, such as `{"stream":"$MQTT_msgs","seq":7}`. A refusal has an `error` key."""
        is_stored = b'"seq"' in reply.data and b'"error"' not in reply.data
        if is_stored:
            self._unconfirmed.discard(reply.subject)
            if not self._unconfirmed:
                self._all_confirmed.set()
