"""The MQTT handshake: what the agent asks for in CONNECT, and the limits that the broker announces in CONNACK."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from paho.mqtt.client import MQTTv5, MQTTv311
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from edge_agent.adapters.mqtt.packets import PacketClient
from edge_agent.adapters.mqtt.settings import BrokerLogin
from edge_agent.formats.packet import Packet

# A session that is kept for at least this long is one that the agent means to resume after a restart.
MIN_DURABLE_SESSION_S = 3600
# How many unacknowledged messages the broker may send us. Readings are acknowledged only once they are committed to the
# agent's store, so a wide window lets one commit cover many.
RECEIVE_MAXIMUM = 10_000
# The largest packet that we accept. It is above every payload limit, so an oversized payload arrives and is counted.
MAX_INCOMING_PACKET_BYTES = 65 << 20
# An allowance for the bytes that a packet needs besides its topic and payload.
PACKET_OVERHEAD_BYTES = 16


class BrokerCapabilities(NamedTuple):
    """Limits that the broker announced in its CONNACK. MQTT 3.1.1 announces none, so the defaults apply."""

    can_retain: bool = True
    max_qos: int = 1  # the agent never uses QoS 2
    max_packet_bytes: int = 1 << 28  # the protocol's own limit
    max_in_flight: int = 10  # how many we may send unacknowledged; this is the lowest limit among common brokers
    keepalive_s: int | None = None  # set if the broker overrides the interval that we asked for

    @classmethod
    def from_connack(cls, properties: Any) -> "BrokerCapabilities":
        """Read the limits from the properties of an MQTT 5 CONNACK."""
        default = cls()
        return cls(
            can_retain=bool(getattr(properties, "RetainAvailable", default.can_retain)),
            max_qos=min(getattr(properties, "MaximumQoS", default.max_qos), 1),
            max_packet_bytes=getattr(properties, "MaximumPacketSize", default.max_packet_bytes),
            max_in_flight=getattr(properties, "ReceiveMaximum", default.max_in_flight),
            keepalive_s=getattr(properties, "ServerKeepAlive", default.keepalive_s),
        )

    def fits(self, content_bytes: int) -> bool:
        """Return whether the broker accepts a packet with this many bytes of topics and payload."""
        return content_bytes + PACKET_OVERHEAD_BYTES <= self.max_packet_bytes

    def limitations(self) -> list[str]:
        """Describe each missing feature that the user should know about."""
        texts = []
        if not self.can_retain:
            texts.append("retained messages are not supported, so a late subscriber will not see the agent's status")
        if self.max_qos == 0:
            texts.append("only QoS 0 is allowed, so readings and messages can be lost")
        return texts


@dataclass(frozen=True)
class SessionOptions:
    """How a client identifies itself to the broker, and what the broker should do while it is disconnected."""

    client_id: str
    expiry_s: int = 0
    """For how long the broker queues messages for us: days for an agent with a state folder, or minutes without one.

    MQTT 3.1.1 has no expiry, so there a session that is not durable is not kept at all.
    """
    will_topic: str | None = None
    """Where the broker publishes `offline` if the connection breaks."""

    @property
    def outlasts_reconnect(self) -> bool:
        """Whether the session should outlast a reconnect. If so, the client's owner acknowledges each message."""
        return self.expiry_s > 0

    @property
    def is_durable(self) -> bool:
        """Whether the session is meant to outlast a restart of the agent too."""
        return self.expiry_s >= MIN_DURABLE_SESSION_S


@dataclass(frozen=True)
class Handshake:
    """The parameters of one attempt to connect. `capabilities` are those learned from earlier attempts."""

    login: BrokerLogin
    session: SessionOptions
    capabilities: BrokerCapabilities
    keepalive_s: int
    is_mqtt5: bool

    def create_client(self, on_packet: Callable[[Packet], None], on_puback: Callable[[int, int], None]) -> PacketClient:
        """Create a client, not yet connected, that has the login, TLS settings and last will.

        `on_puback` gets the packet identifier and the reason code of the broker's answer to each of our publishes.
        """
        login = self.login
        session = self.session
        client = PacketClient(
            on_packet,
            on_puback,
            auto_ack=not session.outlasts_reconnect,
            client_id=session.client_id,
            # An MQTT 3.1.1 session never expires, so only an agent that will come back for it may leave one behind.
            clean_session=None if self.is_mqtt5 else not session.is_durable,
            protocol=MQTTv5 if self.is_mqtt5 else MQTTv311,
            transport=login.address.transport,
        )
        client.ws_set_options(login.address.path)
        if login.username:
            client.username_pw_set(login.username, login.password)
        if login.tls:
            client.tls_set_context(login.tls)
        if session.will_topic:
            limits = self.capabilities
            client.will_set(session.will_topic, "offline", qos=limits.max_qos, retain=limits.can_retain)
        return client

    def connect(self, client: PacketClient) -> None:
        """Open the client's socket and send CONNECT. This blocks, for example on DNS."""
        address = self.login.address
        keepalive_s = self.capabilities.keepalive_s or self.keepalive_s
        if not self.is_mqtt5:
            client.connect(address.host, address.port, keepalive_s)
            return
        properties: Any = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
        properties.SessionExpiryInterval = self.session.expiry_s
        properties.MaximumPacketSize = MAX_INCOMING_PACKET_BYTES
        if self.session.outlasts_reconnect:
            properties.ReceiveMaximum = RECEIVE_MAXIMUM
        clean_start = not self.session.outlasts_reconnect
        client.connect(address.host, address.port, keepalive_s, clean_start=clean_start, properties=properties)
