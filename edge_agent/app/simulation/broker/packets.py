"""The MQTT 3.1.1 and 5 packets that the simulated broker reads and writes."""

from dataclasses import dataclass
from enum import IntEnum

from edge_agent.model.names import is_valid_filter

LARGEST_PACKET = 68 << 20


class Kind(IntEnum):
    CONNECT = 1
    CONNACK = 2
    PUBLISH = 3
    PUBACK = 4
    PUBREC = 5
    PUBREL = 6
    PUBCOMP = 7
    SUBSCRIBE = 8
    SUBACK = 9
    UNSUBSCRIBE = 10
    UNSUBACK = 11
    PINGREQ = 12
    PINGRESP = 13
    DISCONNECT = 14


SESSION_EXPIRY, RECEIVE_MAXIMUM, MAXIMUM_PACKET_SIZE = 0x11, 0x21, 0x27
NUMBER_PROPERTIES = {0x01: 1, 0x17: 1, 0x19: 1, 0x21: 2, 0x22: 2, 0x23: 2, 0x02: 4, 0x11: 4, 0x18: 4, 0x27: 4}
TEXT_PROPERTIES = {0x03: 1, 0x08: 1, 0x09: 1, 0x15: 1, 0x16: 1, 0x1C: 1, 0x1F: 1, 0x26: 2}
FOR_EVER = 0xFFFF_FFFF


class Malformed(ValueError):
    """The client broke the protocol, and is disconnected."""


class UnknownVersion(Malformed):
    pass


@dataclass(frozen=True, slots=True)
class Publication:
    topic: str
    payload: bytes
    qos: int
    retain: bool
    properties: bytes = b""


@dataclass(frozen=True, slots=True)
class Subscription:
    qos: int
    no_local: bool = False
    keep_retain_flag: bool = False
    retained_when: int = 0
    """0: always. 1: only if the subscription is new. 2: never."""


@dataclass(frozen=True, slots=True)
class Hello:
    is_5: bool
    client_id: str
    clean: bool
    keepalive_s: int
    expiry_s: int
    window: int | None
    largest_packet: int
    will: Publication | None


class Reader:
    def __init__(self, data: bytes, is_5: bool = False) -> None:
        self._data, self._at, self.is_5 = data, 0, is_5

    def __bool__(self) -> bool:
        return self._at < len(self._data)

    def take(self, count: int) -> bytes:
        self._at += count
        if self._at > len(self._data):
            raise Malformed("a packet ends too soon")
        return self._data[self._at - count : self._at]

    def rest(self) -> bytes:
        return self.take(len(self._data) - self._at)

    def number(self, size: int) -> int:
        return int.from_bytes(self.take(size))

    def binary(self) -> bytes:
        return self.take(self.number(2))

    def text(self) -> str:
        try:
            text = self.binary().decode()
        except UnicodeDecodeError:
            raise Malformed("text is not UTF-8") from None
        if "\0" in text:
            raise Malformed("text holds a null")
        return text

    def topic(self) -> str:
        if not (topic := self.text()) or "+" in topic or "#" in topic:
            raise Malformed("a topic is empty or has a wildcard")
        return topic

    def properties(self) -> bytes:
        if not self.is_5:
            return b""
        length, self._at = read_length(self._data, self._at) or (len(self._data) + 1, 0)
        return self.take(length)


def read_length(data: bytes | bytearray, at: int) -> tuple[int, int] | None:
    """A variable-length number and the place after it; None if it has not all arrived."""
    value = 0
    for index, byte in enumerate(data[at : at + 4]):
        value |= (byte & 0x7F) << 7 * index
        if byte < 0x80:
            return value, at + index + 1
    if len(data) >= at + 4:
        raise Malformed("a length has more than four bytes")
    return None


def read_numbers(properties: bytes) -> dict[int, int]:
    reader, numbers = Reader(properties), {}
    while reader:
        key = reader.number(1)
        if key in NUMBER_PROPERTIES:
            numbers[key] = reader.number(NUMBER_PROPERTIES[key])
        elif key in TEXT_PROPERTIES:
            for _ in range(TEXT_PROPERTIES[key]):
                reader.binary()
        else:
            raise Malformed("unknown property")
    return numbers


def read_connect(body: bytes) -> Hello:
    reader = Reader(body)
    name, version, flags, keepalive = reader.text(), reader.number(1), reader.number(1), reader.number(2)
    if name != "MQTT" or version not in (4, 5):
        raise UnknownVersion("only MQTT 3.1.1 and 5 are spoken")
    reader.is_5, clean = version == 5, bool(flags & 2)
    numbers, client_id, will = read_numbers(reader.properties()), reader.text(), None
    if flags & 4:
        reader.properties()
        will = Publication(reader.topic(), reader.binary(), flags >> 3 & 3, bool(flags & 32))
    if flags & 1 or numbers.get(RECEIVE_MAXIMUM) == 0:
        raise Malformed("a reserved flag is set, or the window is 0")
    expiry = numbers.get(SESSION_EXPIRY, 0) if reader.is_5 else 0 if clean else FOR_EVER
    largest = numbers.get(MAXIMUM_PACKET_SIZE, FOR_EVER)
    return Hello(reader.is_5, client_id, clean, keepalive, expiry, numbers.get(RECEIVE_MAXIMUM), largest, will)


def read_publish(flags: int, reader: Reader) -> tuple[Publication, int]:
    qos, topic = flags >> 1 & 3, reader.topic()
    number = reader.number(2) if qos else 0
    if qos == 3 or (qos and not number):
        raise Malformed("QoS 3, or packet number 0")
    if properties := reader.properties():
        read_numbers(properties)  # they are passed on, so they must not trip a subscriber up
    return Publication(topic, reader.rest(), qos, bool(flags & 1), properties), number


def read_subscribe(reader: Reader) -> tuple[int, list[tuple[str, Subscription | None]]]:
    """None stands for a filter that cannot be granted."""
    number = reader.number(2)
    wanted: list[tuple[str, Subscription | None]] = []
    reader.properties()
    while reader or not wanted:
        pattern, options = reader.text(), reader.number(1)
        subscription = Subscription(min(options & 3, 1), bool(options & 4), bool(options & 8), options >> 4 & 3)
        wanted.append(
            (pattern, subscription if is_valid_filter(pattern) and not pattern.startswith("$share/") else None)
        )
    return number, wanted


def with_length(data: bytes) -> bytes:
    length, prefix = len(data), bytearray()
    while length > 0x7F:
        prefix.append(length & 0x7F | 0x80)
        length >>= 7
    return bytes(prefix) + bytes([length]) + data


def with_size(text: str) -> bytes:
    return len(data := text.encode()).to_bytes(2) + data


def packet(kind: Kind, body: bytes = b"", flags: int = 0) -> bytes:
    return bytes([kind << 4 | flags]) + with_length(body)


def write_connack(is_5: bool, resumed: bool, assigned_id: str | None) -> bytes:
    lacks = b"\x29\x00\x2a\x00"  # no subscription identifiers, no shared subscriptions
    properties = lacks + (b"\x12" + with_size(assigned_id) if assigned_id else b"")
    return packet(Kind.CONNACK, bytes([resumed, 0]) + (with_length(properties) if is_5 else b""))


def write_publish(message: Publication, number: int, is_5: bool, again: bool) -> bytes:
    header = with_size(message.topic) + (number.to_bytes(2) if message.qos else b"")
    body = header + (with_length(message.properties) if is_5 else b"") + message.payload
    return packet(Kind.PUBLISH, body, again << 3 | message.qos << 1 | message.retain)
