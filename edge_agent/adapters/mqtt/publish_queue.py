"""What waits to be published. Meters take turns, so that one's flood delays no other's messages."""

from collections import OrderedDict, deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass


@dataclass(slots=True)
class Publication:
    topic: str
    payload: bytes
    retain: bool = False
    on_result: Callable[[str | None], None] | None = None
    """None for what is not worth keeping, such as a status."""
    meter: str = ""
    is_taken: bool = False


class PublishQueue:
    """What is not stored waits for every stored message before it, as a replay's answer must follow those."""

    def __init__(self) -> None:
        self.urgent: deque[Publication] = deque()
        self._in_order: deque[Publication] = deque()
        self._by_meter: OrderedDict[str, deque[Publication]] = OrderedDict()

    def __bool__(self) -> bool:
        return bool(self.urgent or self._in_order)

    def add(self, post: Publication) -> None:
        self._in_order.append(post)
        if post.on_result:
            self._by_meter.setdefault(post.meter, deque()).append(post)

    def take(self) -> Publication:
        if self.urgent:
            return self.urgent.popleft()
        post = self._in_order[0]
        if post.on_result:
            meter, own = self._by_meter.popitem(last=False)
            post = own.popleft()
            if own:
                self._by_meter[meter] = own
        post.is_taken = True
        while self._in_order and self._in_order[0].is_taken:
            self._in_order.popleft()
        return post

    def start_again(self, unanswered: Iterable[Publication]) -> None:
        """On a new connection, with only what is stored."""
        self.urgent = deque(post for post in (*unanswered, *self.urgent) if post.on_result)
        self._in_order = deque(post for post in self._in_order if post.on_result and not post.is_taken)
