"""A worker gives its partitions turns in memory, and adds up their status."""

import asyncio

from edge_agent.runtime.counters import Counters
from edge_agent.runtime.interfaces import PartitionLag
from edge_agent.runtime.worker import MAX_HEALTHY_LAG_S, MAX_TURN_S, MIN_TURN_S, Worker
from tests.support.bench import Bench
from tests.support.runtime_fakes import FakeInput, ManualClock


class PausableInput:
    """A partition's input that delivers nothing, with a lag that a test can set."""

    def __init__(self):
        self.lag = PartitionLag(messages=0, seconds=0)
        self._is_paused = False

    def is_paused(self):
        return self._is_paused

    def pause(self):
        self._is_paused = True

    def resume(self):
        self._is_paused = False


class Scenario:
    """A worker with two partitions of two meters each, which are all in memory."""

    def __init__(self, max_meters):
        self.clock = ManualClock()
        self.worker = Worker(lambda _meter: 0, max_meters, Counters(), FakeInput().status, self.clock)
        self.benches = [Bench(), Bench()]
        self.inputs = [PausableInput(), PausableInput()]
        for number, (bench, source) in enumerate(zip(self.benches, self.inputs, strict=True)):
            asyncio.run(self.worker.recover_and_add(number, bench.agent, source, asyncio.Event()))
        for bench in self.benches:
            for meter in ["a", "b", "a", "b"]:
                bench.send(f"meters/{meter}/power", 100, after=1)

    def running_after(self, seconds):
        """Advance the clock, schedule turns, and return the numbers of the partitions that are not paused."""
        self.clock.now += seconds
        self.worker.schedule_turns()
        return [number for number, source in enumerate(self.inputs) if not source.is_paused()]


def test_partitions_that_fit_in_memory_all_run():
    scenario = Scenario(max_meters=4)
    assert scenario.running_after(MAX_TURN_S + 1) == [0, 1]


def test_a_partition_gets_its_turn_once_the_other_has_evicted_its_meters():
    scenario = Scenario(max_meters=3)
    assert scenario.running_after(1) == [0]
    scenario.benches[1].evict_all()
    assert scenario.running_after(MIN_TURN_S) == []
    assert scenario.running_after(1) == []
    scenario.benches[0].evict_all()
    assert scenario.running_after(1) == [1]


def test_a_partition_that_is_behind_gets_a_longer_turn():
    scenario = Scenario(max_meters=3)
    scenario.inputs[0].lag = PartitionLag(messages=1000, seconds=60)
    assert scenario.running_after(1) == [0]
    assert scenario.running_after(MAX_TURN_S - 2) == [0]
    assert scenario.running_after(2) == []


def test_the_status_adds_up_the_partitions_and_reports_a_long_lag():
    scenario = Scenario(max_meters=4)
    scenario.benches[1].evict_all()
    scenario.benches[0].agent.ack_after_commit("ack")
    scenario.inputs[1].lag = PartitionLag(messages=7, seconds=MAX_HEALTHY_LAG_S + 1)
    status = scenario.worker.status()
    assert (status.meters, status.active_meters, status.unacknowledged) == (4, 2, 1)
    assert status.notices == ["partitions: 0, 1; 7 messages are waiting"]
    assert status.problems == ["this worker is over 15 minutes behind; add workers"]
