"""Keeps a connection to the MQTT broker open: connects, subscribes, and reconnects for ever with backoff.

An agent has one such link for power readings and for all that it publishes, and may have a second for waveforms.
"""

import asyncio
import random
import ssl
import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from paho.mqtt.client import ConnectFlags, DisconnectFlags
from paho.mqtt.reasoncodes import ReasonCode

from edge_agent.adapters.mqtt.connection import MqttConnection
from edge_agent.adapters.mqtt.handshake import BrokerCapabilities, Handshake, SessionOptions
from edge_agent.adapters.mqtt.output import MqttOutput
from edge_agent.adapters.mqtt.packets import LOGIN_FAILURES, SUCCESS
from edge_agent.adapters.mqtt.settings import BrokerSettings, prepare_login
from edge_agent.adapters.mqtt.subscriptions import Subscriptions
from edge_agent.formats.packet import Packet
from edge_agent.runtime.logs import RateLimitedLog, log

MIN_BACKOFF_S = 0.2  # The wait before reconnecting, after a connection that worked.
MAX_BACKOFF_S = 10  # The longest wait between attempts.
BACKOFF_FACTOR = 1.6  # The wait grows by this factor with each failed attempt.
MIN_STABLE_S = 1  # An accepted connection that lasts longer than this resets the backoff.

CONNECT_TIMEOUT_S = 15  # The time allowed for opening the socket, and again for the CONNACK.
# The time allowed for the CONNACK while MQTT 3.1.1 is still to be tried, as some old brokers ignore MQTT 5.
FALLBACK_TIMEOUT_S = 5
SUBSCRIBE_TIMEOUT_S = 60  # The time allowed for the SUBACKs, counted from when the socket opened.
DISCONNECT_TIMEOUT_S = 0.5  # The time allowed for sending DISCONNECT, so that a dead broker cannot delay the exit.
KEEPALIVE_CHECK_S = 1  # How often paho may send a ping, and the timeouts are checked.

# Two clients with one id disconnect each other in turn. This many unexplained disconnections within
# `DUPLICATE_ID_WINDOW_S` suggest such a duplicate.
DUPLICATE_ID_DROPS = 3
DUPLICATE_ID_WINDOW_S = 60
SESSION_LOST_NOTICE_S = 3600  # How long the health check mentions a lost session.

SESSION_TAKEN_OVER = 0x8E  # The MQTT 5 reason code for being displaced by a client with the same id.

# Texts for the user. The link also compares a closed connection's cause with them, to decide what to do next.
CONNECTION_LOST = "the connection was lost"  # If the broker gave a reason, that follows after a colon.
NO_RESPONSE = "no response"
LOGIN_REFUSED = "login refused"
DUPLICATE_ID = "another agent seems to use the same client id, perhaps from a copy of the state folder; stop one"
SESSION_LOST = "the agent's session was lost, with any readings queued in it; turn on the broker's persistence"


@dataclass(frozen=True)
class LinkCallbacks:
    """The functions through which a link reports to its owner. Each does nothing by default."""

    on_packet: Callable[[Packet], None] = lambda packet: None
    """Gets each incoming message."""
    on_state_change: Callable[[], None] = lambda: None
    """Is called when the link has connected, subscribed or failed."""
    after_read: Callable[[bool], None] = lambda has_more: None
    """Is called after each burst of incoming messages, with whether more may be waiting."""
    should_pause_reading: Callable[[], bool] = lambda: False
    """While this returns true, the socket is left unread."""


class AttemptResult(NamedTuple):
    """How one attempt to connect ended, whether at once or after days."""

    cause: str
    was_accepted: bool = False
    may_need_fallback: bool = False
    """The broker ignored CONNECT, or rejected it but not for the login. It may lack MQTT 5 or a feature that we use."""
    may_be_caused_by_publish: bool = False
    """The broker dropped the connection while one of our messages was unacknowledged.

    The output then resends those messages one at a time to find the culprit. That can take several connections, so
    such a drop does not lengthen the backoff.
    """


class BrokerLink:
    """A connection to the broker that is reopened whenever it ends. `output`, if given, publishes over it."""

    def __init__(
        self,
        settings: BrokerSettings,
        session: SessionOptions,
        subscriptions: Subscriptions,
        callbacks: LinkCallbacks,
        output: MqttOutput | None = None,
    ) -> None:
        self._settings = settings
        self._session = session
        self._subscriptions = subscriptions
        self._callbacks = callbacks
        self._output = output
        self._login = prepare_login(settings)
        self._log = RateLimitedLog()

        self.address = self._login.address
        self.is_mqtt5 = settings.protocol != "3.1.1"
        self.connection: MqttConnection | None = None
        """The current connection, once the broker has accepted it."""
        self.ready = False
        """Whether the link is connected and has all its required subscriptions."""
        self.last_error: str | None = "not connected yet"
        self.connect_count = 0
        self.failure_count = 0

        self._capabilities = BrokerCapabilities()
        self._refusals: list[str] = []  # of required subscriptions, on the current connection
        self._stale_filters: Sequence[str] = ()
        self._expects_session = False
        self._session_lost_at: float | None = None
        self._drop_times: deque[float] = deque(maxlen=DUPLICATE_ID_DROPS)
        self._is_closing = False
        self._is_probe = False  # whether this link only reads the broker's capabilities; see `probe`

    @property
    def problem(self) -> str | None:
        """What is wrong with the link now, or None if it works."""
        drops = self._drop_times
        if len(drops) == DUPLICATE_ID_DROPS and time.monotonic() - drops[0] < DUPLICATE_ID_WINDOW_S:
            return DUPLICATE_ID
        if self.ready:
            return None
        return self.last_error or "connecting"

    @property
    def has_failed(self) -> bool:
        """Whether the link is down because of an error, and not merely still making its first connection."""
        is_refused = bool(self._refusals) and self._subscriptions.are_answered
        return not self.ready and (self.failure_count > 0 or is_refused)

    @property
    def notices(self) -> list[str]:
        """Warnings that do not stop the link from working: the broker's limitations, and a recently lost session."""
        notices = self._capabilities.limitations()
        if self._session_lost_at is not None and time.monotonic() - self._session_lost_at < SESSION_LOST_NOTICE_S:
            notices.append(SESSION_LOST)
        return notices

    def add_optional_filters(self, filters: Sequence[str]) -> None:
        """Subscribe to more topics, now if connected and after every reconnect. A refusal is only logged."""
        self._subscriptions.add_optional(filters)
        if self.connection:
            self._subscriptions.subscribe(self.connection.client, self._capabilities, filters)

    async def run(self, *, stale_filters: Sequence[str] = (), expects_session: bool = False) -> None:
        """Stay connected until cancelled, or until `disconnect` ends a connection.

        `stale_filters` are subscriptions from an earlier run to remove from the session. `expects_session` says that
        an earlier run left a session, so that the broker's not having it is worth a warning.
        """
        self._stale_filters = stale_filters
        self._expects_session = expects_session
        backoff_s = MIN_BACKOFF_S
        while True:
            started_at = time.monotonic()
            result = await self._attempt()
            if self._is_closing:
                return
            self._track_drops(result)
            # A broker that rejected CONNECT is asked what it supports. If that does not help, MQTT 3.1.1 is tried.
            was_rejected = result.may_need_fallback and result.cause != NO_RESPONSE
            if was_rejected and await self._refresh_capabilities():
                continue
            if self._settings.protocol == "auto":
                if self.is_mqtt5 and result.may_need_fallback:
                    self.is_mqtt5 = False
                    continue
                self.is_mqtt5 = True  # a broker that is restarting can look like an old one, so try MQTT 5 again
            self._report_failure(result.cause)
            was_stable = result.was_accepted and time.monotonic() - started_at > MIN_STABLE_S
            if was_stable or result.may_be_caused_by_publish:
                backoff_s = MIN_BACKOFF_S
            else:
                backoff_s = min(BACKOFF_FACTOR * backoff_s, MAX_BACKOFF_S)
            await asyncio.sleep(random.uniform(backoff_s / 2, backoff_s))

    async def disconnect(self) -> None:
        """Disconnect cleanly, so that the broker does not publish the last will.

        The caller must then cancel `run`, which goes on to connect if the link was between connections.
        """
        self._is_closing = True
        connection = self.connection
        if connection:
            connection.client.disconnect()
            await asyncio.wait([connection.closed], timeout=DISCONNECT_TIMEOUT_S)

    async def probe(self) -> BrokerCapabilities | None:
        """Connect once, only to read the broker's capabilities. Return None if it does not accept the connection."""
        self._is_probe = True
        result = await self._attempt()
        return self._capabilities if result.was_accepted else None

    def _track_drops(self, result: AttemptResult) -> None:
        """Count the disconnections that another client with our id could have caused."""
        now = time.monotonic()
        was_dropped_without_reason = result.cause == CONNECTION_LOST
        if not result.was_accepted:
            self._drop_times.clear()  # the broker itself is down, which explains the earlier drops
        elif result.cause == DUPLICATE_ID:
            self._drop_times.extend([now] * DUPLICATE_ID_DROPS)  # the broker said so, and once is enough
        elif was_dropped_without_reason and not result.may_be_caused_by_publish:
            self._drop_times.append(now)

    async def _refresh_capabilities(self) -> bool:
        """Read the broker's capabilities over a connection with no last will. Return whether they have changed.

        A broker without retain or QoS 1 may reject a will that needs them, without saying what it does support.
        """
        if not self._session.will_topic:
            return False
        settings = self._settings.model_copy(update={"protocol": "5"})
        probe_id = f"{self._session.client_id}-s"  # any id other than ours leaves our session untouched
        session = SessionOptions(client_id=probe_id)
        capabilities = await BrokerLink(settings, session, Subscriptions(), LinkCallbacks()).probe()
        if capabilities is None or capabilities == self._capabilities:
            return False
        self._capabilities = capabilities
        return True

    def _report_failure(self, cause: str) -> None:
        self.last_error = cause
        self.failure_count += 1
        self._callbacks.on_state_change()
        problem = self.problem or cause
        problem_without_details = problem.partition(":")[0]
        self._log.warn("broker %s: %s; trying again", self.address, problem, key=problem_without_details)

    async def _attempt(self) -> AttemptResult:
        """Open a connection, and serve it until it ends."""
        handshake = Handshake(self._login, self._session, self._capabilities, self._settings.keepalive_s, self.is_mqtt5)
        connection = self._create_connection(handshake)
        try:
            async with asyncio.timeout(CONNECT_TIMEOUT_S):
                await connection.open(partial(handshake.connect, connection.client))
        except ssl.SSLCertVerificationError as error:
            return AttemptResult(f"its TLS certificate is not trusted: {error.verify_message}; see broker.ca_file")
        except (OSError, ValueError) as error:
            detail = getattr(error, "strerror", None) or str(error) or "timed out"
            return AttemptResult(f"cannot connect: {detail}")
        try:
            await self._wait_until_closed(connection)
        finally:
            connection.close("stopped")
            was_accepted = self.connection is connection
            self.connection = None
            self.ready = False
        cause = connection.closed.result()
        may_be_caused_by_publish = False
        if self._output:
            if cause.startswith(CONNECTION_LOST):
                may_be_caused_by_publish = self._output.quarantine_in_flight()
            self._output.detach()
        may_need_fallback = not was_accepted and not cause.startswith(LOGIN_REFUSED)
        return AttemptResult(cause, was_accepted, may_need_fallback, may_be_caused_by_publish)

    def _create_connection(self, handshake: Handshake) -> MqttConnection:
        client = handshake.create_client(self._callbacks.on_packet, self._on_puback)
        connection = MqttConnection(client, self._callbacks.after_read, self._callbacks.should_pause_reading)
        # paho takes callbacks only as attributes. It passes the client and user data first, which are not needed.
        client.on_connect = lambda _c, _u, flags, reason, props: self._on_connack(connection, flags, reason, props)
        client.on_disconnect = lambda _c, _u, flags, reason, _props: self._on_disconnect(connection, flags, reason)
        client.on_subscribe = lambda _c, _u, packet_id, reasons, _props: self._on_suback(packet_id, reasons)
        # At QoS 1 our client calls `_on_puback` itself, so paho calls this only at QoS 0. That has no PUBACK, and a
        # message counts as accepted once paho has written it.
        client.on_publish = lambda _c, _u, packet_id, *_: self._on_puback(packet_id, SUCCESS)
        return connection

    async def _wait_until_closed(self, connection: MqttConnection) -> None:
        """Keep the connection alive until it ends. Close it if it does not become ready in time."""
        opened_at = time.monotonic()
        while True:
            await asyncio.wait([connection.closed], timeout=KEEPALIVE_CHECK_S)
            if connection.closed.done():
                return
            connection.client.loop_misc()
            if not self.ready and time.monotonic() - opened_at > self._ready_timeout_s():
                if self._refusals and self.last_error:
                    connection.close(self.last_error)
                else:
                    connection.close(NO_RESPONSE)

    def _ready_timeout_s(self) -> float:
        if self.connection:
            return SUBSCRIBE_TIMEOUT_S
        if self.is_mqtt5 and self._settings.protocol == "auto":
            return FALLBACK_TIMEOUT_S
        return CONNECT_TIMEOUT_S

    def _on_connack(
        self, connection: MqttConnection, flags: ConnectFlags, reason: ReasonCode, properties: object
    ) -> None:
        if reason.is_failure:
            connection.close(_describe_refused_connect(reason))
            return
        if self.is_mqtt5:
            self._capabilities = BrokerCapabilities.from_connack(properties)
        self._warn_about_broker(has_session=flags.session_present)
        self.connection = connection
        self.connect_count += 1
        if self._is_probe:
            connection.client.disconnect()
            return
        self._refusals.clear()
        if self._stale_filters:
            connection.client.unsubscribe(list(self._stale_filters))
        self._subscriptions.subscribe_all(connection.client, self._capabilities)
        self.ready = self._subscriptions.are_answered  # true only if there is nothing to subscribe to
        if self._output:
            self._output.attach(connection, self._capabilities)
        self._callbacks.on_state_change()

    def _warn_about_broker(self, *, has_session: bool) -> None:
        """Log the broker's limitations on the first connection, and the loss of a session that should exist."""
        is_first = self.connect_count == 0
        if is_first and self._session.will_topic:  # the waveform link has no will, so this is logged only once
            for text in self._capabilities.limitations():
                log.warning("broker %s: %s", self.address, text)
        should_have_session = self._session.is_durable and (self._expects_session or not is_first)
        if should_have_session and not has_session:
            self._session_lost_at = time.monotonic()
            self._log.warn("broker %s: %s", self.address, SESSION_LOST, key="session")

    def _on_suback(self, packet_id: int, reasons: list[ReasonCode]) -> None:
        for pattern, refusal in self._subscriptions.record_suback(packet_id, reasons):
            log.warning("broker %s: %s", self.address, refusal)
            if pattern in self._subscriptions.required and not self.ready:
                self._refusals.append(refusal)
        if not self.ready and self._subscriptions.are_answered:
            self.ready = not self._refusals
            self.last_error = self._refusals[0] if self._refusals else None
            self._callbacks.on_state_change()

    def _on_puback(self, packet_id: int, reason_code: int) -> None:
        if self._output:
            self._output.on_puback(packet_id, reason_code)

    def _on_disconnect(self, connection: MqttConnection, flags: DisconnectFlags, reason: ReasonCode) -> None:
        if flags.is_disconnect_packet_from_server and reason.value == SESSION_TAKEN_OVER:
            connection.close(DUPLICATE_ID)
        elif flags.is_disconnect_packet_from_server:
            connection.close(f"{CONNECTION_LOST}: {str(reason).lower()}")
        elif self.connection is connection:
            connection.close(CONNECTION_LOST)
        else:
            connection.close("the connection was closed before login; does the broker need TLS or a certificate?")


def _describe_refused_connect(reason: ReasonCode) -> str:
    if reason.value in LOGIN_FAILURES:
        return f"{LOGIN_REFUSED}: {str(reason).lower()}; check broker.username and the password"
    return f"connection refused: {str(reason).lower()}"
