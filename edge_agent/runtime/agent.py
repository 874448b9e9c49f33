"""The agent's loop. To its input it is a `Receiver`, and to everything else `Control`."""

import asyncio
import time
from collections.abc import Callable, Coroutine
from math import inf

from edge_agent.detectors.appliances.detector import Appliance, ApplianceTracker
from edge_agent.model.errors import NotFoundError, excerpt
from edge_agent.model.messages import ApplianceChange, Message
from edge_agent.model.overrides import ApplianceOverride, MeterOverride
from edge_agent.pipeline.overview import MeterOverview, MeterSummary, overview_of, summary_of
from edge_agent.pipeline.settings import DetectionSettings
from edge_agent.pipeline.stored import StoredMeter
from edge_agent.runtime.committer import Committer
from edge_agent.runtime.counters import Counters
from edge_agent.runtime.health import InputHealth
from edge_agent.runtime.intake import Intake
from edge_agent.runtime.interfaces import AgentStatus, Input, Output, StateStore, StoreUnavailableError
from edge_agent.runtime.logs import log
from edge_agent.runtime.meters import MeterTable
from edge_agent.runtime.outbox import Outbox
from edge_agent.runtime.settings import LimitSettings
from edge_agent.runtime.tasks import cancel_all, wait_until

MAX_WAITING = 100_000  # readings
MESSAGES_AT_ONCE = 500
TICK_S, OBEY_EVERY_S = 0.25, 1
MAX_UNACKNOWLEDGED, MAX_UNCOMMITTED = 50_000, 1_000_000  # messages, and readings


class Agent:
    def __init__(
        self,
        settings: DetectionSettings,
        limits: LimitSettings,
        source: Input,
        store: StateStore,
        output: Output,
        arrivals: InputHealth | None = None,
    ) -> None:
        """Agents in one process share their `arrivals`, and so their counts."""
        self._limits, self._input, self._store, self._output = limits, source, store, output
        self.history, self.records = store.history, store.records
        self._arrivals = arrivals or InputHealth(Counters(), limits.silence_s)
        self.counters = self._arrivals.counters
        self.table = MeterTable(settings, limits, store, source)
        self.intake = Intake(self.table, limits, self.counters)
        self.take, self.ack_after_commit = self.intake.take, self.intake.ack_after_commit
        self._outbox = Outbox(output, self.counters, limits.outbox_messages)
        self.committer = Committer(store, source, self.table, self.intake, self._outbox, self.counters)
        self._stored_cadence: float | None = None
        self._forget_listeners: list[Callable[[str], None]] = []
        self._is_stopping = self.is_making_room = False
        """While it is making room, every meter counts as idle."""

    async def recover(self) -> None:
        stored = await self._store.read_index()
        await self.table.recover(stored)
        self.intake.resume(stored.meters)
        self.committer.last_letter = max((letter.number for letter in stored.unsent), default=0)
        self._outbox.add(stored.unsent)
        if self.table.evicted:
            self._stored_cadence = (await self.table.load(next(reversed(self.table.evicted)))).meter.timeline.cadence

    async def run(self, stop: asyncio.Event, *companions: Coroutine[None, None, None]) -> None:
        """A worker that fails ends the agent, so none can be dead in a live process."""
        jobs = [self.committer.run(), self._catch_up(), self._keep_time(), self._obey(), self._input.run(self)]
        jobs += companions
        tasks = [asyncio.create_task(job) for job in (*jobs, stop.wait())]
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            for task in done:
                task.result()
            await self._wind_down()
        finally:
            await cancel_all(tasks)

    @property
    def has_room(self) -> bool:
        held = len(self.intake.acks) + len(self.intake.waiting)
        is_overrun = (
            self.table.uncommitted + self.intake.waiting.readings > MAX_UNCOMMITTED or held > MAX_UNACKNOWLEDGED
        )
        return not (is_overrun or self._is_stopping or self.committer.failure or self._outbox_is_full)

    @property
    def is_behind(self) -> bool:
        return self.intake.waiting.readings > MAX_WAITING

    def end_of_input(self, *, has_more: bool = False) -> None:
        self.committer.is_flooded = has_more
        self.committer.consider()

    def status(self) -> AgentStatus:
        source = self._input.status()
        own = self.committer.trouble, self._outbox.trouble, self._arrivals.problem
        problems = [*source.problems, *filter(None, own), *self._output.problems]
        if self._outbox_is_full:
            problems.append("the outbox is full (limits.outbox_messages), so readings wait at the broker")
        sizes = len(self.table), len(self.table.active), self._outbox.unsent, len(self.intake.acks)
        notices = [*source.notices, *self._store.notices, *filter(None, [self._arrivals.notice])]
        refused = self._output.refusals, self._outbox.set_aside
        return AgentStatus(list(dict.fromkeys(problems)), source, self.counters, *sizes, *refused, notices)

    def meters(self) -> list[str]:
        return [*self.table.active, *reversed(self.table.evicted), *self.table.unconfirmed]

    def summary(self, meter: str) -> MeterSummary:
        if first := self.table.unconfirmed.get(meter):
            return MeterSummary(first.last_seen, True, first.time, None, first.watts, is_new=True)
        slot = self.table.active.get(meter)
        return summary_of(slot.meter, slot.last_seen) if slot else MeterSummary(self.table.evicted.get(meter, 0))

    def running(self, meter: str) -> list[Appliance]:
        """Nothing, for a meter that has been silent for so long that it is put away."""
        slot = self.table.active.get(meter)
        return slot.meter.find(ApplianceTracker).running() if slot else []

    async def overview(self, meter: str) -> MeterOverview | None:
        slot = self.table.active.get(meter) or (await self.table.load(meter) if meter in self.table else None)
        return overview_of(slot.meter, slot.last_seen) if slot else None

    async def override_appliance(self, meter: str, appliance: str, word: ApplianceOverride) -> str:
        messages = (await self._to_amend(meter)).override_appliance(appliance, word)
        self.table.note(meter, messages)
        await self.committer.stored()
        return next(each.appliance for each in reversed(messages) if isinstance(each, ApplianceChange))

    async def override_meter(self, meter: str, word: MeterOverride) -> None:
        (await self._to_amend(meter)).override_meter(word)
        self.table.note(meter, [])
        await self.committer.stored()

    async def _to_amend(self, meter: str) -> StoredMeter:
        if self.committer.failure:
            raise StoreUnavailableError(self.committer.failure)
        if meter in self.table.evicted:
            await self.table.reload(meter)
        if first := self.table.unconfirmed.get(meter):
            self.table.hear(meter, first.last_seen)
        if meter not in self.table.active:
            raise NotFoundError(f"there is no meter {excerpt(meter)}")
        return self.table.active[meter].meter

    def subscribe(self, listener: Callable[[list[Message]], None]) -> None:
        self.committer.listeners.append(listener)

    def on_forget(self, listener: Callable[[str], None]) -> None:
        self._forget_listeners.append(listener)

    def look_at_arrivals(self, now: float) -> None:
        last = next(reversed(self.table.active.values()), None)
        cadence = last.meter.timeline.cadence if last else self._stored_cadence or (3600 if len(self.table) else None)
        self._arrivals.look(now, cadence, is_listening=self._input.listening_since is not None and self.has_room)

    @property
    def _outbox_is_full(self) -> bool:
        return self._outbox.is_full(len(self.table.messages))

    async def _obey(self) -> None:
        """Only while connected, so that what is retained of a meter can be taken back."""
        while True:
            await asyncio.sleep(OBEY_EVERY_S)
            for name in self._store.pending_forget_requests() if self._input.listening_since else ():
                was_known = name in self.table
                self.table.forget(name)
                self.intake.forget(name)
                self._input.forget(name)
                self.table.save_all()  # so that the journal, which has its readings, is cut
                for listener in self._forget_listeners:
                    listener(name)
                await self.committer.stored()
                while self.table.is_saving:
                    await self.committer.stored()
                self._store.answer_forget_request(name, was_known=was_known)
                log.info("forgot meter %r" if was_known else "there is no meter %r to forget", name)

    def _is_ahead(self, meter: str) -> bool:
        """The rest of a large payload takes less room as readings than as messages."""
        uncommitted = len(self.table.messages) + len(self.table.past)
        # While the input is not read, neither are the broker's acknowledgements, so the outbox cannot be waited for.
        is_unsent = self._outbox.share_of(meter) > 2 * MESSAGES_AT_ONCE and not self.is_behind
        return uncommitted > MESSAGES_AT_ONCE or is_unsent

    async def _catch_up(self) -> None:
        while True:
            has_gone_on = await self.intake.catch_up(self._is_ahead)
            self.committer.consider()
            await asyncio.sleep(0 if has_gone_on else 0.005)

    async def _keep_time(self) -> None:
        awake_since = time.time()
        while True:
            due = time.monotonic() + TICK_S
            await asyncio.sleep(TICK_S)
            now, listening_since = time.time(), self._input.listening_since
            if time.monotonic() > due + 2:  # what arrived meanwhile has not been read yet
                awake_since = now
            if listening_since is not None and self.has_room:
                self.intake.tick(now, max(listening_since, awake_since))
            if not self.committer.is_busy and not self.intake.waiting:
                self.table.evict_idle(inf if self.is_making_room else now)
            self._outbox.retry()
            self.look_at_arrivals(now)
            self.committer.consider()

    async def _wind_down(self) -> None:
        """Within about four seconds, whatever the broker does. A write that is under way is still waited for."""
        self._is_stopping = True
        self.intake.finish(is_stored=self._store.is_durable)
        self.committer.consider(now=True)
        await wait_until(lambda: not self.committer.is_busy and not self.intake.waiting, 1)
        await wait_until(lambda: not self._output.is_busy, 1)
        if self._store.is_durable:
            self.table.save_all()
            self.committer.consider(now=True)
        await wait_until(lambda: not self.committer.is_busy, 1)
        await self._input.close()
