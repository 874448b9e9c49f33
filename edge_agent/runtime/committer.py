"""Decides when to commit, writes each commit to the store, and only then acknowledges input and publishes messages.

That order is what makes a crash harmless: the broker resends whatever was not acknowledged, and no message is
published before the state that produced it is stored.

`PendingCommit` collects what the next commit will store. `Outbox` holds stored messages until the broker accepts them.
An ack is an opaque token with which the input acknowledges one incoming message to the broker. A snapshot is a meter's
whole state. Scheduled snapshots are written a few in each commit, and those commits follow without delay.
"""

import asyncio
from collections.abc import Callable
from math import inf

from edge_agent.model.message_base import Message
from edge_agent.runtime.clock import AgentClock
from edge_agent.runtime.collector import ChangeCollector
from edge_agent.runtime.counters import Counters
from edge_agent.runtime.interfaces import Batch, Input, StateStore, StoreUnavailableError
from edge_agent.runtime.logs import log
from edge_agent.runtime.outbox import Outbox
from edge_agent.runtime.pending import PendingCommit
from edge_agent.runtime.snapshots import SnapshotScheduler

QUIET_INTERVAL_S = 10  # The time between commits when nothing is urgent. Fewer commits spare an SD card.
# The time between commits during a backlog. Storing a meter costs about as much after 20 deliveries as after one.
BACKLOG_INTERVAL_S = 0.25
COMMIT_AT_ACKS = 10  # This many waiting acks cause a commit, as brokers stop sending at 20 unacknowledged messages.
COMMIT_AT_READINGS = 20_000  # This many readings cause a commit, which limits its size.
BROKER_WAITING_S = 0.02  # New input this soon after we sent acks suggests that the broker was waiting for them.
WITHHOLD_ACKS_AT_UNSENT = 1000  # Acknowledgements are delayed while the outbox has this many messages or more.
MAX_WITHHOLD_S = 3  # The longest that acknowledgements are delayed for a long outbox.
RETRY_AFTER_S = 1  # The wait between attempts to write to a store that is unavailable.
STUCK_AFTER_S = 30  # A commit that takes longer fails the health check.


class Committer:
    """Writes the pending commit to the store, one commit at a time, and then releases what was waiting for it."""

    def __init__(
        self,
        *,
        store: StateStore,
        source: Input,
        collector: ChangeCollector,
        pending: PendingCommit,
        snapshots: SnapshotScheduler,
        outbox: Outbox,
        counters: Counters,
        clock: AgentClock,
        on_stored: Callable[[list[Message]], None],
        pause_s: float,
    ) -> None:
        """`on_stored` gets each commit's new messages. `pause_s` is a wait after each commit, to make them fewer."""
        self._store = store
        self._input = source
        self._collector = collector
        self._pending = pending
        self._snapshots = snapshots
        self._outbox = outbox
        self._counters = counters
        self._clock = clock
        self._on_stored = on_stored
        self._pause_s = pause_s
        self._is_requested = asyncio.Event()
        self._waiters: list[asyncio.Event] = []  # Set when the next commit to start has been stored.
        self._stored_acks: list[object] = []  # Unsent acks whose readings are already stored.
        self._input_has_backlog = False
        self._store_error: str | None = None
        # Times on the monotonic clock.
        self._started_at: float | None = None  # None unless a commit is in progress.
        self._committed_at = -inf
        self._acknowledged_at = -inf

    @property
    def store_error(self) -> str | None:
        """Why the commit in progress cannot be written, while it is being retried."""
        return self._store_error

    @property
    def problem(self) -> str | None:
        """The fault to report in the health check, if any."""
        if self._store_error:
            return self._store_error
        if self._started_at is not None and self._clock.monotonic() - self._started_at > STUCK_AFTER_S:
            return f"a write to the state has not finished after {STUCK_AFTER_S} s"
        return None

    @property
    def is_busy(self) -> bool:
        """Whether a commit is in progress or has been requested."""
        return self._started_at is not None or self._is_requested.is_set()

    def set_input_backlog(self, has_backlog: bool) -> None:
        """Record whether more input is waiting to be read, in which case commits are fewer and larger."""
        self._input_has_backlog = has_backlog

    def request_if_due(self) -> None:
        """Have `run` commit if a commit is due, and send the acknowledgements that need no longer be delayed."""
        self._request(flush=False)

    def request_without_delay(self) -> None:
        """Have `run` commit if there is anything at all to store, and send all delayed acknowledgements."""
        self._request(flush=True)

    async def request_and_wait(self) -> None:
        """Have `run` commit, and return once everything that has happened so far is stored."""
        is_stored = asyncio.Event()
        self._waiters.append(is_stored)
        self._is_requested.set()
        await is_stored.wait()

    async def store_scheduled_snapshots(self) -> None:
        """Have `run` commit at least once, and return when no scheduled snapshot is left."""
        await self.request_and_wait()
        while self._snapshots.has_scheduled_snapshots:
            await self.request_and_wait()

    async def run(self) -> None:
        """Commit whenever one is requested, until cancelled."""
        while True:
            await self._is_requested.wait()
            await self.commit()
            if self._pause_s and not self._snapshots.has_scheduled_snapshots:
                await asyncio.sleep(self._pause_s)
            self.request_if_due()

    async def commit(self) -> None:
        """Store the pending commit, then publish its messages and acknowledge its input. Calls must not overlap."""
        self._is_requested.clear()
        self._started_at = self._clock.monotonic()
        waiters = self._waiters
        self._waiters = []

        self._collector.add_to_pending_commit()  # It adds the meters' changes and some scheduled snapshots.
        messages = list(self._pending.messages)  # Those to be published. `batch.outbox` is their serialised form.
        self._counters.messages.update(message.type for message in messages)
        batch = self._pending.take_batch()
        await self._write_with_retries(batch)
        self._counters.commits += 1
        self._committed_at = self._clock.monotonic()

        self._outbox.add(batch.outbox)
        self._stored_acks += batch.acks
        self._send_acks(self._committed_at)
        if messages:
            self._on_stored(messages)
        for waiter in waiters:
            waiter.set()
        self._started_at = None

    def _request(self, *, flush: bool) -> None:
        """Send acknowledgements and request a commit, each if it is due. `flush` skips every delay."""
        now = self._clock.monotonic()
        self._send_acks(now, flush=flush)
        if self._is_due(now, flush=flush):
            self._is_requested.set()

    def _is_due(self, now: float, *, flush: bool) -> bool:
        """Return whether anything needs a commit now: a snapshot, a message, a waiting sender, its size or its age."""
        pending = self._pending
        since_commit_s = now - self._committed_at
        if self._snapshots.has_scheduled_snapshots:
            return True
        if self._input_has_backlog and since_commit_s < BACKLOG_INTERVAL_S and not flush:
            return False
        if pending.messages or pending.has_urgent_ack:  # For example, `edge-agent replay` waits for an urgent ack.
            return True
        if len(pending.acks) >= COMMIT_AT_ACKS or pending.reading_count >= COMMIT_AT_READINGS:
            return True
        is_broker_waiting_for_acks = now - self._acknowledged_at < BROKER_WAITING_S
        if pending.acks and is_broker_waiting_for_acks:
            return True
        return pending.has_work and (flush or since_commit_s >= QUIET_INTERVAL_S)

    def _send_acks(self, now: float, *, flush: bool = False) -> None:
        """Acknowledge stored input, unless the outbox is long.

        The broker's replies to our publishes queue behind the readings that it sends. Delaying acknowledgements slows
        those readings down, so that the outbox can drain.
        """
        if not self._stored_acks:
            return
        is_outbox_long = self._outbox.unsent >= WITHHOLD_ACKS_AT_UNSENT
        if is_outbox_long and not flush and now - self._acknowledged_at <= MAX_WITHHOLD_S:
            return
        acks = self._stored_acks
        self._stored_acks = []
        self._acknowledged_at = now
        self._input.acknowledge(acks)

    async def _write_with_retries(self, batch: Batch) -> None:
        while True:
            try:
                await self._store.commit(batch)
                break
            except StoreUnavailableError as error:
                self._store_error = f"cannot write the state: {error}"
            self._counters.log.warn("%s; is the disk full? Readings wait at the broker", self._store_error, key="store")
            await asyncio.sleep(RETRY_AFTER_S)
        if self._store_error:
            log.info("the state can be written again")
        self._store_error = None
