"""Keeps a retained list of what is running on each meter."""

import asyncio
from collections.abc import Callable
from datetime import UTC, datetime
from itertools import count, islice

from pydantic_core import to_json

from edge_agent.adapters.mqtt.output import MqttOutput
from edge_agent.formats.native.topics import Topics
from edge_agent.model.messages import ApplianceChange, ApplianceEvent, ApplianceRun, Message
from edge_agent.runtime.interfaces import MessageFeed

TICK_S, METERS_A_TICK = 0.5, 100
RECHECK_TICKS = 120  # a load whose `off` was missed is dropped with no message


class RunningLists:
    def __init__(
        self, agent: MessageFeed, output: MqttOutput, topics: Topics, is_ours: Callable[[str], bool] = lambda _: True
    ) -> None:
        self._is_ours = is_ours
        self._agent, self._output, self._topics = agent, output, topics
        self._due: dict[str, None] = {}
        self._told: dict[str, int] = {}
        """For each meter on which something is said to run, a hash of what."""
        agent.subscribe(self._note)
        agent.on_forget(self._forget)

    async def run(self) -> None:
        for tick in count(1):
            await asyncio.sleep(TICK_S)
            if tick % RECHECK_TICKS == 0:
                self._due |= dict.fromkeys(self._told)
            # Stored messages go first, and one list then stands for a whole backlog.
            for meter in list(islice(self._due, METERS_A_TICK)) if self._output.is_idle else ():
                del self._due[meter]
                self._tell(meter)

    def _note(self, messages: list[Message]) -> None:
        for message in messages:
            if isinstance(message, ApplianceEvent | ApplianceRun | ApplianceChange):
                self._due[message.meter] = None

    def _forget(self, meter: str) -> None:
        self._due.pop(meter, None)
        self._told.pop(meter, None)
        self._output.announce(self._topics.running(meter), b"", retain=True)

    def _tell(self, meter: str) -> None:
        if not self._is_ours(meter):
            self._told.pop(meter, None)
            return
        rows = [
            {"appliance": each.id, "appliance_name": each.name, "kind": each.kind, "watts": each.watts}
            | {"since": datetime.fromtimestamp(each.running_since or 0, UTC)}
            for each in self._agent.running(meter)
        ]
        payload = to_json(rows)
        if self._told.pop(meter, None) != hash(payload):
            self._output.announce(self._topics.running(meter), payload, retain=True)
        if rows:
            self._told[meter] = hash(payload)
