"""Turns each message from a broker into deliveries. A delivery is decoded data that is addressed to one meter.

`deliver` is the entry point. It calls `TopicDecoder.decode`, which chooses a decoder by the topic:

- A gateway is a third-party device with its own format, such as a Shelly. Its topics go to `GatewayRouter.take`.
- A native topic, `<input prefix>/<meter>/<kind>`, carries the agent's own format. The kinds `power`, `solar` and
  `battery` go to `decode_power`, and give the readings' role: `meters/home/power` is the grid power of the meter
  `home`. The kind `waveform` goes to `decode_frame`.
- A marker is a flow-control message that `edge-agent replay` sends between its readings. The agent publishes it back
  (the echo) once everything before it is committed to storage, which tells the replay that it may send more.

Power and waveforms are received separately. `connection` says which of the two a packet came by: "power" or "waveform".
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

from edge_agent.formats.gateways.sources import GatewayRouter
from edge_agent.formats.native.frames import decode_frame
from edge_agent.formats.native.pacing import MAX_MARKER_BYTES, is_last_marker
from edge_agent.formats.native.power import decode_power
from edge_agent.formats.native.topics import ROLE_OF_TOPIC, Topics
from edge_agent.formats.packet import Packet, undated_error
from edge_agent.model.errors import RefusedError
from edge_agent.model.names import validated_topic_level
from edge_agent.model.readings import Continuity, Delivery, EndOfRecording, Role, Source

RefusalCallback = Callable[[RefusedError, str], object]
"""Receives an error and the topic on which it occurred."""


class MarkerEcho(NamedTuple):
    """The message with which the agent acknowledges a replay's marker."""

    topic: str
    payload: bytes


class RefusalCounter(Protocol):
    """Counts and logs messages and readings that could not be used."""

    def refuse(self, error: Exception, where: str) -> None:
        """Record an error, and the topic on which it occurred."""


class DeliverySink(Protocol):
    """The receiver of deliveries. In the running service this is `runtime.agent.Agent`."""

    @property
    def counters(self) -> RefusalCounter:
        """The counters in which unusable data is recorded."""

    def take(self, delivery: Delivery) -> None:
        """Pass a delivery to its meter."""

    def ack_after_commit(self, ack: object, *, is_urgent: bool = False) -> None:
        """Hand `ack` back to the input once every delivery so far is committed to storage.

        `ack` is any token that the input understands. Here it is a `MarkerEcho`, which the input then publishes.
        `is_urgent` means that the sender is waiting for it, so the commit should not wait to collect more data.
        """


class TopicDecoder:
    """Decodes packets on the agent's native topics and on the topics of the configured gateways."""

    def __init__(self, topics: Topics, gateways: GatewayRouter, max_power_bytes: int, max_frame_bytes: int) -> None:
        self.gateway_router = gateways
        self._topics = topics
        self._only_meters = frozenset(topics.only_meters)
        self._max_power_bytes = max_power_bytes
        self._max_frame_bytes = max_frame_bytes
        self._input_prefix = f"{topics.input_prefix}/"
        self._marker_prefix = topics.marker_prefix
        # The agent's own traffic is never taken for a gateway's, even if a gateway's topic filter is `#`.
        self._reserved_prefixes = (topics.marker_prefix, topics.echo_prefix, topics.meter_output_prefix)
        self._reconnected_at = 0.0

    def decode(
        self, packet: Packet, now: float, connection: Source, refuse: RefusalCallback
    ) -> Iterator[Delivery | MarkerEcho]:
        """Yield what a packet contains, or nothing if its topic is not meant for this agent.

        `now` is the arrival time in epoch seconds. An unusable packet raises RefusedError. Bad readings in an
        otherwise usable packet are passed to `refuse`.
        """
        self._check_size(packet, connection)
        if connection == "power" and self._is_from_gateway(packet.topic):
            yield from self.gateway_router.take(packet, now)
        elif packet.topic.startswith(self._input_prefix):
            delivery = self._decode_native(packet, now, connection, refuse)
            if delivery is not None:
                yield delivery
        elif packet.topic.startswith(self._marker_prefix):
            yield from self._decode_marker(packet, now, connection)

    def resume(self, since: float, now: float) -> Iterator[Delivery]:
        """Note a reconnection at `now`, and yield the gaps in gateways' readings since the disconnection at `since`."""
        self._reconnected_at = now
        return self.gateway_router.resume(since, now)

    def _decode_native(
        self, packet: Packet, now: float, connection: Source, refuse: RefusalCallback
    ) -> Delivery | None:
        """Decode a packet on `<input prefix>/<meter>/<kind>`."""
        meter, _, kind = packet.topic.removeprefix(self._input_prefix).partition("/")
        if not self._accepts_meter(meter):
            return None
        if connection == "power" and kind in ROLE_OF_TOPIC:
            _check_not_retained(packet)
            return self._decode_native_power(packet, now, meter, ROLE_OF_TOPIC[kind], refuse)
        if connection == "waveform" and kind == "waveform":
            _check_not_retained(packet)
            return Delivery(meter, decode_frame(packet.payload), now)
        return None

    def _decode_native_power(
        self, packet: Packet, now: float, meter: str, role: Role, refuse: RefusalCallback
    ) -> Delivery | None:
        """Decode a power payload. Return None if it holds no valid reading."""
        readings = decode_power(packet.payload, now, lambda error: refuse(error, packet.topic))
        if len(readings.times) == 0:
            return None
        readings.redelivered = packet.redelivered
        readings.role = role
        # `decode_power` dates a reading with no timestamp by its arrival, and reports that in `continuity`.
        is_undated = readings.continuity == Continuity.UNDATED
        if is_undated and packet.is_backlog:  # it waited in the broker's queue, so its arrival time is too late
            raise undated_error()
        # Only readings with a timestamp, sent at QoS 1, survive a disconnection. For the others, the meter is given
        # the time of the last reconnection, so that it can detect a gap.
        may_have_lost_readings = is_undated or packet.is_qos_0
        disconnected_until = self._reconnected_at if may_have_lost_readings else 0
        return Delivery(meter, readings, now, disconnected_until)

    def _decode_marker(self, packet: Packet, now: float, connection: Source) -> Iterator[Delivery | MarkerEcho]:
        """Yield the echo of a marker, preceded by the end of the recording if it is the last marker.

        Its topic is `<marker prefix><meter>/<connection>`, and it counts only on the connection that it names.
        """
        meter, _, named_connection = packet.topic.removeprefix(self._marker_prefix).partition("/")
        if named_connection != connection or not self._accepts_meter(meter):
            return
        _check_not_retained(packet)
        if len(packet.payload) > MAX_MARKER_BYTES:
            raise RefusedError("too_large", f"a replay's flow-control marker has at most {MAX_MARKER_BYTES} bytes")
        meter = validated_topic_level(meter)
        if is_last_marker(packet.payload):
            yield Delivery(meter, EndOfRecording(), now)
        yield MarkerEcho(self._topics.echo(meter), packet.payload)

    def _check_size(self, packet: Packet, connection: Source) -> None:
        size = len(packet.payload)
        if connection == "power" and size > self._max_power_bytes:
            raise RefusedError("too_large", f"{size:,} bytes is over limits.power_payload_bytes")
        if connection == "waveform" and size > self._max_frame_bytes:
            raise RefusedError("too_large", f"{size:,} bytes is over limits.frame_bytes")

    def _accepts_meter(self, meter: str) -> bool:
        return not self._only_meters or meter in self._only_meters

    def _is_from_gateway(self, topic: str) -> bool:
        """Return whether a configured gateway uses the topic.

        A topic that looks native is a gateway's only if that gateway publishes power on it.
        """
        has_gateways = bool(self.gateway_router.sources)
        if not has_gateways or topic.startswith(self._reserved_prefixes):
            return False
        looks_native = topic.startswith(self._input_prefix) and topic.rpartition("/")[2] in ROLE_OF_TOPIC
        if looks_native:
            return self.gateway_router.is_power_topic(topic)
        return self.gateway_router.reads(topic)


def deliver(decoder: TopicDecoder, receiver: DeliverySink, packet: Packet, now: float, connection: Source) -> None:
    """Decode a packet and pass its contents to the receiver.

    Every error is counted instead of raised, so that one bad message cannot stop the agent.
    """
    try:
        for item in decoder.decode(packet, now, connection, receiver.counters.refuse):
            if isinstance(item, MarkerEcho):
                receiver.ack_after_commit(item, is_urgent=True)
            else:
                receiver.take(item)
    except Exception as error:
        receiver.counters.refuse(error, packet.topic)


def _check_not_retained(packet: Packet) -> None:
    if packet.retained:
        raise RefusedError("retained", "a retained message may be of any age; publish readings without retain")
