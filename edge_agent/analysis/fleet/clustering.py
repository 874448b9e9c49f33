"""Entropy-weighted fuzzy c-means, which chooses its own number of clusters and its own features.

This is locally weighted entropy-based segmentation (LWEBS), the first phase of Kojury-Naftchali et al. (2021), "Change
detection in electricity consumption patterns utilizing adaptive information theoretic algorithms". Equation numbers
refer to that paper.

A point is one customer's daily profile, scaled to a mean of 1, and a feature is one of its half hours. An array of
memberships has a row per point and a column per cluster, and each row sums to 1.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist
from scipy.special import softmax, xlogy

from edge_agent.model.readings import Floats

MAX_ERROR = 0.05  # the paper's ξ; it gives no scale, so we take it as a share of the points' sum of squares
MAX_FCA = 0.04  # the paper's threshold for the fuzzy clustering adequacy (FCA)
FUZZINESS = 1.07  # the exponent m; at the usual 2, memberships in 48 dimensions all tend to be equal
MAX_CLUSTERS = 40  # stops the search if MAX_ERROR is never reached
MIN_POINTS_PER_CLUSTER = 3  # clusters must average this many points, which limits their number if there are few points
CENTRE_CANDIDATES = 5  # the number of starting points tried for each new cluster
MAX_ROUNDS = 100  # fuzzy c-means stops after this many rounds, even if it has not converged
CONVERGED_CHANGE = 1e-3  # fuzzy c-means has converged when no membership changes by this much
MAX_FITTED_POINTS = 3000  # more points than this are sampled, to limit the time


@dataclass(frozen=True)
class FuzzyClustering:
    """Fitted clusters, and the features that are used to assign a point to them."""

    centres: Floats
    """A row per cluster, with the largest cluster first."""
    features: NDArray[np.intp]
    """The selected features, with the highest entropy first."""
    weights: Floats
    """The weight of every feature in the distance: its entropy, scaled to a mean of 1."""
    error: float
    """The squared distance from the points to their centres, as a share of the points' sum of squares.

    It is measured on all features once the number of clusters is chosen, so before `centres` get their final values.
    """
    fca: list[float]
    """The fuzzy clustering adequacy with 1, 2, ... features."""

    def assign(self, points: Floats) -> NDArray[np.intp]:
        """Return the index of the cluster in which each point has its greatest membership.

        Equation 7 also weights the memberships, but equally for every cluster, so that cannot change the result.
        """
        used = self.features
        memberships = _memberships(points[:, used], self.centres[:, used], self.weights[used])
        return np.asarray(memberships.argmax(axis=1))


def fit_clusters(all_points: Floats, random: np.random.Generator) -> FuzzyClustering:
    """Cluster the rows of `all_points`, choosing first the number of clusters and then the features."""
    sample = np.sort(random.permutation(len(all_points))[:MAX_FITTED_POINTS])
    points = all_points[sample]
    memberships = _add_clusters(points, random)
    error = _relative_error(points, memberships)
    entropies, weights = _entropies_and_weights(points, memberships)

    ranked_features = np.argsort(-entropies, kind="stable")
    memberships, fca = _add_features(points, memberships, weights, ranked_features)

    sizes = np.bincount(memberships.argmax(axis=1), minlength=memberships.shape[1])
    largest_first = np.argsort(-sizes, kind="stable")
    non_empty = largest_first[: np.count_nonzero(sizes)]
    centres = _centres(points, memberships)[non_empty]
    return FuzzyClustering(centres, ranked_features[: len(fca)], weights, error, fca)


def feature_entropies(points: Floats, labels: NDArray[np.intp]) -> Floats:
    """Return each feature's total entropy, by equations 3 to 5, given each point's cluster.

        Γ_c   = Σ x_i                         over the points i of cluster c
        Ent_c = -Σ (x_i / Γ_c) log(x_i / Γ_c)
        Ent   = Σ_c (Γ_c / Γ_total) Ent_c

    The paper has a minus sign in equations 3 and 5 as well. We leave those out, so that an entropy is positive.
    """
    magnitudes = np.abs(points) + 1e-12
    entropies = np.zeros(points.shape[1])
    for label in np.unique(labels):
        members = magnitudes[labels == label]
        cluster_sums = members.sum(axis=0)
        shares = members / cluster_sums
        cluster_entropies = -xlogy(shares, shares).sum(axis=0)
        entropies += cluster_sums / magnitudes.sum(axis=0) * cluster_entropies
    return entropies


def adequacy(memberships: Floats) -> float:
    """Return the fuzzy clustering adequacy of equation 8, which is 0 if every point is wholly in one cluster.

    FCA = -mean(u_max · log u_max), where u_max is a point's greatest membership.
    """
    greatest = memberships.max(axis=1)
    return abs(float(xlogy(greatest, greatest).mean()))


def _add_clusters(points: Floats, random: np.random.Generator) -> Floats:
    """Start with one cluster, and add more until the error is small enough (equation 6). Return the memberships."""
    max_clusters = min(MAX_CLUSTERS, max(len(points) // MIN_POINTS_PER_CLUSTER, 1))
    memberships = np.ones((len(points), 1))
    while _relative_error(points, memberships) > MAX_ERROR and memberships.shape[1] < max_clusters:
        memberships = _add_one_cluster(points, memberships, random)
    return memberships


def _add_one_cluster(points: Floats, memberships: Floats, random: np.random.Generator) -> Floats:
    """Try a few points as a new centre, favouring badly fitted ones as k-means++ does, and keep the best result."""
    centres = _centres(points, memberships)
    _, weights = _entropies_and_weights(points, memberships)
    misfits = _squared_residuals(points, memberships).sum(axis=1)
    trials = []
    for candidate in random.choice(len(points), CENTRE_CANDIDATES, p=misfits / misfits.sum()):
        initial = _memberships(points, np.vstack([centres, points[candidate]]), weights)
        trials.append(_fuzzy_c_means(points, initial, weights))
    return min(trials, key=lambda trial: _squared_residuals(points, trial).sum())


def _add_features(
    points: Floats, initial: Floats, weights: Floats, ranked_features: NDArray[np.intp]
) -> tuple[Floats, list[float]]:
    """Cluster on more and more features, until no point changes cluster and the FCA is small enough.

    Return the final memberships, and the FCA for each number of features that was tried.
    """
    fca = []
    previous_labels = None
    for count in range(1, len(ranked_features) + 1):
        used = ranked_features[:count]
        memberships = _fuzzy_c_means(points[:, used], initial, weights[used])
        labels = memberships.argmax(axis=1)
        fca.append(adequacy(memberships))
        is_stable = previous_labels is not None and (labels == previous_labels).all()
        if is_stable and fca[-1] <= MAX_FCA:
            break
        previous_labels = labels
    return memberships, fca


def _fuzzy_c_means(points: Floats, memberships: Floats, weights: Floats) -> Floats:
    """Update the centres and the memberships in turn until they converge, and return the memberships."""
    for _ in range(MAX_ROUNDS):
        previous = memberships
        memberships = _memberships(points, _centres(points, previous), weights)
        if np.abs(memberships - previous).max() < CONVERGED_CHANGE:
            break
    return memberships


def _memberships(points: Floats, centres: Floats, weights: Floats) -> Floats:
    """Return u_ic ∝ d_ic^(-1 / (m - 1)), where d_ic is the weighted squared distance from point i to centre c."""
    distances = cdist(points * np.sqrt(weights), centres * np.sqrt(weights), "sqeuclidean")
    memberships: Floats = softmax(-np.log(distances + 1e-12) / (FUZZINESS - 1), axis=1)
    return memberships


def _centres(points: Floats, memberships: Floats) -> Floats:
    """Return the centre of each cluster c, which is Σ_i u_ic^m x_i / Σ_i u_ic^m."""
    point_weights = memberships**FUZZINESS + 1e-300
    centres: Floats = point_weights.T @ points / point_weights.sum(axis=0)[:, None]
    return centres


def _entropies_and_weights(points: Floats, memberships: Floats) -> tuple[Floats, Floats]:
    entropies = feature_entropies(points, memberships.argmax(axis=1)) + 1e-9
    return entropies, entropies / entropies.mean()


def _squared_residuals(points: Floats, memberships: Floats) -> Floats:
    """Return the squared difference, in each feature, between every point and the centre of its cluster."""
    own_centres = _centres(points, memberships)[memberships.argmax(axis=1)]
    squares: Floats = (points - own_centres) ** 2
    return squares


def _relative_error(points: Floats, memberships: Floats) -> float:
    """Return the total squared error of equation 6, divided by the points' sum of squares."""
    return float(_squared_residuals(points, memberships).sum() / max((points**2).sum(), 1e-12))
