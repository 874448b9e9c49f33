"""Messages and their acknowledgements, both ways, without the objects that paho would build for each."""

import struct
import time
from collections.abc import Callable

from paho.mqtt.client import PUBACK, PUBLISH, Client, MQTTv5
from paho.mqtt.enums import MQTTErrorCode

from edge_agent.formats.packet import Packet

ACK = struct.Struct("!BBH")
CHUNK_BYTES = 8192  # of single readings, a few milliseconds' work


class DeliveringClient(Client):
    """Acknowledges nothing by itself, and sends nothing twice.

    paho asks the system three times for each packet, and its messages and MQTT 5 properties take longer to make than
    all the agent's own work on a reading. Skipping that needs private methods, so pyproject.toml bounds its version.
    """

    on_packet: Callable[[Packet], None]
    on_ack: Callable[[int, int], None]
    """Gets a publish's number and reason code."""
    is_closed = False
    _pieces: tuple[bytes, ...] = ()
    _missing = 0
    """Bytes, of the packet that the pieces begin."""

    def ack_all(self, numbers: list[int]) -> None:
        """In one write."""
        self._packet_queue(PUBACK, b"".join([ACK.pack(PUBACK, 2, number) for number in numbers]), 0, 1)

    def post(self, topic: bytes, payload: bytes, retain: bool) -> int:
        """At QoS 1. Gives its number."""
        number = self._mid_generate()
        body = len(topic).to_bytes(2) + topic + number.to_bytes(2) + b"\0" * (self._protocol == MQTTv5) + payload
        head = self._pack_remaining_length(bytearray([PUBLISH | 2 | retain]), len(body))
        self._packet_queue(PUBLISH, head + body, number, 1)
        return number

    def read_chunk(self) -> bool:
        """And handle every packet that it completes. False if there was nothing to read."""
        try:
            data = self._sock_recv(max(CHUNK_BYTES, min(self._missing, 1 << 20)))
        except BlockingIOError:
            return False
        except OSError:
            data = b""
        outcome = MQTTErrorCode.MQTT_ERR_SUCCESS if data else MQTTErrorCode.MQTT_ERR_CONN_LOST
        self._last_bytes_received, self._missing = time.monotonic(), self._missing - len(data)
        self._pieces += (data,)
        if data and self._missing <= 0:
            data, self._pieces = b"".join(self._pieces), ()
            outcome = self._split(data)
        return not self._loop_rc_handle(outcome)

    def _split(self, data: bytes) -> MQTTErrorCode:
        at, size, self._missing = 0, len(data), 0
        while at < size and self._sock and not self.is_closed:
            length, start = _number_at(data, at + 1)
            if (end := start + length) > size:
                self._pieces, self._missing = (data[at:],), end - size
                break
            command = data[at]
            if command & 0xF4 == PUBLISH:  # not QoS 2, which no subscription asks for
                self._deliver(command, data, start, end)
            elif command == PUBACK and length >= 2:
                self.on_ack(data[start] << 8 | data[start + 1], data[start + 2] if length > 2 else 0)
            elif outcome := self._leave_to_paho(command, data[start:end]):
                return outcome
            at = end
        return MQTTErrorCode.MQTT_ERR_SUCCESS

    def _deliver(self, flags: int, data: bytes, start: int, end: int) -> None:
        at = start + 2 + (data[start] << 8 | data[start + 1])
        topic, number = data[start + 2 : at].decode(errors="replace"), 0
        if flags & 2:
            number, at = data[at] << 8 | data[at + 1], at + 2
        if self._protocol == MQTTv5:
            at = sum(_number_at(data, at)) if data[at] else at + 1
        if at > end:
            raise ValueError("a message is shorter than its heading")
        self.on_packet(Packet(topic, data[at:end], flags & 1 > 0, flags & 8 > 0, number))

    def _leave_to_paho(self, command: int, body: bytes) -> MQTTErrorCode:
        if command & 0xF0 == PUBLISH:
            return MQTTErrorCode.MQTT_ERR_PROTOCOL
        self._in_packet.update({"command": command, "remaining_length": len(body), "packet": bytearray(body), "pos": 0})
        return self._packet_handle()


def _number_at(data: bytes, at: int) -> tuple[int, int]:
    """MQTT's number of one to four bytes, and where it ends; beyond the data if it is cut short."""
    number = 0
    for shift in (0, 7, 14, 21):
        if at >= len(data):
            return 0, at + 1
        number, at = number | (data[at] & 0x7F) << shift, at + 1
        if data[at - 1] < 0x80:
            return number, at
    raise ValueError("a length is too long")
