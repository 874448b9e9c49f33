"""What arrives on a topic, native or a gateway's, as deliveries for meters."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

from edge_agent.formats.gateways.sources import GatewayRouter
from edge_agent.formats.native.frames import decode_frame
from edge_agent.formats.native.pacing import MAX_QUESTION_BYTES, is_last
from edge_agent.formats.native.power import decode_power
from edge_agent.formats.native.topics import ROLE_OF_TOPIC, Topics
from edge_agent.formats.packet import Packet, undated_error
from edge_agent.model.errors import RefusedError
from edge_agent.model.names import check_level
from edge_agent.model.readings import Delivery, EndOfRecording, Source


class PacingReply(NamedTuple):
    """To a replay's question. It may be sent once everything before it is stored."""

    topic: str
    payload: bytes


class RefusalCounter(Protocol):
    def refuse(self, error: Exception, where: str) -> None: ...


class DeliverySink(Protocol):
    """As much of the runtime as a packet needs."""

    @property
    def counters(self) -> RefusalCounter: ...
    def take(self, delivery: Delivery) -> None: ...
    def ack_after_commit(self, ack: object, *, is_urgent: bool = False) -> None: ...


class TopicDecoder:
    def __init__(self, topics: Topics, sources: GatewayRouter, power_payload_bytes: int, frame_bytes: int) -> None:
        self._topics, self.sources, self._only = topics, sources, frozenset(topics.only_meters)
        self._limits = {"power": (power_payload_bytes, "power_payload_bytes"), "waveform": (frame_bytes, "frame_bytes")}
        self._native, self._questions = f"{topics.input_prefix}/", topics.question("", "").removesuffix("/")
        self._resumed = 0.0
        self._own_trees = (self._questions, topics.answer(""), topics.about_meters)

    def decode(
        self, packet: Packet, now: float, source: Source, refuse: Callable[[RefusedError, str], object]
    ) -> Iterator[Delivery | PacingReply]:
        """`source` says which connection it came by. `refuse` gets what is bad in a payload that is partly good."""
        topic, payload, retained, redelivered = packet.topic, packet.payload, packet.retained, packet.redelivered
        most, key = self._limits[source]
        if len(payload) > most:
            raise RefusedError("too_large", f"{len(payload):,} bytes is over limits.{key}")
        if self.sources.sources and source == "power" and self._is_from_gateway(topic):
            yield from self.sources.take(packet, now)
            return
        is_reading = topic.startswith(self._native)
        name, _, kind = topic[len(self._native if is_reading else self._questions) :].partition("/")
        role = ROLE_OF_TOPIC.get(kind) if source == "power" and is_reading else None
        is_ours = role or (kind == source and (is_reading or topic.startswith(self._questions)))
        if not is_ours or (self._only and name not in self._only):
            return
        if retained:
            raise RefusedError("retained", "a retained message may be of any age; publish readings without retain")
        if not is_reading:
            if len(payload) > MAX_QUESTION_BYTES:
                raise RefusedError("too_large", f"a replay's question has at most {MAX_QUESTION_BYTES} bytes")
            if is_last(payload):
                yield Delivery(check_level(name), EndOfRecording(), now)
            yield PacingReply(self._topics.answer(check_level(name)), payload)
        elif source == "waveform":
            yield Delivery(name, decode_frame(payload), now)
        elif len((readings := decode_power(payload, now, lambda refusal: refuse(refusal, topic))).times):
            readings.redelivered, readings.role = redelivered, role or "grid"
            if readings.trust and packet.is_backlog:
                raise undated_error()
            yield Delivery(name, readings, now, self._resumed if readings.trust or not packet.number else 0)

    def resume(self, since: float, now: float) -> Iterator[Delivery]:
        """Nothing could be heard between these times."""
        self._resumed = now
        return self.sources.resume(since, now)

    def _is_from_gateway(self, topic: str) -> bool:
        if topic.startswith(self._own_trees):
            return False
        is_native = topic.startswith(self._native) and topic.rpartition("/")[2] in ROLE_OF_TOPIC
        return self.sources.claims(topic) if is_native else self.sources.reads(topic)


def deliver(decoder: TopicDecoder, receiver: DeliverySink, packet: Packet, now: float, source: Source) -> None:
    try:
        for item in decoder.decode(packet, now, source, receiver.counters.refuse):
            if isinstance(item, PacingReply):
                receiver.ack_after_commit(item, is_urgent=True)
            else:
                receiver.take(item)
    except Exception as error:
        receiver.counters.refuse(error, packet.topic)
