"""Incoming messages, taken from paho before it builds objects that the agent would not read."""

import struct
from collections.abc import Callable

from paho.mqtt.client import PUBACK, Client, MQTTv5
from paho.mqtt.enums import MQTTErrorCode

from edge_agent.formats.packet import Packet

ACK = struct.Struct("!BBH")


class DeliveringClient(Client):
    """Acknowledges nothing by itself.

    paho's message and its MQTT 5 properties take longer to make than all the agent's own work on a
    reading. Skipping them means using private methods, so pyproject.toml bounds paho's version.
    """

    on_packet: Callable[[Packet], None]

    def ack_all(self, numbers: list[int]) -> None:
        """In one write. paho would queue and send each alone, which takes as long as the rest of a reading."""
        self._packet_queue(PUBACK, b"".join([ACK.pack(PUBACK, 2, number) for number in numbers]), 0, 1)

    def _handle_publish(self) -> MQTTErrorCode:
        flags, body = self._in_packet["command"], self._in_packet["packet"]
        at = 2 + (body[0] << 8 | body[1])
        topic, number = body[2:at].decode(errors="replace"), 0
        if flags & 4:  # QoS 2, which no subscription asks for
            return MQTTErrorCode.MQTT_ERR_PROTOCOL
        if flags & 2:
            number, at = body[at] << 8 | body[at + 1], at + 2
        if self.protocol == MQTTv5:
            length = shift = 0
            while body[at] & 0x80:
                length, shift, at = length | (body[at] & 0x7F) << shift, shift + 7, at + 1
            at += 1 + (length | body[at] << shift)
        self.on_packet(Packet(topic, bytes(body[at:]), bool(flags & 1), bool(flags & 8), number))
        return MQTTErrorCode.MQTT_ERR_SUCCESS
