"""A customer's sensitivity to the weather, and how unusual that sensitivity is among all customers (the fleet).

This is the method of Zhang et al. (2019), "Abnormal electricity consumption detection from incomplete records in
power system". A random forest predicts each customer's power from the weather. The out-of-bag permutation importances
of the weather variables describe the customer, and the local outlier factor (LOF) compares customers.
"""

import numpy as np
from sklearn.ensemble import RandomForestRegressor
from sklearn.neighbors import LocalOutlierFactor
from sklearn.tree import DecisionTreeRegressor

from edge_agent.model.readings import Floats

TREES = 100  # Zhang et al. found that the error is stable from this many trees on
MIN_LEAF_ROWS = 5  # the smallest leaf of a tree; this is Breiman's value for regression, as Zhang et al. give none
VARIABLE_SHARE = 1 / 3  # the share of the variables that is tried at each split; also Breiman's value
FAST_ROWS = 1500  # the size of each tree's bootstrap sample with `--fast`

MAX_NEIGHBOURS = 50  # the k of the LOF in Zhang et al.
METERS_PER_NEIGHBOUR = 5  # in a small fleet, k is a fifth of the meters
MIN_NEIGHBOURS = 2  # the smallest k, however small the fleet
MIN_METERS = 5  # a smaller fleet gets no LOF


def out_of_bag_errors(weather: Floats, watts: Floats, random: np.random.Generator, *, fast: bool) -> Floats:
    """Fit a random forest, and measure each tree on the rows that it was not fitted on.

    `weather` has a row per reading and a column per variable. The result has a row per tree j. Column 0 is the tree's
    mean squared error E_j in W², and column i is its error E*_ij after variable i has been shuffled.
    """
    row_count = len(watts)
    sample_size = min(row_count, FAST_ROWS) if fast else row_count
    forest = RandomForestRegressor(
        n_estimators=TREES,
        min_samples_leaf=MIN_LEAF_ROWS,
        max_features=VARIABLE_SHARE,
        max_samples=sample_size,
        random_state=int(random.integers(2**32)),
    )
    forest.fit(weather, watts)

    errors = []
    for tree, fitted_rows in zip(forest.estimators_, forest.estimators_samples_, strict=True):
        times_drawn = np.bincount(fitted_rows, minlength=row_count)
        out_of_bag = np.flatnonzero(times_drawn == 0)
        # A small sample leaves nearly every row out of the bag. Thin those out, or testing would outlast fitting.
        stride = max(len(out_of_bag) // sample_size, 1)
        test_rows = out_of_bag[::stride]
        errors.append(_permutation_errors(tree, weather[test_rows], watts[test_rows], random))
    return np.array(errors)


def _permutation_errors(
    tree: DecisionTreeRegressor, weather: Floats, watts: Floats, random: np.random.Generator
) -> Floats:
    """Return a tree's mean squared error on these rows, and then its error with each variable shuffled in turn."""
    shuffled_rows = random.permutation(len(watts))
    trials = [weather]
    for variable in range(weather.shape[1]):
        trial = weather.copy()
        trial[:, variable] = weather[shuffled_rows, variable]
        trials.append(trial)
    predicted = tree.predict(np.vstack(trials)).reshape(len(trials), -1)
    errors: Floats = ((predicted - watts) ** 2).mean(axis=1)
    return errors


def importances(errors: Floats) -> Floats:
    """Return the importance of each weather variable, given the result of `out_of_bag_errors`.

        f_i = Σ_j (E_j - E*_ij)² / mean(E_j)²

    The numerator is equation 2 of Zhang et al. (2019). We add the denominator, so that large and small customers can
    be compared.
    """
    unshuffled = errors[:, :1]
    shuffled = errors[:, 1:]
    scale = max(unshuffled.mean() ** 2, 1e-12)
    result: Floats = ((shuffled - unshuffled) ** 2).sum(axis=0) / scale
    return result


def outlier_factors(points: Floats) -> Floats:
    """Return the local outlier factor of each point (a meter's row of importances), or NaN for all if too few.

        LOF(p) = mean(lrd(o)) / lrd(p), over the k nearest neighbours o of p

    This is equation 5 of Zhang et al. (2019). The local reachability density, lrd, is the inverse of a point's mean
    reachability distance from its neighbours. The factor is about 1 inside a cluster, and larger for an outlier.
    """
    if len(points) < MIN_METERS:
        return np.full(len(points), np.nan)
    # Meters that never vary all have importance 0, and identical points would make the factor infinite.
    distinct, index_in_distinct = np.unique(points, axis=0, return_inverse=True)
    if len(distinct) <= MIN_NEIGHBOURS:
        return np.ones(len(points))
    neighbours = min(MAX_NEIGHBOURS, max(len(distinct) // METERS_PER_NEIGHBOUR, MIN_NEIGHBOURS))
    factors: Floats = -LocalOutlierFactor(neighbours).fit(distinct).negative_outlier_factor_
    return factors[index_in_distinct.ravel()]
