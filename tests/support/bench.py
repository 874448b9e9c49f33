"""The agent with no broker, on a clock that the caller sets."""

import asyncio

from edge_agent.adapters.sqlite.store import SqliteStore
from edge_agent.app.settings import Settings
from edge_agent.formats.decoding import TopicDecoder, deliver
from edge_agent.formats.gateways.sources import GatewayRouter
from edge_agent.formats.packet import Packet
from edge_agent.model.catalogue import parse_message
from edge_agent.runtime.agent import Agent
from tests.support.signals import T0


def finished(work):
    """The result of a coroutine that has nothing to wait for."""
    try:
        work.send(None)
    except StopIteration as ended:
        return ended.value
    raise AssertionError("it waits")


class Bench:
    """It is the agent's input and output too."""

    def __init__(self, **values):
        settings = Settings(**values)
        limits = settings.limits
        self.store = SqliteStore(settings.state, settings.record, settings)
        self.sources = GatewayRouter(settings.sources, limits.meters)
        self.save, self.restore, self.published = self.sources.save, self.sources.restore, []
        self._decoder = TopicDecoder(settings.topics, self.sources, limits.power_payload_bytes, limits.frame_bytes)
        self.agent = Agent(settings, limits, self, self.store, self)
        self.table, self.counters = self.agent.table, self.agent.counters
        self.now = self.began = T0
        finished(self.agent.recover())

    @property
    def messages(self):
        return self.table.messages

    listening_since = 0

    def publish(self, letter, on_result):
        self.published.append(parse_message(letter.payload))

    def wait(self, seconds):
        end = self.now + seconds
        while self.now + 0.25 < end:
            self.now += 0.25
            for delivery in self.sources.tick(self.now):
                self.agent.take(delivery)
            self.agent.intake.tick(self.now, 0)
            self._catch_up()
        self.now = end

    def send(self, topic, payload, after=0, **flags):
        self.wait(after)
        packet = Packet(topic, payload if isinstance(payload, bytes) else str(payload).encode(), **flags)
        deliver(self._decoder, self.agent, packet, self.now, "waveform" if topic.endswith("/waveform") else "power")
        self._catch_up()

    def commit(self, with_messages=False):
        batch = self.table.take_batch()
        if with_messages:
            batch.messages, self.table.messages = self.messages, []
        asyncio.run(self.store.commit(batch))

    def commit_all(self):
        """As the agent does, so that its messages are published."""

        async def commit():
            task = asyncio.create_task(self.agent.committer.run())
            await self.agent.committer.stored()
            task.cancel()

        self.agent.committer._wanted = asyncio.Event()  # noqa: SLF001
        asyncio.run(commit())

    def steps(self):
        self.wait(40)
        assert "internal_error" not in self.counters.refusals
        return [message.delta_w for message in self.messages if message.type == "appliance_event"]

    def _catch_up(self):
        while self.agent.intake.waiting:
            finished(self.agent.intake.catch_up())
