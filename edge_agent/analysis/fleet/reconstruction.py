"""Finds the half hours (slots) that carry the most information, and reconstructs a whole daily profile from them.

This is the second phase of Kojury-Naftchali et al. (2021), "Change detection in electricity consumption patterns
utilizing adaptive information theoretic algorithms". Equation numbers refer to that paper.

The paper does not say what its models predict. Ours predict the log change from a customer's earlier profile to the
later one, such as from the mean day of one six-week period to that of the next. Every model takes the same three
arguments, and returns a row of 48 log changes per customer:

    library   the training examples, with a row of 48 log changes each
    slots     the slots that were measured
    measured  the log changes at those slots, with a row per customer to predict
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
Model = Callable[[Floats, Slots, Floats], Floats]

TARGET_ACCURACY = 95  # the accuracy in percent that the chosen slots must reach, as in the paper
FLOOR_W = 10  # keeps logarithms and percentage errors finite at 0 W
MAX_LOG_CHANGE = 10  # predictions are clipped to this, so that a wild one cannot overflow
DENSITY_GRID_POINTS = 512  # the number of points at which a kernel density estimate is evaluated
RESIDUAL_WIDTH_SLOTS = 1.5  # how far the kernel model spreads a residual to neighbouring slots
MEAN_RESIDUAL_WEIGHT = 0.3  # the kernel model's weight for the mean residual of all the measured slots
NO_CORRECTION_WEIGHT = 0.3  # its weight for a residual of 0, which shrinks every correction
RIDGE_SHARE = 0.1  # the local regression's penalty, as a share of the inputs' weighted mean square
SVR_NEIGHBOURS = 30  # the number of nearest examples on which each support vector regression is fitted
SVR_EPSILON = 0.05  # the error that support vector regression ignores, as a log change


def mutual_information(values: Floats, labels: NDArray[np.intp]) -> float:
    """Return the mutual information in bits between the customers' values in one slot and their clusters.

        I = Σ_c Σ_x p(c, x) log₂(p(c, x) / (p(c) p(x)))

    The densities are Gaussian kernel estimates on a grid of x.
    """
    bandwidth = _silverman_bandwidth(values)
    if not bandwidth:
        return 0.0
    grid = np.linspace(values.min() - 3 * bandwidth, values.max() + 3 * bandwidth, DENSITY_GRID_POINTS)
    kernels = softmax(-0.5 * ((grid - values[:, None]) / bandwidth) ** 2, axis=1)
    cluster_densities = np.array([kernels[labels == label].sum(axis=0) for label in np.unique(labels)])
    joint = cluster_densities / len(values) + 1e-150
    p_value = joint.sum(axis=0)
    p_cluster = joint.sum(axis=1, keepdims=True)
    return float((joint * np.log2(joint / p_value / p_cluster)).sum())


def _silverman_bandwidth(values: Floats) -> float:
    """Return 0.9 · min(std, IQR / 1.34) · n^(-1/5). The standard deviation is used alone if the IQR is 0."""
    lower, upper = np.quantile(values, [0.25, 0.75])
    spread = values.std()
    if upper > lower:
        spread = min(spread, (upper - lower) / 1.34)
    return float(0.9 * spread * len(values) ** -0.2)


def log_change(earlier: Floats, later: Floats) -> Floats:
    """Return about log(later / earlier) for powers in watts. The use of arcsinh defines it for zero and export too."""
    return np.arcsinh(later / FLOOR_W) - np.arcsinh(earlier / FLOOR_W)


def _kernel_weights(examples: Floats, queries: Floats) -> Floats:
    """Return each query's weights over the examples: exp(-2 d² / median(d²)) for a distance d, scaled to sum to 1."""
    distances = cdist(queries, examples, "sqeuclidean")
    medians = np.median(distances, axis=1, keepdims=True)
    weights: Floats = softmax(-2 * distances / (medians + 1e-12), axis=1)
    return weights


def gaussian_kernel(library: Floats, slots: Slots, measured: Floats) -> Floats:
    """Predict by locally weighted learning with a Gaussian kernel, which is the paper's own model.

    The prediction is a weighted mean of similar examples. We then correct each slot by a weighted mean of three
    things: the residuals at the measured slots near it in time, the mean of all the residuals, and 0.
    """
    weighted_mean = _kernel_weights(library[:, slots], measured) @ library
    residuals = measured - weighted_mean[:, slots]

    slot_count = library.shape[1]
    offsets = np.abs(np.arange(slot_count)[:, None] - slots)
    slots_apart = np.minimum(offsets, slot_count - offsets)  # the day wraps around at midnight
    influence = np.exp(-0.5 * (slots_apart / RESIDUAL_WIDTH_SLOTS) ** 2) + MEAN_RESIDUAL_WEIGHT / len(slots)
    shares = influence / (influence.sum(axis=1, keepdims=True) + NO_CORRECTION_WEIGHT)
    predicted: Floats = weighted_mean + residuals @ shares.T
    return predicted


def local_regression(library: Floats, slots: Slots, measured: Floats) -> Floats:
    """Predict by locally weighted ridge regression, one of the two models that the paper compares with.

    Each customer gets the coefficients (XᵀWX + λI)⁻¹ XᵀWY, where W weights the examples by their similarity.
    """
    inputs = np.column_stack([np.ones(len(library)), library[:, slots]])
    predicted = []
    for query, weights in zip(measured, _kernel_weights(library[:, slots], measured), strict=True):
        weighted_inputs = inputs.T * weights
        sum_of_squares = np.trace(weighted_inputs[1:] @ inputs[:, 1:])
        penalty = (RIDGE_SHARE * sum_of_squares / len(slots) + 1e-9) * np.eye(len(slots) + 1)
        coefficients = np.linalg.solve(weighted_inputs @ inputs + penalty, weighted_inputs @ library)
        predicted.append(np.append(1, query) @ coefficients)
    return np.array(predicted)


def local_svr(library: Floats, slots: Slots, measured: Floats) -> Floats:
    """Predict by support vector regression on each customer's nearest examples, the paper's other comparison.

    The measured slots are not predicted, and are left at 0.
    """
    predicted = np.zeros((len(measured), library.shape[1]))
    unmeasured = np.setdiff1d(np.arange(library.shape[1]), slots)
    distances = cdist(measured, library[:, slots])
    # There are thousands of tiny fits, so scikit-learn's checks of each are turned off.
    with config_context(assume_finite=True, skip_parameter_validation=True):
        for customer, query in enumerate(measured):
            nearest = library[np.argsort(distances[customer])[:SVR_NEIGHBOURS]]
            for slot in unmeasured:
                model = SVR(epsilon=SVR_EPSILON).fit(nearest[:, slots], nearest[:, slot])
                predicted[customer, slot] = model.predict(query[None])[0]
    return predicted


MODELS: dict[str, Model] = {
    "gaussian_kernel": gaussian_kernel,
    "local_regression": local_regression,
    "local_svr": local_svr,
}


def reconstruct(model: Model, library: Floats, slots: Slots, earlier: Floats, later: Floats) -> Floats:
    """Estimate the `later` profiles, in watts, from the `earlier` ones and from only the `slots` of the later ones."""
    measured = log_change(earlier[:, slots], later[:, slots])
    change = np.clip(model(library, slots, measured), -MAX_LOG_CHANGE, MAX_LOG_CHANGE)
    estimate: Floats = FLOOR_W * np.sinh(np.arcsinh(earlier / FLOOR_W) + change)
    estimate[:, slots] = later[:, slots]
    return estimate


def errors(actual: Floats, estimate: Floats) -> dict[str, float]:
    """Return the errors of equations 9 to 11, for profiles with a row per customer, and their mean as `total`.

        MAPE = 100 · mean(|x - x̂| / x)
        NMSE = mean((x - x̂)²) / var(x)
        REP  = 100 · √(Σ (x - x̂)² / Σ x²)

    Each is taken over the customers within a slot, and then averaged over the slots.
    """
    residuals = actual - estimate
    mean_squared = (residuals**2).mean(axis=0)
    mape = float(100 * (np.abs(residuals) / np.maximum(np.abs(actual), FLOOR_W)).mean())
    nmse = float((mean_squared / np.maximum(actual.var(axis=0), FLOOR_W**2)).mean())
    rep = float(100 * np.sqrt(mean_squared / np.maximum((actual**2).mean(axis=0), FLOOR_W**2)).mean())
    return {"mape": mape, "nmse": nmse, "rep": rep, "total": (mape + nmse + rep) / 3}


def choose_slots(ranked_slots: Slots, library: Floats, earlier: Floats, later: Floats) -> tuple[Slots, list[float]]:
    """Return the fewest leading slots with which the kernel model reaches TARGET_ACCURACY on the `later` profiles.

    `ranked_slots` has every slot, in falling order of `mutual_information`. Also return the accuracy, which is 100 less
    the total error, with 1, 2, ... slots. With every slot it is 100.
    """
    accuracies = []
    for count in range(1, len(ranked_slots) + 1):
        estimate = reconstruct(gaussian_kernel, library, ranked_slots[:count], earlier, later)
        accuracies.append(100 - errors(later, estimate)["total"])
    needed = next(count for count, accuracy in enumerate(accuracies, 1) if accuracy >= TARGET_ACCURACY)
    return ranked_slots[:needed], accuracies
