"""The fair queue splits large deliveries, serves meters in turn, and releases acknowledgements in order."""

import numpy as np

from edge_agent.model.readings import Delivery, Frame, Readings
from edge_agent.runtime.fair_queue import (
    CHUNK_READINGS,
    CHUNK_SAMPLES,
    MAX_UNSPLIT_READINGS,
    MAX_UNSPLIT_SAMPLES,
    FairQueue,
)


def readings(meter, count):
    """Return a delivery of readings at the times 0, 1, 2 and so on."""
    return Delivery(meter, Readings(list(range(count)), [100.0] * count), arrival=0)


def pop_all(queue):
    """Empty the queue in the order of the meters' turns, and return its chunks."""
    chunks = []
    while queue.has_chunks:
        chunks.append(queue.pop(next(queue.meters())))
    return chunks


def ready_acks(queue):
    """Remove and return the acknowledgements that wait for nothing."""
    return [ready.ack for ready in queue.pop_ready_acks()]


def test_a_delivery_at_the_limit_stays_whole():
    queue = FairQueue()
    delivery = readings("m", MAX_UNSPLIT_READINGS)
    queue.add(delivery)
    assert pop_all(queue) == [delivery]


def test_a_larger_delivery_is_split_without_losing_a_reading():
    queue = FairQueue()
    count = MAX_UNSPLIT_READINGS + 1
    queue.add(readings("m", count))
    assert queue.reading_count == count

    chunks = [chunk.content for chunk in pop_all(queue)]
    assert max(len(chunk.times) for chunk in chunks) == CHUNK_READINGS
    assert [time for chunk in chunks for time in chunk.times] == list(range(count))
    assert queue.reading_count == 0


def test_a_large_frame_is_split_and_only_its_last_chunk_ends_the_stream():
    samples = np.zeros((1, MAX_UNSPLIT_SAMPLES + 1), np.float32)
    queue = FairQueue()
    queue.add(Delivery("m", Frame(time=0, index=0, rate=12_000, volts=samples, amps=samples, last=True), arrival=0))
    frames = [chunk.content for chunk in pop_all(queue)]
    assert [frame.index for frame in frames] == [0, CHUNK_SAMPLES, 2 * CHUNK_SAMPLES]
    assert [frame.last for frame in frames] == [False, False, True]


def test_meters_take_turns():
    queue = FairQueue()
    for meter in ["a", "a", "a", "b", "b", "c"]:
        queue.add(readings(meter, 1))
    assert [chunk.meter for chunk in pop_all(queue)] == ["a", "b", "c", "a", "b", "a"]


def test_an_acknowledgement_waits_for_every_earlier_chunk_and_no_later_one():
    queue = FairQueue()
    for meter in ["a", "b", "c"]:
        queue.add(readings(meter, 1))
        queue.add_ack(meter, is_urgent=False)
    queue.pop("b")
    assert ready_acks(queue) == []
    queue.pop("a")
    assert ready_acks(queue) == ["a", "b"]
    queue.pop("c")
    assert ready_acks(queue) == ["c"]
    assert len(queue) == 0


def test_a_load_request_takes_a_turn_without_a_delivery():
    queue = FairQueue()
    queue.add_load_request("m")
    assert "m" in queue
    assert queue.pop("m") is None
    assert "m" not in queue
