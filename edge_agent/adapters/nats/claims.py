"""Which partitions this worker has. The server decides.

Each partition is a message that is never acknowledged. Whoever it is delivered to has the partition, and says so every
second; when that stops, the server delivers it to another. That only shares out the work: it is the store that keeps
a second owner from writing.
"""

import asyncio
import json
import time
from collections import deque
from collections.abc import Callable, Coroutine
from contextlib import suppress
from dataclasses import dataclass, field

import nats
from nats.aio.msg import Msg

from edge_agent.adapters.nats.server import Server
from edge_agent.adapters.nats.streams import CLAIMS, SECOND, Shape
from edge_agent.runtime.interfaces import StoreUnavailableError
from edge_agent.runtime.logs import log
from edge_agent.runtime.tasks import cancel_all, run_together

LOOK_EVERY_S, WAIT_S, STOP_WITHIN_S, SWEEP_EVERY_S, EVEN_AGAIN_S = 0.5, 1, 4, 15, 35
Serve = Callable[[int, asyncio.Event], Coroutine[None, None, None]]


class LeaseLostError(Exception):
    """Another worker has the partition now."""


@dataclass
class Claim:
    reply: str
    stop: asyncio.Event = field(default_factory=asyncio.Event)
    task: asyncio.Task[None] | None = None


class PartitionLeases:
    def __init__(self, server: Server, shape: Shape, serve: Serve) -> None:
        self._server, self._partitions, self._serve = server, shape.partitions, serve
        self._held: dict[int, Claim] = {}
        self._workers, self._hungry = deque([0], maxlen=3), deque([0], maxlen=3)
        self._is_leaving, self._given_up_at, self._evened_for = False, 0.0, 0

    async def run(self) -> None:
        self._failure: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        try:
            await run_together(
                self._fail_with_any(),
                self._keep(),
                self._balance(),
                self._ask_while("workers", lambda: not self._is_leaving),
                self._ask_while("hungry", lambda: not self._is_leaving and self._surplus() < 0),
                self._ask_while("partitions", self._has_room),
            )
        finally:
            await cancel_all([claim.task for claim in self._held.values() if claim.task])

    async def _fail_with_any(self) -> None:
        await self._failure

    async def leave(self) -> None:
        self._is_leaving = True
        for claim in self._held.values():
            claim.stop.set()
        with suppress(TimeoutError):
            async with asyncio.timeout(STOP_WITHIN_S):
                while self._held:  # noqa: ASYNC110
                    await asyncio.sleep(0.02)

    def _surplus(self) -> int:
        """Over an even share, rounded down."""
        kept = sum(not claim.stop.is_set() for claim in self._held.values())
        return kept - self._partitions // max(*self._workers, 1)

    def _has_room(self) -> bool:
        """What is left over goes to one worker each. Now and then all ask, in case the count is wrong."""
        if self._is_leaving or not max(self._workers):
            return False
        is_due = time.monotonic() - self._given_up_at > SWEEP_EVERY_S and time.monotonic() % SWEEP_EVERY_S < WAIT_S
        return self._surplus() < 0 or (self._surplus() == 0 and not min(self._hungry)) or is_due

    async def _balance(self) -> None:
        """The server counts the workers, and those that lack their share, by the requests that they keep waiting."""
        while True:
            with suppress(StoreUnavailableError):
                for name, counters in (("workers", self._workers), ("hungry", self._hungry)):
                    counters.append((await self._server.api(f"CONSUMER.INFO.{CLAIMS}.{name}"))["num_waiting"])
                kept = [claim for claim in self._held.values() if not claim.stop.is_set()]
                # Seldom twice for one count, as that may be wrong, and then nobody takes what is given up.
                is_due = self._workers[-1] != self._evened_for or time.monotonic() > self._given_up_at + EVEN_AGAIN_S
                is_uneven = self._surplus() > 1 and self._workers[0] == self._workers[-1] and is_due
                count = self._surplus() - (not min(self._hungry)) if min(self._hungry) or is_uneven else 0
                for claim in kept[: max(count, 0)]:
                    claim.stop.set()
                    self._given_up_at, self._evened_for = time.monotonic(), self._workers[-1]
            await asyncio.sleep(LOOK_EVERY_S)

    async def _keep(self) -> None:
        while True:
            with suppress(StoreUnavailableError):
                for claim in list(self._held.values()):
                    await self._server.send(claim.reply, b"+WPI")
            await asyncio.sleep(WAIT_S)

    async def _ask_while(self, consumer: str, is_wanted: Callable[[], bool]) -> None:
        answered, request = asyncio.Event(), json.dumps({"batch": 1, "expires": WAIT_S * SECOND}).encode()

        async def hear(message: Msg) -> None:
            if message.reply:
                self._take(message)
            elif (message.headers or {}).get("Status") != "408":
                await asyncio.sleep(LOOK_EVERY_S)
            answered.set()

        while True:
            answered.clear()
            with suppress(StoreUnavailableError, TimeoutError, nats.errors.Error):
                if is_wanted():
                    # An inbox for each, or one that outlived an election would be counted for ever.
                    inbox = await self._server.client.subscribe(self._server.client.new_inbox(), cb=hear)
                    try:
                        await self._server.send(
                            f"$JS.API.CONSUMER.MSG.NEXT.{CLAIMS}.{consumer}", request, inbox.subject
                        )
                        async with asyncio.timeout(2 * WAIT_S):
                            await answered.wait()
                    finally:
                        await inbox.unsubscribe()
            if not answered.is_set():
                await asyncio.sleep(0.1)

    def _take(self, message: Msg) -> None:
        number = int(message.subject.rpartition(".")[2])
        if number in self._held:
            self._held[number].reply = message.reply
        else:
            claim = self._held[number] = Claim(message.reply)
            if self._is_leaving:
                claim.stop.set()
            claim.task = asyncio.create_task(self._hold(number, claim))

    async def _hold(self, number: int, claim: Claim) -> None:
        try:
            if not claim.stop.is_set():
                await self._serve(number, claim.stop)
            await self._server.send(claim.reply, b"-NAK")
        except (LeaseLostError, StoreUnavailableError) as error:
            log.warning("partition %d is given up: %s", number, error)
        except Exception as error:
            if not self._failure.done():
                self._failure.set_exception(error)
        finally:
            del self._held[number]
