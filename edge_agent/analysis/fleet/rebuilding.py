"""The second phase of Kojury-Naftchali et al.: which time slots tell the most, and a whole profile from those.

Every model predicts how a customer's profile differs, in logarithms, from its earlier one, given that
difference at the measured slots and a library of such differences.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist
from scipy.special import softmax
from sklearn import config_context
from sklearn.svm import SVR

from edge_agent.model.readings import Floats

Slots = NDArray[np.intp]
Model = Callable[[Floats, Slots, Floats], Floats]  # library, slots, each query's values there

ACCURACY = 95
FLOOR_W = 10  # keeps logarithms and percentages finite at 0 W
TIME_WIDTH_SLOTS, LEVEL_WEIGHT = 1.5, 0.3
SVR_NEIGHBOURS = 30


def mutual_information(values: Floats, labels: NDArray[np.intp]) -> float:
    """Between one slot and the clusters, in bits, from Gaussian kernel density estimates."""
    spread = min(values.std(), np.subtract(*np.quantile(values, [0.75, 0.25])) / 1.34) or values.std()
    if not spread:
        return 0.0
    width = 0.9 * spread * len(values) ** -0.2  # Silverman's rule
    grid = np.linspace(values.min() - 3 * width, values.max() + 3 * width, 512)
    kernels = softmax(-0.5 * ((grid - values[:, None]) / width) ** 2, axis=1)
    joint = np.array([kernels[labels == label].sum(axis=0) for label in np.unique(labels)]) / len(values) + 1e-150
    return float((joint * np.log2(joint / joint.sum(axis=0) / joint.sum(axis=1, keepdims=True))).sum())


def difference(earlier: Floats, later: Floats) -> Floats:
    return np.arcsinh(later / FLOOR_W) - np.arcsinh(earlier / FLOOR_W)


def _nearness(library: Floats, queries: Floats) -> Floats:
    """Gaussian weights, whose width is local: half of each query's median distance."""
    distances = cdist(queries, library, "sqeuclidean")
    weights: Floats = softmax(-2 * distances / (np.median(distances, axis=1, keepdims=True) + 1e-12), axis=1)
    return weights


def gaussian_kernel(library: Floats, slots: Slots, measured: Floats) -> Floats:
    """A weighted mean of like differences; what that misses at the measured slots is spread to those near them."""
    guess = _nearness(library[:, slots], measured) @ library
    missed, day = measured - guess[:, slots], library.shape[1]
    apart = np.abs((np.arange(day)[:, None] - slots + day // 2) % day - day // 2)
    pull = np.exp(-0.5 * (apart / TIME_WIDTH_SLOTS) ** 2) + LEVEL_WEIGHT / len(slots)
    rebuilt: Floats = guess + missed @ (pull / (pull.sum(axis=1, keepdims=True) + LEVEL_WEIGHT)).T
    return rebuilt


def local_regression(library: Floats, slots: Slots, measured: Floats) -> Floats:
    inputs, rebuilt = np.column_stack([np.ones(len(library)), library[:, slots]]), []
    for query, weights in zip(measured, _nearness(library[:, slots], measured), strict=True):
        weighted = inputs.T * weights
        ridge = (0.1 * np.trace(weighted[1:] @ inputs[:, 1:]) / len(slots) + 1e-9) * np.eye(len(slots) + 1)
        rebuilt.append(np.append(1, query) @ np.linalg.solve(weighted @ inputs + ridge, weighted @ library))
    return np.array(rebuilt)


def local_svr(library: Floats, slots: Slots, measured: Floats) -> Floats:
    rebuilt = np.zeros((len(measured), library.shape[1]))
    with config_context(assume_finite=True, skip_parameter_validation=True):
        for row, query, distances in zip(rebuilt, measured, cdist(measured, library[:, slots]), strict=True):
            near = library[np.argsort(distances)[:SVR_NEIGHBOURS]]
            for slot in np.setdiff1d(np.arange(len(row)), slots):
                row[slot] = SVR(epsilon=0.05).fit(near[:, slots], near[:, slot]).predict(query[None])[0]
    return rebuilt


MODELS: dict[str, Model] = {
    "gaussian_kernel": gaussian_kernel,
    "local_regression": local_regression,
    "local_svr": local_svr,
}


def rebuild(model: Model, library: Floats, slots: Slots, earlier: Floats, later: Floats) -> Floats:
    """`later`, from only its values at `slots`."""
    change = model(library, slots, difference(earlier[:, slots], later[:, slots]))
    rebuilt: Floats = FLOOR_W * np.sinh(np.arcsinh(earlier / FLOOR_W) + np.clip(change, -10, 10))
    rebuilt[:, slots] = later[:, slots]
    return rebuilt


def errors(actual: Floats, rebuilt: Floats) -> dict[str, float]:
    """Equations 9 to 11 sum over customers; each is averaged over the slots. The paper's total is their mean."""
    squared = ((actual - rebuilt) ** 2).mean(axis=0)
    found = {
        "mape": float(100 * (np.abs(actual - rebuilt) / np.maximum(np.abs(actual), FLOOR_W)).mean()),
        "nmse": float((squared / np.maximum(actual.var(axis=0), FLOOR_W**2)).mean()),
        "rep": float(100 * np.sqrt(squared / np.maximum((actual**2).mean(axis=0), FLOOR_W**2)).mean()),
    }
    return found | {"total": sum(found.values()) / 3}


def choose_slots(ranked: Slots, library: Floats, earlier: Floats, later: Floats) -> tuple[Slots, list[float]]:
    """Adds slots in order until the accuracy, 100 less the total error, is enough. Also gives it at each count."""
    accuracies = [
        100 - errors(later, rebuild(gaussian_kernel, library, ranked[:count], earlier, later))["total"]
        for count in range(1, len(ranked) + 1)
    ]
    return ranked[: next(count for count, accuracy in enumerate(accuracies, 1) if accuracy >= ACCURACY)], accuracies
