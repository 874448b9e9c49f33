"""Checks offline segmentation against the examples of Pinter et al. (2013), and the clustering of the segments."""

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

# Each of SPLICES is two stretches of the UCI data that Pinter et al. join. These are the peaks of their contours.
SPLICE_PEAKS = (5756, 20_052, 11_520, 11_908, 11_901)


def indices(splits):
    return [split.index for split in splits]


@pytest.mark.parametrize("module", [segments, changes, events])
def test_examples_in_docstrings(module):
    result = doctest.testmod(module)
    assert result.attempted
    assert not result.failed


def test_cube_root_rule():
    bins_by_length = {1: 2, 27: 3, 28: 4, 1000: 10, 11_520: 23, 10**9: 256}
    assert {length: cube_root_bins(length) for length in bins_by_length} == bins_by_length


def test_the_published_binary_example_peaks_at_its_change_point():
    errors = []
    for seed in range(100):
        random = np.random.default_rng(seed)
        left = random.random(500) < 0.7
        right = random.random(2000) < 0.5
        peak = jsd_contour(np.append(left, right), 2).argmax() + 1
        errors.append(abs(peak - 500))
    assert np.median(errors) <= 10


@pytest.mark.parametrize(("splice", "peak"), list(zip(SPLICES, SPLICE_PEAKS, strict=True)))
def test_the_published_splices_are_split_at_their_peaks(shared, splice, peak):
    values = np.concatenate([uci_between(shared, *side) for side in splice])
    (split,) = segment(values, greatest_depth=1)
    assert split.index == pytest.approx(peak, abs=2)


@pytest.mark.parametrize("bins", [2, 3, 7, 12, 23, 40, 100])
def test_about_five_percent_of_random_series_are_split(bins):
    random = np.random.default_rng(bins)
    was_split = []
    for _ in range(1000):
        splits = segment(random.integers(bins, size=3000), bins=bins, least_length=1, greatest_depth=1)
        was_split.append(bool(splits))
    assert 0.02 <= np.mean(was_split) <= 0.085


def test_minimum_length_and_maximum_depth():
    values = np.repeat([0, 5, 1, 9], [400, 50, 300, 500])
    assert indices(segment(values, least_length=20)) == [400, 450, 750]
    boundaries = [0, *indices(segment(values, least_length=100)), len(values)]
    assert np.diff(boundaries).min() >= 100
    assert [split.depth for split in segment(values, greatest_depth=1)] == [1]


def test_a_constant_series_is_not_split():
    assert segment([3] * 999) == []


@pytest.mark.parametrize("values", [[], [1, np.nan], [[1, 2]]])
def test_bad_values_are_refused(values):
    with pytest.raises(InputError, match="finite"):
        segment(values)


@pytest.mark.parametrize("count", [2, 5, 9])
def test_both_methods_recover_planted_clusters_from_a_sample(count, monkeypatch):
    monkeypatch.setattr(clusters, "MAX_SAMPLE_SIZE", 100)
    random = np.random.default_rng(count)
    true_labels = np.arange(150) % count
    points = np.array([random.dirichlet(1 + 60 * (np.arange(12) == label)) for label in true_labels])

    result = clusters.cluster(points)

    for best in (result.hierarchical, result.k_medians):
        assert best.count == count
        assert adjusted_rand_score(true_labels, best.labels) == 1


def test_silhouettes_equal_scikit_learns():
    random = np.random.default_rng(0)
    points = random.random((40, 5))
    labels = np.append(random.integers(3, size=39), 7)  # the last point is alone in its cluster
    expected = silhouette_samples(points, labels, metric="manhattan")
    np.testing.assert_allclose(clusters.silhouettes(cdist(points, points, "cityblock"), labels), expected)


def test_the_command_covers_the_whole_series_and_writes_a_report(cli, tmp_path):
    report = tmp_path / "report.html"
    _, watts = uci(APRIL_WEEK)

    rows = cli("segment", APRIL_WEEK, "--bins", 12, "--report", report).rows

    assert [row["index"] for row in rows[1:]] == indices(segment(watts, bins=12))
    assert sum(row["duration_s"] for row in rows) == 8 * 86_400
    assert sum(row["mean_w"] * row["samples"] for row in rows) == pytest.approx(watts.sum(), rel=1e-5)
    assert report.read_text().count("<img") == 4
