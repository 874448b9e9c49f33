"""A cluster's worker, which coordinates one agent for each partition of the meters that it owns.

If the partitions' meters do not all fit in memory, the partitions take turns. A paused partition reads no input. Its
agent notices the pause by itself, and evicts all its meters (saves them and drops them from memory) to make room for
the others. An agent's `meter_count` is all the meters that it knows, and its `active_meter_count` those in memory.
"""

import asyncio
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Protocol

from edge_agent.detectors.appliances.detector import Appliance
from edge_agent.model.message_base import Message
from edge_agent.pipeline.overview import MeterOverview
from edge_agent.runtime.agent import TICK_S, Agent
from edge_agent.runtime.clock import SYSTEM_CLOCK, AgentClock
from edge_agent.runtime.counters import Counters
from edge_agent.runtime.interfaces import AgentStatus, InputStatus, MessageListener, PartitionLag

# A turn ends only if another partition is waiting for the room, and then after one of these times.
MIN_TURN_S = 3  # For a partition that has caught up with its input.
MAX_TURN_S = 120  # For a partition that is still behind.
CAUGHT_UP_WITHIN_S = 1  # A partition has caught up if its input lags by no more than this.
MAX_HEALTHY_LAG_S = 900  # A longer lag fails the health check.


class PartitionInput(Protocol):
    """The input of one partition, which the worker can pause."""

    @property
    def lag(self) -> PartitionLag: ...

    def is_paused(self) -> bool: ...
    def pause(self) -> None: ...
    def resume(self) -> None: ...


@dataclass
class Partition:
    """A partition that this worker owns: its agent and that agent's input."""

    agent: Agent
    input: PartitionInput
    switched_at: float = 0
    """When its last turn began or ended, on the monotonic clock. 0 puts a new partition first in line."""

    @property
    def meters_reserved(self) -> int:
        """The meters that it has in memory if it is paused, and otherwise all that it may load."""
        return self.agent.active_meter_count if self.input.is_paused() else self.agent.meter_count

    def start_turn(self, now: float) -> None:
        self.input.resume()
        self.switched_at = now

    def end_turn(self, now: float) -> None:
        self.input.pause()
        self.switched_at = now

    def is_turn_over(self, now: float) -> bool:
        turn_s = MAX_TURN_S if self.input.lag.seconds > CAUGHT_UP_WITHIN_S else MIN_TURN_S
        return now - self.switched_at > turn_s


class Worker:
    """Schedules the partitions' turns in memory, and presents their agents to adapters as if they were one.

    Its methods from `status` to `on_forget` implement the protocol `MessageFeed` of `interfaces.py`.
    """

    def __init__(
        self,
        partition_of: Callable[[str], int],
        max_meters: int,
        counters: Counters,
        connection_status: Callable[[], InputStatus],
        clock: AgentClock = SYSTEM_CLOCK,
    ) -> None:
        """`partition_of` maps a meter's name to its partition. `max_meters` limits the meters in memory."""
        self._partition_of = partition_of
        self._max_meters = max_meters
        self._counters = counters
        self._connection_status = connection_status
        self._clock = clock
        self._partitions: dict[int, Partition] = {}
        self._listeners: list[MessageListener] = []
        self._recovery_lock = asyncio.Lock()

    async def recover_and_add(self, number: int, agent: Agent, source: PartitionInput, stop: asyncio.Event) -> bool:
        """Recover a partition's agent from its stored state, and give it turns. Return False if `stop` was set first.

        Recovery loads meters into memory, so partitions recover one at a time, and wait for evictions to make room.
        """
        async with self._recovery_lock:
            while self._is_evicting_to_fit():  # noqa: ASYNC110
                await asyncio.sleep(TICK_S)
            if stop.is_set():
                return False
            await agent.recover()
        agent.subscribe(self._notify_listeners)
        source.pause()
        self._partitions[number] = Partition(agent, source)
        self.schedule_turns()
        return True

    def remove_partition(self, number: int) -> None:
        self._partitions.pop(number, None)

    async def keep_scheduling_turns(self) -> None:
        """Schedule turns until cancelled. The caller runs the agents themselves."""
        while True:
            await asyncio.sleep(TICK_S)
            self.schedule_turns()

    def schedule_turns(self) -> None:
        """Pause and resume partitions so that their meters fit in memory, and the longest paused runs next."""
        now = self._clock.monotonic()
        partitions = sorted(self._partitions.values(), key=lambda partition: partition.switched_at)
        unpaused = [partition for partition in partitions if not partition.input.is_paused()]
        paused = [partition for partition in partitions if partition.input.is_paused()]

        # Partitions may have gained meters during their turns. If they no longer fit, pause those that started last.
        while len(unpaused) > 1 and sum(partition.agent.meter_count for partition in unpaused) > self._max_meters:
            unpaused.pop().end_turn(now)

        for candidate in paused:
            if not self._has_room_for(candidate):
                # End expired turns to make room for it, and start no later partition, which would overtake it.
                for partition in unpaused:
                    if partition.is_turn_over(now):
                        partition.end_turn(now)
                return
            candidate.start_turn(now)

    def status(self) -> AgentStatus:
        """Return the combined status of the connection and all partitions."""
        connection = self._connection_status()
        statuses = [partition.agent.status() for partition in self._partitions.values()]
        lags = {number: self._partitions[number].input.lag for number in sorted(self._partitions)}
        problems = list(connection.problems)
        notices = list(connection.notices)
        for status in statuses:
            problems += status.problems
            notices += status.notices
        notices += self._partition_notices(lags)
        if any(lag.seconds > MAX_HEALTHY_LAG_S for lag in lags.values()):
            problems.append(f"this worker is over {MAX_HEALTHY_LAG_S // 60} minutes behind; add workers")
        return AgentStatus(
            problems=list(dict.fromkeys(problems)),
            input=connection,
            counters=self._counters,
            meters=sum(status.meters for status in statuses),
            active_meters=sum(status.active_meters for status in statuses),
            unsent=sum(status.unsent for status in statuses),
            unacknowledged=sum(status.unacknowledged for status in statuses),
            publish_refusals=sum(status.publish_refusals for status in statuses),
            quarantined=sum(status.quarantined for status in statuses),
            notices=list(dict.fromkeys(notices)),
            partitions=lags,
        )

    def running(self, meter: str) -> list[Appliance]:
        """Return the appliances that are switched on behind a meter, or none if another worker owns it."""
        agent = self._agent_of(meter)
        return agent.running(meter) if agent else []

    def has_in_memory(self, meter: str) -> bool:
        agent = self._agent_of(meter)
        return agent is not None and agent.has_in_memory(meter)

    async def overview(self, meter: str) -> MeterOverview | None:
        """Return a meter's detailed state, or None if it is unknown or another worker owns it."""
        agent = self._agent_of(meter)
        return await agent.overview(meter) if agent else None

    def subscribe(self, listener: MessageListener) -> None:
        """Call `listener` with new messages once they are stored, from each partition that is owned now or later."""
        self._listeners.append(listener)

    def on_forget(self, listener: Callable[[str], None]) -> None:
        """Do nothing, because the `forget` command does not work in a cluster."""

    def _agent_of(self, meter: str) -> Agent | None:
        partition = self._partitions.get(self._partition_of(meter))
        return partition.agent if partition else None

    def _has_room_for(self, candidate: Partition) -> bool:
        """Return whether a paused partition can run now. One that is too large for the limit can still run alone."""
        held = sum(partition.meters_reserved for partition in self._partitions.values() if partition is not candidate)
        return held == 0 or held + candidate.agent.meter_count <= self._max_meters

    def _is_evicting_to_fit(self) -> bool:
        """Return whether too many meters are in memory, and a paused partition still has some to evict."""
        partitions = self._partitions.values()
        if sum(partition.agent.active_meter_count for partition in partitions) <= self._max_meters:
            return False
        return any(partition.agent.active_meter_count for partition in partitions if partition.input.is_paused())

    def _partition_notices(self, lags: Mapping[int, PartitionLag]) -> list[str]:
        numbers = ", ".join(str(number) for number in lags) or "none"
        waiting = sum(lag.messages for lag in lags.values())
        notices = [f"partitions: {numbers}; {waiting:,} messages are waiting"]
        if any(partition.input.is_paused() for partition in self._partitions.values()):
            notices.append("the meters exceed cluster.meters_in_memory, so partitions take turns and messages are late")
        return notices

    def _notify_listeners(self, messages: list[Message]) -> None:
        for listener in self._listeners:
            listener(messages)
