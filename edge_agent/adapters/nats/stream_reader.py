"""Reads some of a stream's subjects in order, from any position, through any outage."""

import asyncio
import json
from collections.abc import Callable
from contextlib import suppress

import nats
from nats.aio.msg import Msg
from nats.aio.subscription import Subscription

from edge_agent.adapters.nats.server import Server
from edge_agent.adapters.nats.streams import SECOND
from edge_agent.runtime.interfaces import StoreUnavailableError

MAX_MESSAGES, MAX_BYTES, WAIT_S, LATE_S, FORGOTTEN_AFTER_S = 1000, 1 << 20, 1, 2, 20
ORDINARY_ENDS = ("404", "408")


class Reader:
    def __init__(
        self, server: Server, stream: str, filters: list[str], position: int, take: Callable[[Msg, int, float], None]
    ) -> None:
        """`take` gets each message with its position, and when the server got it."""
        self._server, self._stream, self._filters, self.position, self._take = server, stream, filters, position, take
        self._subscription: Subscription | None = None
        self._consumer: str | None = None
        self._done: asyncio.Future[None] | None = None
        self._delivered = self._left = 0
        self.pending = -1
        """How many wait at the server; -1 while that is unknown."""

    async def pull(self) -> None:
        """Returns after a batch, or once nothing more waits, or after a second of silence."""
        try:
            if self._consumer is None:
                await self._open()
            assert self._subscription
            self._done = asyncio.get_running_loop().create_future()
            if not self._left:
                room = max(MAX_BYTES, 2 * self._server.client.max_payload)
                request = json.dumps({"batch": MAX_MESSAGES, "max_bytes": room, "expires": WAIT_S * SECOND}).encode()
                self._left, subject = MAX_MESSAGES, f"$JS.API.CONSUMER.MSG.NEXT.{self._stream}.{self._consumer}"
                await self._server.send(subject, request, self._subscription.subject)
            async with asyncio.timeout(WAIT_S + LATE_S):
                await self._done
        except (StoreUnavailableError, TimeoutError, nats.errors.Error) as error:
            self._consumer, self.pending = None, -1
            raise StoreUnavailableError(str(error) or f"cluster {self._server.place}: it does not deliver") from None

    async def close(self) -> None:
        subscription, self._subscription, self._consumer = self._subscription, None, None
        if subscription:
            with suppress(nats.errors.Error):
                await subscription.unsubscribe()

    async def to_the_end(self) -> None:
        try:
            await self._open()
            while self.pending:
                await self.pull()
            await self._server.send(
                f"$JS.API.CONSUMER.DELETE.{self._stream}.{self._consumer}", b"", self._server.client.new_inbox()
            )
        finally:
            await self.close()

    async def _open(self) -> None:
        await self.close()
        config = {"deliver_policy": "by_start_sequence", "opt_start_seq": self.position + 1, "ack_policy": "none"}
        config |= {"filter_subjects": self._filters, "inactive_threshold": FORGOTTEN_AFTER_S * SECOND}
        config |= {"num_replicas": 1, "mem_storage": True}
        made = await self._server.api(f"CONSUMER.CREATE.{self._stream}", stream_name=self._stream, config=config)
        try:
            self._subscription = await self._server.client.subscribe(self._server.client.new_inbox(), cb=self._hear)
        except nats.errors.Error as error:
            raise StoreUnavailableError(f"cluster {self._server.place}: {error}") from None
        self._consumer, self.pending, self._delivered, self._left = made["name"], made["num_pending"], 0, 0

    async def _hear(self, message: Msg) -> None:
        if self._consumer is None:
            return
        if message.reply:
            parts = message.reply.split(".")
            # With a domain and an account in front, it may have a further token behind.
            position, count, stamp, pending = map(int, parts[5:9] if len(parts) == 9 else parts[7:11])
            if count == self._delivered + 1:
                self._delivered, self._left, self.position, self.pending = count, self._left - 1, position, pending
                self._take(message, position, stamp / SECOND)
                if self._left and pending:
                    return
            else:  # one was lost on the way
                self._consumer, self.pending = None, -1
        else:
            status, why = ((message.headers or {}).get(key, "") for key in ("Status", "Description"))
            if "Batch Completed" in why:
                return
            self._left = 0
            if status not in ORDINARY_ENDS and "MaxBytes" not in why:
                self._consumer, self.pending = None, -1
        if self._done and not self._done.done():
            self._done.set_result(None)
