"""Shares the partitions among the workers, with leases that the NATS server grants.

Each partition is a message that is never acknowledged. The worker that it is delivered to holds the lease, and renews
it every second by reporting the message as in progress. When that stops, the server redelivers it to another worker.
Leases only share out the work: it is the partition's log that prevents a second owner from writing.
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

from edge_agent.adapters.nats.connection import NS_PER_S, NatsConnection
from edge_agent.adapters.nats.streams import CLAIMS_STREAM, Partitioning
from edge_agent.runtime.interfaces import StoreUnavailableError
from edge_agent.runtime.logs import log
from edge_agent.runtime.tasks import cancel_all, run_together

POLL_INTERVAL_S = 0.5  # Between counts of the workers.
RENEW_EVERY_S = 1  # Between renewals of a lease. It is also the lifetime of a pull request.
STOP_WITHIN_S = 4  # Limits the wait for the partitions to stop when the worker leaves.
SWEEP_EVERY_S = 15  # This often, every worker asks for a partition, in case one has no owner.
REBALANCE_AGAIN_S = 35  # Between attempts to rebalance while the number of workers stays the same.

# Runs a partition, given its number, until the event is set.
PartitionRunner = Callable[[int, asyncio.Event], Coroutine[None, None, None]]


class LeaseLostError(Exception):
    """Another worker has taken over the partition."""


@dataclass
class Lease:
    """This worker's hold on one partition: the subject that renews or releases it, and the task that runs it."""

    reply: str
    stop: asyncio.Event = field(default_factory=asyncio.Event)
    task: asyncio.Task[None] | None = None


class PartitionLeases:
    """Acquires, renews and releases leases so that this worker has an even share, and runs each leased partition."""

    def __init__(self, connection: NatsConnection, partitioning: Partitioning, serve: PartitionRunner) -> None:
        self._connection = connection
        self._partitions = partitioning.count
        self._serve = serve
        self._leases: dict[int, Lease] = {}
        # The last three counts of all workers, and of those that have less than their share.
        self._worker_counts = deque([0], maxlen=3)
        self._underloaded_counts = deque([0], maxlen=3)
        self._is_leaving = False
        self._released_at = 0.0
        self._rebalanced_for = 0  # The number of workers when leases were last released.

    async def run(self) -> None:
        """Manage leases until cancelled. An unexpected error in any partition is raised here."""
        self._failure: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        try:
            await run_together(
                self._raise_first_failure(),
                self._renew_leases(),
                self._balance(),
                self._pull_while("workers", lambda: not self._is_leaving),
                self._pull_while("hungry", lambda: not self._is_leaving and self._surplus() < 0),
                self._pull_while("partitions", self._wants_partition),
            )
        finally:
            await cancel_all([lease.task for lease in self._leases.values() if lease.task])

    async def _raise_first_failure(self) -> None:
        await self._failure

    async def leave(self) -> None:
        """Stop every partition and release its lease."""
        self._is_leaving = True
        for lease in self._leases.values():
            lease.stop.set()
        with suppress(TimeoutError):
            async with asyncio.timeout(STOP_WITHIN_S):
                while self._leases:  # noqa: ASYNC110
                    await asyncio.sleep(0.02)

    def _surplus(self) -> int:
        """Return how many leases this worker has beyond an even share, which is rounded down."""
        kept = sum(not lease.stop.is_set() for lease in self._leases.values())
        return kept - self._partitions // max(*self._worker_counts, 1)

    def _wants_partition(self) -> bool:
        """Return whether to ask for a lease. Those beyond the even shares go to one worker each."""
        if self._is_leaving or not max(self._worker_counts):
            return False
        is_due = (
            time.monotonic() - self._released_at > SWEEP_EVERY_S and time.monotonic() % SWEEP_EVERY_S < RENEW_EVERY_S
        )
        return self._surplus() < 0 or (self._surplus() == 0 and not min(self._underloaded_counts)) or is_due

    async def _balance(self) -> None:
        """Release surplus leases. The server counts the workers, and the underloaded, by their open pull requests."""
        while True:
            with suppress(StoreUnavailableError):
                for name, counters in (("workers", self._worker_counts), ("hungry", self._underloaded_counts)):
                    counters.append(
                        (await self._connection.api(f"CONSUMER.INFO.{CLAIMS_STREAM}.{name}"))["num_waiting"]
                    )
                kept = [lease for lease in self._leases.values() if not lease.stop.is_set()]
                # Rarely rebalance twice for one count: if it is wrong, no worker takes the released leases.
                is_due = (
                    self._worker_counts[-1] != self._rebalanced_for
                    or time.monotonic() > self._released_at + REBALANCE_AGAIN_S
                )
                is_uneven = self._surplus() > 1 and self._worker_counts[0] == self._worker_counts[-1] and is_due
                count = (
                    self._surplus() - (not min(self._underloaded_counts))
                    if min(self._underloaded_counts) or is_uneven
                    else 0
                )
                for lease in kept[: max(count, 0)]:
                    lease.stop.set()
                    self._released_at, self._rebalanced_for = time.monotonic(), self._worker_counts[-1]
            await asyncio.sleep(POLL_INTERVAL_S)

    async def _renew_leases(self) -> None:
        while True:
            with suppress(StoreUnavailableError):
                for lease in list(self._leases.values()):
                    await self._connection.publish(lease.reply, b"+WPI")
            await asyncio.sleep(RENEW_EVERY_S)

    async def _pull_while(self, consumer: str, is_wanted: Callable[[], bool]) -> None:
        answered, request = asyncio.Event(), json.dumps({"batch": 1, "expires": RENEW_EVERY_S * NS_PER_S}).encode()

        async def on_message(message: Msg) -> None:
            if message.reply:
                self._accept_lease(message)
            elif (message.headers or {}).get("Status") != "408":
                await asyncio.sleep(POLL_INTERVAL_S)
            answered.set()

        while True:
            answered.clear()
            with suppress(StoreUnavailableError, TimeoutError, nats.errors.Error):
                if is_wanted():
                    # Each request has its own inbox. Otherwise one that outlived an election would be counted for ever.
                    inbox = await self._connection.client.subscribe(self._connection.client.new_inbox(), cb=on_message)
                    try:
                        await self._connection.publish(
                            f"$JS.API.CONSUMER.MSG.NEXT.{CLAIMS_STREAM}.{consumer}", request, reply_to=inbox.subject
                        )
                        async with asyncio.timeout(2 * RENEW_EVERY_S):
                            await answered.wait()
                    finally:
                        await inbox.unsubscribe()
            if not answered.is_set():
                await asyncio.sleep(0.1)

    def _accept_lease(self, message: Msg) -> None:
        number = int(message.subject.rpartition(".")[2])
        if number in self._leases:
            self._leases[number].reply = message.reply
        else:
            lease = self._leases[number] = Lease(message.reply)
            if self._is_leaving:
                lease.stop.set()
            lease.task = asyncio.create_task(self._run_partition(number, lease))

    async def _run_partition(self, number: int, lease: Lease) -> None:
        try:
            if not lease.stop.is_set():
                await self._serve(number, lease.stop)
            await self._connection.publish(lease.reply, b"-NAK")
        except (LeaseLostError, StoreUnavailableError) as error:
            log.warning("released partition %d: %s", number, error)
        except Exception as error:
            if not self._failure.done():
                self._failure.set_exception(error)
        finally:
            del self._leases[number]
