"""Publishes, as a retained MQTT message for each meter, the list of appliances that are running now."""

import asyncio
from collections.abc import Callable
from datetime import UTC, datetime
from itertools import count, islice

from pydantic_core import to_json

from edge_agent.adapters.mqtt.output import MqttOutput
from edge_agent.detectors.appliances.detector import Appliance
from edge_agent.formats.native.topics import Topics
from edge_agent.model.message_base import Message
from edge_agent.model.messages import ApplianceChange, ApplianceEvent, ApplianceRun
from edge_agent.runtime.interfaces import MessageFeed

TICK_S = 0.5  # How often changed lists are published.
MAX_METERS_PER_TICK = 100  # This bounds the work of one tick.
# Non-empty lists are rechecked once a minute, as an appliance whose switch-off was missed leaves with no event.
RECHECK_EVERY_TICKS = 120


class RunningLists:
    """Keeps the topic `<prefix>/running/<meter>` up to date for each meter.

    The broker retains each list. To `output` it is transient, which means that the agent does not store it to resend.

    In a cluster, `owns_meter` says whether this worker still has a meter, so that it leaves other workers' lists alone.
    """

    def __init__(
        self,
        agent: MessageFeed,
        output: MqttOutput,
        topics: Topics,
        owns_meter: Callable[[str], bool] = lambda meter: True,
    ) -> None:
        self._agent = agent
        self._output = output
        self._topics = topics
        self._owns_meter = owns_meter
        self._changed: dict[str, None] = {}  # an ordered set of the meters whose list may be out of date
        self._published_hashes: dict[str, int] = {}  # for each meter whose published list is not empty
        agent.subscribe(self._on_messages)
        agent.on_forget(self._on_forget)

    async def run(self) -> None:
        """Publish the lists that have changed, until cancelled."""
        for tick in count(1):
            await asyncio.sleep(TICK_S)
            if tick % RECHECK_EVERY_TICKS == 0:
                self._changed |= dict.fromkeys(self._published_hashes)
            if not self._output.is_keeping_up:
                continue  # the agent's other messages go first, and only the latest list is needed after them
            for meter in list(islice(self._changed, MAX_METERS_PER_TICK)):
                del self._changed[meter]
                self._publish_if_changed(meter)

    def _on_messages(self, messages: list[Message]) -> None:
        for message in messages:
            if isinstance(message, ApplianceEvent | ApplianceRun | ApplianceChange):
                self._changed[message.meter] = None

    def _on_forget(self, meter: str) -> None:
        """Delete the retained list of a meter that the `forget` command has erased, by publishing an empty payload."""
        self._changed.pop(meter, None)
        self._published_hashes.pop(meter, None)
        self._output.publish_transient(self._topics.running(meter), b"", retain=True)

    def _publish_if_changed(self, meter: str) -> None:
        previous_hash = self._published_hashes.pop(meter, None)
        if not self._owns_meter(meter):
            return
        rows = [_row(appliance) for appliance in self._agent.running(meter)]
        payload = to_json(rows)
        if hash(payload) != previous_hash:
            self._output.publish_transient(self._topics.running(meter), payload, retain=True)
        if rows:
            self._published_hashes[meter] = hash(payload)


def _row(appliance: Appliance) -> dict[str, object]:
    return {
        "appliance": appliance.id,
        "appliance_name": appliance.name,
        "kind": appliance.kind,
        "watts": appliance.watts,
        "since": datetime.fromtimestamp(appliance.running_since or 0, UTC),  # never None for a running appliance
    }
