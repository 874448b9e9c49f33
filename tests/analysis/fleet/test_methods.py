"""Checks each method of the fleet analyses against a reference implementation or a worked example."""

import numpy as np
import pytest
from sklearn.ensemble import RandomForestRegressor
from sklearn.metrics import adjusted_rand_score

from edge_agent.analysis.fleet import changes, clustering, load_profiles, reconstruction, sensitivity, shortfall
from edge_agent.analysis.fleet.weather import interpolate


def weather_and_watts(rows):
    """Return three weather variables, and power that depends strongly, weakly and not at all on them."""
    random = np.random.default_rng(0)
    weather = random.normal(size=(rows, 3))
    watts = 3 * weather[:, 0] + 1.5 * weather[:, 1] + random.normal(size=rows)
    return weather, watts


def reference_errors(weather, watts, random):
    """Return each tree's out-of-bag error, and then its error with each variable shuffled, by a plain loop."""
    forest = RandomForestRegressor(100, min_samples_leaf=5, max_features=1 / 3, random_state=0).fit(weather, watts)
    errors = np.zeros((100, 4))
    for row, tree, fitted_rows in zip(errors, forest.estimators_, forest.estimators_samples_, strict=True):
        out_of_bag = np.setdiff1d(np.arange(len(watts)), fitted_rows)
        row[0] = np.mean((tree.predict(weather[out_of_bag]) - watts[out_of_bag]) ** 2)
        for variable in range(3):
            shuffled = weather[out_of_bag]
            shuffled[:, variable] = random.permutation(shuffled[:, variable])
            row[1 + variable] = np.mean((tree.predict(shuffled) - watts[out_of_bag]) ** 2)
    return errors


def test_out_of_bag_errors_match_a_plain_loop_and_rank_the_variables():
    weather, watts = weather_and_watts(1500)
    random = np.random.default_rng(1)
    expected = reference_errors(weather, watts, random)

    errors = sensitivity.out_of_bag_errors(weather, watts, random, fast=False)

    np.testing.assert_allclose(errors.mean(axis=0), expected.mean(axis=0), rtol=0.15)
    strong, weak, unrelated = sensitivity.importances(errors)
    assert strong > 5 * weak
    assert weak > 100 * unrelated


@pytest.mark.parametrize("fast", [False, True])
def test_the_forest_depends_only_on_the_seed(fast):
    weather, watts = weather_and_watts(2000)

    def errors(seed):
        return sensitivity.out_of_bag_errors(weather, watts, np.random.default_rng(seed), fast=fast)

    first = errors(seed=1)
    assert np.array_equal(first, errors(seed=1))
    assert not np.array_equal(first, errors(seed=2))


def test_identical_meters_give_finite_outlier_factors():
    identical = np.zeros((30, 2))
    ordinary = np.random.default_rng(0).random((30, 2))
    outlier = [[9, 9]]
    factors = sensitivity.outlier_factors(np.vstack([identical, ordinary, outlier]))
    assert factors[:-1].max() < 2
    assert 2 < factors[-1] < 100


def test_weather_is_not_interpolated_across_a_long_gap_or_beyond_its_ends():
    hours = np.array([30.0, 0, 2, 31])
    values = np.array([5.0, 0, 4, 7])
    wanted_hours = np.array([-1, 1, 9, 30.5, 40])
    interpolated = interpolate(3600 * hours, values, 3600 * wanted_hours)
    np.testing.assert_equal(interpolated, [np.nan, 2, np.nan, 6, np.nan])


def test_similarity_indices_of_opposite_and_of_parallel_profiles():
    zigzag = np.array([1.0, 0, 1, 0, 1, 0, 1, 0]) * 2000
    assert changes.similarity_indices(zigzag, 2000 - zigzag) == (1, 1, 1)
    np.testing.assert_equal(changes.similarity_indices(zigzag, zigzag + 500), (0, 0, np.nan))


def test_error_measures_are_taken_over_customers():
    actual = np.array([[100.0], [300]])
    estimate = np.array([[110.0], [270]])
    expected = {"mape": 10, "nmse": 0.05, "rep": 10, "total": 20.05 / 3}
    assert reconstruction.errors(actual, estimate) == pytest.approx(expected)


def test_every_step_equals_its_own_least_squares_fit(monkeypatch):
    monkeypatch.setattr(shortfall, "RIDGE", 0)
    random = np.random.default_rng(0)
    values = random.normal(size=(3, 100))
    covariates = random.normal(size=(100, 2)).cumsum(axis=0)
    splits = np.arange(5, 95)

    fits = shortfall.fit_steps(values, covariates, splits)

    for index, split in enumerate(splits):
        inputs = np.column_stack([np.arange(100) >= split, np.ones(100), covariates])
        coefficients, residual_sums, *_ = np.linalg.lstsq(inputs, values.T)
        np.testing.assert_allclose(fits.falls[:, index], -coefficients[0])
        np.testing.assert_allclose(fits.scatters[:, index], np.sqrt(residual_sums / 100) + shortfall.SCATTER_OFFSET)


def test_feature_entropies_of_a_worked_example():
    points = np.array([[1.0, 1], [1, 0], [2, 3]])
    labels = np.array([0, 0, 1])
    assert clustering.feature_entropies(points, labels) == pytest.approx([np.log(2) / 2, 0], abs=1e-9)


def test_adequacy_of_a_worked_example():
    memberships = np.array([[0.5, 0.5], [1, 0]])
    assert clustering.adequacy(memberships) == pytest.approx(np.log(2) / 4)


@pytest.mark.parametrize("count", [1, 3, 5])
def test_clustering_chooses_the_planted_number(count):
    random = np.random.default_rng(count)
    true_labels = np.arange(90) % count
    is_busy = np.arange(48) // 9 == true_labels[:, None]
    shapes = load_profiles.normalise(1 + 4 * is_busy + random.normal(0, 0.1, (90, 48)))

    result = clustering.fit_clusters(shapes, random)

    assert len(result.centres) == count
    assert len(result.features) < 48
    assert result.fca[-1] <= 0.04
    assert adjusted_rand_score(true_labels, result.assign(shapes)) == 1


def test_mutual_information_is_one_bit_for_separate_clusters_and_zero_for_noise():
    random = np.random.default_rng(0)
    labels = np.arange(2000) % 2
    separate = 20.0 * labels + random.normal(size=2000)
    noise = random.normal(size=2000)
    assert reconstruction.mutual_information(separate, labels) == pytest.approx(1, abs=0.01)
    assert reconstruction.mutual_information(noise, labels) < 0.01


@pytest.mark.parametrize("model", reconstruction.MODELS)
def test_each_model_follows_a_change_of_level(model):
    random = np.random.default_rng(0)
    library = random.normal(0, 0.4, (200, 1)) + np.zeros(48)  # each example changes every slot alike
    earlier = random.uniform(200, 900, (5, 48))
    later = 1.5 * earlier
    slots = np.arange(0, 48, 8)
    estimate = reconstruction.reconstruct(reconstruction.MODELS[model], library, slots, earlier, later)
    assert reconstruction.errors(later, estimate)["mape"] < 5
