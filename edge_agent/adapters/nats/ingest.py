"""What an election among the servers does to the readings on their way in."""

import asyncio
import time
from math import inf

import nats

from edge_agent.adapters.nats.server import Server, checked
from edge_agent.adapters.nats.streams import INPUT, MQTT_STREAM, SECOND
from edge_agent.model.readings import Delivery, Readings
from edge_agent.runtime.interfaces import Receiver, StoreUnavailableError

LOOK_EVERY_S, ANSWER_WITHIN_S, FLOWS_WITHIN_S = 0.5, 1, 4
MAX_UNCOPIED = 5000
SENT_AGAIN_WITHIN_S = 12  # the server hangs up on a gateway 5 s after a publish that it could not store, perhaps twice


class Flow:
    """Whether MQTT's readings are reaching our stream. While they are not, no meter's silence counts."""

    def __init__(self, server: Server) -> None:
        self._server, self._seen_at, self._failed_at = server, 0.0, -inf
        self._since: float | None = None
        self._has_peers = False

    @property
    def since(self) -> float | None:
        return self._since if time.time() - self._seen_at < FLOWS_WITHIN_S else None

    @property
    def may_be_out_of_order(self) -> bool:
        """What a gateway sent during an election is lost, and sent again only after what it sent next."""
        return time.monotonic() - self._failed_at < SENT_AGAIN_WITHIN_S

    async def run(self) -> None:
        while True:
            await asyncio.gather(self._look_at_mqtt(), self._look_at_ours(), asyncio.sleep(LOOK_EVERY_S))

    async def _look_at_mqtt(self) -> None:
        began, echo = time.monotonic(), asyncio.create_task(self._echo())
        try:
            info = checked(await self._server.ask(f"$JS.API.STREAM.INFO.{MQTT_STREAM}", b"", ANSWER_WITHIN_S))
            is_led, self._has_peers = (
                "leader" in info.get("cluster", {"leader": ""}),
                "replicas" in info.get("cluster", {}),
            )
        except StoreUnavailableError:
            # If the server itself was slow to echo, it is this process or its link that is busy.
            is_led = not self._has_peers or await echo - began > ANSWER_WITHIN_S / 2
        await echo
        if not is_led:
            self._since, self._failed_at = None, time.monotonic()

    async def _echo(self) -> float:
        """When it came; at once, if the link is down."""
        began = time.monotonic()
        try:
            await self._server.client.flush(ANSWER_WITHIN_S)
        except (nats.errors.Error, OSError):
            return time.monotonic() if self._server.client.is_connected else began
        return time.monotonic()

    async def _look_at_ours(self) -> None:
        try:
            info = checked(await self._server.ask(f"$JS.API.STREAM.INFO.{INPUT}", b"", ANSWER_WITHIN_S))
            active, behind = info["sources"][0]["active"] / SECOND, info["sources"][0]["lag"]
        except (StoreUnavailableError, KeyError, IndexError):
            return
        if 0 <= active < FLOWS_WITHIN_S and behind < MAX_UNCOPIED:
            self._since, self._seen_at = self.since or time.time(), time.time() - active


class ReorderBuffer:
    """Takes the runtime's place for a while, and then gives it each meter's readings in order."""

    def __init__(self, receiver: Receiver) -> None:
        self._receiver, self.counters = receiver, receiver.counters
        self._deliveries: list[Delivery] = []
        self._receipts: list[object] = []
        self.size = 0
        """In bytes, as its user counts them."""

    def take(self, delivery: Delivery) -> None:
        self._deliveries.append(delivery)

    def ack_after_commit(self, ack: object, *, is_urgent: bool = False) -> None:
        self._receipts.append(ack)

    def release(self) -> None:
        for delivery in sorted(self._deliveries, key=_time_of):
            if isinstance(delivery.content, Readings):
                delivery.content.redelivered = True
            self._receiver.take(delivery)
        for ack in self._receipts:
            self._receiver.ack_after_commit(ack, is_urgent=True)


def _time_of(delivery: Delivery) -> float:
    return delivery.content.times[0] if isinstance(delivery.content, Readings) else inf
