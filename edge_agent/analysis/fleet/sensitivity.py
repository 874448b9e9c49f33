"""A customer's sensitivity to the weather: a random forest's out-of-bag permutation importance.

After Zhang et al., "Abnormal electricity consumption detection from incomplete records in power
system" (2019).
"""

import numpy as np
from sklearn.neighbors import LocalOutlierFactor

from edge_agent._core.fleet import Trees
from edge_agent.model.readings import Floats

TREES = 100
LEAF_ROWS, VARIABLE_SHARE = 5, 1 / 3  # Breiman's values for regression; the paper gives none
FAST_ROWS = 1500
NEIGHBOURS = 50


def out_of_bag_errors(weather: Floats, watts: Floats, random: np.random.Generator, *, fast: bool) -> Floats:
    """A row a tree: its mean squared error, then the same with each variable shuffled."""
    count, width = weather.shape
    trees, errors = Trees(weather, watts, LEAF_ROWS, max(int(VARIABLE_SHARE * width), 1)), np.zeros((TREES, 1 + width))
    drawn = min(count, FAST_ROWS) if fast else count
    for row in errors:
        weights = np.bincount(random.integers(count, size=drawn), minlength=count)
        trees.grow(weights, int(random.integers(2**63)))
        unseen = np.flatnonzero(weights == 0)
        unseen = unseen[:: max(len(unseen) // drawn, 1)].copy()
        row[:] = trees.errors(unseen, random.permutation(unseen))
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
