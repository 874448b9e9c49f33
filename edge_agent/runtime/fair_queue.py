"""Work that waits: for a meter to be loaded, or because one payload is too much for one turn of the loop."""

from collections import OrderedDict, deque
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from edge_agent.model.readings import Delivery, Frame, Readings

MAX_READINGS, PIECE_READINGS, PIECE_SAMPLES = 500, 100, 50_000


class PendingAck(NamedTuple):
    ack: object
    is_urgent: bool


def is_large(delivery: Delivery) -> bool:
    content = delivery.content
    if isinstance(content, Readings):
        return len(content.times) > MAX_READINGS
    return isinstance(content, Frame) and len(content) > 2 * PIECE_SAMPLES


def _pieces(delivery: Delivery) -> Iterator[Delivery]:
    content = delivery.content
    if not (is_large(delivery) and isinstance(content, Readings | Frame)):
        yield delivery
        return
    length, size = (len(content), PIECE_SAMPLES) if isinstance(content, Frame) else (len(content.times), PIECE_READINGS)
    for start in range(0, length, size):
        yield replace(delivery, content=content.part(start, start + size))


class FairQueue:
    """Meters take turns. A receipt waits for all that came before it."""

    def __init__(self) -> None:
        self.by_meter: OrderedDict[str, deque[tuple[int, Delivery | None]]] = OrderedDict()
        self._owed: deque[tuple[int, PendingAck]] = deque()
        self._open: OrderedDict[int, None] = OrderedDict()
        self._tickets = self.readings = 0

    def __len__(self) -> int:
        return len(self._open) + len(self._owed)

    def add(self, meter: str, delivery: Delivery | None) -> None:
        """With no delivery, the meter is only brought in."""
        for piece in _pieces(delivery) if delivery else (None,):
            self._tickets += 1
            self._open[self._tickets] = None
            self.by_meter.setdefault(meter, deque()).append((self._tickets, piece))
            self.readings += _weight(piece)

    def ack_after_commit(self, owed: PendingAck) -> None:
        self._owed.append((self._tickets, owed))

    def take(self, meter: str) -> Delivery | None:
        ticket, piece = self.by_meter[meter].popleft()
        self.by_meter.move_to_end(meter)
        if not self.by_meter[meter]:
            del self.by_meter[meter]
        del self._open[ticket]
        self.readings -= _weight(piece)
        return piece

    def due(self) -> Iterator[PendingAck]:
        first_open = next(iter(self._open), self._tickets + 1)
        while self._owed and self._owed[0][0] < first_open:
            yield self._owed.popleft()[1]


def _weight(piece: Delivery | None) -> int:
    """In readings' worth of memory."""
    content = piece and piece.content
    return (
        len(content.times) if isinstance(content, Readings) else len(content) // 4 if isinstance(content, Frame) else 1
    )
