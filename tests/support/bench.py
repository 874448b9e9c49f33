"""The agent's intake and store with no broker, on a clock that the caller sets."""

from edge_agent.config.agent import Settings
from edge_agent.gateways.sources import Sources
from edge_agent.service.counts import Counts
from edge_agent.service.deliveries import Delivery
from edge_agent.service.intake import Intake
from edge_agent.service.meters import MeterTable
from edge_agent.service.store import Store
from tests.support.signals import T0


class Bench:
    def __init__(self, **values):
        settings = Settings(**values)
        self.store, self.counts = Store(settings.state, settings.record), Counts()
        self.table = MeterTable(settings, self.store)
        self.sources = Sources(settings.sources, self.table.clock_of, lambda _: None)
        self.intake = Intake(settings, self.table, self.sources, self.counts)
        self.now = self.began = T0

    @property
    def messages(self):
        return self.table.messages

    def wait(self, seconds):
        end = self.now + seconds
        while self.now + 0.25 < end:
            self.now += 0.25
            self.intake.tick(self.now, 0)
        self.now = end

    def send(self, topic, payload, after=0, **flags):
        self.wait(after)
        content = payload if isinstance(payload, bytes) else str(payload).encode()
        self.intake.take(
            Delivery(topic, content, **flags), self.now, "waveform" if topic.endswith("/waveform") else "power"
        )

    def commit(self):
        self.store.commit(self.table.take_batch())

    def steps(self):
        self.wait(40)
        assert "internal_error" not in self.counts.refusals
        return [message.delta_w for message in self.messages if message.type == "appliance_event"]
