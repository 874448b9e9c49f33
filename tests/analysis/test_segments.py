import doctest

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.metrics import adjusted_rand_score, silhouette_samples

from edge_agent import InputError
from edge_agent.analysis import clusters, cube_root_bins, jsd_contour, segment, segments
from edge_agent.detectors import changes
from edge_agent.detectors.waveform import events
from tests.support.data import APRIL_WEEK, SPLICES, uci, uci_between


@pytest.mark.parametrize("module", [segments, changes, events])
def test_examples_in_docstrings(module):
    result = doctest.testmod(module)
    assert result.attempted and not result.failed


def test_cube_root_rule():
    assert [cube_root_bins(length) for length in (1, 27, 28, 1000, 11_520, 10**9)] == [2, 3, 4, 10, 23, 256]


def test_the_papers_binary_example():
    def peak(seed):
        random = np.random.default_rng(seed)
        return jsd_contour(np.append(random.random(500) < 0.7, random.random(2000) < 0.5), 2).argmax() + 1

    assert np.median([abs(peak(seed) - 500) for seed in range(100)]) <= 10


@pytest.mark.parametrize(("splice", "peak"), list(zip(SPLICES, (5756, 20_052, 11_520, 11_908, 11_901), strict=True)))
def test_the_papers_splices(shared, splice, peak):
    values = np.concatenate([uci_between(shared, *side) for side in splice])
    (split,) = segment(values, greatest_depth=1)
    assert split.index == pytest.approx(peak, abs=2)


@pytest.mark.parametrize("bins", [2, 3, 7, 12, 23, 40, 100])
def test_significance_is_calibrated(bins):
    random = np.random.default_rng(bins)
    rejected = [
        bool(segment(random.integers(bins, size=3000), bins=bins, least_length=1, greatest_depth=1))
        for _ in range(1000)
    ]
    assert 0.02 <= np.mean(rejected) <= 0.085


def test_least_length_and_depth():
    values = np.repeat([0, 5, 1, 9], [400, 50, 300, 500])
    assert [split.index for split in segment(values, least_length=20)] == [400, 450, 750]
    assert np.diff([0, *(split.index for split in segment(values, least_length=100)), 1250]).min() >= 100
    assert [split.depth for split in segment(values, greatest_depth=1)] == [1]
    assert segment([3] * 999) == []


@pytest.mark.parametrize("values", [[], [1, np.nan], [[1, 2]]])
def test_bad_values_are_refused(values):
    with pytest.raises(InputError, match="finite"):
        segment(values)


@pytest.mark.parametrize("count", [2, 5, 9])
def test_both_methods_recover_planted_clusters(count, monkeypatch):
    monkeypatch.setattr(clusters, "MAX_COMPARED", 100)
    random, truth = np.random.default_rng(count), np.arange(150) % count
    points = np.array([random.dirichlet(1 + 60 * (np.arange(12) == label)) for label in truth])
    found = clusters.cluster(points)
    for choice in (found.hierarchical, found.k_medians):
        assert (choice.count, adjusted_rand_score(truth, choice.labels)) == (count, 1)


def test_silhouettes_equal_scikit_learns():
    random = np.random.default_rng(0)
    points, labels = random.random((40, 5)), np.append(random.integers(3, size=39), 7)
    expected = silhouette_samples(points, labels, metric="manhattan")
    np.testing.assert_allclose(clusters.silhouettes(cdist(points, points, "cityblock"), labels), expected)


def test_the_command_and_its_report(cli, tmp_path):
    result, watts = cli("segment", APRIL_WEEK, "--bins", 12, "--report", tmp_path / "r.html"), uci(APRIL_WEEK)[1]
    assert [row["index"] for row in result.rows[1:]] == [split.index for split in segment(watts, bins=12)]
    assert sum(row["duration_s"] for row in result.rows) == 8 * 86_400
    assert sum(row["mean_w"] * row["samples"] for row in result.rows) == pytest.approx(watts.sum(), rel=1e-5)
    assert (tmp_path / "r.html").read_text().count("<img") == 4
