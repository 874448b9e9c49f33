"""Checks offline segmentation against the examples of Pinter et al. (2013), and the clustering of the segments."""

import doctest

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist
from sklearn.metrics import adjusted_rand_score, silhouette_samples

from edge_agent import InputError
from edge_agent.analysis import binning, clusters, cube_root_bins, jsd_contour, segment, segments
from edge_agent.detectors import changes
from edge_agent.detectors.waveform import events
from tests.support.data import APRIL_WEEK, ROOT, SPLICES, uci, uci_between
from tests.support.signals import DAY, alternating, stationary

# Each of SPLICES is two stretches of the UCI data that Pinter et al. join. These are the peaks of their contours.
SPLICE_PEAKS = (5756, 20_052, 11_520, 11_908, 11_901)


def indices(splits):
    return [split.index for split in splits]


@pytest.mark.parametrize("module", [segments, binning, changes, events])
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


@pytest.mark.parametrize(
    ("values", "cause"), [([], "finite"), ([None, np.nan], "finite"), ([[1, 2]], "shape"), (["much"], "real numbers")]
)
def test_bad_values_are_refused(values, cause):
    with pytest.raises(InputError, match=cause):
        segment(values)


def test_too_few_values_give_a_warning():
    with pytest.warns(UserWarning, match="359 values are too few.*least_length=180"):
        assert segment([0] * 180 + [np.nan] + [5] * 179) == []


def noisy_step():
    return np.repeat([300.0, 1500.0], 600) * np.random.default_rng(0).normal(1, 0.1, 1200)


@pytest.mark.parametrize("wild", [[30_000], [1e12], [-1e6], [65_535] * 5, [-9999, 5000, 1e5, 1e299]])
def test_wild_readings_do_not_hide_a_step(wild):
    values = noisy_step()
    values[100 : 100 + 200 * len(wild) : 200] = wild
    (split,) = segment(values)
    assert split.index == 600
    assert split.adjusted_confidence >= 0.99


@pytest.mark.parametrize("wild", [65_535, 1e6])
def test_a_wild_reading_hardly_changes_a_real_weeks_splits(wild):
    watts = uci(APRIL_WEEK)[1].copy()
    expected = indices(segment(watts))
    watts[5000] = wild
    assert len(set(expected) ^ set(indices(segment(watts)))) <= 2


def test_a_change_between_two_rare_levels_is_found():
    values = np.repeat([100, 1000, 2000, 100], [6000, 200, 200, 6000]) + np.arange(12_400) % 3
    assert indices(segment(values)) == [6000, 6200, 6400]


@pytest.mark.parametrize("seed", range(20))
def test_each_value_lies_in_its_bin(seed):
    random = np.random.default_rng(seed)
    values = random.standard_cauchy(random.integers(1, 500)).round(seed % 3)
    symbols, edges = binning.quantise(values)
    assert (np.diff(edges) > 0).all()
    assert (edges[symbols] - 1e-9 <= values).all()
    assert (values <= edges[symbols + 1] + 1e-9).all()


def test_explicit_bins_span_the_whole_range():
    _, edges = binning.quantise(np.append(noisy_step().clip(0), [0, 30_000]), 3)
    assert edges.tolist() == [0, 10_000, 20_000, 30_000]


def test_missing_values_are_skipped_and_still_counted_in_the_index():
    values = noisy_step()
    is_missing = (np.arange(1200) % 7 == 0) | (np.arange(1200) < 50)
    with_nan = np.where(is_missing, np.nan, values)
    masked = np.ma.array(np.where(is_missing, 1e4, values), mask=is_missing)
    for series in (with_nan, masked, pd.Series(with_nan, dtype="Float64"), with_nan[:, None]):
        assert indices(segment(series)) == [600]
        contour = jsd_contour(series)
        assert (len(contour), contour[0], contour.argmax() + 1) == (1199, 0, 600)


def test_a_time_index_orders_the_values_and_dates_the_splits():
    series = pd.Series(noisy_step(), pd.date_range("2026-03-25", periods=1200, freq="15min", tz="Europe/Paris"))
    shuffled = series.sample(frac=1, random_state=0)
    (row,) = pd.DataFrame(segment(shuffled.to_frame())).to_dict("records")
    assert row["time"] == series.index[600] == shuffled.index[row["index"]]


def test_adjusted_confidence_tells_real_changes_from_wandering():
    def sure_count(watts):
        return sum(split.adjusted_confidence >= 0.99 for split in segment(watts))

    assert sum(sure_count(stationary("ar 0.9", 7 * DAY, seed)) for seed in range(30)) <= 20
    assert 0.6 <= sum(sure_count(alternating(7 * DAY, seed)) for seed in range(30)) / (30 * 13) <= 1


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
    assert [row["adjusted_confidence"] for row in rows[1:]] == pytest.approx(
        [split.adjusted_confidence for split in segment(watts, bins=12)]
    )
    assert report.read_text().count("<img") == 4


def test_the_command_clusters_the_online_segments_as_the_paper_does(cli):
    rows = cli("segment", APRIL_WEEK, "--online", "--bins", 12).rows
    detected = cli("detect", APRIL_WEEK, "--config", ROOT / "configs/papers.toml").rows

    assert len(rows) == 31
    assert [row["time"] for row in rows[1:]] == [row["time"] for row in detected if row["type"] == "change_point"]
    assert len({row["hierarchical_cluster"] for row in rows}) == 4
    assert "--online" in cli("segment", APRIL_WEEK, "--online", "--depth", 1).code


WILD_VALUES = {
    "stuck": lambda random: (slice(100, 170), 65_535),
    "stuck for long": lambda random: (slice(100, 350), -65_535),
    "ladder": lambda random: (np.arange(10) * 100 + 50, 2000 * 1.4 ** np.arange(10)),
    "40 spikes": lambda random: (random.choice(1200, 40), 10 ** random.uniform(3, 4.8, 40)),
    "120 spikes": lambda random: (random.choice(1200, 120), 10 ** random.uniform(3, 6, 120)),
}


@pytest.mark.parametrize("kind", WILD_VALUES)
def test_many_or_scattered_wild_readings_do_not_hide_a_step(kind):
    for seed in range(20):
        random = np.random.default_rng(seed)
        values = np.repeat([300.0, 1500.0], 600) + random.normal(0, 20, 1200)
        positions, wild = WILD_VALUES[kind](random)
        values[positions] = wild
        assert any(abs(index - 600) < 10 for index in indices(segment(values)))


@pytest.mark.parametrize(("keyword", "number"), [("least_length", 50), ("greatest_depth", 1), ("bins", 12)])
def test_a_count_may_be_a_whole_float_but_nothing_else(keyword, number):
    assert segment(noisy_step(), **{keyword: float(number)}) == segment(noisy_step(), **{keyword: number})
    for wrong in (number + 0.5, np.nan, np.inf, "12"):
        with pytest.raises(InputError, match=f"{keyword} must be a whole number"):
            segment(noisy_step(), **{keyword: wrong})


def test_an_index_of_iso_text_dates_the_splits():
    times = pd.date_range("2026-03-25", periods=1200, freq="15min", tz="Europe/Paris")
    (split,) = segment(pd.Series(noisy_step(), times.astype(str)))
    assert split.time == times[600]


def test_the_released_csv_columns_keep_their_places(cli):
    header = cli("segment", APRIL_WEEK, "--format", "csv").out.splitlines()[0].split(",")
    released = (
        "schema type meter time end_time offset_s duration_s index samples mean_w median_w jsd confidence depth "
        "cluster hierarchical_cluster"
    )
    assert header == [*released.split(), "adjusted_confidence"]
