"""The mathematics written plainly, with NumPy and SciPy alone."""

import numpy as np
from scipy import signal, stats
from scipy.spatial.distance import cdist
from scipy.special import entr

GROSSE = {2: (2.96, -7.88, 0.80), 4: (2.44, -6.15, 0.80), 12: (2.32, -4.32, 0.85)}


def entropy(counts):
    return entr(counts / counts.sum(axis=-1, keepdims=True)).sum(axis=-1) / np.log(2)


def contour(symbols):
    running = np.cumsum(np.eye(symbols.max() + 1)[symbols], axis=0)
    left, total, share = running[:-1], running[-1], np.arange(1, len(symbols)) / len(symbols)
    return entropy(total) - share * entropy(left) - (1 - share) * entropy(total - left)


def significance(jsd_bits, length, alphabet):
    a, b, beta = GROSSE[alphabet]
    return stats.chi2.cdf(2 * beta * length * jsd_bits * np.log(2), alphabet - 1) ** (a * np.log(length) + b)


def paper_rule(symbols, alphabet, least, window):
    """(sample, sample when decided, jsd) of each change, from the whole contour at every sample."""
    start, found = 0, []
    for stop in range(1, len(symbols) + 1):
        start = max(start, stop - window)
        if stop - start >= 2 * least:
            curve = contour(symbols[start:stop])
            split = int(curve.argmax()) + 1
            if min(split, stop - start - split) >= least and significance(curve.max(), stop - start, alphabet) > 0.95:
                found.append((start := start + split, stop, curve.max()))
    return found


def kfda(left, right, sigma, gamma):
    """d'(W + gamma I)^-1 d, in explicit coordinates of the kernel's feature space."""
    points = np.vstack([left, right])
    values, vectors = np.linalg.eigh(np.exp(-cdist(points, points, "sqeuclidean") / (2 * sigma**2)))
    first, second = np.split(vectors * np.sqrt(np.maximum(values, 0)), [len(left)])
    centred = np.vstack([first - first.mean(axis=0), second - second.mean(axis=0)])
    difference = second.mean(axis=0) - first.mean(axis=0)
    return difference @ np.linalg.solve(centred.T @ centred / len(points) + gamma * np.eye(len(points)), difference)


class PlainSlides:
    """The slides' front end and statistic as one would first write them: mix, filter, then KFDA each cycle."""

    def __init__(self, rate, hz):
        self.rate, self.hz, self.done = rate, hz, 0
        self.filter = signal.butter(8, 6, fs=rate, output="sos")
        self.state, self.rows = np.zeros((4, 11, 2), complex), []

    def amplitudes(self, amps):
        index = self.done + np.arange(len(amps))
        mixed = amps * np.exp(-2j * np.pi * self.hz / self.rate * np.outer(np.arange(1, 22, 2), index))
        smooth, self.state = signal.sosfilt(self.filter, mixed, zi=self.state)
        self.done += len(amps)
        return np.sqrt(2) * np.abs(smooth[:, index % (self.rate // self.hz) == 0]).T

    def extend(self, amps, sigma=1.0, gamma=0.05, beta=0.1):
        active, weights = [], np.repeat([-1 / 8, 1 / 8], 8)
        centring = np.eye(16) - np.kron(np.eye(2), np.full((8, 8), 1 / 8))
        for row in self.amplitudes(amps):
            self.rows = [*self.rows[-15:], row]
            if len(self.rows) == 16:
                window = np.array(self.rows)
                gram = np.exp(-cdist(window, window, "sqeuclidean") / (2 * sigma**2))
                b = centring @ gram @ weights
                inner = np.linalg.solve(centring @ gram @ centring + 16 * gamma * np.eye(16), b)
                active.append((weights @ gram @ weights - b @ inner) / gamma > beta * window.std(axis=0).sum())
        return active
