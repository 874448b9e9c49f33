"""A cluster's worker: an agent for each partition that it holds. Those that do not fit in memory take turns."""

import asyncio
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from edge_agent.detectors.appliances.detector import Appliance
from edge_agent.model.messages import Message
from edge_agent.pipeline.overview import MeterOverview
from edge_agent.runtime.agent import TICK_S, Agent
from edge_agent.runtime.counters import Counters
from edge_agent.runtime.interfaces import AgentStatus, InputStatus, PartitionLag

SHORTEST_TURN_S, LONGEST_TURN_S, FAR_BEHIND_S = 3, 120, 900


class Feed(Protocol):
    is_paused: bool

    @property
    def lag(self) -> PartitionLag: ...


@dataclass
class Partition:
    agent: Agent
    feed: Feed
    since: float = 0
    """When it was last paused, or let go on."""


class Worker:
    def __init__(
        self, partition_of: Callable[[str], int], most_meters: int, counters: Counters, link: Callable[[], InputStatus]
    ) -> None:
        self._partition_of, self._most, self._counters, self._link = partition_of, most_meters, counters, link
        self.partitions: dict[int, Partition] = {}
        self._listeners: list[Callable[[list[Message]], None]] = []
        self._recovering = asyncio.Lock()

    async def admit(self, number: int, agent: Agent, feed: Feed, stop: asyncio.Event) -> bool:
        """One at a time, since recovery brings meters into memory. False if it was given up meanwhile."""
        async with self._recovering:
            while sum(len(each.agent.table.active) for each in self.partitions.values()) > self._most:
                if all(not each.agent.table.active for each in self.partitions.values() if each.feed.is_paused):
                    break
                await asyncio.sleep(TICK_S)
            if stop.is_set():
                return False
            await agent.recover()
        agent.committer.listeners, feed.is_paused = self._listeners, True
        self.partitions[number] = Partition(agent, feed)
        self._give_turns()
        return True

    async def run(self) -> None:
        while True:
            await asyncio.sleep(TICK_S)
            self._give_turns()

    def status(self) -> AgentStatus:
        each, link = [own.agent.status() for own in self.partitions.values()], self._link()
        lags = {number: own.feed.lag for number, own in sorted(self.partitions.items())}
        problems = [*link.problems, *(text for status in each for text in status.problems)]
        notices = [*link.notices, *(text for status in each for text in status.notices)]
        waiting = sum(lag.messages for lag in lags.values())
        notices.append(f"partitions: {', '.join(map(str, lags)) or 'none'}; {waiting:,} messages wait")
        if any(own.feed.is_paused for own in self.partitions.values()):
            notices.append(
                "its meters are over cluster.meters_in_memory, so partitions take turns and messages are late"
            )
        if any(lag.seconds > FAR_BEHIND_S for lag in lags.values()):
            problems.append(f"it is over {FAR_BEHIND_S // 60} minutes behind; add workers")
        sizes = (sum(getattr(status, key) for status in each) for key in AgentStatus._fields[3:9])
        return AgentStatus._make(
            [list(dict.fromkeys(problems)), link, self._counters, *sizes, list(dict.fromkeys(notices)), lags]
        )

    def running(self, meter: str) -> list[Appliance]:
        return own.agent.running(meter) if (own := self.partitions.get(self._partition_of(meter))) else []

    def has_in_memory(self, meter: str) -> bool:
        return bool((own := self.partitions.get(self._partition_of(meter))) and meter in own.agent.table.active)

    async def overview(self, meter: str) -> MeterOverview | None:
        return await own.agent.overview(meter) if (own := self.partitions.get(self._partition_of(meter))) else None

    def subscribe(self, listener: Callable[[list[Message]], None]) -> None:
        self._listeners.append(listener)

    def on_forget(self, listener: Callable[[str], None]) -> None:
        """No command reaches a worker."""

    def _give_turns(self) -> None:
        now, every = time.monotonic(), sorted(self.partitions.values(), key=lambda own: own.since)
        going, waiting = ([own for own in every if own.feed.is_paused == paused] for paused in (False, True))
        while len(going) > 1 and sum(len(own.agent.table) for own in going) > self._most:
            _pause(going.pop(), True, now)
        for own in waiting:
            others = [each for each in every if each is not own]
            used = sum(len(each.agent.table.active if each.feed.is_paused else each.agent.table) for each in others)
            if used and used + len(own.agent.table) > self._most:
                for other in going:
                    if now - other.since > (LONGEST_TURN_S if other.feed.lag.seconds > 1 else SHORTEST_TURN_S):
                        _pause(other, True, now)
                for other in waiting:
                    other.agent.is_making_room = other.feed.is_paused
                return
            _pause(own, False, now)


def _pause(partition: Partition, is_paused: bool, now: float) -> None:
    partition.feed.is_paused = partition.agent.is_making_room = is_paused
    partition.since = now
