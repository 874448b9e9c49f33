"""Appliance events and runs in homes with solar panels, under broken cloud."""

import csv
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.common import EDGE_AGENT, run, shared_tool, sized
from benchmarks.homes import home_paths, read_mains

SEEDS = range(101, sized(111, 102))  # These were not used for tuning, but the clouds and the homes were.
TOLERANCE_S = 3  # An event this close to a label is a hit.


def _detect(folder, roles):
    """Return the messages for the folder's grid.csv, with the files of the other `roles` added."""
    command = [EDGE_AGENT, "detect", folder / "grid.csv"]
    for role in roles:
        command += [f"--{role}", folder / f"{role}.csv"]
    output = subprocess.run(command, capture_output=True, check=True).stdout
    return [json.loads(line) for line in output.splitlines()]


def events(shared):
    """Print the event F1 of a simulated house, with and without a battery, and with and without their readings."""
    scorer = shared_tool(shared, "score")
    for has_battery, roles in ((False, []), (False, ["solar"]), (True, []), (True, ["solar", "battery"])):
        counts = []
        for seed in SEEDS:
            with tempfile.TemporaryDirectory() as folder:
                simulate = [sys.executable, shared / "tools/solar_day.py", folder, f"--seed={seed}"]
                subprocess.run([*simulate, "--battery"] if has_battery else simulate, check=True)
                messages = _detect(Path(folder), roles)
                labels = scorer.read_labels(Path(folder, "labels.csv"))
            times = [message["offset_s"] for message in messages if message["type"] == "appliance_event"]
            counts.append(scorer.count(labels, times, TOLERANCE_S))
        total = np.sum(counts, axis=0)
        print(
            f"{'with' if has_battery else 'no'} battery, given {['grid', *roles]}: F1 {scorer.f1(*total):.3f}, "
            f"worst seed {min(scorer.f1(*each) for each in counts):.3f}; hits, false, missed {total}"
        )


def _write_series(path, times, watts):
    with path.open("w") as file:
        writer = csv.writer(file)
        writer.writerow(["time", "watts"])
        writer.writerows(np.column_stack([times, watts]).round(1).tolist())


def _add_panels(shared, folder, times, mains, *, is_always_noon):
    """Write grid.csv and solar.csv as they would be if this home had panels."""
    simulator = shared_tool(shared, "solar_day")
    seconds = np.arange(times[0] - simulator.INVERTER_AGE_S, times[-1] + 60)
    solar = simulator.solar(np.random.default_rng(SEEDS[0]), len(seconds) + 3600)[: len(seconds)]
    if not is_always_noon:
        solar *= np.maximum(-np.cos(seconds * 2 * np.pi / 86_400), 0)
    _write_series(folder / "grid.csv", times, mains - np.interp(times, seconds, solar))
    every = simulator.INVERTER_EVERY_S
    _write_series(folder / "solar.csv", seconds[::every] + simulator.INVERTER_AGE_S, solar[::every])


def homes(shared):
    """Print the run F1 of each real home without panels, and with simulated ones."""
    scorer = shared_tool(shared, "score_homes")
    for path in home_paths(shared):
        times, mains = read_mains(shared, path)
        results = {"no panels": scorer.score(path, scorer.detect(EDGE_AGENT, path))}
        for label, is_always_noon in (("sun by day", False), ("noon all day", True)):
            with tempfile.TemporaryDirectory() as folder:
                _add_panels(shared, Path(folder), times, mains, is_always_noon=is_always_noon)
                results[label] = scorer.score(path, _detect(Path(folder), ["solar"]))
        print(path.name, {label: scorer.summarise([result])["mean_f1"] for label, result in results.items()})


if __name__ == "__main__":
    run(events, homes)
