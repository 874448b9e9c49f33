"""The committer stores before it acknowledges or publishes, and commits only as often as it must."""

import asyncio

import pytest

from edge_agent.model.readings import Delivery, Readings
from edge_agent.pipeline.settings import DetectionSettings
from edge_agent.runtime import committer
from edge_agent.runtime.agent import Agent
from edge_agent.runtime.settings import LimitSettings
from tests.support.runtime_fakes import FakeInput, FakeOutput, FakeStore, ManualClock
from tests.support.signals import T0

GAP_S = 7200  # A reading that comes this long after the last causes one gap message.


class Scenario:
    """An agent on fakes. Within `async with`, its tasks are running and it has just made its first commit."""

    def __init__(self):
        self.clock = ManualClock()
        self.input = FakeInput()
        self.store = FakeStore()
        self.output = FakeOutput()
        self.agent = Agent(DetectionSettings(), LimitSettings(), self.input, self.store, self.output, clock=self.clock)
        self._timestamp = T0

    async def __aenter__(self):
        await self.agent.recover()
        self.deliver()
        self.deliver()
        await self.agent.commit()
        self.store.batches.clear()
        self._task = asyncio.create_task(self.agent.run(asyncio.Event()))
        return self

    async def __aexit__(self, *_):
        self._task.cancel()
        await asyncio.wait([self._task])

    def deliver(self, *, after_s=1):
        """Give the agent one reading of constant power, timestamped `after_s` after the last."""
        self._timestamp += after_s
        self.agent.take(Delivery("m", Readings([self._timestamp], [100.0]), arrival=self._timestamp))

    async def end_input(self, *, after_s=0.0, has_more=False):
        """Advance the clock, end a burst of input, and let the agent's tasks run until they have nothing to do."""
        self.clock.now += after_s
        self.agent.end_of_burst(has_more=has_more)
        for _ in range(10):
            await asyncio.sleep(0)


def in_scenario(test):
    """Turn an async function that takes a running `Scenario` into an ordinary test."""

    async def with_scenario():
        async with Scenario() as scenario:
            await test(scenario)

    def run():
        asyncio.run(with_scenario())

    return run


@in_scenario
async def test_nothing_is_acknowledged_or_published_until_it_is_stored(scenario):
    notified = []
    scenario.agent.subscribe(notified.extend)
    scenario.store.may_finish.clear()
    scenario.deliver(after_s=GAP_S)
    scenario.agent.ack_after_commit("ack")
    await scenario.end_input()
    assert scenario.input.acknowledged == []
    assert scenario.output.sent == []
    assert notified == []

    scenario.store.may_finish.set()
    await scenario.end_input()
    (batch,) = scenario.store.batches
    assert [message.type for message in batch.messages] == ["gap"]
    assert scenario.input.acknowledged == ["ack"]
    assert scenario.output.sent == batch.outbox
    assert notified == batch.messages


@in_scenario
async def test_input_that_arrives_during_a_commit_is_not_acknowledged_by_it(scenario):
    scenario.store.may_finish.clear()
    scenario.agent.ack_after_commit("first", is_urgent=True)
    await scenario.end_input()
    scenario.agent.ack_after_commit("second")
    scenario.store.may_finish.set()
    await scenario.end_input()
    assert [batch.acks for batch in scenario.store.batches] == [["first"], ["second"]]


@in_scenario
async def test_quiet_readings_wait_for_the_commit_interval(scenario):
    scenario.deliver()
    scenario.agent.ack_after_commit("ack")
    await scenario.end_input(after_s=committer.QUIET_INTERVAL_S - 1)
    assert scenario.store.batches == []
    await scenario.end_input(after_s=1)
    assert scenario.input.acknowledged == ["ack"]


@in_scenario
async def test_an_idle_agent_does_not_commit(scenario):
    await scenario.end_input(after_s=2 * committer.QUIET_INTERVAL_S)
    assert scenario.store.batches == []


@in_scenario
async def test_it_commits_before_the_brokers_window_fills(scenario):
    for number in range(committer.COMMIT_AT_ACKS):
        assert scenario.store.batches == []
        scenario.agent.ack_after_commit(number)
        await scenario.end_input()
    assert scenario.input.acknowledged == list(range(committer.COMMIT_AT_ACKS))


@in_scenario
async def test_during_a_backlog_even_urgent_commits_are_spaced_out(scenario):
    scenario.agent.ack_after_commit("ack", is_urgent=True)
    await scenario.end_input(has_more=True)
    assert scenario.store.batches == []
    await scenario.end_input(after_s=committer.BACKLOG_INTERVAL_S, has_more=True)
    assert scenario.input.acknowledged == ["ack"]


@in_scenario
async def test_acknowledgements_are_delayed_while_the_outbox_is_long(scenario):
    scenario.agent.ack_after_commit("first", is_urgent=True)
    await scenario.end_input()
    for _ in range(committer.WITHHOLD_ACKS_AT_UNSENT + 10):
        scenario.deliver(after_s=GAP_S)
    scenario.agent.ack_after_commit("second")
    await scenario.end_input(after_s=1)
    assert scenario.store.batches[-1].acks == ["second"]
    assert scenario.input.acknowledged == ["first"]
    await scenario.end_input(after_s=committer.MAX_WITHHOLD_S)
    assert scenario.input.acknowledged == ["first", "second"]


@in_scenario
async def test_a_commit_that_hangs_fails_the_health_check(scenario):
    scenario.store.may_finish.clear()
    scenario.agent.ack_after_commit("ack", is_urgent=True)
    await scenario.end_input()
    assert scenario.agent.status().problems == []
    scenario.clock.now += committer.STUCK_AFTER_S + 1
    assert "has not finished" in scenario.agent.status().problems[0]


@pytest.mark.realtime
@in_scenario
async def test_a_failed_write_blocks_input_and_is_retried(scenario):
    scenario.store.failures_left = 1
    scenario.agent.ack_after_commit("ack", is_urgent=True)
    await scenario.end_input()
    assert scenario.agent.status().problems == ["cannot write the state: the disk is full"]
    assert not scenario.agent.has_room
    assert scenario.input.acknowledged == []

    await asyncio.sleep(committer.RETRY_AFTER_S + 0.1)
    assert scenario.agent.has_room
    assert scenario.input.acknowledged == ["ack"]
