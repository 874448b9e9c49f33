"""The queue of messages that are waiting to be published to the broker."""

from collections import OrderedDict, deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass


@dataclass(slots=True)
class Publication:
    """A message to publish, which is either stored or transient.

    A stored message is a detection result, which the agent keeps in its database until `on_result` says that the broker
    accepted it. A transient message, such as a status, exists only here.
    """

    topic: str
    payload: bytes
    retain: bool = False
    on_result: Callable[[str | None], None] | None = None
    """Gets None once the broker accepts the message, or else why it refused. Only a stored message has one."""
    meter: str = ""
    is_dequeued: bool = False
    """Whether `PublishQueue.pop` has already returned it."""

    @property
    def is_stored(self) -> bool:
        return self.on_result is not None


class PublishQueue:
    """A fair queue: meters take turns, so that a flood of messages from one does not delay the others.

    A transient message waits for every stored message that was added before it. The `replay` command relies on that:
    a transient reply tells it that the results of its readings so far have been published. Messages that are added at
    the front bypass both rules.
    """

    def __init__(self) -> None:
        self._front: deque[Publication] = deque()
        self._by_arrival: deque[Publication] = deque()  # stored and transient messages
        self._by_meter: OrderedDict[str, deque[Publication]] = OrderedDict()  # stored ones; the next meter is first

    def __bool__(self) -> bool:
        return bool(self._front or self._by_arrival)

    def add(self, publication: Publication) -> None:
        """Add a message at the back."""
        self._by_arrival.append(publication)
        if publication.is_stored:
            self._by_meter.setdefault(publication.meter, deque()).append(publication)

    def add_to_front(self, publication: Publication) -> None:
        """Make a message the next to be sent."""
        self._front.appendleft(publication)

    def pop(self) -> Publication:
        """Remove and return the next message to send. The queue must not be empty."""
        if self._front:
            return self._front.popleft()
        oldest = self._by_arrival[0]
        publication = self._pop_from_next_meter() if oldest.is_stored else oldest
        # It may be anywhere in `_by_arrival`, so it is only marked, and is removed when it reaches the head.
        publication.is_dequeued = True
        while self._by_arrival and self._by_arrival[0].is_dequeued:
            self._by_arrival.popleft()
        return publication

    def requeue_stored_and_drop_transient(self, unacknowledged: Iterable[Publication]) -> None:
        """After a disconnection, put the unacknowledged messages back at the front, and drop all transient ones."""
        self._front = deque(each for each in (*unacknowledged, *self._front) if each.is_stored)
        self._by_arrival = deque(each for each in self._by_arrival if each.is_stored and not each.is_dequeued)

    def _pop_from_next_meter(self) -> Publication:
        meter, publications = self._by_meter.popitem(last=False)
        publication = publications.popleft()
        if publications:
            self._by_meter[meter] = publications
        return publication
