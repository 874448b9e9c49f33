"""Clusters the segments of a power series by their distributions of power, both hierarchically and by k-medians.

A point is one segment's histogram, and the distance between two points is the L1 (city block) distance. Each method
tries several numbers of clusters, and keeps the one with the highest mean silhouette.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.cluster.hierarchy import cut_tree, linkage
from scipy.spatial.distance import cdist, pdist, squareform

from edge_agent.model.readings import Floats

Labels = NDArray[np.intp]
"""The cluster of each point, counted from 0."""

CLUSTER_COUNTS = range(2, 10)  # the numbers of clusters that are tried
MAX_SAMPLE_SIZE = 1500  # the most points that are clustered, as the distance matrix grows with the square of this
MAX_ROUNDS = 100  # k-medians stops after this many rounds, even if it has not converged
RESTARTS = 20  # k-medians can stop in a local minimum, so it is run from this many starts
LARGE_SAMPLE_SIZE = 500  # with this many points or more, k-medians has fewer starts, to limit the time
LARGE_SAMPLE_RESTARTS = 4


@dataclass(frozen=True)
class BestClustering:
    """The best clustering that one method found."""

    labels: Labels
    """The cluster of every point. Cluster 0 is the largest."""
    scores: dict[int, float]
    """The mean silhouette for each number of clusters that was tried."""
    silhouettes: Floats
    """The silhouette of each sampled point."""

    @property
    def count(self) -> int:
        """The chosen number of clusters."""
        return max(self.scores, key=lambda count: self.scores[count])


@dataclass(frozen=True)
class SegmentClusters:
    """The results of both clustering methods."""

    hierarchical: BestClustering
    k_medians: BestClustering
    tree: Floats
    """The hierarchy, as a SciPy linkage matrix."""
    sampled_indices: NDArray[np.intp]
    """The indices of the points that the tree and the silhouettes cover."""

    def by_method(self) -> dict[str, BestClustering]:
        """Return both clusterings, under the names that reports use."""
        return {"k-medians": self.k_medians, "hierarchical": self.hierarchical}


def cluster(points: Floats, seed: int = 0) -> SegmentClusters | None:
    """Cluster the rows of `points` by both methods. Return None if too few of them differ.

    If there are very many points, a random sample is clustered and the others join the nearest cluster.
    """
    random = np.random.default_rng(seed)
    sampled = np.sort(random.permutation(len(points))[:MAX_SAMPLE_SIZE])
    sample = points[sampled]
    # Silhouettes need fewer clusters than points, and k-medians needs a distinct starting point for each cluster.
    max_count = min(len(sample) - 1, len(np.unique(sample, axis=0)))
    counts = [count for count in CLUSTER_COUNTS if count <= max_count]
    if not counts:
        return None

    condensed_distances = pdist(sample, "cityblock")
    distances = squareform(condensed_distances)
    tree = linkage(condensed_distances, "average")
    tree_cuts = dict(zip(counts, cut_tree(tree, counts).T, strict=True))
    k_medians_runs = {count: k_medians(sample, count, random) for count in counts}
    return SegmentClusters(
        hierarchical=_choose_best(tree_cuts, points, sampled, distances),
        k_medians=_choose_best(k_medians_runs, points, sampled, distances),
        tree=tree,
        sampled_indices=sampled,
    )


def _choose_best(
    candidates: dict[int, Labels], points: Floats, sampled: NDArray[np.intp], distances: Floats
) -> BestClustering:
    """Choose among labellings of the sample, keyed by their number of clusters, and extend the best to all points."""
    point_scores = {count: silhouettes(distances, labels) for count, labels in candidates.items()}
    scores = {count: float(each.mean()) for count, each in point_scores.items()}
    best_count = max(scores, key=lambda count: scores[count])

    sample_labels = _renumber(candidates[best_count])
    labels = cdist(points, _medians(points[sampled], sample_labels), "cityblock").argmin(axis=1)
    labels[sampled] = sample_labels
    largest_first = np.argsort(-np.bincount(labels), kind="stable")
    size_ranks = np.argsort(largest_first)
    return BestClustering(size_ranks[labels], scores, point_scores[best_count])


def silhouettes(distances: Floats, labels: Labels) -> Floats:
    """Return each point's silhouette, (b - a) / max(a, b), given the matrix of distances between points.

    Here a is the point's mean distance to the rest of its cluster, and b is its mean distance to the nearest other
    cluster. A point that is alone in its cluster scores 0.
    """
    labels = _renumber(labels)
    is_member = np.eye(labels.max() + 1)[labels]  # a row per point and a column per cluster
    sizes = is_member.sum(axis=0)
    distance_sums = distances @ is_member
    a = distance_sums[np.arange(len(labels)), labels] / np.maximum(sizes[labels] - 1, 1)
    b = np.where(is_member == 1, np.inf, distance_sums / sizes).min(axis=1)
    with np.errstate(invalid="ignore"):
        scores = np.nan_to_num((b - a) / np.maximum(a, b))
    return np.where(sizes[labels] > 1, scores, 0.0)


def k_medians(points: Floats, count: int, random: np.random.Generator) -> Labels:
    """Cluster by k-medians from several random starts, and return the labels with the least total distance."""
    restarts = RESTARTS if len(points) < LARGE_SAMPLE_SIZE else LARGE_SAMPLE_RESTARTS
    best_labels = np.zeros(len(points), np.intp)
    best_cost = np.inf
    for _ in range(restarts):
        labels, cost = _run_k_medians(points, _initial_centres(points, count, random))
        if cost < best_cost:
            best_labels = labels
            best_cost = cost
    return best_labels


def _initial_centres(points: Floats, count: int, random: np.random.Generator) -> Floats:
    """Pick centres as k-means++ does: a point's chance grows with its distance from the centres picked so far."""
    chosen = [int(random.integers(len(points)))]
    while len(chosen) < count:
        distances = cdist(points, points[chosen], "cityblock").min(axis=1)
        chosen.append(random.choice(len(points), p=distances / distances.sum()))
    return points[chosen]


def _run_k_medians(points: Floats, centres: Floats) -> tuple[Labels, float]:
    """Assign the points and move the centres in turn until nothing changes. Return the labels and total distance."""
    labels = np.full(len(points), -1)
    for _ in range(MAX_ROUNDS):
        distances = cdist(points, centres, "cityblock")
        nearest = distances.argmin(axis=1)
        if (nearest == labels).all():
            break
        labels = _renumber(nearest)
        centres = _medians(points, labels)
    return labels, float(distances.min(axis=1).sum())


def _renumber(labels: Labels) -> Labels:
    """Number the clusters 0, 1, 2, ..., leaving out any that are empty."""
    _, renumbered = np.unique(labels, return_inverse=True)
    return renumbered


def _medians(points: Floats, labels: Labels) -> Floats:
    return np.array([np.median(points[labels == label], axis=0) for label in range(labels.max() + 1)])
