"""A paho client that encodes and decodes MQTT's PUBLISH and PUBACK packets itself, for speed.

paho makes three system calls for each packet that it reads, and building its message and MQTT 5 property objects
takes longer than all the agent's own work on a reading. So this client reads the socket in chunks, handles these two
packet types, and passes every other type to paho.

That needs private members of paho's `Client`, which is why pyproject.toml bounds paho's version:

    _sock, _sock_recv            the socket, and a read from it
    _protocol                    the MQTT version
    _last_bytes_received         the time of the last read, for the keep-alive
    _in_packet, _packet_handle   the incoming packet, and its dispatch to paho's callbacks
    _loop_rc_handle              closes the socket and calls `on_disconnect` after an error
    _mid_generate                the next packet identifier
    _pack_remaining_length       encodes a packet's length
    _packet_queue                queues bytes for `loop_write`
"""

import struct
import time
from collections.abc import Callable
from typing import Any

from paho.mqtt.client import PUBACK, PUBLISH, Client, MQTTv5
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode

from edge_agent.formats.packet import Packet

# The usual size of a read. This many bytes of messages with one reading each take a few milliseconds to process.
CHUNK_BYTES = 8192
# The size of a read while a large packet is incomplete.
MAX_CHUNK_BYTES = 1 << 20

# A packet's first byte holds its type and, for PUBLISH, these flags.
TYPE_MASK = 0xF0
RETAIN_FLAG = 0x01
QOS_1_FLAG = 0x02
QOS_2_FLAG = 0x04
DUPLICATE_FLAG = 0x08

ID_BYTES = 2  # The size of a packet identifier.
NO_PACKET_ID = 0  # A message at QoS 0 has no identifier, and is not acknowledged.
PUBACK_PACKET = struct.Struct("!BBH")  # A PUBACK holds its type, its remaining length and a packet identifier.
NO_PROPERTIES = b"\0"  # An empty MQTT 5 property list.
SUCCESS = 0  # The reason code that is assumed for a PUBACK that has none.
FIRST_FAILURE_CODE = 0x80  # Reason codes from this one up mean that the broker refused.
LOGIN_FAILURES = (0x86, 0x87, 0x8C)  # These mean a bad user name or password, not authorised, and a bad login method.


class PacketClient(Client):
    """A paho client with its own fast path for PUBLISH and PUBACK. It never resends a message by itself.

    `on_packet` gets each incoming message. `on_puback` gets the packet identifier and reason code of each PUBACK for
    `publish_qos_1`. With `auto_ack`, a message is acknowledged as soon as `on_packet` returns; otherwise the owner
    calls `acknowledge_all`. Other keyword arguments go to paho.
    """

    def __init__(
        self,
        on_packet: Callable[[Packet], None],
        on_puback: Callable[[int, int], None],
        *,
        auto_ack: bool = False,
        **options: Any,
    ) -> None:
        super().__init__(CallbackAPIVersion.VERSION2, reconnect_on_failure=False, manual_ack=True, **options)
        self._packet_listener = on_packet
        self._puback_listener = on_puback
        self._auto_ack = auto_ack
        self._is_stopped = False
        self._partial_packet: list[bytes] = []  # the chunks so far of a packet that is incomplete
        self._missing_bytes = 0  # how much more that packet needs, at least

    def acknowledge_all(self, packet_ids: list[int]) -> None:
        """Queue a PUBACK for each of these packets, as a single write."""
        packets = [PUBACK_PACKET.pack(PUBACK, ID_BYTES, packet_id) for packet_id in packet_ids]
        self._packet_queue(PUBACK, b"".join(packets), mid=0, qos=1)

    def publish_qos_1(self, topic: bytes, payload: bytes, *, retain: bool) -> int:
        """Queue a PUBLISH at QoS 1, and return its packet identifier."""
        packet_id = self._mid_generate()
        properties = NO_PROPERTIES if self._protocol == MQTTv5 else b""
        body = len(topic).to_bytes(2) + topic + packet_id.to_bytes(ID_BYTES) + properties + payload
        first_byte = PUBLISH | QOS_1_FLAG
        if retain:
            first_byte |= RETAIN_FLAG
        header = self._pack_remaining_length(bytearray([first_byte]), len(body))
        self._packet_queue(PUBLISH, header + body, mid=packet_id, qos=1)
        return packet_id

    def stop_dispatching(self) -> None:
        """Ignore all further packets, even those in the chunk that is being handled. A client is never reused."""
        self._is_stopped = True

    def read_chunk(self) -> bool:
        """Read from the socket once, and handle every packet that is now complete.

        Return False if there was nothing to read, or the connection has ended. A malformed packet may raise an
        exception, as may a handler, and the caller must then drop the connection.
        """
        size = max(CHUNK_BYTES, min(self._missing_bytes, MAX_CHUNK_BYTES))
        try:
            chunk = self._sock_recv(size)
        except BlockingIOError:
            return False
        except OSError:
            chunk = b""
        self._last_bytes_received = time.monotonic()
        result = self._add_chunk(chunk) if chunk else MQTTErrorCode.MQTT_ERR_CONN_LOST
        return self._loop_rc_handle(result) == MQTTErrorCode.MQTT_ERR_SUCCESS

    def _add_chunk(self, chunk: bytes) -> MQTTErrorCode:
        """Collect chunks until they hold a whole packet, so that a large packet is joined only once."""
        self._partial_packet.append(chunk)
        self._missing_bytes -= len(chunk)
        if self._missing_bytes > 0:
            return MQTTErrorCode.MQTT_ERR_SUCCESS
        data = b"".join(self._partial_packet)
        self._partial_packet = []
        self._missing_bytes = 0
        return self._dispatch_packets(data)

    def _dispatch_packets(self, data: bytes) -> MQTTErrorCode:
        """Handle each whole packet in `data`, and keep an incomplete last one for the next read."""
        position = 0
        size = len(data)
        while position < size and self._sock and not self._is_stopped:
            first_byte = data[position]
            length, start = _read_variable_integer(data, position + 1)
            end = start + length
            if end > size:
                self._partial_packet = [data[position:]]
                self._missing_bytes = end - size
                break
            if first_byte & TYPE_MASK == PUBLISH:
                if first_byte & QOS_2_FLAG:  # no subscription asks for QoS 2
                    return MQTTErrorCode.MQTT_ERR_PROTOCOL
                self._dispatch_publish(first_byte, data, start, end)
            elif first_byte == PUBACK and length >= ID_BYTES:
                reason_code = data[start + ID_BYTES] if length > ID_BYTES else SUCCESS
                self._puback_listener(_read_uint16(data, start), reason_code)
            else:
                result = self._dispatch_to_paho(first_byte, data[start:end])
                if result != MQTTErrorCode.MQTT_ERR_SUCCESS:
                    return result
            position = end
        return MQTTErrorCode.MQTT_ERR_SUCCESS

    def _dispatch_publish(self, flags: int, data: bytes, start: int, end: int) -> None:
        """Decode the PUBLISH whose body is `data[start:end]`, and pass it to the listener.

        The body is the topic, a packet identifier (at QoS 1), properties (in MQTT 5), and then the payload.
        """
        topic_start = start + 2
        position = topic_start + _read_uint16(data, start)
        topic = data[topic_start:position].decode(errors="replace")
        packet_id = NO_PACKET_ID
        if flags & QOS_1_FLAG:
            packet_id = _read_uint16(data, position)
            position += ID_BYTES
        if self._protocol == MQTTv5:
            properties_length, position = _read_variable_integer(data, position)
            position += properties_length
        if position > end:
            raise ValueError("a PUBLISH packet is shorter than its header")
        retained = bool(flags & RETAIN_FLAG)
        redelivered = bool(flags & DUPLICATE_FLAG)
        self._packet_listener(Packet(topic, data[position:end], retained, redelivered, packet_id))
        if self._auto_ack and packet_id != NO_PACKET_ID:
            self.ack(packet_id, qos=1)

    def _dispatch_to_paho(self, first_byte: int, body: bytes) -> MQTTErrorCode:
        self._in_packet.update(
            {"command": first_byte, "remaining_length": len(body), "packet": bytearray(body), "pos": 0}
        )
        return self._packet_handle()


def _read_uint16(data: bytes, position: int) -> int:
    return data[position] << 8 | data[position + 1]


def _read_variable_integer(data: bytes, position: int) -> tuple[int, int]:
    """Decode an MQTT variable byte integer, and return it with the position after it.

    It has one to four bytes. Each holds seven bits, and its top bit says whether another follows. If `data` ends
    first, the position returned is beyond its end.
    """
    value = 0
    for shift in (0, 7, 14, 21):
        if position >= len(data):
            return 0, position + 1
        byte = data[position]
        position += 1
        value |= (byte & 0x7F) << shift
        if byte < 0x80:
            return value, position
    raise ValueError("a variable byte integer has more than four bytes")
