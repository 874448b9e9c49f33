"""Seeded property tests of `SymbolRingBuffer`, against `collections.deque` and `np.bincount`."""

from collections import deque
from typing import NamedTuple

import numpy as np
import pytest

from edge_agent._core.changes import SymbolRingBuffer
from edge_agent.detectors.changes import ChangePointDetector, HoursSettings
from edge_agent.model.context import MeterContext


class Sample(NamedTuple):
    """One entry of the ring buffer."""

    symbol: int
    watts: float
    minute: int


def contents(ring):
    """Return the ring's samples, oldest first."""
    return [Sample(*fields) for fields in zip(*ring.to_arrays(), strict=True)]


def restored_copy(ring):
    """Return a new ring that was filled from the arrays that `ring` saves."""
    copy = SymbolRingBuffer(ring.capacity, ring.alphabet_size)
    for sample in contents(ring):
        copy.append(*sample)
    return copy


def assert_equals_model(ring, model):
    """Check the ring's samples and its incremental statistics against a deque of samples."""
    symbols = np.array([sample.symbol for sample in model], int)
    assert ring.length == len(model)
    assert contents(ring) == list(model)
    assert ring.symbol_counts() == np.bincount(symbols, minlength=ring.alphabet_size).tolist()
    assert ring.squared_steps == np.sum(np.diff(symbols) ** 2)


@pytest.mark.parametrize(("capacity", "alphabet"), [(2, 2), (3, 256), (16, 5), (61, 65)])
@pytest.mark.parametrize("seed", range(3))
def test_random_operations_match_a_deque(capacity, alphabet, seed):
    random = np.random.default_rng(seed)
    ring = SymbolRingBuffer(capacity, alphabet)
    model = deque(maxlen=capacity)
    minute = 0
    overwrites = 0
    wrapped_restores = 0
    for _ in range(2000):
        operation = random.choice(["append", "drop", "restore", "clear"], p=[0.968, 0.015, 0.015, 0.002])
        if operation == "append":
            minute += random.choice([1, 1, 1, 30])
            sample = Sample(symbol=random.integers(alphabet), watts=np.float32(random.normal(0, 1000)), minute=minute)
            overwrites += len(model) == capacity
            ring.append(*sample)
            model.append(sample)
        elif operation == "drop":
            count = random.integers(len(model) + 1)
            ring.drop_oldest(count)
            for _ in range(count):
                model.popleft()
        elif operation == "restore":
            wrapped_restores += ring.head + ring.length > capacity
            ring = restored_copy(ring)
        else:
            ring.clear()
            model.clear()
        assert_equals_model(ring, model)
    assert overwrites > capacity
    assert wrapped_restores > 0


def test_the_head_wraps_around_a_fixed_capacity():
    ring = SymbolRingBuffer(capacity=3, alphabet_size=2)
    heads = []
    for minute in range(8):
        ring.append(symbol=minute % 2, watts=100, minute=minute)
        heads.append(ring.head)
    assert heads == [0, 0, 0, 1, 2, 0, 1, 2]
    assert [sample.minute for sample in contents(ring)] == [5, 6, 7]


@pytest.mark.parametrize("count", [0, 49, 50, 51, 175])
def test_a_detector_saves_the_newest_samples_in_order(count):
    capacity = 50
    settings = HoursSettings(least_minutes=10, window_minutes=capacity)
    detector = ChangePointDetector(MeterContext("meter"), "hours", settings)
    random = np.random.default_rng(count)
    minutes = np.cumsum(random.integers(1, 4, count)).astype(np.int32)
    watts = random.uniform(0, 3000, count).astype(np.float32)

    # A state from a longer window makes the ring wrap as it is loaded.
    detector.restore(detector.save() | {"minutes": minutes, "watts": watts, "position": count}, detector.version)

    state = detector.save()
    np.testing.assert_array_equal(state["minutes"], minutes[-capacity:], strict=True)
    np.testing.assert_array_equal(state["watts"], watts[-capacity:], strict=True)
    assert state["position"] == count
