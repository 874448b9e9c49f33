"""A customer's sensitivity to the weather: a random forest's out-of-bag permutation importance.

After Zhang et al., "Abnormal electricity consumption detection from incomplete records in power
system" (2019). scikit-learn's forest neither offers this importance nor tells which rows each tree
left out, so the bagging is done here, over its trees.
"""

import numpy as np
from sklearn import config_context
from sklearn.neighbors import LocalOutlierFactor
from sklearn.tree import DecisionTreeRegressor

from edge_agent.formats.files.cells import Floats

TREES = 100
LEAF_ROWS, VARIABLE_SHARE = 5, 1 / 3  # Breiman's values for regression; the paper gives none
FAST_ROWS = 1500
NEIGHBOURS = 50


def out_of_bag_errors(weather: Floats, watts: Floats, random: np.random.Generator, *, fast: bool) -> Floats:
    """A row a tree: its mean squared error, then the same with each variable shuffled."""
    count, width = weather.shape
    inputs, errors = np.ascontiguousarray(weather, np.float32), np.zeros((TREES, 1 + width))
    drawn = min(count, FAST_ROWS) if fast else count
    with config_context(assume_finite=True, skip_parameter_validation=True):
        for row in errors:
            weights = np.bincount(random.integers(count, size=drawn), minlength=count)
            bag, unseen = np.flatnonzero(weights), np.flatnonzero(weights == 0)
            tree = DecisionTreeRegressor(
                min_samples_leaf=LEAF_ROWS, max_features=VARIABLE_SHARE, random_state=random.integers(2**31)
            )
            tree.fit(inputs[bag], watts[bag], weights[bag].astype(float), check_input=False)
            unseen = unseen[:: max(len(unseen) // drawn, 1)]
            trials, shuffle = np.tile(inputs[unseen], (1 + width, 1, 1)), random.permutation(len(unseen))
            for variable in range(width):
                trials[1 + variable, :, variable] = trials[0, shuffle, variable]
            predicted = tree.predict(trials.reshape(-1, width), check_input=False).reshape(1 + width, -1)
            row[:] = ((predicted - watts[unseen]) ** 2).mean(axis=1)
    return errors


def importances(errors: Floats) -> Floats:
    """The paper's equation 2, divided by the squared error so that large and small customers compare."""
    found: Floats = ((errors[:, 1:] - errors[:, :1]) ** 2).sum(axis=0) / max(errors[:, 0].mean() ** 2, 1e-12)
    return found


def outlier_factors(points: Floats) -> Floats:
    """LOF, with k = 50 or a fifth of a small fleet. NaN for fewer than five meters."""
    if len(points) < 5:
        return np.full(len(points), np.nan)
    # Meters that never vary all have importance 0, and identical points make the factor infinite.
    distinct, places = np.unique(points, axis=0, return_inverse=True)
    if len(distinct) < 3:
        return np.ones(len(points))
    neighbours = min(NEIGHBOURS, max(len(distinct) // 5, 2))
    factors: Floats = -LocalOutlierFactor(neighbours).fit(distinct).negative_outlier_factor_
    return factors[places.ravel()]
