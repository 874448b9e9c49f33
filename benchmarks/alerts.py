"""Alerts: how often they find changes that are planted in real homes, and what they cost in time and memory."""

import os
import tracemalloc
from collections import Counter
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.common import EDGE_AGENT, fastest, run, shared_tool, sized
from benchmarks.homes import home_paths, read_mains
from edge_agent.detectors.alerts.base import AlertSettings
from edge_agent.model.readings import Readings
from edge_agent.pipeline.meter import Meter
from edge_agent.pipeline.settings import DetectionSettings
from tests.support.data import london, uci, uci_path

SEED = 21  # It was not used for tuning.
WITH_ALERTS = DetectionSettings()
WITHOUT_ALERTS = DetectionSettings(alerts=dict.fromkeys(AlertSettings.model_fields, 0))
BATCH = 4096


def _alerts_from(meter, times, watts):
    """Give a meter the readings that have a value, and return its alerts."""
    has_value = np.isfinite(watts)
    times = times[has_value]
    watts = watts[has_value]
    alerts = []
    for start in range(0, len(times), BATCH):
        messages = meter.process(Readings(times[start : start + BATCH], watts[start : start + BATCH]))
        alerts += [message for message in messages if message.type == "alert"]
    return alerts


def _alerts_in(times, watts, settings=WITH_ALERTS):
    return _alerts_from(Meter("m", settings), times, watts)


def _score_planted_changes(shared, path):
    os.environ["EDGE_CLI"] = str(EDGE_AGENT)
    tool = shared_tool(shared, "planted")
    homes = tool.read_homes(path).iloc[: sized(None, 100_000), : sized(None, 4)]
    result = tool.measure(homes, seed=SEED, **sized({}, {"trials": 1}))
    tool.show(result)
    for key in ("found", "prompt"):
        print(f"mean {key}: {np.mean([row[key] for row in result['kinds'].values()]):.1%}")


def in_london(shared):
    """Print how many planted changes are found in the half-hourly London homes."""
    _score_planted_changes(shared, shared / "data/london/halfhourly_kwh_wide.csv.gz")


def in_uci(shared):
    """Print how many planted changes are found in the one-minute UCI home."""
    _score_planted_changes(shared, uci_path(shared))


def uci_by_year(shared):
    """Print the UCI home's own alerts, counted by year and kind."""
    times, watts = uci(uci_path(shared))
    minutes = sized(len(times), 200_000)
    alerts = _alerts_in(times[:minutes], watts[:minutes])
    print(sorted(Counter((alert.time.year, alert.kind) for alert in alerts).items()))


def fridges(shared):
    """Print the hours until the alert when a real home's fridge is subtracted from its mains, from several moments."""
    for path in home_paths(shared):
        home = pd.read_csv(path)
        times = home.time.to_numpy(float)
        mains = home.mains.to_numpy(float)
        print(path.name, "untouched:", [alert.kind for alert in _alerts_in(times, mains)])
        if "fridge" not in home:
            continue
        hours = []
        for stop in np.linspace(0.25 * len(times), 0.9 * len(times), sized(20, 3)).astype(int):
            watts = mains.copy()
            watts[stop:] -= home.fridge.to_numpy(float)[stop:]
            raised = [alert.detected_at for alert in _alerts_in(times, watts) if alert.kind == "cold_appliance"]
            delay_s = min(raised).timestamp() - times[stop] if raised else np.inf
            hours.append(round(float(delay_s) / 3600, 1))
        print("  hours until the alert:", sorted(hours))


def cost(shared):
    """Print the time for each reading and the memory for each meter, with and without alerts."""
    stamps, _, kwh = london(shared)
    london_times = np.array(stamps, "datetime64[s]").astype(float)
    london_watts = np.nan_to_num(kwh[:, 0]) * 2000
    (refit,) = [path for path in home_paths(shared) if "refit" in path.name]
    recordings = {
        "UCI, 1 min": [series[: sized(300_000, 30_000)] for series in uci(uci_path(shared))],
        "London, 30 min": (london_times, london_watts),
        "REFIT, 8 s": read_mains(shared, refit),
    }
    for label, (times, watts) in recordings.items():
        with_s, without_s = fastest(
            partial(_alerts_in, times, watts, WITH_ALERTS), partial(_alerts_in, times, watts, WITHOUT_ALERTS)
        )
        microseconds = 1e6 * without_s / len(times)
        print(f"{label}: {microseconds:.2f} µs a reading, and {with_s / without_s - 1:.1%} more with alerts")

    for label, settings in (("without", WITHOUT_ALERTS), ("with", WITH_ALERTS)):
        tracemalloc.start()
        meters = [Meter("m", settings) for _ in range(sized(50, 10))]
        for meter in meters:
            _alerts_from(meter, london_times[:2000], london_watts[:2000])
        print(f"{tracemalloc.get_traced_memory()[0] / len(meters) / 1000:.1f} kB a meter {label} alerts")
        tracemalloc.stop()


if __name__ == "__main__":
    run(cost, fridges, uci_by_year, in_london, in_uci)
