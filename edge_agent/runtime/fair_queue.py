"""A round-robin queue for deliveries that cannot be processed at once.

A delivery is one decoded input for one meter, such as some readings or a frame of waveform samples. It waits here while
its meter is loaded from the store, or because it is so large that it would block the event loop. Large deliveries are
split into chunks, so that other meters are served in between.
"""

from collections import OrderedDict, deque
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from edge_agent.model.readings import Delivery, Frame, Readings

MAX_UNSPLIT_READINGS = 500  # A delivery with more readings is split.
MAX_UNSPLIT_SAMPLES = 100_000  # A waveform frame with more samples in each channel is split.
CHUNK_READINGS = 100  # The readings in one chunk, which limits the work of one meter's turn.
CHUNK_SAMPLES = 50_000  # The samples of each channel in one chunk of a waveform frame.
SAMPLES_PER_READING = 4  # This many waveform samples count as one reading's worth of memory.


class PendingAck(NamedTuple):
    """An acknowledgement that must wait until every chunk that was queued before it has been processed."""

    ack: object
    """The input's token for acknowledging a message to its broker."""
    is_urgent: bool
    """Whether it asks for a commit at once. The queue only passes this on."""
    last_sequence: int
    """The sequence number of the last of those chunks."""


class QueuedChunk(NamedTuple):
    """A delivery or a part of one, numbered in order of arrival. A `delivery` of None asks to load the meter."""

    sequence: int
    delivery: Delivery | None


def is_large(delivery: Delivery) -> bool:
    """Return whether a delivery must be queued in chunks instead of being processed whole."""
    content = delivery.content
    if isinstance(content, Readings):
        return len(content.times) > MAX_UNSPLIT_READINGS
    return isinstance(content, Frame) and len(content) > MAX_UNSPLIT_SAMPLES


class FairQueue:
    """A first-in, first-out queue of chunks for each meter, and the acknowledgements that wait for those chunks."""

    def __init__(self) -> None:
        self._chunks: OrderedDict[str, deque[QueuedChunk]] = OrderedDict()  # The meter whose turn is next is first.
        self._queued_sequences: OrderedDict[int, None] = OrderedDict()  # An ordered set, over all meters.
        self._acks: deque[PendingAck] = deque()
        self._last_sequence = 0
        self._reading_count = 0

    def __len__(self) -> int:
        """Return the number of chunks and acknowledgements."""
        return len(self._queued_sequences) + len(self._acks)

    def __contains__(self, meter: str) -> bool:
        return meter in self._chunks

    @property
    def has_chunks(self) -> bool:
        return bool(self._chunks)

    @property
    def reading_count(self) -> int:
        """The queued data, in readings or their equivalent in memory."""
        return self._reading_count

    def meters(self) -> Iterator[str]:
        """Iterate over the meters that have chunks, in the order of their turns."""
        return iter(self._chunks)

    def add(self, delivery: Delivery) -> None:
        """Queue a delivery, in chunks if it is large."""
        for chunk in _split(delivery):
            self._append(delivery.meter, chunk)

    def add_load_request(self, meter: str) -> None:
        """Give a meter a turn without a delivery, so that the consumer loads it from the store."""
        self._append(meter, None)

    def add_ack(self, ack: object, *, is_urgent: bool) -> None:
        self._acks.append(PendingAck(ack, is_urgent, self._last_sequence))

    def pop(self, meter: str) -> Delivery | None:
        """Remove and return a meter's oldest chunk, which is None for a load request. The meter's turn then ends."""
        chunks = self._chunks[meter]
        sequence, delivery = chunks.popleft()
        if chunks:
            self._chunks.move_to_end(meter)
        else:
            del self._chunks[meter]
        del self._queued_sequences[sequence]
        self._reading_count -= _size_in_readings(delivery)
        return delivery

    def pop_ready_acks(self) -> list[PendingAck]:
        """Remove and return the acknowledgements that have no queued chunk before them.

        A popped chunk counts as processed, so the caller must process it before calling this.
        """
        oldest_queued = next(iter(self._queued_sequences), self._last_sequence + 1)
        ready = []
        while self._acks and self._acks[0].last_sequence < oldest_queued:
            ready.append(self._acks.popleft())
        return ready

    def _append(self, meter: str, delivery: Delivery | None) -> None:
        self._last_sequence += 1
        self._queued_sequences[self._last_sequence] = None
        self._chunks.setdefault(meter, deque()).append(QueuedChunk(self._last_sequence, delivery))
        self._reading_count += _size_in_readings(delivery)


def _split(delivery: Delivery) -> Iterator[Delivery]:
    content = delivery.content
    if isinstance(content, Readings) and is_large(delivery):
        for start in range(0, len(content.times), CHUNK_READINGS):
            yield replace(delivery, content=content.part(start, start + CHUNK_READINGS))
    elif isinstance(content, Frame) and is_large(delivery):
        for start in range(0, len(content), CHUNK_SAMPLES):
            yield replace(delivery, content=content.part(start, start + CHUNK_SAMPLES))
    else:
        yield delivery


def _size_in_readings(delivery: Delivery | None) -> int:
    content = delivery.content if delivery else None
    if isinstance(content, Readings):
        return len(content.times)
    if isinstance(content, Frame):
        return len(content) // SAMPLES_PER_READING
    return 1
