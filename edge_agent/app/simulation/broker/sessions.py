"""The simulated broker's memory: sessions, their queues, and retained messages."""

from collections import deque
from dataclasses import dataclass, field, replace
from typing import Protocol

from edge_agent.app.simulation.broker.packets import Publication, Subscription
from edge_agent.formats.filters import Filters

MAX_SESSIONS = 1000
MAX_SUBSCRIPTIONS = 50_000
MAX_RETAINED, MAX_RETAINED_BYTES = 100_000, 64 << 20
MAX_QUEUED, MAX_QUEUED_BYTES = 1000, 16 << 20
OFFLINE_ALLOWANCE = (100, 4)  # times those two, for a client that is away
MAX_CACHED_TOPICS = 50_000


class Client(Protocol):
    def deliver(self) -> None: ...
    def take_over(self) -> None: ...


@dataclass(eq=False)
class Session:
    client_id: str
    client: Client | None = None
    expires: float = float("inf")
    subscriptions: dict[str, Subscription] = field(default_factory=dict)
    queue: deque[Publication] = field(default_factory=deque)
    in_flight: dict[int, Publication] = field(default_factory=dict)
    held_bytes: int = 0
    last_number: int = 0
    unreleased: set[int] = field(default_factory=set)
    """QoS 2 packets that have been passed on."""

    @property
    def is_full(self) -> bool:
        count, size = (1, 1) if self.client else OFFLINE_ALLOWANCE
        return len(self.queue) >= count * MAX_QUEUED or self.held_bytes >= size * MAX_QUEUED_BYTES

    def enqueue(self, message: Publication) -> None:
        if self.client or message.qos:
            self.queue.append(message)
            self.held_bytes += len(message.payload)
            if self.client:
                self.client.deliver()

    def next_number(self) -> int:
        while True:
            self.last_number = self.last_number % 0xFFFF + 1
            if self.last_number not in self.in_flight:
                return self.last_number


class Sessions:
    def __init__(self) -> None:
        self.by_id: dict[str, Session] = {}
        self._retained: dict[str, Publication] = {}
        self._retained_bytes = 0
        self._routes: dict[str, list[tuple[Session, Subscription]]] = {}
        self._filters: Filters[tuple[Session, Subscription]] | None = None

    def drop(self, session: Session) -> None:
        if self.by_id.get(session.client_id) is session:
            del self.by_id[session.client_id]
            self._forget_routes()

    def subscribe(self, session: Session, pattern: str, subscription: Subscription) -> list[Publication]:
        """Returns the retained messages that are due."""
        is_new = pattern not in session.subscriptions
        session.subscriptions[pattern] = subscription
        self._forget_routes()
        if subscription.retained_when > is_new:
            return []
        wanted = Filters([(pattern, subscription)])
        due = (message for topic, message in self._retained.items() if wanted.covering(topic))
        return [replace(message, qos=min(message.qos, subscription.qos)) for message in due]

    def unsubscribe(self, session: Session, pattern: str) -> None:
        session.subscriptions.pop(pattern, None)
        self._forget_routes()

    def has_room(self, message: Publication) -> bool:
        return not any(session.is_full for session, _ in self._route(message.topic))

    def can_retain(self, message: Publication) -> bool:
        earlier = self._retained.get(message.topic)
        size = self._retained_bytes + len(message.payload) - (len(earlier.payload) if earlier else 0)
        return size <= MAX_RETAINED_BYTES and len(self._retained) - bool(earlier) < MAX_RETAINED

    def publish(self, message: Publication, sender: Session | None) -> None:
        if message.retain and self.can_retain(message):
            if earlier := self._retained.pop(message.topic, None):
                self._retained_bytes -= len(earlier.payload)
            if message.payload:
                self._retained[message.topic] = message
                self._retained_bytes += len(message.payload)
        for session, wish in self._route(message.topic):
            if not (wish.no_local and session is sender):
                qos, retain = min(message.qos, wish.qos), message.retain and wish.keep_retain_flag
                is_same = (qos, retain) == (message.qos, message.retain)
                session.enqueue(message if is_same else replace(message, qos=qos, retain=retain))

    def _forget_routes(self) -> None:
        self._routes, self._filters = {}, None

    def _route(self, topic: str) -> list[tuple[Session, Subscription]]:
        if topic not in self._routes:
            if len(self._routes) >= MAX_CACHED_TOPICS:
                self._routes.clear()
            self._filters = self._filters or Filters(
                (pattern, (each, wish)) for each in self.by_id.values() for pattern, wish in each.subscriptions.items()
            )
            by_qos = sorted(self._filters.covering(topic), key=lambda route: route[1].qos)
            self._routes[topic] = list(dict(by_qos).items())
        return self._routes[topic]
