"""Appliance events from waveforms: accuracy, speed and memory, on scenes mixed from real appliance recordings."""

import os
import tempfile
import time
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import soundfile
from scipy.signal import butter, sosfilt

from benchmarks.common import fastest, memory_mb, run, shared_tool, sized
from edge_agent import EventDetector
from edge_agent.analysis.labels import EventLabel
from edge_agent.analysis.scoring import Score, score
from tests.support.data import make_scene, read_rows
from tests.support.homes import detect as detect_in_power
from tests.support.references import PlainSlides
from tests.support.signals import T0, Mains

SEEDS = range(100, sized(120, 101))  # Seeds below 100 were used for tuning.
KINDS = ("quiet", "busy")
RATE = 12_000
CHUNK = RATE // 10
SCENE_S = 600
TOLERANCE_S = 0.2  # An event this close to a label is a hit.
SHARP_S = 0.05  # Only steps that are over within this time have an exact time and size to compare with.
SCENE_FOLDER = tempfile.TemporaryDirectory()


class Scene(NamedTuple):
    """A mixed recording, with its labels both parsed and as the rows of their file."""

    volts: np.ndarray
    amps: np.ndarray
    labels: list[EventLabel]
    rows: list[dict[str, str]]


def _scene(shared, kind, seed):
    recording, label_file = make_scene(shared, SCENE_FOLDER.name, kind, seed)
    rows = read_rows(label_file)
    labels = [EventLabel(float(row["from_s"]), float(row["to_s"]), row["required"] == "1") for row in rows]
    volts, amps = np.ascontiguousarray(soundfile.read(recording, dtype="float32")[0].T)
    return Scene(volts, amps, labels, rows)


@cache
def _detected(shared, kind, seed, method="adaptive"):
    """Return a scene's events, labels and label rows. The samples are too large to cache."""
    scene = _scene(shared, kind, seed)
    detector = EventDetector(method=method)
    return detector.extend(scene.volts, scene.amps) + detector.flush(), scene.labels, scene.rows


def _hits(events, labels):
    """Yield each event that matches a required label, with that label's index."""
    for event in events:
        for index, label in enumerate(labels):
            if label.required and label.start - TOLERANCE_S <= event.offset_s <= label.end + TOLERANCE_S:
                yield event, index
                break


def accuracy(shared):
    """Print each method's F1, and its median errors of time and size."""
    for kind in KINDS:
        for method in ("adaptive", "slides"):
            total = Score()
            timing_errors_ms = []
            size_errors = []
            delays_s = []
            for seed in SEEDS:
                events, labels, rows = _detected(shared, kind, seed, method)
                total += score(labels, [event.offset_s for event in events], TOLERANCE_S)
                for event, index in _hits(events, labels):
                    delays_s.append((event.detected_at - event.end_time).total_seconds())
                    if labels[index].end - labels[index].start < SHARP_S:
                        timing_errors_ms.append(1000 * abs(event.offset_s - labels[index].start))
                        size_errors.append(abs(event.delta_w / float(rows[index]["delta_w"]) - 1))
            print(kind, method, total.row())
            print(
                f"  medians: timing {np.median(timing_errors_ms):.1f} ms, size {np.median(size_errors):.1%}, "
                f"delay {np.median(delays_s):.2f} s"
            )


def current_alone(shared):
    """Print the F1 when there is no voltage channel."""
    for kind in KINDS:
        total = Score()
        for seed in SEEDS:
            scene = _scene(shared, kind, seed)
            detector = EventDetector()
            events = detector.extend(None, scene.amps) + detector.flush()
            total += score(scene.labels, [event.offset_s for event in events], TOLERANCE_S)
        print(kind, total.row())


class MixerLabel(NamedTuple):
    """A label as the scene mixer makes it, with its first and last mains cycle."""

    first: int
    last: int
    required: bool
    watts: float
    appliance: str


def _use_of_each_label(shared, kind, seed):
    """Return, for each row of a scene's labels, the number of the use of an appliance that it belongs to.

    The label file does not say. The mixer makes each use's labels together and sorts them at the end, so the scene is
    mixed again with that sort turned off.
    """
    mixer = shared_tool(shared, "scene")
    mixer.sorted = lambda items: items if isinstance(items, list) else sorted(items)
    mains_hz = 60 if seed % 2 else 50
    library = dict(np.load(mixer.LIBRARY))
    unsorted = mixer.mix(library, kind, mains_hz, SCENE_S * mains_hz, np.random.default_rng(seed))[2]
    labels = [MixerLabel(*label) for label in unsorted]
    uses = []
    use = 0
    for label, following in zip(labels, [*labels[1:], None], strict=True):
        uses.append(use)
        if _ends_use(label, following):
            use += 1
    return [uses[index] for index in sorted(range(len(labels)), key=labels.__getitem__)]


def _ends_use(label, following):
    """Return whether a label is the instant switch-off with which the mixer ends each use."""
    if label.first != label.last or label.watts >= 0:
        return False
    if following is None:
        return True
    return following.appliance != label.appliance or following.watts > 0 or following.first < label.first


def appliances(shared):
    """Print how well events are grouped into appliances, and how often a switch-off is paired with its switch-on."""
    for kind in KINDS:
        counts = Counter()
        for seed in SEEDS:
            events, labels, rows = _detected(shared, kind, seed)
            uses = _use_of_each_label(shared, kind, seed)
            hits = list(_hits(events, labels))
            label_of_event = {event.id: index for event, index in hits}
            true_names_by_id = defaultdict(Counter)
            for event, index in hits:
                true_name = rows[index]["appliance"].rstrip("123")  # A fan's three speeds are one appliance.
                true_names_by_id[event.appliance][true_name] += 1
                counts["offs"] += event.direction == "off"
                on = label_of_event.get(event.on_id)
                if on is not None:
                    counts["same use"] += uses[on] == uses[index]
                    counts["same appliance"] += rows[on]["appliance"] == rows[index]["appliance"]
            counts["events"] += len(hits)
            counts["in majority"] += sum(max(names.values()) for names in true_names_by_id.values())
            counts["ids"] += len(true_names_by_id)
        print(
            f"{kind}: purity {counts['in majority'] / counts['events']:.1%}, "
            f"{counts['ids'] / len(SEEDS):.0f} groups a scene; offs paired with "
            f"their own on {counts['same use'] / counts['offs']:.1%}, "
            f"with one of the same appliance {counts['same appliance'] / counts['offs']:.1%}"
        )


def plain_power(shared):
    """Print the F1 when the same scenes are given as mean power over 1 s and over 5 s."""
    for kind in KINDS:
        totals = {1: Score(), 5: Score()}
        for seed in SEEDS:
            scene = _scene(shared, kind, seed)
            for mean_s in totals:
                count = len(scene.amps) // (RATE * mean_s)
                power = (scene.volts * scene.amps)[: count * RATE * mean_s]
                watts = power.reshape(count, -1).mean(axis=1, dtype=float)
                messages = detect_in_power(T0 + mean_s * np.arange(count, dtype=float), watts)
                offsets = [message.offset_s for message in messages if message.type == "appliance_event"]
                totals[mean_s] += score(scene.labels, offsets, 1.5 * mean_s)
        for mean_s, total in totals.items():
            print(f"{kind}, {mean_s} s means, within {1.5 * mean_s} s:", total.row())


def _detect_in_chunks(chunks, **settings):
    extend = EventDetector(**settings).extend
    for volts, amps in chunks:
        extend(volts, amps)


def _chunks(scene, size):
    starts = range(0, len(scene.amps), size)
    return [(scene.volts[start : start + size], scene.amps[start : start + size]) for start in starts]


def speed(shared):
    """Print the speed on 100 ms chunks, beside SciPy doing the demodulation alone and the whole published method."""
    scene = _scene(shared, "busy", SEEDS[0])
    chunks = _chunks(scene, CHUNK)
    peer_share = 10  # The peers are slow, so they get every tenth chunk.
    angles = 2 * np.pi * 50 * np.arange(1, 22, 2)[:, None] * np.arange(CHUNK) / RATE
    carriers = np.vstack([np.cos(angles), np.sin(angles)])
    low_pass = butter(8, 6, fs=RATE, output="sos")

    def scipy_demodulation():
        state = np.zeros((len(low_pass), len(carriers), 2))
        for _, amps in chunks[::peer_share]:
            _, state = sosfilt(low_pass, carriers * amps, zi=state)

    def scipy_slides():
        extend = PlainSlides(RATE, 50).extend
        for _, amps in chunks[::peer_share]:
            extend(amps)

    variants = {"default": {}, "portable": {"vector_instructions": False}, "slides": {"method": "slides"}}
    own = [partial(_detect_in_chunks, chunks, **settings) for settings in variants.values()]
    demodulation_s, slides_s, *own_s = fastest(scipy_demodulation, scipy_slides, *own)
    demodulation_s *= peer_share
    slides_s *= peer_share
    print(f"SciPy's demodulation: {SCENE_S / demodulation_s:,.0f}x real time")
    print(f"the slides in SciPy: {SCENE_S / slides_s:,.0f}x real time")
    for name, seconds in zip(variants, own_s, strict=True):
        print(
            f"{name}: {SCENE_S / seconds:,.0f}x real time, {1e9 * seconds / len(scene.amps):.2f} ns a sample, "
            f"{demodulation_s / seconds:.1f}x the demodulation"
        )


def two_threads(shared):
    """Print the gain from a second thread. The core releases the GIL for each chunk, and must wait to get it back."""
    scene = _scene(shared, "busy", SEEDS[0])

    def wall_seconds(threads, chunks):
        began = time.monotonic()
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(_detect_in_chunks, [chunks] * 4))
        return time.monotonic() - began

    for size in (CHUNK, RATE, 10 * RATE):
        chunks = _chunks(scene, size)
        one_s = min(wall_seconds(1, chunks) for _ in range(3))
        two_s = min(wall_seconds(2, chunks) for _ in range(3))
        print(f"chunks of {size / RATE:g} s: two threads are {one_s / two_s:.2f} times as fast as one")


def memory(_):
    """Print the memory that one phase takes."""
    volts, amps = Mains(25).add(500, on=3, off=9).samples
    before_mb = memory_mb(os.getpid())
    detectors = [EventDetector() for _ in range(500)]
    for detector in detectors:
        detector.extend(volts, amps)
    print(f"{(memory_mb(os.getpid()) - before_mb) * 1024 / len(detectors):.0f} kB a phase")


if __name__ == "__main__":
    run(memory, speed, two_threads, accuracy, current_alone, appliances, plain_power)
