"""The compiled Jensen-Shannon divergence, its significance test and the online search equal their NumPy references."""

import numpy as np
import pytest

from edge_agent import ChangeDetector
from edge_agent._core import changes
from tests.support import references
from tests.support.signals import ar_noise, stationary

ALPHABETS = [2, 5, 12, 64, 256]


def shifting_symbols(part_count, seed, alphabet=4):
    """Return symbols whose distribution changes every few hundred samples."""
    random = np.random.default_rng(seed)
    parts = []
    for _ in range(part_count):
        length = random.integers(60, 500)
        distribution = random.dirichlet(np.ones(alphabet))
        parts.append(random.choice(alphabet, length, p=distribution))
    return np.concatenate(parts)


@pytest.mark.parametrize("alphabet", ALPHABETS)
def test_divergence_from_counts_equals_numpy(alphabet):
    symbols = shifting_symbols(3, seed=alphabet, alphabet=alphabet)
    for split in range(1, len(symbols)):
        left = np.bincount(symbols[:split], minlength=alphabet)
        right = np.bincount(symbols[split:], minlength=alphabet)
        assert changes.split_divergence(left, right) == pytest.approx(references.jsd(left, right), abs=1e-12)


@pytest.mark.parametrize(("left", "right", "bits"), [([50, 0], [0, 50], 1), ([10, 30], [20, 60], 0)])
def test_divergence_is_one_bit_for_disjoint_halves_and_zero_for_equal_distributions(left, right, bits):
    assert changes.split_divergence(left, right) == pytest.approx(bits, abs=1e-12)


def test_rounding_never_takes_the_divergence_outside_zero_to_one_bit():
    for length in range(1, 400):
        assert 1 - 1e-12 < changes.split_divergence([length, 0], [0, length]) <= 1
        assert 0 <= changes.split_divergence([length, 3], [2 * length, 6]) < 1e-12
        assert changes.contour(np.repeat(np.uint8([0, 1]), length)).max() <= 1


@pytest.mark.parametrize("alphabet", ALPHABETS)
def test_checkpoints_give_the_counts_of_the_right_side(alphabet):
    min_segment = 20
    capacity = 700
    # The range of the symbols widens as they go on, so the checkpoints' rows must widen too.
    symbols = shifting_symbols(8, seed=alphabet, alphabet=alphabet)
    spread = np.minimum(np.arange(len(symbols)) / 1000, 1)
    symbols = (alphabet // 2 + (symbols - alphabet // 2) * spread).astype(int)
    checkpoints = changes.CountCheckpoints(min_segment, capacity, alphabet)
    lags = set()
    for stop, symbol in enumerate(symbols, 1):
        if not checkpoints.add(symbol):
            continue
        for lag, counts in checkpoints.due_counts().items():
            assert counts == np.bincount(symbols[stop - lag : stop], minlength=alphabet).tolist()
            lags.add(lag)
    assert min(lags) == min_segment
    assert max(lags) >= capacity - min_segment


@pytest.mark.parametrize("seed", range(10))
def test_contour_equals_numpy(seed):
    symbols = shifting_symbols(3, seed, alphabet=ALPHABETS[seed % len(ALPHABETS)])
    np.testing.assert_allclose(changes.contour(symbols.astype(np.uint8)), references.contour(symbols), atol=1e-11)


@pytest.mark.parametrize("alphabet", [2, 4, 12])
def test_significance_equals_scipy(alphabet):
    for length in (200, 1440, 50_000):
        for total_bits in (1, 4, 9, 16, 40):
            jsd_bits = total_bits / length
            expected = references.significance(jsd_bits, length, alphabet)
            assert changes.significance(jsd_bits, length, alphabet) == pytest.approx(expected, rel=1e-8, abs=1e-15)


def test_adjusted_confidence_equals_numpy():
    confidences = []
    for seed in range(30):
        random = np.random.default_rng(seed)
        left_length, right_length = random.integers(20, 400, size=2)
        levels = 2 * ar_noise(random.choice([0, 0.6, 0.9]), left_length + right_length, random)
        levels[left_length:] = levels[left_length:] * random.choice([1, 2]) + random.uniform(0, 4)
        symbols = (100 + levels).astype(np.uint8)
        confidences.append(changes.adjusted_confidence(symbols, left_length, 100))
        assert confidences[-1] == pytest.approx(references.adjusted_confidence(symbols, left_length, 100), abs=1e-6)
    assert sum(0.01 < confidence < 0.99 for confidence in confidences) >= 5


def test_divergence_in_divided_bins_equals_numpy():
    random = np.random.default_rng(0)
    levels = np.repeat(random.choice([-2750, -2150, 3, 6.5, 2150, 2400, 2750], 30), random.integers(300, 900, 30))
    watts = (levels * random.normal(1, 0.02, len(levels))).astype(np.float32)
    found = ChangeDetector("hours", window_minutes=600).extend(watts)
    assert len(found) > 20
    for change in found:
        split = int(change.offset_s / 60)
        start = split - int(change.before.duration_s / 60)
        stop = split + int(change.after.duration_s / 60)
        symbols = np.digitize(watts[start:stop], np.float32(change.bin_edges_w)) - 1
        assert references.contour(symbols)[split - start - 1] == pytest.approx(change.jsd, abs=1e-10)
        counts_after = np.bincount(symbols[split - start :], minlength=len(change.bin_edges_w) - 1)
        np.testing.assert_allclose(change.after.distribution, counts_after / (stop - split))


@pytest.mark.parametrize("seed", range(3))
def test_paper_rule_equals_numpy_after_the_ring_wraps(seed):
    symbols = shifting_symbols(10, seed)
    detector = ChangeDetector("hours", rule="paper", range_w=(0, 4), bins=4, least_minutes=30, window_minutes=200)
    found = [
        references.ReferenceChange(
            position=change.offset_s / 60, detected_at=change.detected_at.timestamp() / 60, jsd_bits=change.jsd
        )
        for change in detector.extend(symbols + 0.5)
    ]
    assert len(found) > 3
    expected = references.paper_rule(symbols, alphabet=4, min_segment=30, capacity=200)
    np.testing.assert_allclose(found, expected, atol=1e-10)


def test_divergence_equals_numpy_after_ten_million_samples():
    watts = stationary("ar 0.9", 10_005_000, 0)
    last_changes = ChangeDetector("hours").extend(watts)[-5:]
    assert last_changes[0].offset_s / 60 > 10_000_000 - 2880
    for change in last_changes:
        split = int(change.offset_s / 60)
        start = split - int(change.before.duration_s / 60)
        stop = split + int(change.after.duration_s / 60)
        symbols = np.digitize(watts[start:stop].astype(np.float32), change.bin_edges_w) - 1
        divergences = references.contour(symbols)
        assert start + divergences.argmax() + 1 == split
        assert divergences.max() == pytest.approx(change.jsd, abs=1e-10)

        counts_before = np.bincount(symbols[: split - start], minlength=len(change.bin_edges_w) - 1)
        np.testing.assert_allclose(change.before.distribution, counts_before / (split - start), atol=1e-4)
        assert change.before.mean_w == pytest.approx(watts[start:split].mean(), abs=0.1)
        assert change.after.median_w == pytest.approx(np.median(watts[split:stop]), rel=0.02)
        assert change.before.base_w == pytest.approx(np.quantile(watts[start:split], 0.05), rel=0.05)
