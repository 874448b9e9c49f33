"""One partition's readings."""

import asyncio
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from nats.aio.msg import Msg

from edge_agent.adapters.nats.flow import Flow, ReorderBuffer
from edge_agent.adapters.nats.output import NatsOutput
from edge_agent.adapters.nats.reading import Reader
from edge_agent.adapters.nats.server import OURS, RETRY_AFTER_S, Server
from edge_agent.adapters.nats.streams import INPUT, MQTT_SUBJECTS, Shape, topic_of
from edge_agent.formats.decoding import PacingReply, TopicDecoder, deliver
from edge_agent.formats.native.topics import Topics
from edge_agent.formats.packet import Packet
from edge_agent.model.readings import Fields
from edge_agent.runtime.interfaces import InputStatus, PartitionLag, Receiver, StoreUnavailableError

CAUGHT_UP_S, HOLD_S = 0.5, 0.05
MAX_SORTED_BYTES, MESSAGE_BYTES = 8 << 20, 600


@dataclass
class Cursor:
    """Positions in the stream of readings, which the store keeps with the state."""

    stored: int = 0
    furthest: int = 0
    """Some readings up to here may be stored too, as meters that are put away are overtaken."""


@dataclass
class Shared:
    """Between a worker's inputs."""

    server: Server
    shape: Shape
    topics: Topics
    decoder: TopicDecoder
    output: NatsOutput
    flow: Flow
    status: Callable[[], InputStatus]


class NatsInput:
    def __init__(self, shared: Shared, number: int, cursor: Cursor) -> None:
        self._shared, self._cursor, self.status = shared, cursor, shared.status
        self._filters = [f"{OURS}.in.{number}.>"]
        if (
            shared.shape.partition_of("*") == number
        ):  # the server takes that name for a wildcard, and leaves it as it is
            self._filters.append(f"{MQTT_SUBJECTS}.>")
        self._reader: Reader | None = None
        self._since: float | None = None
        self._read_to, self._repeats_until = time.time(), 0
        self._sorter: ReorderBuffer | None = None
        self.is_paused = False

    @property
    def lag(self) -> PartitionLag:
        pending = self._reader.pending if self._reader else -1
        return PartitionLag(max(pending, 0), max(time.time() - self._read_to, 0) if pending or self.is_paused else 0)

    @property
    def listening_since(self) -> float | None:
        flowing = self._shared.flow.since
        is_current = self._since and flowing and not (self.is_paused or self._sorter) and self.lag.seconds < CAUGHT_UP_S
        return max(self._since or 0, flowing or 0) if is_current else None

    async def run(self, receiver: Receiver) -> None:
        self._receiver, server, self._repeats_until = receiver, self._shared.server, self._cursor.furthest
        reader = self._reader = Reader(server, INPUT, self._filters, self._cursor.stored, self._take)
        try:
            while True:
                if self._sorter and (
                    self._sorter.size > MAX_SORTED_BYTES
                    or not (self._shared.flow.may_be_out_of_order or reader.pending)
                ):
                    self._sorter.release()
                    self._sorter = None
                    receiver.end_of_input()
                if self.is_paused or receiver.is_behind or not receiver.has_room:
                    await asyncio.sleep(HOLD_S)
                    reader.pending = reader.pending or -1
                    continue
                try:
                    await reader.pull()
                except StoreUnavailableError as error:
                    server.log.warn("input", "%s; trying again", error)
                    await asyncio.sleep(RETRY_AFTER_S)
                if reader.pending == 0:
                    self._read_to, self._since = time.time(), self._since or time.time()
                receiver.end_of_input()
        finally:
            await reader.close()

    def acknowledge(self, acks: Sequence[object]) -> None:
        for ack in acks:
            if isinstance(ack, PacingReply):
                self._shared.output.announce(*ack)

    async def close(self) -> None:
        if self._reader:
            await self._reader.close()

    def save(self, meter: str) -> Fields | None:
        return None

    def restore(self, meter: str, fields: Fields) -> None:
        """Native readings have no device to learn about."""

    def forget(self, meter: str) -> None:
        """Likewise."""

    def _take(self, message: Msg, position: int, arrival: float) -> None:
        shared, (root, _, *rest) = self._shared, message.subject.split(".")
        if root == OURS:
            place = shared.topics.question if len(rest) == 4 else shared.topics.input
            topic = place(rest[1].replace("//", "."), rest[2])
        else:
            topic = topic_of(".".join(rest))
        packet = Packet(topic, message.data, False, position <= self._repeats_until, position)
        if self._sorter is None and shared.flow.may_be_out_of_order:
            self._sorter = ReorderBuffer(self._receiver)
        if self._sorter:
            self._sorter.size += MESSAGE_BYTES + len(message.data)
        taker = self._sorter or self._receiver
        deliver(shared.decoder, taker, packet, arrival, "waveform" if topic.endswith("/waveform") else "power")
        taker.ack_after_commit(position)
        self._cursor.furthest, self._read_to = max(position, self._cursor.furthest), arrival
