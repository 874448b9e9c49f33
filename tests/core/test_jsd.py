import numpy as np
import pytest

from edge_agent import ChangeDetector
from edge_agent._core import changes, listeners, readings
from edge_agent.model.context import MeterContext
from edge_agent.model.readings import MAX_EPOCH_S, MAX_WATTS, Readings
from tests.support import references
from tests.support.signals import stationary


def shifting(count, seed, alphabet=4):
    """Symbols whose distribution changes every few hundred samples."""
    random = np.random.default_rng(seed)
    parts = [
        random.choice(alphabet, random.integers(60, 500), p=random.dirichlet(np.ones(alphabet))) for _ in range(count)
    ]
    return np.concatenate(parts)


@pytest.mark.parametrize("seed", range(10))
def test_contour_equals_numpy(seed):
    symbols = shifting(3, seed, alphabet=[2, 5, 12, 64, 256][seed % 5]).astype(np.uint8)
    np.testing.assert_allclose(changes.contour(symbols), references.contour(symbols.astype(int)), atol=1e-11)


@pytest.mark.parametrize("alphabet", [2, 4, 12])
def test_significance_equals_scipy(alphabet):
    for length in (200, 1440, 50_000):
        for gain in (1, 4, 9, 16, 40):
            expected = references.significance(gain / length, length, alphabet)
            assert changes.significance(gain / length, length, alphabet) == pytest.approx(expected, rel=1e-8, abs=1e-15)


@pytest.mark.parametrize("seed", range(3))
def test_paper_rule_equals_numpy_after_the_ring_wraps(seed):
    symbols = shifting(10, seed)
    detector = ChangeDetector("hours", rule="paper", range_w=(0, 4), bins=4, least_minutes=30, window_minutes=200)
    found = [(c.offset_s / 60, c.detected_at.timestamp() / 60, c.jsd) for c in detector.extend(symbols + 0.5)]
    assert len(found) > 3
    np.testing.assert_allclose(found, references.paper_rule(symbols, 4, 30, 200), atol=1e-10)


def test_divergence_equals_numpy_after_ten_million_samples():
    watts = stationary("ar 0.9", 10_005_000, 0)
    changes = ChangeDetector("hours").extend(watts)[-5:]
    assert changes[0].offset_s / 60 > 10_000_000 - 2880
    for change in changes:
        split = int(change.offset_s / 60)
        start, stop = split - int(change.before.duration_s / 60), split + int(change.after.duration_s / 60)
        symbols = np.digitize(watts[start:stop].astype(np.float32), change.bin_edges_w) - 1
        curve = references.contour(symbols)
        assert (start + curve.argmax() + 1, curve.max()) == (split, pytest.approx(change.jsd, abs=1e-10))
        shares = np.bincount(symbols[: split - start], minlength=len(change.bin_edges_w) - 1) / (split - start)
        np.testing.assert_allclose(change.before.distribution, shares, atol=1e-4)
        assert change.before.mean_w == pytest.approx(watts[start:split].mean(), abs=0.1)
        assert change.after.median_w == pytest.approx(np.median(watts[split:stop]), rel=0.02)
        assert change.before.base_w == pytest.approx(np.quantile(watts[start:split], 0.05), rel=0.05)


@pytest.mark.parametrize(
    "call",
    [
        lambda: changes.contour(None),
        lambda: changes.contour(np.zeros((2, 2), np.uint8)),
        lambda: changes.contour(np.zeros(4)),
        lambda: changes.significance(float("nan"), 10, 2),
        lambda: changes.significance(0.1, 10, 999),
        lambda: changes.Quantiser([]),
        lambda: changes.Quantiser([2, 1, 0]),
        lambda: changes.Quantiser(range(1000)),
        lambda: changes.ChangeSearch(MeterContext("m"), "hours", None, "paper", 0.9, 2, 10, 1, 0),
        lambda: changes.ChangeSearch(
            MeterContext("m"), "hours", changes.Quantiser([0, 1, 2]), "paper", 0.9, 20, 10, 1, 0
        ),
        lambda: changes.ChangeSearch.__new__(changes.ChangeSearch).update(1),
        lambda: readings.MinuteGrid([None], 0),
        lambda: readings.Timeline(None),
        lambda: readings.Timeline(readings.HouseLoad(readings.MinuteGrid([], 0), True)).add(Readings([1.0], []), print),
        lambda: readings.Timeline(readings.HouseLoad(readings.MinuteGrid([], 0), True)).add(
            Readings([float("inf")], [1.0]), print
        ),
        lambda: listeners.StepFinder(-1),
        lambda: ChangeDetector().extend(np.zeros((3, 3))),
        lambda: ChangeDetector().update("much"),
    ],
)
def test_wrong_arguments_raise(call):
    with pytest.raises((ValueError, TypeError, RuntimeError)):
        call()


def test_the_core_and_the_decoders_agree_on_what_a_reading_is():
    timeline = readings.Timeline(readings.HouseLoad(readings.MinuteGrid([], 0), True))
    timeline.add(Readings([np.nextafter(MAX_EPOCH_S, 0)], [MAX_WATTS]), print)
    for time, watts in ((MAX_EPOCH_S, 1.0), (1.0, np.nextafter(MAX_WATTS, np.inf))):
        with pytest.raises(ValueError, match="not a valid reading"):
            timeline.add(Readings([time], [watts]), print)
