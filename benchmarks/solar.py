"""Events and runs under broken cloud. The seeds were not used for tuning, but the clouds and the homes were."""

import csv
import json
import subprocess
import sys
import tempfile
from importlib import import_module
from pathlib import Path

import numpy as np

from benchmarks.common import run, sized
from benchmarks.homes import scorer_and_homes

AGENT = Path(sys.executable).with_name("edge-agent")
SEEDS = range(101, sized(111, 102))


def detect(folder, *roles):
    flags = [part for role in roles for part in (f"--{role}", folder / f"{role}.csv")]
    done = subprocess.run([AGENT, "detect", folder / "grid.csv", *flags], capture_output=True, check=True)
    return [json.loads(line) for line in done.stdout.splitlines()]


def events(shared):
    scorer_and_homes(shared)
    score = import_module("score")
    for has_battery, roles in ((False, []), (False, ["solar"]), (True, []), (True, ["solar", "battery"])):
        counts = []
        for seed in SEEDS:
            with tempfile.TemporaryDirectory() as name:
                make = [sys.executable, shared / "tools/solar_day.py", name, f"--seed={seed}"]
                subprocess.run(make + ["--battery"] * has_battery, check=True)
                times = [m["offset_s"] for m in detect(Path(name), *roles) if m["type"] == "appliance_event"]
                counts.append(score.count(score.read_labels(Path(name, "labels.csv")), times, 3))
        total = np.sum(counts, axis=0)
        print(
            f"{'with' if has_battery else 'no'} battery, given {['grid', *roles]}: F1 {score.f1(*total):.3f}, "
            f"worst seed {min(score.f1(*each) for each in counts):.3f}; hits, false, missed {total}"
        )


def clouded(shared, times, mains, *, all_day):
    """The grid's watts, and the inverter's readings."""
    scene = import_module("solar_day")
    seconds = np.arange(times[0] - scene.INVERTER_AGE_S, times[-1] + 60)
    sun = scene.solar(np.random.default_rng(SEEDS[0]), len(seconds) + 3600)[: len(seconds)]
    if not all_day:
        sun *= np.maximum(-np.cos(seconds * 2 * np.pi / 86_400), 0)
    every = slice(None, None, scene.INVERTER_EVERY_S)
    return mains - np.interp(times, seconds, sun), (seconds[every] + scene.INVERTER_AGE_S, sun[every])


def homes(shared):
    scorer, paths = scorer_and_homes(shared)
    for path in paths:
        times, mains = scorer.read_mains(path).to_numpy(float).T
        scores = {"own": scorer.score(path, scorer.detect(AGENT, path))}
        for label, all_day in (("sun by day", False), ("noon all day", True)):
            grid, solar = clouded(shared, times, mains, all_day=all_day)
            with tempfile.TemporaryDirectory() as name:
                for role, columns in (("grid", (times, grid)), ("solar", solar)):
                    with Path(name, f"{role}.csv").open("w") as file:
                        csv.writer(file).writerows([("time", "watts"), *np.column_stack(columns).round(1).tolist()])
                scores[label] = scorer.score(path, detect(Path(name), "solar"))
        print(path.name, {label: scorer.summarise([result])["mean_f1"] for label, result in scores.items()})


if __name__ == "__main__":
    run(events, homes)
