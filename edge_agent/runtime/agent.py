"""The agent: it connects an input, the meters, a store and an output, and runs the tasks that drive them.

A delivery is one decoded input for one meter, such as some readings. `Intake` gives it to its meter at once, or queues
it if it is large or the meter must first be loaded. The meter's messages collect in `PendingCommit`. `Committer` stores
them with the readings, and only then has `Outbox` publish them and the input acknowledge the readings. A commit is due
very soon after there is a message to publish, and otherwise when enough input or time has accumulated.

A meter is active (in memory), evicted (idle, and only in the store) or unconfirmed (it has sent a single reading). The
store keeps a snapshot of each meter's state, and one journal of all the meters' changes since. Compaction replaces the
journal: it schedules a snapshot of every changed meter, the following commits each store a few of those, and the last
of them deletes the old entries.
"""

import asyncio
from collections.abc import Callable, Coroutine

from edge_agent.detectors.appliances.detector import Appliance, ApplianceTracker
from edge_agent.model.errors import NotFoundError, excerpt
from edge_agent.model.message_base import Message
from edge_agent.model.messages import ApplianceChange
from edge_agent.model.overrides import ApplianceOverride, MeterOverride
from edge_agent.model.readings import Delivery
from edge_agent.pipeline.overview import MeterOverview, MeterSummary, overview_of, summary_of
from edge_agent.pipeline.settings import DetectionSettings
from edge_agent.pipeline.stored import StoredMeter
from edge_agent.runtime.clock import SYSTEM_CLOCK, AgentClock
from edge_agent.runtime.collector import ChangeCollector
from edge_agent.runtime.committer import Committer
from edge_agent.runtime.counters import Counters
from edge_agent.runtime.health import InputHealth
from edge_agent.runtime.intake import Intake
from edge_agent.runtime.interfaces import (
    AgentStatus,
    Input,
    MessageListener,
    Output,
    RecordReader,
    StateStore,
    StoreUnavailableError,
)
from edge_agent.runtime.logs import log
from edge_agent.runtime.meters import MeterTable
from edge_agent.runtime.outbox import Outbox
from edge_agent.runtime.pending import PendingCommit
from edge_agent.runtime.recovery import Recovery
from edge_agent.runtime.settings import LimitSettings
from edge_agent.runtime.snapshots import DEFAULT_SNAPSHOT_POLICY, SnapshotPolicy, SnapshotScheduler
from edge_agent.runtime.tasks import run_until_stopped, wait_until

TICK_S = 0.25  # The time between calls of `Agent.tick`, and so the resolution of the timers for silent meters.
STALLED_AFTER_S = 2  # A tick that is this late means that the process was stalled, and has unread input.
FORGET_POLL_S = 1  # The time between checks for requests from the `forget` command, which erases a meter.
THROTTLED_POLL_S = 0.005  # The pause when every meter with queued input is throttled.
SHUTDOWN_STEP_S = 1  # The longest wait in each of the three steps of a shutdown, which must end within 5 s.
UNKNOWN_CADENCE_S = 3600  # The reading interval that the health check assumes for meters whose own is not known.

# Three mechanisms limit memory. Beyond these two limits, `has_room` is false, and the input accepts no deliveries.
MAX_UNCOMMITTED_READINGS = 1_000_000
MAX_UNACKNOWLEDGED_INPUTS = 50_000
# Beyond this one, `is_behind` is true, and the input briefly stops reading its connection.
MAX_QUEUED_READINGS = 100_000
# Beyond these limits on output messages, queued readings are throttled: they stay queued, where they take less memory.
THROTTLE_AT_UNCOMMITTED_MESSAGES = 500
THROTTLE_AT_UNSENT_PER_METER = 1000


class Agent:
    """Runs the detection pipeline for many meters, without losing readings or messages in a crash.

    Call `recover` and then `run`. It is a `Receiver` to its input, and an `AgentApi` to the other adapters.
    """

    def __init__(
        self,
        settings: DetectionSettings,
        limits: LimitSettings,
        source: Input,
        store: StateStore,
        output: Output,
        *,
        health: InputHealth | None = None,
        clock: AgentClock = SYSTEM_CLOCK,
        snapshot_policy: SnapshotPolicy = DEFAULT_SNAPSHOT_POLICY,
        commit_pause_s: float = 0,
        must_free_memory: Callable[[], bool] = lambda: False,
    ) -> None:
        """`source` is the input. A cluster's worker runs several agents, which share one `health` and its counters.

        The agent waits `commit_pause_s` after each commit. While `must_free_memory` returns true, every meter is
        evicted, idle or not.
        """
        self._input = source
        self._store = store
        self._output = output
        self._clock = clock
        self._must_free_memory = must_free_memory
        self._health = health or InputHealth(Counters(), limits.silence_s)
        self.counters = self._health.counters
        self.pending = PendingCommit()
        self.snapshots = SnapshotScheduler(self.pending, snapshot_policy, is_durable=store.is_durable)
        self.table = MeterTable(settings, limits, store, self.pending, self.snapshots, self.counters)
        self._intake = Intake(self.table, self.pending, limits, self.counters, clock)
        self._outbox = Outbox(output, self.pending, self.counters, clock, limits.outbox_messages)
        self._committer = Committer(
            store=store,
            source=source,
            collector=ChangeCollector(self.table, source, self.pending, self.snapshots),
            pending=self.pending,
            snapshots=self.snapshots,
            outbox=self._outbox,
            counters=self.counters,
            clock=clock,
            on_stored=self._notify_listeners,
            pause_s=commit_pause_s,
        )
        self._message_listeners: list[MessageListener] = []
        self._forget_listeners: list[Callable[[str], None]] = []
        self._stored_cadence_s: float | None = None  # The reading interval of the latest evicted meter, at startup.
        self._running_since = 0.0  # The epoch time of the start, or of the end of the last stall.
        self._is_stopping = False

    # Lifecycle

    async def recover(self) -> None:
        """Restore the meters and their timers from the store, and publish the messages that were left unsent."""
        index = await self._store.read_index()
        last_message_number = max((message.number for message in index.unsent), default=0)
        self.pending.resume(index.last_batch, last_message_number)  # New commits and messages are numbered after these.
        recovery = Recovery(self._store, self._input, self.table, self.snapshots, now=self._clock.time())
        await recovery.run(index.meters)  # This fills the table, and replays the journal.
        self._intake.restore_timers(index.meters)
        self._outbox.add(index.unsent)
        name = self.table.latest_evicted()
        if name is not None:  # The health check needs a reading interval, even if no meter is in memory.
            latest = await self.table.load(name)
            self._stored_cadence_s = latest.cadence_s

    async def run(self, stop: asyncio.Event, *background_jobs: Coroutine[None, None, None]) -> None:
        """Run the agent's tasks and the caller's `background_jobs` until `stop` is set, and then shut down.

        If any of them fails, the rest are cancelled without a shutdown, and its exception is raised.
        """
        jobs = [
            self._committer.run(),
            self._keep_processing_queue(),
            self._keep_ticking(),
            self._keep_serving_forget_requests(),
            self._input.run(self),
            *background_jobs,
        ]
        await run_until_stopped(jobs, stop, on_clean_stop=self._shut_down)

    # The steps that `run` repeats. A caller that does not use `run` can drive the agent with these.

    def tick(self) -> None:
        """Do the periodic work: silence timers, eviction, publish retries, the health check and timed commits."""
        now = self._clock.time()
        listening_since = self._input.listening_since  # It is None while the input cannot receive.
        if listening_since is not None and self.has_room:
            # A meter whose input has stopped may raise an alert, or report a step that was waiting for more readings.
            # A time when the agent could not receive is not silence.
            able_to_receive_since = max(listening_since, self._running_since)
            self._intake.handle_silent_meters(now, able_to_receive_since)
        if self._is_idle():
            if self._must_free_memory():
                self.table.evict_all()
            else:
                self.table.evict_idle(now)
        self._outbox.retry_refused_if_due()
        # `has_room` is read again, because the steps above may have filled the outbox.
        is_listening = self._input.listening_since is not None and self.has_room
        self._health.update(now, self._latest_cadence_s(), is_listening=is_listening)
        self._committer.request_if_due()

    async def drain_queue(self) -> None:
        """Process all queued deliveries, without throttling. Do not call this while `run` is running."""
        while self._intake.queue_length:
            await self._intake.process_queue(is_throttled=lambda _meter: False)

    async def commit(self) -> None:
        """Store everything so far, then publish and acknowledge it. Do not call this while `run` is running."""
        await self._committer.commit()

    # The `Receiver` interface

    @property
    def has_room(self) -> bool:
        """Whether deliveries can be accepted. While they cannot, the input leaves them at the broker."""
        if self._is_stopping or self._committer.store_error or self._outbox.is_full():
            return False
        uncommitted_readings = self.pending.reading_count + self._intake.queued_readings
        unacknowledged = len(self.pending.acks) + self._intake.queue_length
        return uncommitted_readings <= MAX_UNCOMMITTED_READINGS and unacknowledged <= MAX_UNACKNOWLEDGED_INPUTS

    @property
    def is_behind(self) -> bool:
        """Whether so many readings are queued that the input should briefly stop reading."""
        return self._intake.queued_readings > MAX_QUEUED_READINGS

    def take(self, delivery: Delivery) -> None:
        """Process a delivery now, or queue it if it is large or its meter is evicted or already has a queue."""
        self._intake.take(delivery)

    def ack_after_commit(self, ack: object, *, is_urgent: bool = False) -> None:
        """Give `ack` back to the input once all deliveries so far are stored. `is_urgent` makes a commit due."""
        self._intake.ack_after_commit(ack, is_urgent=is_urgent)

    def end_of_burst(self, *, has_more: bool = False) -> None:
        """Request a commit if one is due. `has_more` means that input is waiting, so commits are spaced out."""
        self._committer.set_input_backlog(has_more)
        self._committer.request_if_due()

    # The `AgentApi` interface

    @property
    def records(self) -> RecordReader:
        return self._store.records

    async def history(self, meter: str, count: int, *, rare: bool = False) -> list[Message]:
        """Return a meter's latest messages, newest first. `rare` selects the rare ones, such as alerts, instead."""
        return await self._store.history(meter, count, rare=rare)

    def status(self) -> AgentStatus:
        """Return the agent's state. Its `problems` fail the health check, and its `notices` do not."""
        input_status = self._input.status()
        problems = [
            *input_status.problems,
            self._committer.problem,
            self._outbox.problem,
            self._health.problem,
            *self._output.problems,
        ]
        if self._outbox.is_full():
            problems.append("the outbox is full (limits.outbox_messages), so readings wait at the broker")
        notices = [*input_status.notices, *self._store.notices, self._health.notice]
        return AgentStatus(
            problems=[text for text in dict.fromkeys(problems) if text],
            input=input_status,
            counters=self.counters,
            meters=self.meter_count,
            active_meters=self.active_meter_count,
            unsent=self._outbox.unsent,
            unacknowledged=len(self.pending.acks),
            publish_refusals=self._output.refusals,
            quarantined=self._outbox.quarantined,  # Messages that wait for a retry, as their topic was refused.
            notices=[text for text in notices if text],
        )

    def meters(self) -> list[str]:
        return self.table.names()

    def summary(self, meter: str) -> MeterSummary:
        """Return a meter's current state without loading it. An evicted meter has only `last_seen`."""
        if first := self.table.unconfirmed.get(meter):
            return MeterSummary(
                first.last_seen, is_active=True, newest=first.time, watts=first.watts, is_unconfirmed=True
            )
        if active := self.table.active.get(meter):
            return summary_of(active.meter, active.last_seen)
        return MeterSummary(last_seen=self.table.evicted.get(meter, 0))

    def running(self, meter: str) -> list[Appliance]:
        """Return the appliances that are running now. An evicted meter has none."""
        active = self.table.active.get(meter)
        return active.meter.find(ApplianceTracker).running() if active else []

    async def overview(self, meter: str) -> MeterOverview | None:
        """Return a meter's detailed state, or None if it is unknown. An evicted meter stays evicted."""
        if meter not in self.table:
            return None
        loaded = self.table.active.get(meter) or await self.table.load(meter)
        return overview_of(loaded.meter, loaded.last_seen)

    async def override_appliance(self, meter: str, appliance: str, override: ApplianceOverride) -> str:
        """Apply and store the owner's change to an appliance. Return its id, or that of one it was merged into."""
        editable = await self._open_for_override(meter)
        messages = editable.override_appliance(appliance, override)
        self.pending.add_result(meter, messages)
        await self._committer.request_and_wait()
        changes = [message for message in messages if isinstance(message, ApplianceChange)]
        return changes[-1].appliance  # Every override ends with such a message, about the resulting appliance.

    async def override_meter(self, meter: str, override: MeterOverride) -> None:
        """Apply and store the owner's change to a meter."""
        editable = await self._open_for_override(meter)
        editable.override_meter(override)
        self.pending.mark_changed(meter)
        await self._committer.request_and_wait()

    def subscribe(self, listener: MessageListener) -> None:
        """Call `listener` with the new messages of each commit, once they are stored."""
        self._message_listeners.append(listener)

    def on_forget(self, listener: Callable[[str], None]) -> None:
        """Call `listener` with the name of each meter that the `forget` command deletes."""
        self._forget_listeners.append(listener)

    # What a cluster's worker needs

    @property
    def meter_count(self) -> int:
        return len(self.table)

    @property
    def active_meter_count(self) -> int:
        """The number of meters that are in memory."""
        return len(self.table.active)

    def has_in_memory(self, meter: str) -> bool:
        return meter in self.table.active

    async def compact_journal(self) -> None:
        """Start a compaction, unless snapshots are already scheduled, and wait only for its first commit."""
        if not self.snapshots.has_scheduled_snapshots:
            self.snapshots.schedule_compaction()
            await self._committer.request_and_wait()

    # Tasks and helpers

    async def _keep_processing_queue(self) -> None:
        while True:
            await self._intake.wait_for_queued_work()
            can_continue = await self._intake.process_queue(self._is_throttled)  # It works for one time slice.
            self._committer.request_if_due()
            await asyncio.sleep(0 if can_continue else THROTTLED_POLL_S)

    def _is_idle(self) -> bool:
        """Return whether no commit is requested or in progress, and no delivery is queued."""
        return not self._committer.is_busy and not self._intake.queue_length

    def _is_throttled(self, meter: str) -> bool:
        """Return whether a meter's queued input must wait until earlier messages are committed or published."""
        if self.pending.message_count > THROTTLE_AT_UNCOMMITTED_MESSAGES:
            return True
        # While the agent is behind, the input reads nothing, not even the broker's acks that would drain the outbox.
        return self._outbox.unsent_of(meter) > THROTTLE_AT_UNSENT_PER_METER and not self.is_behind

    async def _keep_ticking(self) -> None:
        self._running_since = self._clock.time()
        while True:
            due = self._clock.monotonic() + TICK_S
            await asyncio.sleep(TICK_S)
            if self._clock.monotonic() > due + STALLED_AFTER_S:
                self._running_since = self._clock.time()
            self.tick()

    async def _keep_serving_forget_requests(self) -> None:
        while True:
            await asyncio.sleep(FORGET_POLL_S)
            if self._input.listening_since:  # Clearing a meter's retained messages needs the connection.
                for name in self._store.pending_forget_requests():
                    await self._forget(name)

    async def _forget(self, name: str) -> None:
        """Delete everything about a meter, including its readings in the journal, and report back to `forget`."""
        was_known = name in self.table
        self.table.forget(name)
        self._intake.forget(name)
        self._input.forget(name)
        self.snapshots.schedule_compaction()  # The journal mixes all meters, so only compaction removes its readings.
        for listener in self._forget_listeners:
            listener(name)
        await self._committer.store_scheduled_snapshots()
        self._store.answer_forget_request(name, was_known=was_known)
        log.info("forgot meter %r" if was_known else "there is no meter %r to forget", name)

    async def _shut_down(self) -> None:
        """Commit, publish and take snapshots, with a time limit on each step so that no broker can delay the exit."""
        self._is_stopping = True

        # 1. Commit the input so far, with the detections that a restart could not resume.
        if self._store.is_durable:
            self._intake.report_unsavable_detections()
        else:  # The store is in memory, so nothing survives the exit.
            self._intake.report_all_unfinished_detections()
        self._committer.request_without_delay()
        await wait_until(self._is_idle, SHUTDOWN_STEP_S)

        # 2. Let the output finish sending the messages.
        await wait_until(lambda: not self._output.is_busy, SHUTDOWN_STEP_S)

        # 3. Compact the journal, so that the next start need not replay it. The committer stays busy until the last
        # snapshot is stored. If time runs out first, nothing is lost, because the journal is still there.
        if self._store.is_durable:
            self.snapshots.schedule_compaction()
            self._committer.request_without_delay()
        await wait_until(lambda: not self._committer.is_busy, SHUTDOWN_STEP_S)
        await self._input.close()

    async def _open_for_override(self, name: str) -> StoredMeter:
        """Return a meter, made active if necessary. Raise if it is unknown, or if a change could not be stored."""
        if self._committer.store_error:
            raise StoreUnavailableError(self._committer.store_error)
        if name in self.table.evicted:
            await self.table.reload(name)
        if name in self.table.unconfirmed:
            self.table.confirm(name)
        if name not in self.table.active:
            raise NotFoundError(f"there is no meter {excerpt(name)}")
        return self.table.active[name].meter

    def _latest_cadence_s(self) -> float | None:
        """Return the reading interval of the most recently seen meter, or None if there are no meters."""
        if latest := self.table.latest_active():
            return latest.cadence_s
        if self._stored_cadence_s:
            return self._stored_cadence_s
        return UNKNOWN_CADENCE_S if self.meter_count else None

    def _notify_listeners(self, messages: list[Message]) -> None:
        for listener in self._message_listeners:
            listener(messages)
