"""A link to the broker that comes back for ever, and subscribes each time it does."""

import asyncio
import random
import ssl
import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from paho.mqtt.client import Client, MQTTv5, MQTTv311
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from edge_agent.adapters.mqtt.connection import Connection
from edge_agent.adapters.mqtt.packets import DeliveringClient
from edge_agent.adapters.mqtt.settings import BrokerSettings, prepare_login
from edge_agent.formats.packet import Packet
from edge_agent.model.errors import excerpt
from edge_agent.runtime.logs import RateLimitedLog, log

PACKET_OVERHEAD = 16


class BrokerCapabilities(NamedTuple):
    """Only MQTT 5 says any of it."""

    retain: bool = True
    qos: int = 1
    packet_bytes: int = 1 << 28
    in_flight: int = 10
    """Unless it says more: the least that common brokers allow."""
    keepalive_s: int | None = None

    @classmethod
    def of(cls, properties: Any) -> "BrokerCapabilities":
        usual = cls()
        return cls(
            bool(getattr(properties, "RetainAvailable", usual.retain)),
            min(getattr(properties, "MaximumQoS", usual.qos), 1),
            getattr(properties, "MaximumPacketSize", usual.packet_bytes),
            getattr(properties, "ReceiveMaximum", usual.in_flight),
            getattr(properties, "ServerKeepAlive", usual.keepalive_s),
        )

    def takes(self, *parts: bytes) -> bool:
        return sum(map(len, parts)) + PACKET_OVERHEAD <= self.packet_bytes

    def shortfalls(self) -> list[str]:
        lacks = {
            "retains nothing, so a late subscriber does not learn the agent's status": not self.retain,
            "allows only QoS 0, so readings and messages can be lost": not self.qos,
        }
        return [text for text, is_so in lacks.items() if is_so]


FIRST_WAIT_S, LONGEST_WAIT_S = 0.2, 10
HANDSHAKE_S, FIRST_ANSWER_S = 15, 5
RIVAL_DROPS, RIVAL_WITHIN_S, NOTICE_S = 3, 60, 3600
TAKEN_OVER = 0x8E
LOST, NO_ANSWER = "the connection was lost", "it does not answer"
SESSION_LOST = "it lost our session, and any readings queued in it; turn on its persistence"
RIVAL = "another agent seems to have our client id, as from a copy of the state folder; stop one of them"
RECEIVE_MAXIMUM = 10_000
LARGEST_PACKET = 1 << 26 | 1 << 20  # above every payload limit, so that we get to count what is too large
LOGIN_REFUSED = (0x86, 0x87, 0x8C)
LASTING_SESSION_S = 3600


@dataclass
class Role:
    """What a link is for. With `session_s` the broker keeps its messages while it is away.

    They are then the role's to acknowledge.
    """

    client_id: str
    filters: list[str]
    on_message: Callable[[Packet], None]
    optional_filters: list[str] = field(default_factory=list)
    stale_filters: Sequence[str] = ()
    session_s: int = 0
    will_topic: str | None = None
    on_change: Callable[[], None] = field(default=lambda: None)
    after_reading: Callable[[bool], None] = field(default=lambda has_more: None)
    must_wait: Callable[[], bool] = field(default=lambda: False)
    had_session: bool = False
    """Before the agent started."""


class Link:
    def __init__(self, settings: BrokerSettings, role: Role) -> None:
        self._settings, self._role, self._login = settings, role, prepare_login(settings)
        self.address = self._login.address
        self.connection: Connection | None = None
        """Set while the broker has accepted us."""
        self.ready = False
        """Connected and subscribed."""
        self.trouble: str | None = "not connected yet"
        self.connects = self.failures = 0
        self.on_published: Callable[[int, int], None] = lambda *_: None
        self.is_mqtt5 = settings.protocol != "3.1.1"
        self._asked: dict[int, Sequence[str]] = {}
        self._refused: list[str] = []
        self._has_left = self._is_scout = False
        self._log = RateLimitedLog()
        self.offer = BrokerCapabilities()
        self.blame: Callable[[], bool] = lambda: False
        """Called when the broker has hung up. True if something that we sent may be why."""
        self._drops: deque[float] = deque(maxlen=RIVAL_DROPS)
        self._session_lost_at: float | None = None

    @property
    def problem(self) -> str | None:
        has_rival = len(self._drops) == RIVAL_DROPS and time.monotonic() - self._drops[0] < RIVAL_WITHIN_S
        return RIVAL if has_rival else None if self.ready else self.trouble or "connecting"

    @property
    def notices(self) -> list[str]:
        is_recent = self._session_lost_at is not None and time.monotonic() - self._session_lost_at < NOTICE_S
        return [f"it {text}" for text in self.offer.shortfalls()] + [SESSION_LOST] * is_recent

    async def run(self) -> None:
        wait = FIRST_WAIT_S
        while True:
            began, connects = time.monotonic(), self.connects
            cause, is_doubtful = await self._attempt()
            if self._has_left:
                return
            is_ours = cause.startswith(LOST) and self.blame()
            if self.connects == connects:
                self._drops.clear()  # a broker that restarts is away for a while
            elif cause == RIVAL or (cause == LOST and not is_ours):
                self._drops.extend([time.monotonic()] * (RIVAL_DROPS if cause == RIVAL else 1))
            if is_doubtful and cause != NO_ANSWER and await self._learns_more():
                continue
            if self._settings.protocol == "auto" and (is_doubtful or not self.is_mqtt5):
                # A restarting broker can look like an old one, so MQTT 5 is always tried again.
                self.is_mqtt5 = not self.is_mqtt5
                if not self.is_mqtt5:
                    continue
            self.trouble, self.failures = cause, self.failures + 1
            self._role.on_change()
            cause = self.problem or cause
            self._log.warn(cause.partition(":")[0], "broker %s: %s; trying again", self.address, cause)
            was_up = is_ours or (self.connects > connects and time.monotonic() - began > 1)
            wait = FIRST_WAIT_S if was_up else min(1.6 * wait, LONGEST_WAIT_S)
            await asyncio.sleep(random.uniform(wait / 2, wait))

    def subscribe(self, filters: Sequence[str]) -> None:
        if not (self.connection and filters):
            return
        if len(filters) > 1 and not self.offer.takes(*(f"   {pattern}".encode() for pattern in filters)):
            self.subscribe(filters[: len(filters) // 2])
            self.subscribe(filters[len(filters) // 2 :])
            return
        _, number = self.connection.client.subscribe([(pattern, self.offer.qos) for pattern in filters])
        self._asked[number or 0] = filters

    async def say_goodbye(self) -> None:
        self._has_left = True
        if connection := self.connection:
            connection.client.disconnect()
            await asyncio.wait([connection.closed], timeout=0.5)

    async def _learns_more(self) -> bool:
        """A broker may refuse a will that it cannot keep, and say what it can only to a client that has none."""
        if not self._role.will_topic:
            return False
        scout = Link(
            self._settings.model_copy(update={"protocol": "5"}), Role(f"{self._role.client_id}-s", [], lambda _: None)
        )
        await scout.try_once()
        is_news, self.offer = (
            scout.connects > 0 and scout.offer != self.offer,
            scout.offer if scout.connects else self.offer,
        )
        return is_news

    async def try_once(self) -> None:
        """Until it is accepted."""
        self._is_scout = True
        await self._attempt()

    async def _attempt(self) -> tuple[str, bool]:
        """Why the connection ended, and whether that may be because the broker lacks MQTT 5."""
        connection, connects = Connection(self._make_client()), self.connects
        self._listen(connection)
        try:
            async with asyncio.timeout(HANDSHAKE_S):
                await connection.open(lambda: self._connect(connection.client))
        except ssl.SSLCertVerificationError as error:
            return f"its TLS certificate is not trusted: {error.verify_message}; see broker.ca_file", False
        except (OSError, ValueError) as error:
            return f"cannot connect: {getattr(error, 'strerror', None) or str(error) or 'timed out'}", False
        try:
            opened = time.monotonic()
            while not (await asyncio.wait([connection.closed], timeout=1))[0]:
                connection.client.loop_misc()
                may_fall_back = self.is_mqtt5 and self._settings.protocol == "auto"
                patience = 4 * HANDSHAKE_S if self.connection else FIRST_ANSWER_S if may_fall_back else HANDSHAKE_S
                if not self.ready and time.monotonic() - opened > patience:
                    connection.close(self.trouble if self._refused and self.trouble else NO_ANSWER)
        finally:
            connection.close("stopped")
            self.connection, self.ready = None, False
        cause = connection.closed.result()
        return cause, self.connects == connects and not cause.startswith("login")

    def _make_client(self) -> DeliveringClient:
        role, login = self._role, self._login
        client = DeliveringClient(
            CallbackAPIVersion.VERSION2,
            role.client_id,
            # A 3.1.1 session never expires, so only an agent that will be back for it may leave one.
            clean_session=None if self.is_mqtt5 else role.session_s < LASTING_SESSION_S,
            protocol=MQTTv5 if self.is_mqtt5 else MQTTv311,
            transport=login.address.transport,
            reconnect_on_failure=False,
            manual_ack=True,
        )
        client.ws_set_options(login.address.path)
        if login.username:
            client.username_pw_set(login.username, login.password)
        if login.tls:
            client.tls_set_context(login.tls)
        if role.will_topic:
            client.will_set(role.will_topic, "offline", qos=self.offer.qos, retain=self.offer.retain)
        return client

    def _connect(self, client: Client) -> None:
        extra: dict[str, Any] = {}
        if self.is_mqtt5:
            wishes: Any = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
            wishes.SessionExpiryInterval, wishes.MaximumPacketSize = self._role.session_s, LARGEST_PACKET
            if self._role.session_s:
                wishes.ReceiveMaximum = RECEIVE_MAXIMUM
            extra = {"clean_start": not self._role.session_s, "properties": wishes}
        client.connect(
            self.address.host, self.address.port, self.offer.keepalive_s or self._settings.keepalive_s, **extra
        )

    def _listen(self, connection: Connection) -> None:
        role, client = self._role, connection.client

        def on_connect(_client: Client, _data: None, flags: Any, reason: ReasonCode, properties: object) -> None:
            if reason.is_failure:
                what = "login" if reason.value in LOGIN_REFUSED else "connection"
                hint = "; check broker.username and the password" if what == "login" else ""
                connection.close(f"{what} refused: {str(reason).lower()}{hint}")
                return
            self._accepted(BrokerCapabilities.of(properties) if self.is_mqtt5 else self.offer, flags.session_present)
            self.connection, self.connects = connection, self.connects + 1
            if self._is_scout:
                client.disconnect()
                return
            self._asked.clear()
            self._refused.clear()
            if role.stale_filters:
                client.unsubscribe(list(role.stale_filters))
            self.subscribe([*role.filters, *role.optional_filters])
            self.ready = not self._asked
            role.on_change()

        def take_and_acknowledge(packet: Packet) -> None:
            role.on_message(packet)
            if packet.number:
                client.ack(packet.number, 1)

        def on_disconnect(_client: Client, _data: None, flags: Any, reason: ReasonCode, _more: object) -> None:
            if flags.is_disconnect_packet_from_server:
                connection.close(RIVAL if reason.value == TAKEN_OVER else f"{LOST}: {str(reason).lower()}")
            elif self.connection is connection:
                connection.close(LOST)
            else:
                connection.close("it hung up before accepting us; does it want TLS or a client certificate?")

        client.on_connect, client.on_packet = on_connect, role.on_message if role.session_s else take_and_acknowledge
        client.on_ack, client.on_disconnect = self.on_published, on_disconnect
        client.on_publish = lambda _client, _data, number, *_: self.on_published(number, 0)  # at QoS 0
        client.on_subscribe = lambda _client, _data, number, reasons, _more: self._subscribed(number, reasons)
        connection.after_reading, connection.must_wait = role.after_reading, role.must_wait

    def _accepted(self, offer: BrokerCapabilities, has_session: bool) -> None:
        role, self.offer = self._role, offer
        for text in offer.shortfalls() if role.will_topic and not self.connects else ():
            log.warning("broker %s: it %s", self.address, text)
        if role.session_s >= LASTING_SESSION_S and (self.connects or role.had_session) and not has_session:
            self._session_lost_at = time.monotonic()
            self._log.warn("session", "broker %s: %s", self.address, SESSION_LOST)

    def _subscribed(self, number: int, reasons: list[ReasonCode]) -> None:
        for pattern, reason in zip(self._asked.pop(number, ()), reasons, strict=False):
            if reason.is_failure:
                refusal = (
                    f"subscription to {excerpt(pattern, 160)} refused: {str(reason).lower()}; check the broker's ACL"
                )
                log.warning("broker %s: %s", self.address, refusal)
                if pattern in self._role.filters and not self.ready:
                    self._refused.append(refusal)
        if not self.ready and not self._asked:
            self.ready, self.trouble = not self._refused, next(iter(self._refused), None)
            self._role.on_change()
