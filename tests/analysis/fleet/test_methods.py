import numpy as np
import pytest
from sklearn.ensemble import RandomForestRegressor
from sklearn.metrics import adjusted_rand_score

from edge_agent.analysis.fleet import changes, clustering, expectation, rebuilding, sensitivity
from edge_agent.analysis.fleet.weather import interpolate


def test_importance_equals_a_plain_scikit_learn_forests():
    random = np.random.default_rng(0)
    weather = random.normal(size=(1500, 3))
    watts = 3 * weather[:, 0] + 1.5 * weather[:, 1] + random.normal(size=1500)
    forest = RandomForestRegressor(100, min_samples_leaf=5, max_features=1 / 3, random_state=0).fit(weather, watts)
    expected = np.zeros((100, 4))
    for row, tree, bag in zip(expected, forest.estimators_, forest.estimators_samples_, strict=True):
        unseen = np.setdiff1d(np.arange(1500), bag)
        for variable in range(4):
            trial = weather[unseen]
            if variable:
                trial[:, variable - 1] = random.permutation(trial[:, variable - 1])
            row[variable] = np.mean((tree.predict(trial) - watts[unseen]) ** 2)
    errors = sensitivity.out_of_bag_errors(weather, watts, random, fast=False)
    np.testing.assert_allclose(errors.mean(axis=0), expected.mean(axis=0), rtol=0.15)
    first, second, noise = sensitivity.importances(errors)
    assert first > 5 * second > 500 * noise


def test_identical_meters_give_finite_outlier_factors():
    points = np.vstack([np.zeros((30, 2)), np.random.default_rng(0).random((30, 2)), [[9, 9]]])
    factors = sensitivity.outlier_factors(points)
    assert factors.argmax() == 60 and factors[:60].max() < 2 < factors[60] < 100


def test_weather_is_not_bridged_across_a_long_gap():
    found = interpolate(
        3600 * np.array([30.0, 0, 2, 31]), np.array([5.0, 0, 4, 7]), 3600 * np.array([-1, 1, 9, 30.5, 40])
    )
    np.testing.assert_equal(found, [np.nan, 2, np.nan, 6, np.nan])


def test_the_papers_indices():
    zigzag = np.array([1.0, 0, 1, 0, 1, 0, 1, 0]) * 2000
    assert changes.paper_indices(zigzag, 2000 - zigzag) == (1, 1, 1)
    np.testing.assert_equal(changes.paper_indices(zigzag, zigzag + 500), (0, 0, np.nan))


def test_error_measures_sum_over_customers():
    found = rebuilding.errors(np.array([[100.0], [300]]), np.array([[110.0], [270]]))
    assert found == pytest.approx({"mape": 10, "nmse": 0.05, "rep": 10, "total": 20.05 / 3})


def test_every_step_equals_its_own_least_squares_fit(monkeypatch):
    monkeypatch.setattr(expectation, "RIDGE", 0)
    random, splits = np.random.default_rng(0), np.arange(5, 95)
    values, drivers = random.normal(size=(3, 100)), random.normal(size=(100, 2)).cumsum(axis=0)
    steps = expectation.fit_steps(values, drivers, splits)
    for k, split in enumerate(splits):
        fit, left, *_ = np.linalg.lstsq(np.column_stack([np.arange(100) >= split, np.ones(100), drivers]), values.T)
        np.testing.assert_allclose(steps.falls[:, k], -fit[0])
        np.testing.assert_allclose(steps.scatters[:, k], np.sqrt(left / 100) + expectation.MIN_SCATTER)


def test_entropy_and_adequacy():
    points, labels = np.array([[1.0, 1], [1, 0], [2, 3]]), np.array([0, 0, 1])
    assert clustering.feature_entropies(points, labels) == pytest.approx([np.log(2) / 2, 0], abs=1e-9)
    assert clustering.adequacy(np.array([[0.5, 0.5], [1, 0]])) == pytest.approx(np.log(2) / 4)


@pytest.mark.parametrize("count", [1, 3, 5])
def test_clustering_chooses_the_planted_number(count):
    random, truth = np.random.default_rng(count), np.arange(90) % count
    shapes = clustering.shapes_of(1 + 4 * (np.arange(48) // 9 == truth[:, None]) + random.normal(0, 0.1, (90, 48)))
    found = clustering.cluster(shapes, random)
    assert len(found.centres) == count and len(found.features) < 48 and found.fca[-1] <= 0.04
    assert adjusted_rand_score(truth, found.assign(shapes)) == 1


def test_mutual_information_is_one_bit_or_none():
    random, labels = np.random.default_rng(0), np.arange(2000) % 2
    assert rebuilding.mutual_information(20.0 * labels + random.normal(size=2000), labels) == pytest.approx(1, abs=0.01)
    assert rebuilding.mutual_information(random.normal(size=2000), labels) < 0.01


@pytest.mark.parametrize("model", rebuilding.MODELS)
def test_each_model_follows_a_change_of_level(model):
    random = np.random.default_rng(0)
    library, earlier = random.normal(0, 0.4, (200, 1)) + np.zeros(48), random.uniform(200, 900, (5, 48))
    rebuilt = rebuilding.rebuild(rebuilding.MODELS[model], library, np.arange(0, 48, 8), earlier, 1.5 * earlier)
    assert rebuilding.errors(1.5 * earlier, rebuilt)["mape"] < 5
