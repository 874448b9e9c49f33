"""Checks the calibration of the confidences of change points, on series that have none and on known changes."""

from datetime import UTC, datetime

import numpy as np

from benchmarks.common import run, sized
from edge_agent import ChangeDetector
from edge_agent.analysis import jsd_contour, segment, significance
from tests.support.data import uci, uci_path
from tests.support.signals import DAY, alternating, ar_noise, stationary

FIRST_SEED = 1000  # Lower seeds were used for tuning.
WEEK = 7 * DAY
HALF_DAY = DAY // 2
SURE = 0.99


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


def _unchanging(kind, minutes, seed):
    """Return a stationary stream: one of those that the tests use, or one that is not a first-order process."""
    random = np.random.default_rng(seed)
    if kind == "ar 0.95 and white noise":
        return 500 * np.exp((ar_noise(0.95, minutes, random) + random.normal(size=minutes)) / np.sqrt(8))
    spell = np.cumsum(random.random(minutes) < 1 / 20)  # Numbers spells of 20 minutes on average.
    if kind == "random levels":
        return 500 * np.exp(0.8 * random.normal(size=minutes + 1)[spell] + 0.2 * random.normal(size=minutes))
    if kind == "random bursts":
        return np.where(random.random(minutes + 1)[spell] < 0.1, 2200, 200) * random.normal(1, 0.1, minutes)
    return stationary(kind, minutes, seed)


def _found(watts):
    """Return the minute and the adjusted confidence of each change that `hours` finds, and `segment` week by week."""
    online = [(change.offset_s / 60, change.adjusted_confidence) for change in ChangeDetector("hours").extend(watts)]
    offline = [
        (start + split.index, split.adjusted_confidence)
        for start in range(0, len(watts) - WEEK + 1, WEEK)
        for split in segment(watts[start : start + WEEK])
    ]
    return {"hours": np.reshape(online, (-1, 2)).T, "segment": np.reshape(offline, (-1, 2)).T}


def adjusted_without_changes(_):
    """Print how many change points a week reach each adjusted confidence, on streams that never change."""
    weeks = sized(300, 20)
    first_order = ("independent", "ar 0.5", "ar 0.9", "ar 0.97", "ar 0.99")
    for kind in (*first_order, "ar 0.95 and white noise", "random levels", "random bursts", "fridges"):
        for method, (_, confidences) in _found(_unchanging(kind, weeks * WEEK, FIRST_SEED)).items():
            rates = {level: round(float(np.sum(confidences >= level)) / weeks, 2) for level in (0, 0.9, SURE)}
            print(f"{kind}, {method}: a week, by least adjusted confidence:", rates)


def adjusted_with_changes(_):
    """Print the sure change points for each real fourfold change, 12 hours apart, in AR(1) noise of 0.9."""
    minutes = sized(100, 10) * WEEK
    for seed, (factor, gain) in enumerate([(4, 1), (0.25, 1), (4, 1.2), (4, 3000), (4, -1)], FIRST_SEED):
        for method, (places, confidences) in _found(gain * alternating(minutes, seed, factor)).items():
            # Each week that `segment` is given begins at a change, which it cannot find.
            real_count = minutes // HALF_DAY - (minutes // WEEK if method == "segment" else 1)
            sure = places[confidences >= SURE]
            is_placed = np.abs(sure - np.round(sure / HALF_DAY) * HALF_DAY) <= 30
            print(
                f"from {500 * gain:,.0f} W by {factor}, {method}: {len(sure) / real_count:.2f} for each change, "
                f"{is_placed.mean():.1%} of them within 30 minutes of one"
            )


def adjusted_in_a_real_home(shared):
    """Print the share of the UCI home's change points that are sure."""
    times, watts = uci(uci_path(shared))
    start = datetime.fromtimestamp(times[0], UTC)
    for scale in ("hours", "lasting"):
        changes = ChangeDetector(scale, start=start).extend(watts)
        confidences = np.array([change.adjusted_confidence for change in changes])
        print(f"{scale}: {np.mean(confidences >= SURE):.0%} of {len(confidences)}; the lowest is {confidences.min()}")


if __name__ == "__main__":
    run(calibration, adjusted_without_changes, adjusted_with_changes, adjusted_in_a_real_home)
