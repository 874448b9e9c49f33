"""The input of one partition: it reads that partition's subjects of the input stream and delivers them to an agent.

A partition is a group of meters that one worker of a cluster owns. A flow-control marker is a message that the `replay`
command sends among its readings. It is echoed once those are committed, so that the replay does not outrun the agent.

The NATS servers are also the MQTT broker, and copy each reading from their own MQTT stream into the input stream.
`IngestMonitor` watches that copying. Readings that are published while the servers elect a new leader are lost, and
their gateways resend them after later ones, so for a while after an election the input sorts what it reads.
"""

import asyncio
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from nats.aio.msg import Msg

from edge_agent.adapters.nats.connection import RETRY_AFTER_S, SUBJECT_ROOT, NatsConnection
from edge_agent.adapters.nats.cursor import InputCursor
from edge_agent.adapters.nats.ingest import IngestMonitor
from edge_agent.adapters.nats.output import NatsOutput
from edge_agent.adapters.nats.reorder import ReorderBuffer
from edge_agent.adapters.nats.stream_reader import MessageMetadata, StreamReader
from edge_agent.adapters.nats.streams import INPUT_STREAM, MQTT_SUBJECT_ROOT, Partitioning, topic_of
from edge_agent.formats.decoding import MarkerEcho, TopicDecoder, deliver
from edge_agent.formats.native.topics import Topics
from edge_agent.formats.packet import Packet
from edge_agent.model.readings import Fields, Source
from edge_agent.runtime.interfaces import InputStatus, PartitionLag, Receiver, StoreUnavailableError

MAX_LISTENING_LAG_S = 0.5  # With a longer lag, a meter that seems silent may only be unread.
BLOCKED_POLL_S = 0.05  # The time between checks of whether a paused or full agent can accept readings again.


@dataclass(frozen=True)
class WorkerServices:
    """The objects that all the partitions of one worker share."""

    connection: NatsConnection
    partitioning: Partitioning
    topics: Topics
    decoder: TopicDecoder
    output: NatsOutput
    ingest: IngestMonitor
    connection_status: Callable[[], InputStatus]


class NatsInput:
    """An `Input` for one partition, which the worker can pause.

    Nothing is acknowledged to the server. Each message's acknowledgement is its position in the stream, which the
    store saves with the commit.
    """

    def __init__(self, services: WorkerServices, partition: int, cursor: InputCursor) -> None:
        self._services = services
        self._cursor = cursor
        self._filters = [f"{SUBJECT_ROOT}.in.{partition}.>"]
        if services.partitioning.partition_of("*") == partition:
            # The server copies a reading on `meters/home/power` to `$EDGE.in.<partition>.home.power`. "*" is a legal
            # meter name too, but a wildcard in NATS, so that meter's messages alone keep their `$MQTT.msgs` subjects.
            self._filters.append(f"{MQTT_SUBJECT_ROOT}.>")
        self._reader: StreamReader | None = None
        self._reorder_buffer: ReorderBuffer | None = None
        self._is_paused = False
        self._first_caught_up_at: float | None = None
        self._read_until = time.time()  # Everything that the server stored before this time has been read.
        self._redelivered_through = 0  # The last position that an earlier owner of the partition had read.

    @property
    def lag(self) -> PartitionLag:
        """The unread messages, and the age of the last one that was read if there may be more."""
        pending = self._reader.pending if self._reader else None
        if pending == 0 and not self._is_paused:
            return PartitionLag(messages=0, seconds=0)
        return PartitionLag(messages=pending or 0, seconds=max(time.time() - self._read_until, 0))

    @property
    def listening_since(self) -> float | None:
        """The epoch time from which a meter's silence counts, because its readings would have been delivered promptly.

        It is None while readings may be held up: on their way to the input stream, in it, or in the reorder buffer.
        """
        flowing_since = self._services.ingest.flowing_since
        if self._first_caught_up_at is None or flowing_since is None:
            return None
        if self._is_paused or self._reorder_buffer is not None or self.lag.seconds >= MAX_LISTENING_LAG_S:
            return None
        return max(self._first_caught_up_at, flowing_since)

    def is_paused(self) -> bool:
        return self._is_paused

    def pause(self) -> None:
        self._is_paused = True

    def resume(self) -> None:
        self._is_paused = False

    async def run(self, receiver: Receiver) -> None:
        """Deliver the readings that follow the last commit, until cancelled."""
        self._redelivered_through = self._cursor.furthest
        on_message = partial(self._on_message, receiver)
        reader = StreamReader(
            self._services.connection, INPUT_STREAM, self._filters, on_message, after=self._cursor.committed
        )
        self._reader = reader
        try:
            while True:
                self._release_reorder_buffer_if_due(reader, receiver)
                # The agent is behind if it has a long queue, and has no room if, for example, its store has failed.
                is_agent_overloaded = receiver.is_behind or not receiver.has_room
                if self._is_paused or is_agent_overloaded:
                    await asyncio.sleep(BLOCKED_POLL_S)
                    reader.mark_idle()  # New messages may have arrived unseen, so it no longer counts as caught up.
                else:
                    await self._pull(reader)
                    receiver.end_of_burst()
        finally:
            await reader.close()

    def acknowledge(self, acks: Sequence[object]) -> None:
        """Publish the echoes of flow-control markers. Positions need no action, as the commit has stored them."""
        for ack in acks:
            if isinstance(ack, MarkerEcho):
                self._services.output.publish_transient(ack.topic, ack.payload)

    def status(self) -> InputStatus:
        return self._services.connection_status()

    async def close(self) -> None:
        if self._reader:
            await self._reader.close()

    def save(self, meter: str) -> Fields | None:
        """Return None. A worker reads only the agent's own payload format, so it has no state about devices to save."""
        return None

    def restore(self, meter: str, fields: Fields) -> None:
        """Do nothing, since nothing is saved."""

    def forget(self, meter: str) -> None:
        """Do nothing, since nothing is saved."""

    async def _pull(self, reader: StreamReader) -> None:
        try:
            await reader.pull()
        except StoreUnavailableError as error:
            self._services.connection.log.warn("%s; trying again", error, key="input")
            await asyncio.sleep(RETRY_AFTER_S)
        if reader.is_caught_up:
            self._read_until = time.time()
            if self._first_caught_up_at is None:
                self._first_caught_up_at = self._read_until

    def _release_reorder_buffer_if_due(self, reader: StreamReader, receiver: Receiver) -> None:
        """Release the buffer when it is full, or when every reading that was resent after an election has been read."""
        if self._reorder_buffer is None:
            return
        is_complete = reader.is_caught_up and not self._services.ingest.may_be_out_of_order
        if is_complete or self._reorder_buffer.is_full:
            self._reorder_buffer.release()
            self._reorder_buffer = None
            receiver.end_of_burst()

    def _on_message(self, receiver: Receiver, message: Msg, metadata: MessageMetadata) -> None:
        """Decode one message of the stream, and deliver it to the agent, or to the reorder buffer after an election."""
        if self._reorder_buffer is None and self._services.ingest.may_be_out_of_order:
            self._reorder_buffer = ReorderBuffer(receiver)
        if self._reorder_buffer is not None:
            self._reorder_buffer.count_towards_limit(message.data)
        destination = receiver if self._reorder_buffer is None else self._reorder_buffer

        topic = self._original_topic(message.subject)
        source: Source = "waveform" if topic.endswith("/waveform") else "power"
        is_redelivered = metadata.position <= self._redelivered_through
        packet = Packet(topic, message.data, retained=False, redelivered=is_redelivered, packet_id=metadata.position)
        deliver(self._services.decoder, destination, packet, metadata.stored_at, source)
        destination.ack_after_commit(metadata.position)
        self._cursor.mark_read(metadata.position)
        self._read_until = metadata.stored_at

    def _original_topic(self, subject: str) -> str:
        """Return the MQTT topic of a message on `$EDGE.in.<partition>.<meter>.<kind>[.ask]` or `$MQTT.msgs.<topic>`.

        The suffix `.ask` identifies a flow-control marker. In a subject, a dot in a meter's name is written as "//".
        """
        if not subject.startswith(f"{SUBJECT_ROOT}."):
            return topic_of(subject.removeprefix(f"{MQTT_SUBJECT_ROOT}."))
        _root, _in, _partition, meter_token, kind, *flow_control_suffix = subject.split(".")
        meter = meter_token.replace("//", ".")
        if flow_control_suffix:
            return self._services.topics.marker(meter, kind)
        return self._services.topics.input(meter, kind)
