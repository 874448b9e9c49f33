"""A test bench: the real agent and SQLite store, with no broker, on a clock that the test advances."""

import asyncio

from edge_agent.adapters.sqlite.store import SqliteStore
from edge_agent.app.settings import Settings
from edge_agent.formats.decoding import TopicDecoder, deliver
from edge_agent.formats.gateways.sources import GatewayRouter
from edge_agent.formats.packet import Packet
from edge_agent.model.catalogue import parse_message
from edge_agent.runtime.agent import TICK_S, Agent
from edge_agent.runtime.snapshots import DEFAULT_SNAPSHOT_POLICY
from tests.support.runtime_fakes import FakeInput, FakeOutput, ManualClock

SETTLE_S = 40  # Long enough for the silence timers to report a last step.


def finished(coroutine):
    """Return the result of a coroutine that never has to wait, without starting an event loop."""
    try:
        coroutine.send(None)
    except StopIteration as ended:
        return ended.value
    raise AssertionError("the coroutine had to wait")


class GatewayInput(FakeInput):
    """A fake input that saves and restores what the real gateway router learns about devices."""

    def __init__(self, router):
        super().__init__()
        self._router = router

    def save(self, meter):
        return self._router.save(meter)

    def restore(self, meter, fields):
        self._router.restore(meter, fields)


class Bench:
    """An agent that a test drives step by step. Keyword arguments are settings, such as `state=tmp_path`.

    The agent commits only when the test says so. Its output accepts no message by itself, so a bench that is opened on
    the same state folder publishes them all again.
    """

    def __init__(self, *, snapshot_policy=DEFAULT_SNAPSHOT_POLICY, **values):
        settings = Settings(**values)
        limits = settings.limits
        self.clock = ManualClock()
        self.began = self.clock.now
        self.store = SqliteStore(settings.state, settings.record, settings)
        self.sources = GatewayRouter(settings.sources, limits.meters)
        self.input = GatewayInput(self.sources)
        self.output = FakeOutput()
        self.agent = Agent(
            settings, limits, self.input, self.store, self.output, clock=self.clock, snapshot_policy=snapshot_policy
        )
        self.table = self.agent.table
        self.counters = self.agent.counters
        self._decoder = TopicDecoder(settings.topics, self.sources, limits.power_payload_bytes, limits.frame_bytes)
        self._committed_messages = []
        self.agent.subscribe(self._committed_messages.extend)
        finished(self.agent.recover())

    @property
    def now(self):
        """The agent's time in epoch seconds. Setting it moves the clock without running any timers."""
        return self.clock.now

    @now.setter
    def now(self, seconds):
        self.clock.now = seconds

    @property
    def messages(self):
        """The messages that the meters have produced since the list was last cleared, committed or not."""
        if not self._committed_messages:
            return self.agent.pending.messages
        return [*self._committed_messages, *self.agent.pending.messages]

    @property
    def published(self):
        """The messages that the agent has given to its output."""
        return [parse_message(message.payload) for message in self.output.sent]

    def wait(self, seconds):
        """Advance the clock, and run the gateways' and the agent's ticks on the way."""
        end = self.clock.now + seconds
        while self.clock.now + TICK_S < end:
            self.clock.now += TICK_S
            for delivery in self.sources.tick(self.clock.now):
                self.agent.take(delivery)
            self.agent.tick()
            finished(self.agent.drain_queue())
        self.clock.now = end

    def send(self, topic, payload, after=0, **flags):
        """Wait for `after` seconds, and then deliver one MQTT message. `flags` are fields of `Packet`."""
        self.wait(after)
        if not isinstance(payload, bytes):
            payload = str(payload).encode()
        source = "waveform" if topic.endswith("/waveform") else "power"
        deliver(self._decoder, self.agent, Packet(topic, payload, **flags), self.now, source)
        finished(self.agent.drain_queue())

    def commit(self, with_messages=False):
        """Commit and publish. `with_messages` also clears `messages`."""
        asyncio.run(self.agent.commit())
        if with_messages:
            self._committed_messages.clear()

    def commit_all(self):
        """Commit and publish, and clear `messages`."""
        self.commit(with_messages=True)

    def evict_all(self):
        """Take a snapshot of every meter and remove it from memory, as if it had been idle for a long time."""
        while self.table.active:
            self.table.evict_idle(float("inf"))
            self.commit()

    def steps(self):
        """Wait for the last step to be reported, and return the size in watts of every appliance event."""
        self.wait(SETTLE_S)
        assert "internal_error" not in self.counters.refusals
        return [message.delta_w for message in self.messages if message.type == "appliance_event"]
