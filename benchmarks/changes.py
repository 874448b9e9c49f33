"""Change points: false alarms, real and planted changes, and speed beside river and ruptures."""

import os
from datetime import UTC, datetime

import numpy as np
import ruptures
from river.drift import ADWIN

from benchmarks.common import fastest, run, sized, status
from edge_agent import ChangeDetector
from edge_agent.analysis import jsd_contour, segment
from edge_agent.analysis.clusters import cluster
from tests.support.data import ABSENCES, APRIL_WEEK, SPLICES, epoch, uci, uci_between, uci_path
from tests.support.signals import DAY, STREAMS, planted, stationary


def false_alarms(_):
    years = sized(100, 4)
    for setting in (0.3, 3, 30):
        rates = {
            kind: sum(
                len(ChangeDetector(false_alarms_per_year=setting).extend(stationary(kind, 365 * DAY, seed)))
                for seed in range(1000, 1000 + years)
            )
            / years
            for kind in STREAMS
        }
        print(f"set to {setting} a year; in {years} years each:", rates)


def planted_changes(_):
    for kind in STREAMS[1:]:
        runs = [ChangeDetector().extend(planted(kind, seed)) for seed in range(1000, sized(1500, 1050))]
        once = [changes[0] for changes in runs if len(changes) == 1]
        delays = np.array([change.detected_at.timestamp() / 86_400 - 20 for change in once])
        misplaced = np.array([abs(change.offset_s / 3600 - 480) for change in once])
        good = ((delays <= 3) & (misplaced <= 6)).sum() / len(runs)
        print(f"{kind}: {good:.1%} once, within 3 days and 6 h; median delay {np.median(delays):.1f} days")


def four_years(shared):
    times, watts = uci(uci_path(shared))

    def lasting(values):
        return ChangeDetector(start=datetime.fromtimestamp(times[0], UTC)).extend(values)

    changes = lasting(watts)
    found = np.array([change.time.timestamp() for change in changes])
    print(len(changes), "changes; hours from each absence's ends to the nearest:")
    print([[round(float(np.abs(found - epoch(end)).min()) / 3600, 1) for end in absence] for absence in ABSENCES])
    delays = []
    for start in np.random.default_rng(0).integers(30 * DAY, len(watts) - 30 * DAY, trials := sized(200, 10)):
        near = [
            c for c in lasting(watts + 100 * (np.arange(len(watts)) >= start)) if abs(c.offset_s - 60 * start) <= 86_400
        ]
        delays += [(change.detected_at.timestamp() - times[start]) / 86_400 for change in near[:1]]
    by_chance = np.mean([np.abs(found - time).min() <= 86_400 for time in times[::DAY]])
    print(
        f"+100 W: placed within a day in {len(delays) / trials:.0%} (by chance {by_chance:.0%}), "
        f"after {np.median(delays):.1f} days (median)"
    )


def speed(shared):
    watts = uci(uci_path(shared))[1][:1_000_000]
    watts = watts[~np.isnan(watts)]
    values, kilowatts = watts.tolist(), (watts / 1000).tolist()

    def feed(detector, samples):
        update = detector.update
        for sample in samples:
            update(sample)

    for scale in ("hours", "lasting"):
        peer, update, extend = fastest(
            lambda: feed(ADWIN(), kilowatts),
            lambda scale=scale: feed(ChangeDetector(scale), values),
            lambda scale=scale: ChangeDetector(scale).extend(watts),
        )
        each = 1e9 / len(watts)
        print(
            f"{scale}: ADWIN {peer * each:.0f} ns; update {update * each:.0f} ns, {peer / update:.1f}x; "
            f"extend {extend * each:.0f} ns, {peer / extend:.1f}x"
        )


def window(_):
    watts = stationary("independent", sized(3_000_000, 1_000_000), 0)  # no changes, so the window is full
    for scale, key, sizes in (("hours", "window_minutes", (1000, 100_000)), ("lasting", "window_days", (21, 2083))):
        short, long = fastest(
            *(lambda s=size, k=key, c=scale: ChangeDetector(c, **{k: s}).extend(watts) for size in sizes)
        )
        print(f"{scale}: a window of 100,000 samples costs {long / short:.2f} times one of 1,000")


def memory(_):
    watts, before = stationary("independent", 30 * DAY, 0), status(os.getpid())
    detectors = [ChangeDetector(scale) for scale in ("hours", "lasting") * 3000]
    for detector in detectors:
        detector.extend(watts)
    print(f"{(status(os.getpid()) - before) * 1024 / 3000:.0f} kB a meter for both scales, with full windows")


def offline(shared):
    watts = uci(APRIL_WEEK)[1]
    count = len(segment(watts))
    (ours,), (peer,) = (
        fastest(lambda: segment(watts)),
        fastest(lambda: ruptures.Binseg("l2", min_size=180).fit_predict(watts, count), repeats=sized(2, 1)),
    )
    print(f"April week: {count + 1} segments in {ours * 1000:.1f} ms; Binseg {peer:.2f} s, {peer / ours:.0f}x")
    for splice in SPLICES:
        left, right = (uci_between(shared, *side) for side in splice)
        peak = jsd_contour(np.append(left, right)).argmax() + 1
        print(
            f"{splice[0][0]} column {splice[0][2]}: true {len(left)}, found {peak}, "
            f"error {abs(peak / len(left) - 1):.4f}"
        )
    exact = ChangeDetector("hours", rule="paper", range_w=(watts.min(), watts.max())).extend(watts)
    print("online segments: paper's rule", len(exact) + 1, "default", len(ChangeDetector("hours").extend(watts)) + 1)
    cuts = {
        "online": [int(change.offset_s / 60) for change in exact],
        "recursive": [s.index for s in segment(watts, bins=12)],
    }
    for name, places in cuts.items():
        found = cluster(
            np.array(
                [np.histogram(part, 12, (watts.min(), watts.max()))[0] / len(part) for part in np.split(watts, places)]
            )
        )
        for method, choice in (("k-medians", found.k_medians), ("hierarchical", found.hierarchical)):
            print(
                f"{name}, 12 bins, {method}: {choice.count} clusters",
                {k: round(score, 2) for k, score in choice.scores.items()},
            )


if __name__ == "__main__":
    run(memory, false_alarms, planted_changes, four_years, speed, window, offline)
