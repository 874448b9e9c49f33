"""Reads some subjects of a JetStream stream in order, from any position, and resumes there after any failure."""

import asyncio
import json
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import nats
from nats.aio.msg import Msg
from nats.aio.subscription import Subscription

from edge_agent.adapters.nats.connection import NS_PER_S, NatsConnection
from edge_agent.runtime.interfaces import StoreUnavailableError

PULL_MESSAGES = 1000  # The most messages that one pull request asks for.
PULL_BYTES = 1 << 20  # The most bytes that one pull request asks for, unless the server allows larger messages.
PULL_EXPIRES_S = 1  # The server ends a pull request after this long.
PULL_GRACE_S = 2  # If nothing has come this long after a pull request expired, the consumer is presumed lost.
CONSUMER_EXPIRES_S = 20  # The server deletes a consumer that has been unused for this long.
NORMAL_END_STATUSES = ("404", "408")  # The statuses "no messages" and "request timeout" end a pull normally.
SHORT_REPLY_TOKENS = 9  # The length of the short form of a message's reply subject; see `_parse_metadata`.


class MessageMetadata(NamedTuple):
    """What the server reports about a message that it delivers."""

    position: int
    """Its sequence number in the stream."""
    delivery_number: int
    """Its sequence number among the messages that this consumer has delivered."""
    stored_at: float
    """When the server stored it, in epoch seconds."""
    pending: int
    """The number of matching messages after it."""


class StreamReader:
    """A temporary pull consumer without acknowledgements, which is recreated at its position if a message is lost."""

    def __init__(
        self,
        connection: NatsConnection,
        stream: str,
        filters: list[str],
        on_message: Callable[[Msg, MessageMetadata], None],
        *,
        after: int = 0,
    ) -> None:
        """`on_message` gets each message that matches `filters` and whose sequence number is above `after`."""
        self.position = after
        """The sequence number of the last message that was read."""
        self.pending: int | None = None
        """The number of messages that wait at the server, or None if it is unknown."""
        self._connection = connection
        self._stream = stream
        self._filters = filters
        self._on_message = on_message
        self._inbox: Subscription | None = None
        self._consumer: str | None = None
        self._delivered = 0  # The number of messages that the current consumer has delivered.
        self._still_requested = 0  # Messages that the current pull request may yet bring.
        self._wake_caller = asyncio.Event()  # Makes `pull` return.

    @property
    def is_caught_up(self) -> bool:
        return self.pending == 0

    def mark_idle(self) -> None:
        """Stop counting as caught up. Call this while not pulling, when new messages would go unnoticed.

        A count of waiting messages above 0 is kept, since at least that many still wait.
        """
        if self.is_caught_up:
            self.pending = None

    async def pull(self) -> None:
        """Read one batch. Return when it is complete, when no more messages wait, or after a second without any.

        If it returns because no more messages wait, the pull request stays open at the server. The next call then
        continues to wait on that request, and sends no new one.
        """
        try:
            if self._consumer is None:
                await self._create_consumer()
            self._wake_caller.clear()
            if not self._still_requested:
                await self._request_batch()
            async with asyncio.timeout(PULL_EXPIRES_S + PULL_GRACE_S):
                await self._wake_caller.wait()
        except (StoreUnavailableError, TimeoutError, nats.errors.Error) as error:
            self._abandon_consumer()
            cause = str(error) or f"cluster {self._connection.address} does not deliver messages"
            raise StoreUnavailableError(cause) from None

    async def read_to_end(self) -> None:
        """Read every message that is in the stream, and then close the reader."""
        try:
            await self._create_consumer()
            while not self.is_caught_up:
                await self.pull()
            subject = f"$JS.API.CONSUMER.DELETE.{self._stream}.{self._consumer}"
            await self._connection.publish(subject, reply_to=self._connection.client.new_inbox())
        finally:
            await self.close()

    async def close(self) -> None:
        inbox = self._inbox
        self._inbox = None
        self._consumer = None
        if inbox:
            with suppress(nats.errors.Error):
                await inbox.unsubscribe()

    async def _create_consumer(self) -> None:
        await self.close()
        config = {
            "deliver_policy": "by_start_sequence",
            "opt_start_seq": self.position + 1,
            "ack_policy": "none",
            "filter_subjects": self._filters,
            "inactive_threshold": CONSUMER_EXPIRES_S * NS_PER_S,
            "num_replicas": 1,
            "mem_storage": True,
        }
        info = await self._connection.api(f"CONSUMER.CREATE.{self._stream}", stream_name=self._stream, config=config)
        client = self._connection.client
        try:
            self._inbox = await client.subscribe(client.new_inbox(), cb=self._on_inbox_message)
        except nats.errors.Error as error:
            raise StoreUnavailableError(f"cluster {self._connection.address}: {error}") from None
        self._consumer = info["name"]
        self.pending = info["num_pending"]
        self._delivered = 0
        self._still_requested = 0

    def _abandon_consumer(self) -> None:
        """Ignore the current consumer from now on. The next pull creates another at the same position."""
        self._consumer = None
        self.pending = None

    async def _request_batch(self) -> None:
        assert self._inbox
        request = {
            "batch": PULL_MESSAGES,
            "max_bytes": max(PULL_BYTES, 2 * self._connection.client.max_payload),
            "expires": PULL_EXPIRES_S * NS_PER_S,
        }
        self._still_requested = PULL_MESSAGES
        subject = f"$JS.API.CONSUMER.MSG.NEXT.{self._stream}.{self._consumer}"
        await self._connection.publish(subject, json.dumps(request).encode(), reply_to=self._inbox.subject)

    async def _on_inbox_message(self, message: Msg) -> None:
        if self._consumer is None:
            return
        if message.reply:  # Only a stream's messages have a reply subject.
            self._on_stream_message(message)
        else:
            self._on_status(message.headers or {})

    def _on_stream_message(self, message: Msg) -> None:
        metadata = _parse_metadata(message.reply)
        if metadata.delivery_number != self._delivered + 1:  # A message was lost on the way.
            self._abandon_consumer()
            self._wake_caller.set()
            return
        self._delivered += 1
        self._still_requested -= 1
        self.position = metadata.position
        self.pending = metadata.pending
        self._on_message(message, metadata)
        if not self._still_requested or not metadata.pending:
            self._wake_caller.set()

    def _on_status(self, headers: dict[str, str]) -> None:
        """Handle the server's notice that a pull request has ended."""
        description = headers.get("Description", "")
        if "Batch Completed" in description:  # The batch's last message has ended that pull already.
            return
        self._still_requested = 0
        if headers.get("Status") not in NORMAL_END_STATUSES and "MaxBytes" not in description:
            self._abandon_consumer()
        self._wake_caller.set()


def _parse_metadata(reply_subject: str) -> MessageMetadata:
    """Parse `$JS.ACK.<stream>.<consumer>.<attempt>.<position>.<delivery number>.<nanoseconds>.<pending>`.

    The longer form has a domain and an account after `$JS.ACK`, and may have one more token at the end.
    """
    tokens = reply_subject.split(".")
    if len(tokens) > SHORT_REPLY_TOKENS:
        del tokens[2:4]  # The domain and the account.
        del tokens[SHORT_REPLY_TOKENS:]
    _js, _ack, _stream, _consumer, _attempt, position, delivery_number, stored_at_ns, pending = tokens
    return MessageMetadata(int(position), int(delivery_number), int(stored_at_ns) / NS_PER_S, int(pending))
