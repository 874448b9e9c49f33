"""Appliance events on rough grids and beside fluctuating loads, and what KFDA's Gaussian kernel adds."""

from collections import Counter

import numpy as np

from benchmarks.common import run, shared_tool, sized
from edge_agent import EventDetector
from edge_agent._core.waveform import kfda_statistic
from edge_agent.analysis.labels import EventLabel
from edge_agent.analysis.scoring import Score, score
from tests.support.awkward_loads import LOADS, add_load

SEEDS = range(200, sized(210, 201))  # Seeds below 200 were used for tuning.
RATE = 12_000
MINUTES = 5
TOLERANCE_S = 0.2
LOAD_MARGIN_S = 5  # An added load starts and stops this far from the scene's ends.
VARIANTS = {"default": {}, "linear": {"kernel": "linear"}, "slides": {"method": "slides"}}

POINTS = 16  # On each side of a test, as in the detector.
FEATURES = 4
TRIALS = sized(2000, 300)
FALSE_ALARM_SHARE = 0.01


def _print_scores(name, scenes):
    """Print each variant's F1 over some scenes, each of which is its volts, amperes and labels."""
    totals = dict.fromkeys(VARIANTS, Score())
    sections = Counter()
    for volts, amps, labels in scenes:
        for variant, settings in VARIANTS.items():
            detector = EventDetector(all_messages=True, **settings)
            messages = detector.extend(volts, amps) + detector.flush()
            offsets = [message.offset_s for message in messages if message.type == "appliance_event"]
            totals[variant] += score(labels, offsets, TOLERANCE_S)
            sections[variant] += sum(message.type == "active_section" for message in messages)
    scores = ", ".join(f"{variant} {total.f1:.3f}" for variant, total in totals.items())
    default = totals["default"]
    print(
        f"{name}: {scores}; by default {default.misses} missed and {default.false_alarms} false of "
        f"{default.hits + default.misses}, and {sections['default'] / len(SEEDS):.1f} active sections a scene"
    )


def _rough_scene(shared, trouble, kind, seed):
    samples, rows = shared_tool(shared, "rough_grid").rough(trouble, kind, seed, MINUTES)
    volts, amps = np.ascontiguousarray(samples.T)
    return volts, amps, [EventLabel(first, last, bool(required)) for first, last, required, *_ in rows]


def rough_grids(shared):
    """Print the F1 under each trouble of the shared folder's rough_grid.py."""
    tool = shared_tool(shared, "rough_grid")
    for kind in ("quiet", "busy"):
        for trouble in tool.SUPPLY + tool.HOME:
            _print_scores(f"{kind}, {trouble}", (_rough_scene(shared, trouble, kind, seed) for seed in SEEDS))


def other_loads(shared):
    """Print the F1 beside loads of other shapes than those of rough_grid.py. Their two ends may be reported."""
    homes = {seed: _rough_scene(shared, "none", "quiet", seed) for seed in SEEDS}

    def with_load(name, seed):
        volts, amps, labels = homes[seed]
        stop_s = len(volts) / RATE - LOAD_MARGIN_S
        ends = [EventLabel(time, time, required=False) for time in (LOAD_MARGIN_S, stop_s)]
        return volts, add_load(name, volts, amps, RATE, seed), labels + ends

    for name in LOADS:
        _print_scores(name, (with_load(name, seed) for seed in SEEDS))


def _noise(random):
    return random.normal(size=(POINTS, FEATURES))


def _hopping(random):
    points = _noise(random)
    points[:, 0] += random.choice([0, 60, 160], POINTS)
    return points


def _moved(points, feature, size):
    points[:, feature] += size
    return points


# How each side's points are drawn, in units of the noise's standard deviation.
CHANGES = {
    "the mean moves by 2": (_noise, lambda random: _moved(_noise(random), 0, 2)),
    "the spread triples": (_noise, lambda random: 3 * _noise(random)),
    "one level becomes two, 20 apart": (
        _noise,
        lambda random: _moved(_noise(random), 0, np.resize([-10, 10], POINTS)),
    ),
    "three levels move by 15, along their spread": (_hopping, lambda random: _moved(_hopping(random), 0, 15)),
    "three levels move by 15, across it": (_hopping, lambda random: _moved(_hopping(random), 1, 15)),
}


def _statistic(left, right, is_linear):
    """Return the statistic with the width that the detector uses beside a hopping load."""
    nearest = []
    for side in (left, right):
        distances = np.linalg.norm(side[:, None] - side[None], axis=2) + np.diag(np.full(POINTS, np.inf))
        nearest += list(distances.min(axis=1))
    return kfda_statistic(left, right, sigma=3 * np.median(nearest), gamma=0.01, is_linear=is_linear)


def kernels(_):
    """Print the share of changes that each kernel finds in one test, at a threshold that gives 1% false alarms."""
    for name, (before, after) in CHANGES.items():
        shares = []
        for is_linear in (False, True):
            random = np.random.default_rng(100)
            unchanged = [_statistic(before(random), before(random), is_linear) for _ in range(TRIALS)]
            changed = [_statistic(before(random), after(random), is_linear) for _ in range(TRIALS)]
            shares.append(np.mean(changed > np.quantile(unchanged, 1 - FALSE_ALARM_SHARE)))
        print(f"{name}: Gaussian {shares[0]:.0%}, linear {shares[1]:.0%}")


if __name__ == "__main__":
    run(kernels, rough_grids, other_loads)
