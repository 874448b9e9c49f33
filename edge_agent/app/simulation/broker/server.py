"""The simulated MQTT broker's server. It listens on loopback, asks for no login, and keeps nothing on disk.

Other brokers drop messages when a slow subscriber's queue is full. This one applies backpressure instead: it delays
its acknowledgements to the publisher, and in the end stops reading from it. So a fast replay loses nothing.

The module `sessions` holds the subscriptions, queues and retained messages, and `packets` decodes and encodes MQTT.
"""

import asyncio
import errno
import secrets
import time
from collections import deque
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import cast

from edge_agent.app.simulation.broker import packets
from edge_agent.app.simulation.broker.packets import (
    ApplicationMessage,
    ConnectRequest,
    FieldReader,
    PacketType,
    ProtocolViolationError,
    UnsupportedVersionError,
    write_packet,
)
from edge_agent.app.simulation.broker.sessions import ClientSession, SessionTable
from edge_agent.model.errors import InputError

MAX_IN_FLIGHT = 200  # the most unacknowledged messages for a client that sets no receive maximum of its own
CONNECT_TIMEOUT_S = 10  # how long a new connection may take to send CONNECT
KEEPALIVE_GRACE = 1.5  # MQTT disconnects a client after this many keep-alive intervals of silence
TIMEOUT_CHECK_INTERVAL_S = 1

# These limits bound the memory that clients can make the broker use.
MAX_CONNECTIONS = 500
MAX_SUBSCRIPTIONS = 50_000  # the limit for each session
MAX_PACKET_BYTES = 68 << 20  # a little over the largest waveform frame that an agent can be set to accept
MAX_CONNECT_PACKET_BYTES = 1 << 20
# Once a SUBSCRIBE has matched more retained messages than this, its further filters are refused.
MAX_RETAINED_PER_SUBSCRIBE = 1_000_000
MAX_PENDING_BYTES = 8 << 20  # the broker stops reading from a publisher whose blocked messages take more than this
PENDING_OVERHEAD_BYTES = 200  # each blocked message counts this much extra, so that empty ones are limited too


class BrokerState:
    """The state that all connections share: the sessions, the open connections, and the blocked publishers."""

    def __init__(self) -> None:
        self.sessions = SessionTable()
        self._connections: set[ClientConnection] = set()
        # Connections with a message for a subscriber whose queue is full. The dict serves as an ordered set.
        self._blocked: dict[ClientConnection, None] = {}
        self._is_retry_scheduled = False

    @property
    def has_too_many_connections(self) -> bool:
        """Blocked publishers are counted too, because their messages stay in memory after they disconnect."""
        return len(self._connections) + len(self._blocked) > MAX_CONNECTIONS

    def add_connection(self, connection: "ClientConnection") -> None:
        self._connections.add(connection)

    def remove_connection(self, connection: "ClientConnection") -> None:
        self._connections.discard(connection)

    def close_connections(self) -> None:
        for connection in list(self._connections):
            connection.close()

    def mark_blocked(self, connection: "ClientConnection") -> None:
        self._blocked[connection] = None

    def retry_blocked_soon(self) -> None:
        """Let the blocked publishers try again on the event loop's next turn, because a queue may have room."""
        if self._blocked and not self._is_retry_scheduled:
            self._is_retry_scheduled = True
            asyncio.get_running_loop().call_soon(self._retry_blocked)

    async def enforce_timeouts(self) -> None:
        """Close silent connections and remove expired sessions, until cancelled."""
        while True:
            await asyncio.sleep(TIMEOUT_CHECK_INTERVAL_S)
            now = time.monotonic()
            for connection in list(self._connections):
                connection.close_if_timed_out(now)
            self.sessions.remove_expired(now)
            self.retry_blocked_soon()

    def _retry_blocked(self) -> None:
        self._is_retry_scheduled = False
        blocked = self._blocked
        self._blocked = {}
        for connection in blocked:
            connection.forward_pending()


class ClientConnection(asyncio.Protocol):
    """The broker's end of one client's TCP connection. It handles the client's packets and sends it its messages."""

    def __init__(self, broker: BrokerState) -> None:
        self._broker = broker
        self._sessions = broker.sessions
        self._buffer = bytearray()
        self._request: ConnectRequest | None = None  # set once CONNECT is accepted
        self._session = ClientSession("")  # a placeholder until then
        self._will: ApplicationMessage | None = None
        self._last_received_at = time.monotonic()
        # The client's messages, with their packet ids, wait here until their subscribers have room. Reading goes on
        # meanwhile, so that the acknowledgements and pings behind them are still handled.
        self._pending: deque[tuple[ApplicationMessage, int]] = deque()
        self._pending_bytes = 0
        self._can_write = True
        self._is_open = True

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._broker.add_connection(self)
        if self._broker.has_too_many_connections:
            self.close()

    def connection_lost(self, exc: Exception | None) -> None:
        self._broker.remove_connection(self)
        self.close()

    def pause_writing(self) -> None:
        self._can_write = False

    def resume_writing(self) -> None:
        self._can_write = True
        self.send_queued()

    def data_received(self, data: bytes) -> None:
        self._buffer += data
        self._last_received_at = time.monotonic()
        try:
            self._handle_complete_packets()
        except UnsupportedVersionError:
            self._write(packets.write_connack_refusal(is_mqtt5=False, code=packets.UNACCEPTABLE_PROTOCOL_VERSION))
            self.close()
        except ProtocolViolationError:
            self.close()

    def close(self) -> None:
        """Close the socket, start the session's expiry, and publish the client's will if it still has one."""
        if not self._is_open:
            return
        self._is_open = False
        self._transport.close()
        if self._request is None or self._session.client is not self:
            return  # the connection never had a session, or no longer holds it
        self._session.detach(self._request.session_expiry_s)
        if self._request.session_expiry_s == 0:
            self._sessions.remove(self._session)
        if self._will:
            self._sessions.publish(self._will, sender=None)
        self._broker.retry_blocked_soon()

    def close_for_takeover(self) -> None:
        """Close the connection, because another one has the same client id."""
        if self._request and self._request.is_mqtt5:
            self._write(packets.write_disconnect(packets.SESSION_TAKEN_OVER))
        self.close()

    def close_if_timed_out(self, now: float) -> None:
        """Close the connection if the client has been silent for too long. A keep-alive of 0 never times out."""
        if self._pending:
            self._last_received_at = now  # the broker may have stopped reading, so the silence is not the client's
            return
        timeout_s = KEEPALIVE_GRACE * self._request.keepalive_s if self._request else CONNECT_TIMEOUT_S
        if timeout_s and now - self._last_received_at > timeout_s:
            self.close()
            self._transport.abort()

    def send_queued(self) -> None:
        """Send as many of the session's queued messages as the client can accept now."""
        request = self._request
        if request:
            max_in_flight = request.receive_maximum or MAX_IN_FLIGHT
            while self._is_open and self._can_write and self._session.can_send(max_in_flight):
                self._session.send_next(self._write, request.is_mqtt5, request.max_packet_bytes)
        self._broker.retry_blocked_soon()

    def forward_pending(self) -> None:
        """Route and acknowledge the client's messages in order, until one has a subscriber whose queue is full."""
        while self._pending:
            message, packet_id = self._pending[0]
            if not self._sessions.has_room(message):
                self._broker.mark_blocked(self)
                break
            self._pending.popleft()
            self._pending_bytes -= message.size_bytes + PENDING_OVERHEAD_BYTES
            self._forward(message, packet_id)
        if self._is_open:
            self._pause_or_resume_reading()

    def _forward(self, message: ApplicationMessage, packet_id: int) -> None:
        is_repeat = message.qos == 2 and packet_id in self._session.ids_awaiting_pubrel
        if not is_repeat:
            self._sessions.publish(message, self._session)
        if message.qos == 1:
            self._write(write_packet(PacketType.PUBACK, packet_id.to_bytes(2)))
        elif message.qos == 2:
            self._session.ids_awaiting_pubrel.add(packet_id)
            self._write(write_packet(PacketType.PUBREC, packet_id.to_bytes(2)))

    def _pause_or_resume_reading(self) -> None:
        should_read = self._pending_bytes <= MAX_PENDING_BYTES
        if should_read and not self._transport.is_reading():
            self._transport.resume_reading()
        elif not should_read and self._transport.is_reading():
            self._transport.pause_reading()

    def _write(self, data: bytes) -> None:
        if not self._transport.is_closing():
            self._transport.write(data)

    def _handle_complete_packets(self) -> None:
        """Handle and remove each whole packet in the buffer: a byte of type and flags, a length, and a body."""
        packet_start = 0
        while self._is_open:
            prefix = packets.read_length(self._buffer, packet_start + 1)
            if prefix is None:
                break
            body_bytes, body_start = prefix
            if body_bytes > (MAX_PACKET_BYTES if self._request else MAX_CONNECT_PACKET_BYTES):
                raise ProtocolViolationError("the packet is too large")
            body_end = body_start + body_bytes
            if body_end > len(self._buffer):
                break
            self._handle_packet(self._buffer[packet_start], bytes(self._buffer[body_start:body_end]))
            packet_start = body_end
        del self._buffer[:packet_start]

    def _handle_packet(self, first_byte: int, body: bytes) -> None:
        packet_type = first_byte >> 4
        flags = first_byte & 0x0F
        if self._request is None:
            if packet_type != PacketType.CONNECT:
                raise ProtocolViolationError("the first packet must be CONNECT")
            self._handle_connect(packets.read_connect(body))
            return
        reader = FieldReader(body, self._request.is_mqtt5)
        if packet_type == PacketType.PUBLISH:
            self._handle_publish(flags, reader)
        elif packet_type == PacketType.PUBACK:
            self._session.acknowledge(reader.read_integer(2))
            self.send_queued()
        elif packet_type == PacketType.PUBREL:
            packet_id = reader.read_integer(2)
            self._session.ids_awaiting_pubrel.discard(packet_id)
            self._write(write_packet(PacketType.PUBCOMP, packet_id.to_bytes(2)))
        elif packet_type == PacketType.SUBSCRIBE:
            self._handle_subscribe(reader)
        elif packet_type == PacketType.UNSUBSCRIBE:
            self._handle_unsubscribe(reader)
        elif packet_type == PacketType.PINGREQ:
            self._write(write_packet(PacketType.PINGRESP))
        elif packet_type == PacketType.DISCONNECT:
            self._handle_disconnect(reader)
        else:
            raise ProtocolViolationError("a connected client may not send this type of packet")

    def _handle_connect(self, request: ConnectRequest) -> None:
        assigned_id = None if request.client_id else f"client-{secrets.token_hex(8)}"
        client_id = assigned_id or request.client_id
        session = self._sessions.resume(client_id, clean_start=request.clean_start)
        session_present = session is not None
        session = session or self._sessions.create(client_id)
        if session is None:  # there are too many sessions
            code = packets.SERVER_UNAVAILABLE_5 if request.is_mqtt5 else packets.SERVER_UNAVAILABLE_3_1_1
            self._write(packets.write_connack_refusal(request.is_mqtt5, code))
            self.close()
            return
        self._request = request
        self._will = request.will
        self._session = session
        session.attach(self)
        self._write(packets.write_connack(request.is_mqtt5, session_present, assigned_id))
        session.resend_in_flight(self._write, request.is_mqtt5)
        self.send_queued()

    def _handle_publish(self, flags: int, reader: FieldReader) -> None:
        message, packet_id = packets.read_publish(flags, reader)
        if message.retain and not self._sessions.can_retain(message):
            raise ProtocolViolationError("the limit on retained messages is reached")
        self._pending.append((message, packet_id))
        self._pending_bytes += message.size_bytes + PENDING_OVERHEAD_BYTES
        self.forward_pending()

    def _handle_subscribe(self, reader: FieldReader) -> None:
        packet_id, requests = packets.read_subscribe(reader)
        codes = []
        retained: list[ApplicationMessage] = []
        for topic_filter, options in requests:
            has_too_many_subscriptions = len(self._session.subscriptions) >= MAX_SUBSCRIPTIONS
            # There are no options for a filter that is invalid or is a shared subscription.
            if options is None or has_too_many_subscriptions or len(retained) > MAX_RETAINED_PER_SUBSCRIBE:
                codes.append(packets.SUBSCRIPTION_FAILED)
            else:
                codes.append(options.qos)
                retained += self._sessions.subscribe(self._session, topic_filter, options)
        self._write(packets.write_suback(packet_id, reader.is_mqtt5, codes))
        for message in retained:
            self._session.enqueue(message)  # this calls `send_queued`

    def _handle_unsubscribe(self, reader: FieldReader) -> None:
        packet_id = reader.read_integer(2)
        reader.read_properties()
        filter_count = 0
        while reader.has_more():
            self._sessions.unsubscribe(self._session, reader.read_string())
            filter_count += 1
        self._write(packets.write_unsuback(packet_id, reader.is_mqtt5, filter_count))

    def _handle_disconnect(self, reader: FieldReader) -> None:
        reason_code = reader.read_integer(1) if reader.has_more() else packets.SUCCESS
        if reason_code != packets.DISCONNECT_WITH_WILL:
            self._will = None
        self.close()


@asynccontextmanager
async def simulated_broker(port: int = 0) -> AsyncIterator[str]:
    """Run a broker on loopback for the duration of the context, and yield its URL. Port 0 picks a free port."""
    broker = BrokerState()
    try:
        server = await asyncio.get_running_loop().create_server(lambda: ClientConnection(broker), "127.0.0.1", port)
    except OSError as error:
        cause = "another program is using it" if error.errno == errno.EADDRINUSE else error.strerror
        raise InputError(f"cannot listen on port {port}: {cause}; choose another with --port") from None
    _host, bound_port = server.sockets[0].getsockname()
    timeouts = asyncio.create_task(broker.enforce_timeouts())
    try:
        yield f"mqtt://127.0.0.1:{bound_port}"
    finally:
        timeouts.cancel()
        server.close()
        broker.close_connections()
