"""Runs, energy and kinds in real homes, against their sub-meters. All five homes were used for tuning."""

import json
import os
import sys
from importlib import import_module
from pathlib import Path

import numpy as np

from benchmarks.common import run, sized, status
from edge_agent.model.readings import Readings
from edge_agent.pipeline.meter import Meter
from edge_agent.pipeline.settings import DetectionSettings


def scorer_and_homes(shared):
    sys.dont_write_bytecode = True
    sys.path.insert(0, str(shared / "tools"))
    return import_module("score_homes"), sorted((shared / "data/homes").glob(sized("*.csv.gz", "re*2.csv.gz")))


def accuracy(shared):
    scorer, homes = scorer_and_homes(shared)
    agent = Path(sys.executable).with_name("edge-agent")
    for every in (0, 60):
        print(f"-- {every} s means" if every else "-- as measured")
        results = [scorer.score(home, scorer.detect(agent, home, every), every) for home in homes]
        for home, result in zip(homes, results, strict=True):
            scorer.show(home.name, result)
        print(json.dumps(scorer.summarise(results)))


def memory(shared):
    scorer, homes = scorer_and_homes(shared)
    series = [np.ascontiguousarray(scorer.read_mains(home).to_numpy(float).T) for home in homes]

    def fed(times, watts):
        meter = Meter("m", DetectionSettings())
        for start in range(0, len(times), 1000):
            meter.process(Readings(times[start : start + 1000], watts[start : start + 1000]))
        return meter

    meters = [fed(*each) for each in series]  # so that what loads once is not counted
    before = status(os.getpid())
    meters = [fed(*each) for each in series for _ in range(sized(20, 8))]
    print(f"{(status(os.getpid()) - before) * 1024 / len(meters):.0f} kB a meter, after its home's whole recording")


if __name__ == "__main__":
    run(memory, accuracy)
