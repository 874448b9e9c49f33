"""The agent's loop. To its input it is a `Receiver`, and to everything else `Control`."""

import asyncio
import time
from collections.abc import Callable, Coroutine

from edge_agent.detectors.appliances.detector import Appliance, Appliances
from edge_agent.model.messages import Message
from edge_agent.pipeline.overview import Glance, Overview, glance_at, overview_of
from edge_agent.pipeline.settings import DetectionSettings
from edge_agent.runtime.committer import Committer
from edge_agent.runtime.counts import Counts
from edge_agent.runtime.intake import Intake
from edge_agent.runtime.logs import log
from edge_agent.runtime.meters import MeterTable
from edge_agent.runtime.outbox import Outbox
from edge_agent.runtime.seams import Input, Output, StateStore, Status
from edge_agent.runtime.settings import LimitSettings

TICK_S = 0.25
MOST_UNACKNOWLEDGED, MOST_UNCOMMITTED = 50_000, 1_000_000  # messages, and readings


class Agent:
    def __init__(
        self, settings: DetectionSettings, limits: LimitSettings, source: Input, store: StateStore, output: Output
    ) -> None:
        self._limits, self._input, self._store, self._output = limits, source, store, output
        self.history, self.energy = store.history, store.energy
        self.counts = Counts()
        self.table = MeterTable(settings, limits, store, source)
        self.intake = Intake(self.table, limits, self.counts)
        self.take, self.owe = self.intake.take, self.intake.owe
        self._outbox = Outbox(output, self.counts)
        self.committer = Committer(store, source, self.table, self.intake, self._outbox, self.counts)
        self._is_stopping = False

    async def recover(self) -> None:
        stored = await self._store.contents()
        await self.table.recover(stored)
        self.intake.resume(stored.meters)
        self.committer.last_letter = max((letter.number for letter in stored.unsent), default=0)
        self._outbox.add(stored.unsent)

    async def run(self, stop: asyncio.Event, *companions: Coroutine[None, None, None]) -> None:
        """A worker that fails ends the agent, so none can be dead in a live process."""
        jobs = [self.committer.run(), self._catch_up(), self._keep_time(), self._input.run(self), *companions]
        tasks = [asyncio.create_task(job) for job in (*jobs, stop.wait())]
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            for task in done:
                task.result()
            await self._wind_down()
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)

    @property
    def has_room(self) -> bool:
        held = len(self.intake.receipts) + len(self.intake.waiting)
        is_behind = self.table.uncommitted > MOST_UNCOMMITTED or held > MOST_UNACKNOWLEDGED
        return not (is_behind or self._is_stopping or self.committer.failure or self._outbox_is_full)

    def rest(self) -> None:
        self.committer.consider()

    def status(self) -> Status:
        source = self._input.status()
        problems = [*source.problems, *filter(None, (self.committer.trouble, self._outbox.trouble))]
        if self._outbox_is_full:
            problems.append("the outbox is full (limits.outbox_messages), so readings wait at the broker")
        sizes = len(self.table), len(self.table.active), self._outbox.unsent, len(self.intake.receipts)
        return Status(list(dict.fromkeys(problems)), source, self.counts, *sizes, self._output.refusals)

    def meters(self) -> list[str]:
        return [*self.table.active, *reversed(self.table.put_away)]

    def glance(self, meter: str) -> Glance:
        slot = self.table.active.get(meter)
        return glance_at(slot.meter, slot.heard) if slot else Glance(self.table.put_away.get(meter, 0))

    def running(self, meter: str) -> list[Appliance]:
        """Nothing, for a meter that has been silent for so long that it is put away."""
        slot = self.table.active.get(meter)
        return slot.meter.find(Appliances).running() if slot else []

    async def overview(self, meter: str) -> Overview | None:
        slot = await self.table.load(meter) if meter in self.table.put_away else self.table.active.get(meter)
        return overview_of(slot.meter, slot.heard) if slot else None

    def follow(self, listener: Callable[[list[Message]], None]) -> None:
        self.committer.listeners.append(listener)

    @property
    def _outbox_is_full(self) -> bool:
        return self._outbox.unsent + len(self.table.messages) >= self._limits.outbox_messages

    async def _catch_up(self) -> None:
        while True:
            await self.intake.catch_up()
            self.committer.consider()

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
                self.table.put_idle_away(now)
            self._outbox.retry()
            self.committer.consider()

    async def _wind_down(self) -> None:
        """Within about four seconds, whatever the broker does. A write that is under way is still waited for."""
        self._is_stopping = True
        self.intake.finish(is_stored=self._store.is_durable)
        self.committer.consider(now=True)
        await until(lambda: not self.committer.is_busy and not self.intake.waiting, 1)
        await until(lambda: not self._output.is_busy, 1)
        if self._store.is_durable:
            self.table.save_all()
            self.committer.consider(now=True)
        await until(lambda: not self.committer.is_busy, 1)
        await self._input.close()
        log.info("stopped, with %d messages unsent", self._outbox.unsent)


async def until(condition: Callable[[], bool], seconds: float) -> None:
    deadline = time.monotonic() + seconds
    while not condition() and time.monotonic() < deadline:  # noqa: ASYNC110
        await asyncio.sleep(0.005)
