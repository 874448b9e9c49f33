"""Groups segments by their symbol distributions under L1 distance: hierarchically, and by k-medians."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.cluster.hierarchy import cut_tree, linkage
from scipy.spatial.distance import cdist, pdist, squareform

from edge_agent.model.readings import Floats

Labels = NDArray[np.intp]

COUNTS = range(2, 10)
RESTARTS = 20
MAX_ROUNDS = 100
MAX_COMPARED = 1500  # the distances take the square of this; other segments join the nearest cluster


@dataclass(frozen=True)
class Choice:
    """One method's best clustering."""

    labels: Labels
    scores: dict[int, float]
    """The mean silhouette for each number of clusters."""
    silhouettes: Floats

    @property
    def count(self) -> int:
        return max(self.scores, key=self.scores.__getitem__)


@dataclass(frozen=True)
class Clusters:
    hierarchical: Choice
    k_medians: Choice
    tree: Floats
    compared: Labels
    """The segments that the tree and the silhouettes cover."""


def cluster(points: Floats, seed: int = 0) -> Clusters | None:
    """None if there are too few different segments to compare."""
    random = np.random.default_rng(seed)
    compared = np.sort(random.permutation(len(points))[:MAX_COMPARED])
    sample = points[compared]
    counts = [count for count in COUNTS if count < len(sample) and count <= len(np.unique(sample, axis=0))]
    if not counts:
        return None
    condensed = pdist(sample, "cityblock")
    tree, distances = linkage(condensed, "average"), squareform(condensed)

    def best(candidates: list[Labels]) -> Choice:
        widths = {count: silhouettes(distances, labels) for count, labels in zip(counts, candidates, strict=True)}
        scores = {count: float(each.mean()) for count, each in widths.items()}
        count = max(scores, key=scores.__getitem__)
        chosen = np.unique(candidates[counts.index(count)], return_inverse=True)[1]
        labels = cdist(points, _medians(sample, chosen), "cityblock").argmin(axis=1)
        labels[compared] = chosen
        by_size = np.argsort(np.argsort(-np.bincount(labels), kind="stable"))
        return Choice(by_size[labels], scores, widths[count])

    hierarchical = best(list(cut_tree(tree, counts).T))
    return Clusters(hierarchical, best([k_medians(sample, count, random) for count in counts]), tree, compared)


def silhouettes(distances: Floats, labels: Labels) -> Floats:
    labels = np.unique(labels, return_inverse=True)[1]
    members = np.eye(labels.max() + 1)[labels]
    sums, sizes, rows = distances @ members, members.sum(axis=0), np.arange(len(labels))
    within = sums[rows, labels] / np.maximum(sizes[labels] - 1, 1)
    nearest = np.where(members == 1, np.inf, sums / sizes).min(axis=1)
    with np.errstate(invalid="ignore"):
        widths = np.nan_to_num((nearest - within) / np.maximum(nearest, within))
    return np.where(sizes[labels] > 1, widths, 0.0)


def k_medians(points: Floats, count: int, random: np.random.Generator) -> Labels:
    """The cheapest of several starts, each spread out as in k-means++."""
    best, least = np.zeros(len(points), np.intp), np.inf
    for _ in range(RESTARTS if len(points) < 500 else 4):
        centres = points[[random.integers(len(points))]]
        while len(centres) < count:
            away = cdist(points, centres, "cityblock").min(axis=1)
            centres = np.vstack([centres, points[random.choice(len(points), p=away / away.sum())]])
        labels = np.full(len(points), -1)
        for _ in range(MAX_ROUNDS):
            distances = cdist(points, centres, "cityblock")
            if ((nearest := distances.argmin(axis=1)) == labels).all():
                break
            labels = np.unique(nearest, return_inverse=True)[1]
            centres = _medians(points, labels)
        if (cost := distances.min(axis=1).sum()) < least:
            best, least = labels, cost
    return best


def _medians(points: Floats, labels: Labels) -> Floats:
    return np.array([np.median(points[labels == label], axis=0) for label in range(labels.max() + 1)])
