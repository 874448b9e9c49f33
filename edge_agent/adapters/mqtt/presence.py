"""A link that only announces, for a worker whose readings and messages go another way."""

import secrets

from edge_agent.adapters.mqtt.link import Link, Role
from edge_agent.adapters.mqtt.output import MqttOutput
from edge_agent.adapters.mqtt.settings import BrokerSettings
from edge_agent.formats.native.topics import Topics
from edge_agent.runtime.tasks import wait_until


class Presence:
    def __init__(self, broker: BrokerSettings, topics: Topics, name: str) -> None:
        self._topic, self._was_ready = topics.status(name), False
        role = Role(f"edge-agent-{secrets.token_hex(6)}", [], lambda _: None, will_topic=self._topic)
        role.on_change = self._changed
        self.link = Link(broker.model_copy(update={"protocol": "3.1.1"}), role)  # NATS speaks no other
        self.output = MqttOutput(self.link, topics)

    async def close(self) -> None:
        self.output.announce(self._topic, b"offline", retain=True, first=True)
        await wait_until(lambda: not self.output.is_busy, 0.5)
        await self.link.say_goodbye()

    def _changed(self) -> None:
        self.output.send()
        if self.link.ready and not self._was_ready:
            self.output.announce(self._topic, b"online", retain=True, first=True)
        self._was_ready = self.link.ready
