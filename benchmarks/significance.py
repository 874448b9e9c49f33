"""How often the significance test rejects independent symbols at the 95% level. It should be about 5%."""

import numpy as np

from benchmarks.common import run, sized
from edge_agent.analysis import jsd_contour, significance


def calibration(_):
    random = np.random.default_rng(0)
    for bins in (2, 3, 4, 8, 12, 16, 24, 32, 64, 128, 256):
        rates = {}
        for length in (200, 2000, 20_000):
            peaks = [jsd_contour(random.integers(bins, size=length), bins).max() for _ in range(sized(2000, 100))]
            rates[length] = f"{np.mean([significance(peak, length, bins) > 0.95 for peak in peaks]):.1%}"
        print(bins, "bins:", rates)


if __name__ == "__main__":
    run(calibration)
