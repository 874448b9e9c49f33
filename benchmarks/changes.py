"""Change points: false alarms, real and planted changes, and speed beside river and ruptures."""

import os
from datetime import UTC, datetime
from functools import partial
from itertools import product

import numpy as np
import ruptures
from river.drift import ADWIN

from benchmarks.common import fastest, memory_mb, run, sized
from edge_agent import ChangeDetector
from edge_agent.analysis import jsd_contour, segment
from edge_agent.analysis.clusters import cluster
from tests.support.data import ABSENCES, APRIL_WEEK, SPLICES, epoch, uci, uci_between, uci_path
from tests.support.signals import DAY, PLANTED_AFTER_DAYS, STREAMS, planted, stationary, steady_load

FIRST_SEED = 1000  # Lower seeds were used for tuning.
DAY_S = 86_400
PAPER_BINS = 12
STEADY_NOISES = (0.01, 0.05, 0.1)  # As shares of the load.
STEADY_CORRELATIONS = (0, 0.9, 0.97)  # Of the noise, from one minute to the next.
SHORT_HISTORIES_DAYS = ((5, 3), (3, 3), (3, 2), (2, 2))  # Whole days before a step, and days after it.


def _detect(watts, scale="lasting", **settings):
    return ChangeDetector(scale, **settings).extend(watts)


def false_alarms(_):
    """Print the lasting changes a year on streams that never change, for three settings of the allowed rate."""
    years = sized(100, 4)
    for allowed in (0.3, 3, 30):
        rates = {}
        for kind in STREAMS:
            streams = (stationary(kind, 365 * DAY, FIRST_SEED + year) for year in range(years))
            rates[kind] = sum(len(_detect(watts, false_alarms_per_year=allowed)) for watts in streams) / years
        print(f"set to {allowed} a year; in {years} years each:", rates)


def planted_changes(_):
    """Print how often a planted change is reported exactly once, within 3 days, and placed within 6 hours."""
    trials = sized(500, 50)
    planted_s = PLANTED_AFTER_DAYS * DAY_S
    for kind in STREAMS[1:]:
        results = [_detect(planted(kind, FIRST_SEED + trial)) for trial in range(trials)]
        single = [changes[0] for changes in results if len(changes) == 1]
        delays_days = np.array([(change.detected_at.timestamp() - planted_s) / DAY_S for change in single])
        errors_h = np.array([abs(change.offset_s - planted_s) / 3600 for change in single])
        share = np.sum((delays_days <= 3) & (errors_h <= 6)) / trials
        print(f"{kind}: {share:.1%} once, within 3 days and 6 h; median delay {np.median(delays_days):.1f} days")


def steady_steps(_):
    """Print how often a permanent step of a steady load is placed within 2 hours by `lasting`, and 1 by `hours`."""
    random = np.random.default_rng(FIRST_SEED)
    trials = sized(400, 40)
    for rho, noise, step in product(STEADY_CORRELATIONS, STEADY_NOISES, (0.1, 0.2)):
        placed = {"lasting": 0, "hours": 0}
        for _trial in range(trials):
            step_minute = 10 * DAY + random.integers(DAY)
            watts = steady_load(step_minute + 5 * DAY, noise, rho, random) * random.choice([1, -1])
            watts[step_minute:] *= 1 + random.choice([step, -step])
            for scale, tolerance_s in (("lasting", 7200), ("hours", 3600)):
                errors_s = [abs(change.offset_s - 60 * step_minute) for change in _detect(watts, scale)]
                placed[scale] += min(errors_s, default=np.inf) <= tolerance_s
        shares = ", ".join(f"{scale} {count / trials:.1%}" for scale, count in placed.items())
        print(f"correlation {rho}, noise {noise:.0%}, step {step:.0%}: {shares}")


def short_histories(_):
    """Print how often `lasting` places a 20% step of a steady load within 2 hours, given only a few days around it."""
    random = np.random.default_rng(FIRST_SEED)
    trials = sized(1000, 100)
    for (days_before, days_after), noise in product(SHORT_HISTORIES_DAYS, STEADY_NOISES):
        placed = 0
        for _trial in range(trials):
            step_minute = days_before * DAY + random.integers(DAY)
            watts = steady_load(step_minute + days_after * DAY, noise, 0, random) * random.choice([1, -1])
            watts[step_minute:] *= random.choice([0.8, 1.2])
            placed += any(abs(change.offset_s - 60 * step_minute) <= 7200 for change in _detect(watts))
        print(f"{days_before} days before, {days_after} after, noise {noise:.0%}: {placed / trials:.1%}")


def steady_false_alarms(_):
    """Print the lasting changes a year on steady loads that never change."""
    random = np.random.default_rng(FIRST_SEED)
    years = sized(100, 4)
    for rho, noise in product(STEADY_CORRELATIONS, STEADY_NOISES):
        alarms = sum(len(_detect(steady_load(365 * DAY, noise, rho, random))) for _ in range(years))
        print(f"correlation {rho}, noise {noise:.0%}: {alarms / years} a year, in {years} years")


def four_years(shared):
    """Print the lasting changes of the UCI home beside its absences, and how often an added 100 W is found."""
    times, watts = uci(uci_path(shared))
    start = datetime.fromtimestamp(times[0], UTC)
    change_times = np.array([change.time.timestamp() for change in _detect(watts, start=start)])

    def hours_to_nearest_change(time):
        return float(np.abs(change_times - time).min()) / 3600

    print(len(change_times), "changes; hours from each absence's start and end to the nearest:")
    print([[round(hours_to_nearest_change(epoch(edge)), 1) for edge in absence] for absence in ABSENCES])

    trials = sized(200, 10)
    delays_days = []
    for minute in np.random.default_rng(0).integers(30 * DAY, len(watts) - 30 * DAY, trials):
        raised = watts.copy()
        raised[minute:] += 100
        near = [change for change in _detect(raised, start=start) if abs(change.offset_s - 60 * minute) <= DAY_S]
        if near:
            delays_days.append((near[0].detected_at.timestamp() - times[minute]) / DAY_S)
    by_chance = np.mean([hours_to_nearest_change(time) <= 24 for time in times[::DAY]])
    print(
        f"+100 W: placed within a day in {len(delays_days) / trials:.0%} (by chance {by_chance:.0%}), "
        f"after {np.median(delays_days):.1f} days (median)"
    )


def speed(shared):
    """Print the time for each sample of `update` and `extend`, beside river's ADWIN."""
    watts = uci(uci_path(shared))[1][:1_000_000]
    watts = watts[~np.isnan(watts)]

    def update_with_each(make_detector, samples):
        update = make_detector().update
        for sample in samples:
            update(sample)

    for scale in ("hours", "lasting"):
        peer_s, update_s, extend_s = fastest(
            partial(update_with_each, ADWIN, (watts / 1000).tolist()),
            partial(update_with_each, partial(ChangeDetector, scale), watts.tolist()),
            partial(_detect, watts, scale),
        )
        ns = 1e9 / len(watts)
        print(
            f"{scale}: ADWIN {peer_s * ns:.0f} ns; update {update_s * ns:.0f} ns, {peer_s / update_s:.1f}x; "
            f"extend {extend_s * ns:.0f} ns, {peer_s / extend_s:.1f}x"
        )


def window(_):
    """Print how the time for each sample grows with the window, which it should not."""
    length = sized(3_000_000, 1_000_000)
    # Neither has changes, so the window fills up. The second spends about 45% of its time in one bin, which is the
    # share at which that bin is divided.
    streams = {
        "independent": stationary("independent", length, 0),
        "two levels": np.where(np.random.default_rng(0).random(length) < 0.45, 2150.0, 100.0),
    }
    windows = {
        "hours": ({"window_minutes": 1000}, {"window_minutes": 100_000}),
        "lasting": ({"window_days": 21}, {"window_days": 2083}),  # Its samples are half hours.
    }
    for (name, watts), (scale, (short, long)) in product(streams.items(), windows.items()):
        short_s, long_s = fastest(partial(_detect, watts, scale, **short), partial(_detect, watts, scale, **long))
        print(f"{name}, {scale}: a window of 100,000 samples costs {long_s / short_s:.2f} times one of 1,000")


def memory(_):
    """Print the memory of one meter's two change detectors, with full windows."""
    meters = 3000
    watts = stationary("independent", 30 * DAY, 0)
    before_mb = memory_mb(os.getpid())
    detectors = [ChangeDetector(scale) for scale in ("hours", "lasting") * meters]
    for detector in detectors:
        detector.extend(watts)
    growth_kb = (memory_mb(os.getpid()) - before_mb) * 1024
    print(f"{growth_kb / meters:.0f} kB a meter for both scales, with full windows")


def offline(_):
    """Print the time that `segment` takes for the papers' week, beside ruptures' binary segmentation."""
    _, watts = uci(APRIL_WEEK)
    splits = len(segment(watts))
    (own_s,) = fastest(lambda: segment(watts))
    (peer_s,) = fastest(lambda: ruptures.Binseg("l2", min_size=180).fit_predict(watts, splits), repeats=sized(2, 1))
    print(f"April week: {splits + 1} segments in {own_s * 1000:.1f} ms; Binseg {peer_s:.2f} s, {peer_s / own_s:.0f}x")


def splices(shared):
    """Print how far the divergence's peak lies from the join of two series, as in the experiment of Pinter et al."""
    for left_span, right_span in SPLICES:
        left = uci_between(shared, *left_span)
        right = uci_between(shared, *right_span)
        peak = jsd_contour(np.append(left, right)).argmax() + 1
        first_day, _, column = left_span
        print(f"{first_day} column {column}: true {len(left)}, found {peak}, error {abs(peak / len(left) - 1):.4f}")


def papers_week(_):
    """Print the numbers of segments and clusters in the week that Pinter et al. analyse."""
    _, watts = uci(APRIL_WEEK)
    range_w = (watts.min(), watts.max())
    by_paper = _detect(watts, "hours", rule="paper", range_w=range_w)
    print("online segments: paper's rule", len(by_paper) + 1, "default", len(_detect(watts, "hours")) + 1)
    segmentations = {
        "online": [int(change.offset_s / 60) for change in by_paper],
        "recursive": [split.index for split in segment(watts, bins=PAPER_BINS)],
    }
    for name, cuts in segmentations.items():
        distributions = [np.histogram(part, PAPER_BINS, range_w)[0] / len(part) for part in np.split(watts, cuts)]
        found = cluster(np.array(distributions))
        for method, choice in (("k-medians", found.k_medians), ("hierarchical", found.hierarchical)):
            silhouettes = {count: round(score, 2) for count, score in choice.scores.items()}
            print(f"{name}, {PAPER_BINS} bins, {method}: {choice.count} clusters", silhouettes)


if __name__ == "__main__":
    run(
        memory,
        false_alarms,
        planted_changes,
        steady_steps,
        short_histories,
        steady_false_alarms,
        four_years,
        speed,
        window,
        offline,
        splices,
        papers_week,
    )
