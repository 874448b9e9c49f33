"""Alerts: changes planted in real homes, fridges taken out of real mains, and what they cost."""

import os
import sys
import tracemalloc
from collections import Counter
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import fastest, run, sized
from benchmarks.homes import scorer_and_homes
from edge_agent.detectors.alerts.base import AlertSettings
from edge_agent.model.readings import Readings
from edge_agent.pipeline.meter import Meter
from edge_agent.pipeline.settings import DetectionSettings
from tests.support.data import london, uci, uci_path

SEED = 21  # not used for tuning
WITH, WITHOUT = DetectionSettings(), DetectionSettings(alerts=dict.fromkeys(AlertSettings.model_fields, 0))


def fed(times, watts, settings=WITH):
    meter, alerts = Meter("m", settings), []
    times, watts = times[np.isfinite(watts)], watts[np.isfinite(watts)]
    for start in range(0, len(times), 4096):
        found = meter.process(Readings(times[start : start + 4096], watts[start : start + 4096]))
        alerts += [message for message in found if message.type == "alert"]
    return meter, alerts


def planted(shared, path):
    scorer_and_homes(shared)
    os.environ["EDGE_CLI"] = str(Path(sys.executable).with_name("edge-agent"))
    tool = import_module("planted")
    tool.show(
        result := tool.measure(
            tool.read_homes(path).iloc[: sized(None, 100_000), : sized(None, 4)], seed=SEED, **sized({}, {"trials": 1})
        )
    )
    print(
        "mean", {key: f"{np.mean([row[key] for row in result['kinds'].values()]):.1%}" for key in ("found", "prompt")}
    )


def in_london(shared):
    planted(shared, shared / "data/london/halfhourly_kwh_wide.csv.gz")


def in_uci(shared):
    planted(shared, uci_path(shared))


def uci_by_year(shared):
    alerts = fed(*(each[: sized(None, 200_000)] for each in uci(uci_path(shared))))[1]
    print(sorted(Counter((alert.time.year, alert.kind) for alert in alerts).items()))


def fridges(shared):
    for path in scorer_and_homes(shared)[1]:
        home, hours = pd.read_csv(path), []
        times, mains = home.time.to_numpy(float), home.mains.to_numpy(float)
        for cut in (
            np.linspace(0.25 * len(times), 0.9 * len(times), sized(20, 3)).astype(int) if "fridge" in home else ()
        ):
            alerts = fed(times, mains - home.fridge.to_numpy(float) * (np.arange(len(times)) >= cut))[1]
            told = [alert.detected_at.timestamp() - times[cut] for alert in alerts if alert.kind == "cold_appliance"]
            hours.append(round(min(told, default=np.inf) / 3600, 1))
        print(
            path.name, "untouched:", [alert.kind for alert in fed(times, mains)[1]], "hours:", sorted(map(float, hours))
        )


def cost(shared):
    scorer, homes = scorer_and_homes(shared)
    stamps, _, table = london(shared)
    half_hours = np.array(stamps, "datetime64[s]").astype(float), np.nan_to_num(table[:, 0]) * 2000
    series = {
        "UCI, 1 min": [each[: sized(300_000, 30_000)] for each in uci(uci_path(shared))],
        "London, 30 min": half_hours,
    }
    series["REFIT, 8 s"] = np.ascontiguousarray(
        scorer.read_mains(next(home for home in homes if "refit" in home.name)).to_numpy(float).T
    )
    for label, (times, watts) in series.items():
        on, off = fastest(*(lambda s=s: fed(times, watts, s) for s in (WITH, WITHOUT)))  # noqa: B023
        print(f"{label}: {1e6 * off / len(times):.2f} µs a reading, and {on / off - 1:.1%} more with alerts")
    for settings in (WITHOUT, WITH):
        tracemalloc.start()
        kept = [fed(*(each[:2000] for each in half_hours), settings)[0] for _ in range(sized(50, 10))]
        print(f"{tracemalloc.get_traced_memory()[0] / len(kept) / 1000:.1f} kB a meter")
        tracemalloc.stop()


if __name__ == "__main__":
    run(cost, fridges, uci_by_year, in_london, in_uci)
