"""Checks the calibration of the significance test for change points, on series that have none."""

import numpy as np

from benchmarks.common import run, sized
from edge_agent.analysis import jsd_contour, significance


def calibration(_):
    """Print how often independent symbols give a change at the 95% level, by bins and length. It should be 5%."""
    random = np.random.default_rng(0)
    for bins in (2, 3, 4, 8, 12, 16, 24, 32, 64, 128, 256):
        rates = {}
        for length in (200, 2000, 20_000):
            peaks = [jsd_contour(random.integers(bins, size=length), bins).max() for _ in range(sized(2000, 100))]
            rejected = [significance(peak, length, bins) > 0.95 for peak in peaks]
            rates[length] = f"{np.mean(rejected):.1%}"
        print(bins, "bins:", rates)


if __name__ == "__main__":
    run(calibration)
