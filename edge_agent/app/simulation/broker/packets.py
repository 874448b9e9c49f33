"""Decodes and encodes the MQTT 3.1.1 and MQTT 5 packets that the simulated broker uses.

Names and numbers follow the OASIS MQTT specifications.
"""

from dataclasses import dataclass
from enum import IntEnum

from edge_agent.model.names import is_valid_filter


class PacketType(IntEnum):
    """The type of an MQTT packet, which is the high four bits of its first byte."""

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


PROTOCOL_LEVEL_3_1_1 = 4
PROTOCOL_LEVEL_5 = 5
UNLIMITED = 0xFFFF_FFFF  # the session expiry interval or maximum packet size that means no limit
NO_PACKET_ID = 0  # stands in for the packet identifier at QoS 0, where there is none
QOS_MASK = 0b11

# The flags of CONNECT.
CONNECT_RESERVED = 0x01
CONNECT_CLEAN_START = 0x02
CONNECT_HAS_WILL = 0x04
CONNECT_WILL_QOS_SHIFT = 3
CONNECT_WILL_RETAIN = 0x20

# The flags of PUBLISH.
PUBLISH_RETAIN = 0x01
PUBLISH_QOS_SHIFT = 1
PUBLISH_DUPLICATE = 0x08

# The options of each filter in SUBSCRIBE. The QoS is in the lowest two bits.
SUBSCRIBE_NO_LOCAL = 0x04
SUBSCRIBE_RETAIN_AS_PUBLISHED = 0x08
SUBSCRIBE_RETAIN_HANDLING_SHIFT = 4

# The values of the retain handling option. With any other value, a subscription gets no retained messages.
SEND_RETAINED_ALWAYS = 0
SEND_RETAINED_IF_NEW = 1

# Return codes (MQTT 3.1.1) and reason codes (MQTT 5).
SUCCESS = 0x00
UNACCEPTABLE_PROTOCOL_VERSION = 0x01
SERVER_UNAVAILABLE_3_1_1 = 0x03
DISCONNECT_WITH_WILL = 0x04
SUBSCRIPTION_FAILED = 0x80
SERVER_UNAVAILABLE_5 = 0x88
SESSION_TAKEN_OVER = 0x8E

# The identifiers of the MQTT 5 properties that the broker acts on or sends.
SESSION_EXPIRY_INTERVAL = 0x11
ASSIGNED_CLIENT_IDENTIFIER = 0x12
RECEIVE_MAXIMUM = 0x21
MAXIMUM_PACKET_SIZE = 0x27
SUBSCRIPTION_IDENTIFIERS_AVAILABLE = 0x29
SHARED_SUBSCRIPTION_AVAILABLE = 0x2A

# The size in bytes of each integer property that a client may send.
INTEGER_PROPERTY_SIZES = {
    0x01: 1,  # payload format indicator
    0x02: 4,  # message expiry interval
    SESSION_EXPIRY_INTERVAL: 4,
    0x17: 1,  # request problem information
    0x18: 4,  # will delay interval
    0x19: 1,  # request response information
    RECEIVE_MAXIMUM: 2,
    0x22: 2,  # topic alias maximum
    0x23: 2,  # topic alias
    MAXIMUM_PACKET_SIZE: 4,
}
# The number of length-prefixed strings in each other property that a client may send.
STRING_PROPERTY_COUNTS = {
    0x03: 1,  # content type
    0x08: 1,  # response topic
    0x09: 1,  # correlation data
    0x15: 1,  # authentication method
    0x16: 1,  # authentication data
    0x1C: 1,  # server reference
    0x1F: 1,  # reason string
    0x26: 2,  # user property: a name and a value
}


class ProtocolViolationError(ValueError):
    """A client broke the MQTT protocol or a limit of the broker, and must be disconnected."""


class UnsupportedVersionError(ProtocolViolationError):
    """A client asked for a protocol version other than MQTT 3.1.1 or 5."""


@dataclass(frozen=True, slots=True)
class ApplicationMessage:
    """An application message, as a PUBLISH packet or a will carries it."""

    topic: str
    payload: bytes
    qos: int
    retain: bool
    properties: bytes = b""
    """The MQTT 5 properties, still encoded. Those of a PUBLISH are forwarded unchanged, and a will has none."""

    @property
    def size_bytes(self) -> int:
        """Roughly the memory that its content takes. The topic and the properties can be larger than the payload."""
        return len(self.topic) + len(self.payload) + len(self.properties)


@dataclass(frozen=True, slots=True)
class SubscriptionOptions:
    """The options of one subscription, with the QoS that the broker grants."""

    qos: int
    no_local: bool
    """The client does not receive the messages that it published itself."""
    retain_as_published: bool
    """Forwarded messages keep their retain flag."""
    retain_handling: int


@dataclass(frozen=True, slots=True)
class ConnectRequest:
    """The fields of a client's CONNECT packet that the broker uses."""

    is_mqtt5: bool
    client_id: str
    clean_start: bool
    keepalive_s: int
    session_expiry_s: int
    receive_maximum: int | None
    """The most unacknowledged messages that the client accepts, if it set a limit."""
    max_packet_bytes: int
    will: ApplicationMessage | None


class FieldReader:
    """Reads the fields of a packet's body in order. It raises ProtocolViolationError for an invalid field."""

    def __init__(self, data: bytes, is_mqtt5: bool = False) -> None:
        self._data = data
        self._position = 0
        self.is_mqtt5 = is_mqtt5

    def has_more(self) -> bool:
        return self._position < len(self._data)

    def read_bytes(self, count: int) -> bytes:
        start = self._position
        self._position += count
        if self._position > len(self._data):
            raise ProtocolViolationError("the packet is truncated")
        return self._data[start : self._position]

    def read_rest(self) -> bytes:
        return self.read_bytes(len(self._data) - self._position)

    def read_integer(self, size: int) -> int:
        """Read an unsigned big-endian integer of `size` bytes."""
        return int.from_bytes(self.read_bytes(size))

    def read_binary(self) -> bytes:
        """Read bytes that are prefixed with a two-byte length."""
        return self.read_bytes(self.read_integer(2))

    def read_string(self) -> str:
        try:
            text = self.read_binary().decode()
        except UnicodeDecodeError:
            raise ProtocolViolationError("a string is not UTF-8") from None
        if "\0" in text:
            raise ProtocolViolationError("a string contains a null character")
        return text

    def read_topic(self) -> str:
        topic = self.read_string()
        if not topic or "+" in topic or "#" in topic:
            raise ProtocolViolationError("a topic is empty or contains a wildcard")
        return topic

    def read_properties(self) -> bytes:
        """Read a block of MQTT 5 properties without decoding it. MQTT 3.1.1 has no such block."""
        if not self.is_mqtt5:
            return b""
        prefix = read_length(self._data, self._position)
        if prefix is None:
            raise ProtocolViolationError("the packet is truncated")
        length, self._position = prefix
        return self.read_bytes(length)


def read_length(data: bytes | bytearray, position: int) -> tuple[int, int] | None:
    """Decode a variable byte integer. Return it and the position after it, or None if it is incomplete.

    It has up to four bytes, least significant first. Each holds seven bits, and its top bit says that another follows.
    """
    value = 0
    for index, byte in enumerate(data[position : position + 4]):
        value |= (byte & 0x7F) << (7 * index)
        if byte < 0x80:
            return value, position + index + 1
    if len(data) >= position + 4:
        raise ProtocolViolationError("a length has more than four bytes")
    return None


def read_integer_properties(properties: bytes) -> dict[int, int]:
    """Validate a block of MQTT 5 properties, and return the integer ones by their identifiers."""
    reader = FieldReader(properties)
    integers = {}
    while reader.has_more():
        identifier = reader.read_integer(1)
        if identifier in INTEGER_PROPERTY_SIZES:
            integers[identifier] = reader.read_integer(INTEGER_PROPERTY_SIZES[identifier])
        elif identifier in STRING_PROPERTY_COUNTS:
            for _ in range(STRING_PROPERTY_COUNTS[identifier]):
                reader.read_binary()
        else:
            raise ProtocolViolationError("a property is unknown")
    return integers


def read_connect(body: bytes) -> ConnectRequest:
    """Decode the body of a CONNECT packet. A user name and a password are ignored."""
    reader = FieldReader(body)
    protocol_name = reader.read_string()
    protocol_level = reader.read_integer(1)
    flags = reader.read_integer(1)
    keepalive_s = reader.read_integer(2)
    if protocol_name != "MQTT" or protocol_level not in (PROTOCOL_LEVEL_3_1_1, PROTOCOL_LEVEL_5):
        raise UnsupportedVersionError("only MQTT 3.1.1 and 5 are supported")
    reader.is_mqtt5 = protocol_level == PROTOCOL_LEVEL_5
    properties = read_integer_properties(reader.read_properties())
    client_id = reader.read_string()
    will = _read_will(reader, flags) if flags & CONNECT_HAS_WILL else None
    if flags & CONNECT_RESERVED or properties.get(RECEIVE_MAXIMUM) == 0:
        raise ProtocolViolationError("the reserved flag is set, or the receive maximum is 0")

    clean_start = bool(flags & CONNECT_CLEAN_START)
    if reader.is_mqtt5:
        session_expiry_s = properties.get(SESSION_EXPIRY_INTERVAL, 0)
    else:
        session_expiry_s = 0 if clean_start else UNLIMITED
    return ConnectRequest(
        is_mqtt5=reader.is_mqtt5,
        client_id=client_id,
        clean_start=clean_start,
        keepalive_s=keepalive_s,
        session_expiry_s=session_expiry_s,
        receive_maximum=properties.get(RECEIVE_MAXIMUM),
        max_packet_bytes=properties.get(MAXIMUM_PACKET_SIZE, UNLIMITED),
        will=will,
    )


def _read_will(reader: FieldReader, connect_flags: int) -> ApplicationMessage:
    reader.read_properties()  # the broker supports none of a will's properties, such as its delay
    topic = reader.read_topic()
    payload = reader.read_binary()
    qos = (connect_flags >> CONNECT_WILL_QOS_SHIFT) & QOS_MASK
    return ApplicationMessage(topic, payload, qos, retain=bool(connect_flags & CONNECT_WILL_RETAIN))


def read_publish(flags: int, reader: FieldReader) -> tuple[ApplicationMessage, int]:
    """Decode a PUBLISH packet. Return the message and its packet identifier, which is NO_PACKET_ID at QoS 0."""
    qos = (flags >> PUBLISH_QOS_SHIFT) & QOS_MASK
    topic = reader.read_topic()
    packet_id = reader.read_integer(2) if qos else NO_PACKET_ID
    if qos == 3 or (qos and packet_id == NO_PACKET_ID):
        raise ProtocolViolationError("the QoS is 3, or the packet identifier is 0")
    properties = reader.read_properties()
    if properties:
        read_integer_properties(properties)  # only to validate them, since subscribers will receive them
    return ApplicationMessage(topic, reader.read_rest(), qos, bool(flags & PUBLISH_RETAIN), properties), packet_id


def read_subscribe(reader: FieldReader) -> tuple[int, list[tuple[str, SubscriptionOptions | None]]]:
    """Decode a SUBSCRIBE packet. Return its packet identifier, and each topic filter with its options.

    The options are None for a filter that must be refused: an invalid one, or a shared subscription.
    """
    packet_id = reader.read_integer(2)
    reader.read_properties()
    requests = [_read_subscription(reader)]  # the protocol requires at least one
    while reader.has_more():
        requests.append(_read_subscription(reader))
    return packet_id, requests


def _read_subscription(reader: FieldReader) -> tuple[str, SubscriptionOptions | None]:
    topic_filter = reader.read_string()
    flags = reader.read_integer(1)
    if not is_valid_filter(topic_filter) or topic_filter.startswith("$share/"):
        return topic_filter, None
    return topic_filter, SubscriptionOptions(
        qos=min(flags & QOS_MASK, 1),  # the broker never delivers at QoS 2
        no_local=bool(flags & SUBSCRIBE_NO_LOCAL),
        retain_as_published=bool(flags & SUBSCRIBE_RETAIN_AS_PUBLISHED),
        retain_handling=(flags >> SUBSCRIBE_RETAIN_HANDLING_SHIFT) & 0b11,
    )


def write_packet(kind: PacketType, body: bytes = b"", flags: int = 0) -> bytes:
    """Encode a packet of any type: its fixed header, and then its body."""
    return bytes([kind << 4 | flags]) + _with_length(body)


def write_connack(is_mqtt5: bool, session_present: bool, assigned_client_id: str | None) -> bytes:
    """Encode a CONNACK that accepts a connection. In MQTT 5 it also lists the features that the broker lacks."""
    properties = bytes([SUBSCRIPTION_IDENTIFIERS_AVAILABLE, 0, SHARED_SUBSCRIPTION_AVAILABLE, 0])
    if assigned_client_id:
        properties += bytes([ASSIGNED_CLIENT_IDENTIFIER]) + _encode_string(assigned_client_id)
    return write_packet(
        PacketType.CONNACK, bytes([session_present, SUCCESS]) + _encode_properties(is_mqtt5, properties)
    )


def write_connack_refusal(is_mqtt5: bool, code: int) -> bytes:
    """Encode a CONNACK that refuses a connection with the given return code or reason code."""
    session_present = False
    return write_packet(PacketType.CONNACK, bytes([session_present, code]) + _encode_properties(is_mqtt5))


def write_publish(message: ApplicationMessage, packet_id: int, is_mqtt5: bool, is_duplicate: bool) -> bytes:
    """Encode a PUBLISH packet. The packet identifier is left out at QoS 0."""
    header = _encode_string(message.topic)
    if message.qos:
        header += packet_id.to_bytes(2)
    header += _encode_properties(is_mqtt5, message.properties)
    flags = message.qos << PUBLISH_QOS_SHIFT
    if message.retain:
        flags |= PUBLISH_RETAIN
    if is_duplicate:
        flags |= PUBLISH_DUPLICATE
    return write_packet(PacketType.PUBLISH, header + message.payload, flags)


def write_suback(packet_id: int, is_mqtt5: bool, codes: list[int]) -> bytes:
    """Encode a SUBACK packet. Each filter's code is the granted QoS, or SUBSCRIPTION_FAILED."""
    return write_packet(PacketType.SUBACK, packet_id.to_bytes(2) + _encode_properties(is_mqtt5) + bytes(codes))


def write_unsuback(packet_id: int, is_mqtt5: bool, filter_count: int) -> bytes:
    """Encode an UNSUBACK packet. In MQTT 5 it reports success for each filter."""
    codes = [SUCCESS] * filter_count if is_mqtt5 else []
    return write_packet(PacketType.UNSUBACK, packet_id.to_bytes(2) + _encode_properties(is_mqtt5) + bytes(codes))


def write_disconnect(reason_code: int) -> bytes:
    """Encode the DISCONNECT packet of a server, which exists only in MQTT 5."""
    return write_packet(PacketType.DISCONNECT, bytes([reason_code]) + _encode_properties(is_mqtt5=True))


def _encode_properties(is_mqtt5: bool, properties: bytes = b"") -> bytes:
    return _with_length(properties) if is_mqtt5 else b""


def _encode_string(text: str) -> bytes:
    data = text.encode()
    return len(data).to_bytes(2) + data


def _with_length(data: bytes) -> bytes:
    """Prefix data with its length as a variable byte integer."""
    length = len(data)
    prefix = bytearray()
    while length > 0x7F:
        prefix.append((length & 0x7F) | 0x80)
        length >>= 7
    prefix.append(length)
    return bytes(prefix) + data
