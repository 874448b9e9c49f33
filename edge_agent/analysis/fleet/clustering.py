"""Entropy-weighted fuzzy clustering that chooses its number of clusters and its features (LWEBS).

After Kojury-Naftchali et al., "Change detection in electricity consumption patterns utilizing
adaptive information theoretic algorithms". docs/fleet.md says how we read what the paper leaves open.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist
from scipy.special import softmax, xlogy

from edge_agent.model.readings import Floats

MAX_ERROR = 0.05
MAX_FCA = 0.04
FUZZINESS = 1.07  # at the usual 2, memberships in 48 dimensions all tend to 1/C
MAX_CLUSTERS = 40
MAX_ROUNDS = 100
MAX_FITTED = 3000


@dataclass(frozen=True)
class Clustering:
    centres: Floats
    features: NDArray[np.intp]
    weights: Floats
    error: float
    fca: list[float]
    """With 1, 2, ... features."""

    def assign(self, shapes: Floats) -> NDArray[np.intp]:
        """The motion indicator: the cluster of greatest membership."""
        used = self.features
        return np.asarray(memberships(shapes[:, used], self.centres[:, used], self.weights[used]).argmax(axis=1))


def shapes_of(profiles: Floats) -> Floats:
    """Profiles scaled to a mean size of 1, so that clusters follow habits and not the size of a home."""
    shapes: Floats = profiles / np.maximum(np.abs(profiles).mean(axis=1, keepdims=True), 1e-9)
    return shapes


def memberships(points: Floats, centres: Floats, weights: Floats) -> Floats:
    distances = cdist(points * np.sqrt(weights), centres * np.sqrt(weights), "sqeuclidean")
    found: Floats = softmax(-np.log(distances + 1e-12) / (FUZZINESS - 1), axis=1)
    return found


def feature_entropies(points: Floats, labels: NDArray[np.intp]) -> Floats:
    """Equations 3 to 5, with the signs that make an entropy positive."""
    sizes, total = np.abs(points) + 1e-12, np.zeros(points.shape[1])
    for label in np.unique(labels):
        members = sizes[labels == label]
        shares = members / members.sum(axis=0)
        total -= members.sum(axis=0) / sizes.sum(axis=0) * xlogy(shares, shares).sum(axis=0)
    return total


def adequacy(member: Floats) -> float:
    """FCA, equation 8: 0 when every customer belongs wholly to one cluster."""
    strongest = member.max(axis=1)
    return float(-xlogy(strongest, strongest).mean()) + 0.0


def _centres(points: Floats, member: Floats) -> Floats:
    pull = member**FUZZINESS + 1e-300
    centres: Floats = pull.T @ points / pull.sum(axis=0)[:, None]
    return centres


def _settle(points: Floats, member: Floats, weights: Floats) -> Floats:
    """Fuzzy c-means from these memberships."""
    for _ in range(MAX_ROUNDS):
        earlier, member = member, memberships(points, _centres(points, member), weights)
        if np.abs(member - earlier).max() < 1e-3:
            break
    return member


def cluster(shapes: Floats, random: np.random.Generator) -> Clustering:
    points = shapes[np.sort(random.permutation(len(shapes))[:MAX_FITTED])]
    member = np.ones((len(points), 1))
    while True:
        labels, centres = member.argmax(axis=1), _centres(points, member)
        entropies = feature_entropies(points, labels) + 1e-9
        weights, misfit = entropies / entropies.mean(), ((points - centres[labels]) ** 2).sum(axis=1)
        error = float(misfit.sum() / max((points**2).sum(), 1e-12))
        if error <= MAX_ERROR or len(centres) >= min(MAX_CLUSTERS, max(len(points) // 3, 1)):
            break
        starts = random.choice(len(points), 5, p=misfit / misfit.sum())
        trials = [
            _settle(points, memberships(points, np.vstack([centres, points[start]]), weights), weights)
            for start in starts
        ]
        member = min(trials, key=lambda trial: ((points - _centres(points, trial)[trial.argmax(axis=1)]) ** 2).sum())
    order, fca, earlier = np.argsort(-entropies, kind="stable"), [], None
    for count in range(1, len(order) + 1):
        used = order[:count]
        narrowed = _settle(points[:, used], member, weights[used])
        labels = narrowed.argmax(axis=1)
        fca.append(adequacy(narrowed))
        if earlier is not None and (labels == earlier).all() and fca[-1] <= MAX_FCA:
            break
        earlier = labels
    by_size = np.argsort(-np.bincount(labels, minlength=narrowed.shape[1]), kind="stable")[: len(np.unique(labels))]
    return Clustering(_centres(points, narrowed)[by_size], used, weights, error, fca)


@dataclass(frozen=True)
class Season:
    name: str
    meters: list[str]
    shapes: Floats
    centres: Floats
    labels: NDArray[np.intp]
    summary: dict[str, Any]

    @property
    def title(self) -> str:
        return self.name.replace("_", " ").title().replace("To", "to")
