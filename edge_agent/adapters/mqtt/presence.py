"""Publishes a cluster worker's status over MQTT.

The broker is the NATS server's own MQTT port. The worker's readings and detection results use the NATS protocol.
"""

import secrets

from edge_agent.adapters.mqtt.handshake import SessionOptions
from edge_agent.adapters.mqtt.link import BrokerLink, LinkCallbacks
from edge_agent.adapters.mqtt.output import MqttOutput
from edge_agent.adapters.mqtt.settings import BrokerSettings
from edge_agent.adapters.mqtt.subscriptions import Subscriptions
from edge_agent.formats.native.topics import Topics


class Presence:
    """A link to the broker that subscribes to nothing, and keeps the worker's `online` or `offline` status current.

    The caller must run `link.run()`. It may also use `output` for other publications that need no durable storage.
    """

    def __init__(self, broker: BrokerSettings, topics: Topics, worker_name: str) -> None:
        self._status_topic = topics.status(worker_name)
        self._was_ready = False
        self.output = MqttOutput(broker, topics)
        self.link = BrokerLink(
            broker.model_copy(update={"protocol": "3.1.1"}),  # NATS supports no other version
            SessionOptions(f"edge-agent-{secrets.token_hex(6)}", will_topic=self._status_topic),
            Subscriptions(),
            LinkCallbacks(on_state_change=self._on_link_change),
            self.output,
        )

    async def close(self) -> None:
        """Publish the status `offline`, and disconnect."""
        await self.output.publish_offline(self._status_topic)
        await self.link.disconnect()

    def _on_link_change(self) -> None:
        if self.link.ready and not self._was_ready:
            self.output.publish_status(self._status_topic, b"online")
        self._was_ready = self.link.ready
