"""Appliance events, on scenes mixed from real appliance recordings. Seeds below 100 were used for tuning."""

import os
import sys
import tempfile
import time
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from importlib import import_module

import numpy as np
import soundfile
from scipy.signal import butter, sosfilt

from benchmarks.common import fastest, run, sized, status
from edge_agent import EventDetector
from edge_agent.analysis.labels import EventLabel
from edge_agent.analysis.scoring import Score, score
from edge_agent.model.readings import EndOfRecording, Readings
from edge_agent.pipeline.meter import Meter
from edge_agent.pipeline.settings import DetectionSettings
from tests.support.data import make_scene, read_rows
from tests.support.references import PlainSlides
from tests.support.signals import T0, Mains

SEEDS = range(100, sized(120, 101))
FOLDER = tempfile.TemporaryDirectory()


def scene(shared, kind, seed):
    recording, labels = make_scene(shared, FOLDER.name, kind, seed)
    rows = read_rows(labels)
    volts, amps = np.ascontiguousarray(soundfile.read(recording, dtype="float32")[0].T)
    return (
        volts,
        amps,
        [EventLabel(float(row["from_s"]), float(row["to_s"]), row["required"] == "1") for row in rows],
        rows,
    )


@cache
def detected(shared, kind, seed, method="adaptive"):
    volts, amps, labels, rows = scene(shared, kind, seed)
    detector = EventDetector(method=method)
    return detector.extend(volts, amps) + detector.flush(), labels, rows


def matched(events, labels):
    """Each event with the number of its label."""
    for event in events:
        near = [
            k
            for k, label in enumerate(labels)
            if label.required and label.start - 0.2 <= event.offset_s <= label.end + 0.2
        ]
        if near:
            yield event, near[0]


def current_alone(shared):
    for kind in ("quiet", "busy"):
        total = Score()
        for seed in SEEDS:
            _, amps, labels, _ = scene(shared, kind, seed)
            detector = EventDetector()
            total += score(labels, [event.offset_s for event in detector.extend(None, amps) + detector.flush()], 0.2)
        print(kind, total.row())


def accuracy(shared):
    for kind in ("quiet", "busy"):
        for method in ("adaptive", "slides"):
            total, timing, size, delay = Score(), [], [], []
            for seed in SEEDS:
                events, labels, rows = detected(shared, kind, seed, method)
                total += score(labels, [event.offset_s for event in events], 0.2)
                for event, k in matched(events, labels):
                    delay.append((event.detected_at - event.end_time).total_seconds())
                    if labels[k].end - labels[k].start < 0.05:
                        timing.append(1000 * abs(event.offset_s - labels[k].start))
                        size.append(100 * abs(event.delta_w / float(rows[k]["delta_w"]) - 1))
            print(kind, method, total.row())
            print(
                f"  medians: timing {np.median(timing):.1f} ms, size {np.median(size):.1f}%, "
                f"delay {np.median(delay):.2f} s"
            )


def runs_of(shared, kind, seed):
    """For each label, which use of an appliance it belongs to. The mixer knows, until it sorts them."""
    sys.dont_write_bytecode = True
    sys.path.insert(0, str(shared / "tools"))
    mixer, mains = import_module("scene"), 50 + seed % 2 * 10
    mixer.sorted = lambda items: items if isinstance(items, list) else sorted(items)
    labels = mixer.mix(dict(np.load(mixer.LIBRARY)), kind, mains, 600 * mains, np.random.default_rng(seed))[2]
    uses = np.cumsum(
        [0]
        + [
            first == last and watts < 0 and is_last_of_use(labels, k)
            for k, (first, last, _, watts, _) in enumerate(labels)
        ]
    )
    return [uses[k] for k in sorted(range(len(labels)), key=labels.__getitem__)]


def is_last_of_use(labels, k):
    """A use's own steps follow each other within its recording; its made switch-off comes last."""
    return (
        k + 1 == len(labels)
        or labels[k + 1][4] != labels[k][4]
        or labels[k + 1][3] > 0
        or labels[k + 1][0] < labels[k][0]
    )


def appliances(shared):
    for kind in ("quiet", "busy"):
        counts = Counter()
        for seed in SEEDS:
            (events, labels, rows), uses = detected(shared, kind, seed), runs_of(shared, kind, seed)
            pairs, groups = list(matched(events, labels)), defaultdict(Counter)
            label_of = {event.id: k for event, k in pairs}
            for event, k in pairs:
                groups[event.appliance][rows[k]["appliance"].rstrip("123")] += 1
                if event.direction == "off":
                    on = label_of.get(event.on_id)
                    counts.update(offs=1, paired=bool(on is not None and uses[on] == uses[k]))
                    counts.update(same_kind=on is not None and rows[on]["appliance"] == rows[k]["appliance"])
            counts.update(
                events=len(pairs), pure=sum(max(group.values()) for group in groups.values()), groups=len(groups)
            )
        print(
            f"{kind}: purity {counts['pure'] / counts['events']:.1%}, "
            f"{counts['groups'] / len(SEEDS):.0f} groups a scene; offs paired with "
            f"their own on {counts['paired'] / counts['offs']:.1%}, "
            f"with one of the same appliance {counts['same_kind'] / counts['offs']:.1%}"
        )


def plain_power(shared):
    for kind in ("quiet", "busy"):
        totals = {1: Score(), 5: Score()}
        for seed in SEEDS:
            volts, amps, labels, _ = scene(shared, kind, seed)
            for interval in totals:
                count = len(volts) // (12_000 * interval)
                watts = (volts * amps)[: count * 12_000 * interval].reshape(count, -1).mean(axis=1, dtype=float)
                meter = Meter("m", DetectionSettings())
                found = meter.process(Readings(T0 + interval * np.arange(count, dtype=float), watts)) + meter.process(
                    EndOfRecording()
                )
                offsets = [message.offset_s for message in found if message.type == "appliance_event"]
                totals[interval] += score(labels, offsets, 1.5 * interval)
        for interval, total in totals.items():
            print(f"{kind}, {interval} s means, within {1.5 * interval} s:", total.row())


def speed(shared):
    volts, amps, _, _ = scene(shared, "busy", SEEDS[0])
    chunks = [(volts[start : start + 1200], amps[start : start + 1200]) for start in range(0, len(volts), 1200)]

    def ours(**settings):
        extend = EventDetector(**settings).extend
        for chunk in chunks:
            extend(*chunk)

    def demodulation():
        """Nothing but the filter, over the current times each odd harmonic's cosine and sine."""
        state = np.zeros((len(sections), len(carriers), 2))
        for _, current in chunks[::10]:
            _, state = sosfilt(sections, carriers * current, zi=state)

    def plain():
        extend = PlainSlides(12_000, 50).extend
        for _, current in chunks[::10]:
            extend(current)

    angles = 2 * np.pi * 50 * np.arange(1, 22, 2)[:, None] * np.arange(1200) / 12_000
    sections, carriers = butter(8, 6, fs=12_000, output="sos"), np.vstack([np.cos(angles), np.sin(angles)])
    others = lambda: ours(vector_instructions=False), lambda: ours(method="slides")
    peer, slides, *own = fastest(demodulation, plain, ours, *others)
    print(f"SciPy's demodulation: {60 / peer:,.0f}x real time; the slides in SciPy: {60 / slides:,.0f}x")
    for name, seconds in zip(("default", "portable", "slides"), own, strict=True):
        print(
            f"{name}: {600 / seconds:,.0f}x real time, {1e9 * seconds / len(amps):.2f} ns a sample, "
            f"{10 * peer / seconds:.1f}x the demodulation"
        )


def two_threads(shared):
    """In wall time. The core lets go of the GIL for each chunk, and must then wait to get it back."""
    volts, amps, _, _ = scene(shared, "busy", SEEDS[0])

    def feed(size):
        extend = EventDetector().extend
        for start in range(0, len(volts), size):
            extend(volts[start : start + size], amps[start : start + size])

    def seconds(threads, size):
        began = time.monotonic()
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(feed, [size] * 4))
        return time.monotonic() - began

    for size in (1200, 12_000, 120_000):
        one, two = (min(seconds(threads, size) for _ in range(3)) for threads in (1, 2))
        print(f"chunks of {size / 12_000:g} s: two threads are {one / two:.2f} times as fast as one")


def memory(_):
    samples, before = Mains(25).add(500, 3, 9).samples, status(os.getpid())
    detectors = [EventDetector() for _ in range(500)]
    for detector in detectors:
        detector.extend(*samples)
    print(f"{(status(os.getpid()) - before) * 1024 / 500:.0f} kB a phase")


if __name__ == "__main__":
    run(memory, speed, two_threads, accuracy, current_alone, appliances, plain_power)
