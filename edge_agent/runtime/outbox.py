"""Publishes stored messages and tracks each one until the output accepts it (the transactional outbox pattern)."""

from bisect import bisect_right, insort
from collections import Counter
from collections.abc import Iterable
from operator import attrgetter

from edge_agent.runtime.clock import AgentClock
from edge_agent.runtime.counters import Counters
from edge_agent.runtime.interfaces import OutboxMessage, Output
from edge_agent.runtime.pending import PendingCommit

RETRY_AFTER_S = 15  # The wait between attempts to publish on a refused topic.
MAX_QUARANTINED_PER_TOPIC = 1000  # When a refused topic has more messages set aside than this, the oldest are dropped.
HARD_LIMIT_FACTOR = 5  # At this multiple of its limit the outbox is full, even if one meter has filled it alone.

TopicKey = tuple[str, str]  # A meter's name and a subtopic.
number_of = attrgetter("number")  # Messages are numbered in the order in which they were produced.


class Outbox:
    """The stored messages that the output has not accepted yet.

    When the output refuses a message, for example because of an ACL, that message and later ones on its topic are
    quarantined, so that they block no other topic. One message of each such topic is retried periodically.
    """

    def __init__(
        self, output: Output, pending: PendingCommit, counters: Counters, clock: AgentClock, limit: int
    ) -> None:
        """`pending` collects the next commit. `limit` is the number of unsent messages at which the outbox is full."""
        self._output = output
        self._pending = pending
        self._counters = counters
        self._clock = clock
        self._limit = limit
        self._max_quarantined = max(limit, MAX_QUARANTINED_PER_TOPIC)  # Over all topics together.
        self._unsent = 0
        self._unsent_by_meter = Counter[str]()
        self._busiest_meter = ""  # The one with the most unsent messages, as of the last that was added.
        self._quarantine: dict[TopicKey, list[OutboxMessage]] = {}  # Each topic's messages, oldest first.
        self._last_retried: dict[TopicKey, int] = {}  # The number of each quarantined topic's last refused retry.
        self._quarantined = 0
        self._last_refusal = ""
        self._retrying: set[int] = set()  # The numbers of the retried messages that await a result.
        self._next_retry_at = 0.0

    @property
    def unsent(self) -> int:
        """The number of messages that the output has been given, and has neither accepted nor refused yet."""
        return self._unsent

    @property
    def quarantined(self) -> int:
        """The number of quarantined messages."""
        return self._quarantined

    @property
    def problem(self) -> str | None:
        """The fault to report in the health check, if any."""
        if not self._quarantine:
            return None
        return f"{self._last_refusal} ({self._quarantined:,} messages are set aside)"

    def unsent_of(self, meter: str) -> int:
        return self._unsent_by_meter[meter]

    def is_full(self) -> bool:
        """Return whether the unsent and uncommitted messages together have reached the limit, which pauses the input.

        The busiest meter counts for at most half of the limit, so that its flood does not stop the others at once. With
        a limit of 100, its 300 messages count as 50, and the outbox is full when the other meters have 50 more.
        Uncommitted messages are not counted by meter, so they are all taken to be the busiest meter's.
        """
        uncommitted = len(self._pending.messages)
        total = self._unsent + uncommitted
        if total < self._limit:
            return False
        busiest = self._unsent_by_meter[self._busiest_meter] + uncommitted
        not_counted = max(busiest - self._limit // 2, 0)
        return total - not_counted >= self._limit or total >= HARD_LIMIT_FACTOR * self._limit

    def add(self, messages: Iterable[OutboxMessage]) -> None:
        """Publish messages that have been stored."""
        for message in messages:
            if _topic_of(message) in self._quarantine:
                self._add_to_quarantine(message)
                continue
            self._unsent += 1
            self._unsent_by_meter[message.meter] += 1
            if self._unsent_by_meter[message.meter] > self._unsent_by_meter[self._busiest_meter]:
                self._busiest_meter = message.meter
            self._output.publish(message, self._on_result)

    def retry_refused_if_due(self) -> None:
        """Publish one message of each quarantined topic again, if the last attempt is over and old enough."""
        if not self._quarantine or self._retrying or self._clock.monotonic() <= self._next_retry_at:
            return
        self._schedule_retry()
        chosen = [self._next_to_retry(topic) for topic in self._quarantine]
        for message in chosen:
            self._retrying.add(message.number)
            self._output.publish(message, self._on_retry_result)

    def _next_to_retry(self, topic: TopicKey) -> OutboxMessage:
        """Take a topic's messages in turn, because the fault may be one message's alone, as when it is too large."""
        messages = self._quarantine[topic]
        index = bisect_right(messages, self._last_retried.get(topic, 0), key=number_of)
        return messages[index % len(messages)]

    def _on_result(self, message: OutboxMessage, refusal: str | None) -> None:
        """Handle the output's answer to a first attempt: None if it was accepted, or the reason for its refusal."""
        self._unsent -= 1
        self._unsent_by_meter[message.meter] -= 1
        if not self._unsent_by_meter[message.meter]:
            del self._unsent_by_meter[message.meter]
        if not refusal:
            self._mark_published(message)
            return
        if not self._quarantine:
            self._schedule_retry()
        self._last_refusal = refusal
        self._add_to_quarantine(message)

    def _on_retry_result(self, message: OutboxMessage, refusal: str | None) -> None:
        """Release the message's whole topic from quarantine if the retry was accepted."""
        self._retrying.discard(message.number)
        topic = _topic_of(message)
        if topic not in self._quarantine:
            return
        if refusal:
            self._last_retried[topic] = message.number
            return
        released = self._quarantine.pop(topic)
        self._last_retried.pop(topic, None)
        self._quarantined -= len(released)
        self._mark_published(message)
        self.add([other for other in released if other is not message])

    def _mark_published(self, message: OutboxMessage) -> None:
        self._counters.published += 1
        self._pending.delete_from_outbox(message.number)

    def _schedule_retry(self) -> None:
        self._next_retry_at = self._clock.monotonic() + RETRY_AFTER_S

    def _add_to_quarantine(self, message: OutboxMessage) -> None:
        topic = _topic_of(message)
        messages = self._quarantine.setdefault(topic, [])
        insort(messages, message, key=number_of)
        self._quarantined += 1
        if len(messages) > MAX_QUARANTINED_PER_TOPIC or self._quarantined > self._max_quarantined:
            self._drop_oldest(topic)  # At either limit, the topic that has just grown makes the room.

    def _drop_oldest(self, topic: TopicKey) -> None:
        """Give up on a topic's oldest quarantined message that is not being retried. The page can still show it."""
        messages = self._quarantine[topic]
        oldest = next(message for message in messages if message.number not in self._retrying)
        messages.remove(oldest)
        self._pending.delete_from_outbox(oldest.number)
        if not messages:
            del self._quarantine[topic]
            self._last_retried.pop(topic, None)
        self._quarantined -= 1
        self._counters.dropped += 1
        self._counters.log.warn(
            "too many messages were refused; dropping the oldest on %r", "/".join(topic), key="given_up"
        )


def _topic_of(message: OutboxMessage) -> TopicKey:
    return message.meter, message.subtopic
