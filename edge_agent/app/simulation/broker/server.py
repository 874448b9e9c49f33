"""A small MQTT broker for replay and tests. It listens on loopback, asks for no login, and keeps nothing on disk.

Where others drop what a slow subscriber cannot take, it leaves the publisher unanswered.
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
from edge_agent.app.simulation.broker.packets import Hello, Kind, Malformed, Publication, Reader, packet
from edge_agent.app.simulation.broker.sessions import MAX_SESSIONS, MAX_SUBSCRIPTIONS, Session, Sessions
from edge_agent.model.errors import InputError

MAX_CONNECTIONS = 500
WINDOW = 200
MAX_WAITING_BYTES = 8 << 20
PACKET_OVERHEAD = 200
CONNECT_WITHIN_S = 10
TAKEN_OVER, SERVER_UNAVAILABLE = 0x8E, (3, 0x88)


class Broker:
    def __init__(self) -> None:
        self.sessions = Sessions()
        self.connections: set[Connection] = set()
        self.held_up: dict[Connection, None] = {}
        self._is_due = False

    def room_was_made(self) -> None:
        if self.held_up and not self._is_due:
            self._is_due = True
            asyncio.get_running_loop().call_soon(self._retry)

    async def keep_time(self) -> None:
        while True:
            await asyncio.sleep(1)
            now = time.monotonic()
            for connection in list(self.connections):
                connection.check_silence(now)
            for session in [session for session in self.sessions.by_id.values() if session.expires < now]:
                self.sessions.drop(session)
            self.room_was_made()

    def _retry(self) -> None:
        self._is_due = False
        held_up, self.held_up = self.held_up, {}
        for connection in held_up:
            connection.pass_on()


class Connection(asyncio.Protocol):
    def __init__(self, broker: Broker) -> None:
        self._broker, self._sessions = broker, broker.sessions
        self._buffer = bytearray()
        self._hello: Hello | None = None
        self._session = Session("")
        self._will: Publication | None = None
        self._heard = time.monotonic()
        # Publications wait here, so that acknowledgements and pings behind them are still read.
        self._waiting: deque[tuple[Publication, int]] = deque()
        self._waiting_bytes = 0
        self._can_write = self._is_open = True

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._broker.connections.add(self)
        if len(self._broker.connections) + len(self._broker.held_up) > MAX_CONNECTIONS:
            self.close()

    def connection_lost(self, exc: Exception | None) -> None:
        self._broker.connections.discard(self)
        self.close()

    def pause_writing(self) -> None:
        self._can_write = False

    def resume_writing(self) -> None:
        self._can_write = True
        self.deliver()

    def data_received(self, data: bytes) -> None:
        buffer, at = self._buffer, 0
        buffer += data
        self._heard = time.monotonic()
        try:
            while self._is_open and (header := packets.read_length(buffer, at + 1)):
                length, start = header
                if length > (packets.LARGEST_PACKET if self._hello else 1 << 20):
                    raise Malformed("a packet is too large")
                if start + length > len(buffer):
                    break
                self._handle(buffer[at], bytes(buffer[start : start + length]))
                at = start + length
        except Malformed as fault:
            if isinstance(fault, packets.UnknownVersion):
                self._write(packet(Kind.CONNACK, b"\x00\x01"))
            self.close()
        del buffer[:at]

    def close(self) -> None:
        if not self._is_open:
            return
        self._is_open = False
        self._transport.close()
        if self._hello and self._session.client is self:
            self._session.client = None
            self._session.expires = time.monotonic() + self._hello.expiry_s
            if not self._hello.expiry_s:
                self._sessions.drop(self._session)
            if self._will:
                self._sessions.publish(self._will, None)
            self._broker.room_was_made()

    def take_over(self) -> None:
        if self._hello and self._hello.is_5:
            self._write(packet(Kind.DISCONNECT, bytes([TAKEN_OVER, 0])))
        self.close()

    def check_silence(self, now: float) -> None:
        patience = 1.5 * self._hello.keepalive_s if self._hello else CONNECT_WITHIN_S
        if self._waiting:
            self._heard = now
        elif patience and now - self._heard > patience:
            self.close()
            self._transport.abort()

    def deliver(self) -> None:
        session, hello = self._session, self._hello
        while (
            hello
            and session.queue
            and self._can_write
            and self._is_open
            and len(session.in_flight) < (hello.window or WINDOW)
        ):
            message = session.queue.popleft()
            number = session.next_number() if message.qos else 0
            data = packets.write_publish(message, number, hello.is_5, False)
            if len(data) <= hello.largest_packet:
                self._write(data)
            if number and len(data) <= hello.largest_packet:
                session.in_flight[number] = message
            else:
                session.held_bytes -= len(message.payload)
        self._broker.room_was_made()

    def pass_on(self) -> None:
        while self._waiting and self._sessions.has_room(self._waiting[0][0]):
            message, number = self._waiting.popleft()
            self._waiting_bytes -= len(message.payload) + PACKET_OVERHEAD
            if message.qos < 2 or number not in self._session.unreleased:
                self._sessions.publish(message, self._session)
            if message.qos == 2:
                self._session.unreleased.add(number)
            if message.qos:
                self._write(packet(Kind.PUBACK if message.qos == 1 else Kind.PUBREC, number.to_bytes(2)))
        if self._waiting:
            self._broker.held_up[self] = None
        if self._is_open and self._transport.is_reading() == (self._waiting_bytes > MAX_WAITING_BYTES):
            (self._transport.pause_reading if self._transport.is_reading() else self._transport.resume_reading)()

    def _write(self, data: bytes) -> None:
        if not self._transport.is_closing():
            self._transport.write(data)

    def _handle(self, first: int, body: bytes) -> None:
        kind, flags = first >> 4, first & 15
        if (kind == Kind.CONNECT) != (self._hello is None):
            raise Malformed("CONNECT comes first, and once")
        if self._hello is None:
            self._connect(packets.read_connect(body))
            return
        reader, session = Reader(body, self._hello.is_5), self._session
        if kind == Kind.PUBLISH:
            self._publish(*packets.read_publish(flags, reader))
        elif kind == Kind.PUBACK:
            if message := session.in_flight.pop(reader.number(2), None):
                session.held_bytes -= len(message.payload)
            self.deliver()
        elif kind == Kind.PUBREL:
            session.unreleased.discard(reader.number(2))
            self._write(packet(Kind.PUBCOMP, body[:2]))
        elif kind == Kind.SUBSCRIBE:
            self._subscribe(reader)
        elif kind == Kind.UNSUBSCRIBE:
            self._unsubscribe(reader)
        elif kind == Kind.PINGREQ:
            self._write(packet(Kind.PINGRESP))
        elif kind == Kind.DISCONNECT:
            self._will = self._will if body[:1] == b"\x04" else None
            self.close()
        else:
            raise Malformed("a client does not send this packet")

    def _publish(self, message: Publication, number: int) -> None:
        if message.retain and not self._sessions.can_retain(message):
            raise Malformed("too much is retained")
        self._waiting.append((message, number))
        self._waiting_bytes += len(message.payload) + PACKET_OVERHEAD
        self.pass_on()

    def _connect(self, hello: Hello) -> None:
        client_id, known = hello.client_id or f"client-{secrets.token_hex(8)}", self._sessions.by_id
        if (earlier := known.get(client_id)) and earlier.client:
            earlier.client.take_over()
        if earlier and (hello.clean or earlier.expires < time.monotonic()):
            self._sessions.drop(earlier)
        resumed = client_id in known
        if not resumed and len(known) >= MAX_SESSIONS:
            self._write(packet(Kind.CONNACK, bytes([0, SERVER_UNAVAILABLE[hello.is_5]]) + b"\x00" * hello.is_5))
            self.close()
            return
        session = self._session = known.setdefault(client_id, Session(client_id))
        self._hello, self._will, session.client, session.expires = hello, hello.will, self, float("inf")
        self._write(packets.write_connack(hello.is_5, resumed, None if hello.client_id else client_id))
        for number, message in session.in_flight.items():
            self._write(packets.write_publish(message, number, hello.is_5, True))
        self.deliver()

    def _subscribe(self, reader: Reader) -> None:
        number, wanted = packets.read_subscribe(reader)
        codes = bytearray()
        retained: list[Publication] = []
        for pattern, subscription in wanted:
            if subscription is None or len(self._session.subscriptions) >= MAX_SUBSCRIPTIONS or len(retained) > 1e6:
                codes.append(0x80)
            else:
                codes.append(subscription.qos)
                retained += self._sessions.subscribe(self._session, pattern, subscription)
        self._write(packet(Kind.SUBACK, number.to_bytes(2) + b"\x00" * reader.is_5 + codes))
        for message in retained:
            self._session.enqueue(message)

    def _unsubscribe(self, reader: Reader) -> None:
        number, count = reader.number(2), 0
        reader.properties()
        while reader:
            self._sessions.unsubscribe(self._session, reader.text())
            count += 1
        self._write(packet(Kind.UNSUBACK, number.to_bytes(2) + bytes(count + 1) * reader.is_5))


@asynccontextmanager
async def simulated_broker(port: int = 0) -> AsyncIterator[str]:
    """Gives its URL. Port 0 is any free one."""
    broker = Broker()
    try:
        server = await asyncio.get_running_loop().create_server(lambda: Connection(broker), "127.0.0.1", port)
    except OSError as error:
        cause = "another program has it" if error.errno == errno.EADDRINUSE else error.strerror
        raise InputError(f"cannot listen on port {port}: {cause}; choose another with --port") from None
    clock = asyncio.create_task(broker.keep_time())
    try:
        yield f"mqtt://127.0.0.1:{server.sockets[0].getsockname()[1]}"
    finally:
        clock.cancel()
        server.close()
        for connection in list(broker.connections):
            connection.close()
