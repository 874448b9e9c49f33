"""The detection methods' formulas, written directly in NumPy and SciPy, to check the compiled core against.

docs/change-points.md and docs/detection.md list the function that each one checks, and the papers that they come from.
"""

from typing import NamedTuple

import numpy as np
from scipy import integrate, signal, stats
from scipy.spatial.distance import cdist
from scipy.special import entr

# The constants (a, b, beta) that Grosse et al. publish, by alphabet size.
GROSSE_CONSTANTS = {2: (2.96, -7.88, 0.80), 4: (2.44, -6.15, 0.80), 12: (2.32, -4.32, 0.85)}
HARMONIC_ORDERS = np.arange(1, 22, 2)
SUB_WINDOW = 8  # mains cycles in each half of the sliding window


def entropy(counts):
    """Return the Shannon entropy in bits of the symbol counts along the last axis."""
    shares = counts / counts.sum(axis=-1, keepdims=True)
    return entr(shares).sum(axis=-1) / np.log(2)


def jsd(left_counts, right_counts):
    """Return the generalised Jensen-Shannon divergence in bits, with each side weighted by its length.

    This is equation 1 of Pinter et al.: H(w_P P + w_Q Q) - w_P H(P) - w_Q H(Q).
    """
    total_counts = left_counts + right_counts
    left_weight = left_counts.sum(axis=-1) / total_counts.sum(axis=-1)
    return entropy(total_counts) - left_weight * entropy(left_counts) - (1 - left_weight) * entropy(right_counts)


def contour(symbols):
    """Return the divergence at every split, with 1, 2, ... N - 1 symbols on the left."""
    one_hot = np.eye(symbols.max() + 1)[symbols]
    running_counts = np.cumsum(one_hot, axis=0)
    left_counts = running_counts[:-1]
    return jsd(left_counts, running_counts[-1] - left_counts)


def significance(jsd_bits, length, alphabet):
    """Return the confidence of Grosse et al. for the peak of a contour."""
    a, b, beta = GROSSE_CONSTANTS[alphabet]
    gain = length * jsd_bits * np.log(2)
    return stats.chi2.cdf(2 * beta * gain, alphabet - 1) ** (a * np.log(length) + b)


def step_p_value(means, left_count, rounding_variance):
    """Return the p-value of a step in block means, by the likelihood ratio of two AR(1) models."""
    count = len(means)
    constant = np.ones((count, 1))
    with_step = np.column_stack([constant, np.arange(count) >= left_count])

    def best_fit(design):
        fits = []
        for correlation in 1 - (np.arange(1, 21) / 20) ** 2:
            whiten = np.eye(count) - correlation * np.eye(count, k=-1)
            whiten[0, 0] = np.sqrt(1 - correlation**2)
            coefficients = np.linalg.lstsq(whiten @ design, whiten @ means, rcond=None)[0]
            squares = (whiten @ (means - design @ coefficients)) ** 2 + rounding_variance
            fits.append(((count - 2) * np.log(squares.sum()) - np.log(1 - correlation**2), squares))
        return min(fits, key=lambda fit: fit[0])

    deviance, squares = best_fit(with_step)
    explained_ratio = np.expm1((best_fit(constant)[0] - deviance) / (count - 2))
    kurtosis = np.mean(squares**2) / np.mean(squares) ** 2
    return stats.chi2.sf((count - 2) * np.log1p(explained_ratio / max(kurtosis / 3, 1)), 1)


def adjusted_confidence(symbols, left_length, min_segment):
    """Return the confidence of a change of level or spread, allowing for autocorrelation and for the search."""
    length = len(symbols)
    block = max(min(length // 32, min(left_length, length - left_length) // 4), 1)
    used = symbols[left_length % block : length - (length - left_length) % block].astype(float)
    level_p, spread_p = (
        step_p_value(scores.reshape(-1, block).mean(axis=1), left_length // block, 1 / 12 / block)
        for scores in (used, np.abs(used - used.mean()))
    )
    return (1 - min(level_p, 4 * spread_p)) ** min(16 * length / min_segment, length)


class ReferenceChange(NamedTuple):
    """A change point that `paper_rule` found. Positions are in samples."""

    position: int
    detected_at: int
    jsd_bits: float


def paper_rule(symbols, alphabet, min_segment, capacity):
    """Return the change points of the online rule of Pinter et al., which computes the contour at every sample."""
    changes = []
    start = 0
    for stop in range(1, len(symbols) + 1):
        start = max(start, stop - capacity)
        length = stop - start
        if length < 2 * min_segment:
            continue
        divergences = contour(symbols[start:stop])
        left_length = int(divergences.argmax()) + 1
        is_long_enough = min(left_length, length - left_length) >= min_segment
        if is_long_enough and significance(divergences.max(), length, alphabet) > 0.95:
            start += left_length
            changes.append(ReferenceChange(position=start, detected_at=stop, jsd_bits=divergences.max()))
    return changes


def iq_harmonics(amps, angle, start, end):
    """Return the in-phase and the lagging RMS amperes of each odd harmonic, over one mains cycle.

    The voltage is sin(angle). `start` and `end` are in samples, and need not be whole. The current is mixed with each
    oscillator, and the low-pass filter is the mean of the straight lines between the mixed samples.
    """
    samples = np.arange(int(start), int(end) + 2)
    grid = np.concatenate([[start], samples[1:-1], [end]])

    def one_cycle_mean(oscillator, order):
        mixed = amps[samples] * oscillator(order * angle[samples])
        return integrate.trapezoid(np.interp(grid, samples, mixed), grid) / (end - start)

    in_phase = [np.sqrt(2) * one_cycle_mean(np.sin, order) for order in HARMONIC_ORDERS]
    lagging = [-np.sqrt(2) * one_cycle_mean(np.cos, order) for order in HARMONIC_ORDERS]
    return in_phase, lagging


def fitted_harmonics(amps, angle):
    """Return the RMS amperes of each odd harmonic of the mains `angle`, by a least-squares fit."""
    angles = np.outer(angle, HARMONIC_ORDERS)
    basis = np.hstack([np.sin(angles), np.cos(angles)])
    coefficients = np.linalg.lstsq(basis, amps, rcond=None)[0]
    sines, cosines = np.split(coefficients, 2)
    return np.hypot(sines, cosines) / np.sqrt(2)


def gram_matrix(points, sigma):
    """Return the Gaussian kernel between every two points."""
    return np.exp(-cdist(points, points, "sqeuclidean") / (2 * sigma**2))


def kfda(left, right, sigma, gamma):
    """Return the kernel Fisher statistic d'(S_W / n + gamma I)^-1 d, in explicit coordinates of the feature space.

    The core never forms these coordinates, so this also checks its derivation.
    """
    count = len(left) + len(right)
    eigenvalues, eigenvectors = np.linalg.eigh(gram_matrix(np.vstack([left, right]), sigma))
    coordinates = eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))
    left_mapped, right_mapped = np.split(coordinates, [len(left)])
    centred = np.vstack([left_mapped - left_mapped.mean(axis=0), right_mapped - right_mapped.mean(axis=0)])
    within_scatter = centred.T @ centred
    difference = right_mapped.mean(axis=0) - left_mapped.mean(axis=0)
    return difference @ np.linalg.solve(within_scatter / count + gamma * np.eye(count), difference)


def dynamic_threshold(window, beta):
    """Return the threshold of Wild, Barsim and Yang: beta times the summed standard deviations of the amplitudes."""
    return beta * window.std(axis=0).sum()


class PlainSlides:
    """The method of Wild, Barsim and Yang without optimisation: mix, filter at the sample rate, and test each cycle."""

    def __init__(self, rate, hz):
        self.rate = rate
        self.hz = hz
        self.samples_seen = 0
        self.filter = signal.butter(8, 6, fs=rate, output="sos")
        self.filter_state = np.zeros((len(self.filter), len(HARMONIC_ORDERS), 2), complex)
        self.recent_rows = []

    def amplitudes(self, amps):
        """Take the next samples, and return a row of filtered RMS amplitudes for each mains cycle."""
        index = self.samples_seen + np.arange(len(amps))
        self.samples_seen += len(amps)
        mixed = amps * np.exp(-2j * np.pi * self.hz / self.rate * np.outer(HARMONIC_ORDERS, index))
        filtered, self.filter_state = signal.sosfilt(self.filter, mixed, zi=self.filter_state)
        starts_a_cycle = index % (self.rate // self.hz) == 0
        return np.sqrt(2) * np.abs(filtered[:, starts_a_cycle]).T

    def extend(self, amps, sigma=1.0, gamma=0.05, beta=0.1):
        """Take the next samples, and return for each cycle whether its statistic exceeds the threshold."""
        count = 2 * SUB_WINDOW
        weights = np.repeat([-1 / SUB_WINDOW, 1 / SUB_WINDOW], SUB_WINDOW)
        centring = np.eye(count) - np.kron(np.eye(2), np.full((SUB_WINDOW, SUB_WINDOW), 1 / SUB_WINDOW))
        exceeds_threshold = []
        for row in self.amplitudes(amps):
            self.recent_rows = [*self.recent_rows, row][-count:]
            if len(self.recent_rows) < count:
                continue
            window = np.array(self.recent_rows)
            gram = gram_matrix(window, sigma)
            b = centring @ gram @ weights
            solved = np.linalg.solve(centring @ gram @ centring + count * gamma * np.eye(count), b)
            statistic = (weights @ gram @ weights - b @ solved) / gamma
            exceeds_threshold.append(statistic > dynamic_threshold(window, beta))
        return exceeds_threshold
