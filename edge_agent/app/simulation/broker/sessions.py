"""The simulated broker's state, all in memory: client sessions, their subscriptions and queues, and retained messages.

The limits here bound the memory that clients can make the broker use. A full queue still accepts messages, so the
server asks `has_room` before it routes a PUBLISH.
"""

import time
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from math import inf
from typing import Protocol

from edge_agent.app.simulation.broker.packets import (
    NO_PACKET_ID,
    SEND_RETAINED_ALWAYS,
    SEND_RETAINED_IF_NEW,
    ApplicationMessage,
    SubscriptionOptions,
    write_publish,
)
from edge_agent.formats.filters import Filters

MAX_SESSIONS = 1000
MAX_RETAINED_MESSAGES = 100_000
MAX_RETAINED_BYTES = 64 << 20
MAX_CACHED_TOPICS = 50_000  # the subscribers of at most this many topics are cached

# A session's queue is full at either limit. Publishers to it then have to wait.
MAX_QUEUED = 1000  # the most messages in one queue
MAX_QUEUED_BYTES = 16 << 20
# A disconnected client cannot drain its queue, so its limits are higher by these factors.
OFFLINE_MESSAGES_FACTOR = 100
OFFLINE_BYTES_FACTOR = 4

MAX_PACKET_ID = 0xFFFF  # identifiers have two bytes, and 0 is not allowed


class SessionClient(Protocol):
    """What a session needs from the connection of its client."""

    def send_queued(self) -> None:
        """Send as many of the session's queued messages as the client can accept now."""

    def close_for_takeover(self) -> None:
        """Close the connection, because another one has the same client id."""


class ClientSession:
    """One client's subscriptions and undelivered messages, which may outlive its connection."""

    def __init__(self, client_id: str) -> None:
        self.client_id = client_id
        self.client: SessionClient | None = None
        self.expires_at = inf  # by time.monotonic()
        self.subscriptions: dict[str, SubscriptionOptions] = {}
        self.ids_awaiting_pubrel: set[int] = set()  # the packet ids of the client's unfinished QoS 2 messages
        self._queue: deque[ApplicationMessage] = deque()
        self._in_flight: dict[int, ApplicationMessage] = {}  # sent and not yet acknowledged, by packet id
        self._message_bytes = 0  # the size of the queued and the in-flight messages
        self._last_packet_id = 0

    def attach(self, client: SessionClient) -> None:
        self.client = client
        self.expires_at = inf

    def detach(self, expiry_s: int) -> None:
        self.client = None
        self.expires_at = time.monotonic() + expiry_s

    @property
    def is_full(self) -> bool:
        max_messages = MAX_QUEUED
        max_bytes = MAX_QUEUED_BYTES
        if not self.client:
            max_messages *= OFFLINE_MESSAGES_FACTOR
            max_bytes *= OFFLINE_BYTES_FACTOR
        return len(self._queue) >= max_messages or self._message_bytes >= max_bytes

    def enqueue(self, message: ApplicationMessage) -> None:
        """Queue a message for the client. One at QoS 0 is dropped if the client is disconnected."""
        if not self.client and not message.qos:
            return
        self._queue.append(message)
        self._message_bytes += message.size_bytes
        if self.client:
            self.client.send_queued()

    def can_send(self, max_in_flight: int) -> bool:
        """Whether a message is queued, and fewer than `max_in_flight` await acknowledgement."""
        return bool(self._queue) and len(self._in_flight) < max_in_flight

    def send_next(self, write: Callable[[bytes], None], is_mqtt5: bool, max_packet_bytes: int) -> None:
        """Write the oldest queued message as a PUBLISH packet, or drop it if it is too large for the client."""
        message = self._queue.popleft()
        packet_id = self._next_packet_id() if message.qos else NO_PACKET_ID
        data = write_publish(message, packet_id, is_mqtt5, is_duplicate=False)
        fits = len(data) <= max_packet_bytes
        if fits:
            write(data)
        if fits and message.qos:
            self._in_flight[packet_id] = message
        else:
            self._message_bytes -= message.size_bytes

    def resend_in_flight(self, write: Callable[[bytes], None], is_mqtt5: bool) -> None:
        """Write all unacknowledged messages again, marked as duplicates, even if the client's limits are now lower."""
        for packet_id, message in self._in_flight.items():
            write(write_publish(message, packet_id, is_mqtt5, is_duplicate=True))

    def acknowledge(self, packet_id: int) -> None:
        message = self._in_flight.pop(packet_id, None)
        if message:
            self._message_bytes -= message.size_bytes

    def _next_packet_id(self) -> int:
        while True:
            self._last_packet_id = self._last_packet_id % MAX_PACKET_ID + 1
            if self._last_packet_id not in self._in_flight:
                return self._last_packet_id


Subscriber = tuple[ClientSession, SubscriptionOptions]


class SessionTable:
    """All sessions and retained messages. It routes each published message to the sessions that subscribe to it."""

    def __init__(self) -> None:
        self._by_client_id: dict[str, ClientSession] = {}
        self._retained: dict[str, ApplicationMessage] = {}
        self._retained_bytes = 0
        # Two caches, which are rebuilt on demand after the subscriptions change.
        self._filters: Filters[Subscriber] | None = None
        self._subscribers_by_topic: dict[str, list[Subscriber]] = {}

    def resume(self, client_id: str, *, clean_start: bool) -> ClientSession | None:
        """Return the session that a connecting client continues, if any. Its earlier connection is closed."""
        session = self._by_client_id.get(client_id)
        if session is None:
            return None
        if session.client:
            session.client.close_for_takeover()  # this also removes a session that ends with its connection
        if clean_start or session.expires_at < time.monotonic():
            self.remove(session)
        return self._by_client_id.get(client_id)

    def create(self, client_id: str) -> ClientSession | None:
        """Add an empty session, or return None if there are too many."""
        if len(self._by_client_id) >= MAX_SESSIONS:
            return None
        session = ClientSession(client_id)
        self._by_client_id[client_id] = session
        return session

    def remove(self, session: ClientSession) -> None:
        if self._by_client_id.get(session.client_id) is session:
            del self._by_client_id[session.client_id]
            self._clear_caches()

    def remove_expired(self, now: float) -> None:
        for session in list(self._by_client_id.values()):
            if session.expires_at < now:
                self.remove(session)

    def subscribe(
        self, session: ClientSession, topic_filter: str, options: SubscriptionOptions
    ) -> list[ApplicationMessage]:
        """Add or replace a subscription, and return the retained messages to send for it."""
        is_new = topic_filter not in session.subscriptions
        session.subscriptions[topic_filter] = options
        self._clear_caches()
        handling = options.retain_handling
        if handling == SEND_RETAINED_ALWAYS or (handling == SEND_RETAINED_IF_NEW and is_new):
            matcher = Filters([(topic_filter, options)])
            matching = [message for topic, message in self._retained.items() if matcher.matching(topic)]
            return [replace(message, qos=min(message.qos, options.qos)) for message in matching]
        return []

    def unsubscribe(self, session: ClientSession, topic_filter: str) -> None:
        session.subscriptions.pop(topic_filter, None)
        self._clear_caches()

    def has_room(self, message: ApplicationMessage) -> bool:
        """Whether every subscriber to the message's topic has room in its queue."""
        return not any(session.is_full for session, _ in self._subscribers(message.topic))

    def can_retain(self, message: ApplicationMessage) -> bool:
        """Whether the retained messages would stay within their limits, with this one replacing its topic's."""
        if not message.payload:
            return True  # it only deletes
        count = len(self._retained) + 1
        size = self._retained_bytes + message.size_bytes
        replaced = self._retained.get(message.topic)
        if replaced:
            count -= 1
            size -= replaced.size_bytes
        return count <= MAX_RETAINED_MESSAGES and size <= MAX_RETAINED_BYTES

    def publish(self, message: ApplicationMessage, sender: ClientSession | None) -> None:
        """Queue a message for each subscriber, and retain it if asked and within the limits. A will has no sender."""
        if message.retain and self.can_retain(message):
            self._retain(message)
        for session, options in self._subscribers(message.topic):
            if options.no_local and session is sender:
                continue
            qos = min(message.qos, options.qos)
            retain = message.retain and options.retain_as_published
            if qos == message.qos and retain == message.retain:
                session.enqueue(message)  # the usual case, which needs no copy
            else:
                session.enqueue(replace(message, qos=qos, retain=retain))

    def _retain(self, message: ApplicationMessage) -> None:
        """Replace the topic's retained message. An empty payload only deletes it."""
        replaced = self._retained.pop(message.topic, None)
        if replaced:
            self._retained_bytes -= replaced.size_bytes
        if message.payload:
            self._retained[message.topic] = message
            self._retained_bytes += message.size_bytes

    def _subscribers(self, topic: str) -> list[Subscriber]:
        """Return each session that subscribes to a topic once, with its matching subscription of the highest QoS."""
        if topic not in self._subscribers_by_topic:
            if len(self._subscribers_by_topic) >= MAX_CACHED_TOPICS:
                self._subscribers_by_topic.clear()
            best: dict[ClientSession, SubscriptionOptions] = {}
            for session, options in self._all_filters().matching(topic):
                if session not in best or options.qos >= best[session].qos:
                    best[session] = options
            self._subscribers_by_topic[topic] = list(best.items())
        return self._subscribers_by_topic[topic]

    def _all_filters(self) -> Filters[Subscriber]:
        if self._filters is None:
            self._filters = Filters()
            for session in self._by_client_id.values():
                for topic_filter, options in session.subscriptions.items():
                    self._filters.add(topic_filter, (session, options))
        return self._filters

    def _clear_caches(self) -> None:
        self._filters = None
        self._subscribers_by_topic = {}
