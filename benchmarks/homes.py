"""Appliance runs, energy and kinds in real homes, scored against their sub-meters."""

import json
import os

import numpy as np

from benchmarks.common import EDGE_AGENT, memory_mb, run, shared_tool, sized
from edge_agent.model.readings import Readings
from edge_agent.pipeline.meter import Meter
from edge_agent.pipeline.settings import DetectionSettings


def home_paths(shared):
    """Return the files of the five real homes, all of which were used for tuning."""
    return sorted((shared / "data/homes").glob(sized("*.csv.gz", "re*2.csv.gz")))


def read_mains(shared, path):
    """Return the times and watts of a home's mains."""
    table = shared_tool(shared, "score_homes").read_mains(path)
    return np.ascontiguousarray(table.to_numpy(float).T)


def accuracy(shared):
    """Print each home's scores, from its readings as measured and from their one-minute means."""
    scorer = shared_tool(shared, "score_homes")
    for mean_s in (0, 60):
        print(f"-- {mean_s} s means" if mean_s else "-- as measured")
        results = []
        for path in home_paths(shared):
            results.append(scorer.score(path, scorer.detect(EDGE_AGENT, path, mean_s), mean_s))
            scorer.show(path.name, results[-1])
        print(json.dumps(scorer.summarise(results)))


def memory(shared):
    """Print the resident memory of a meter that has processed a whole home."""
    homes = [read_mains(shared, path) for path in home_paths(shared)]

    def meter_after(times, watts):
        meter = Meter("m", DetectionSettings())
        for start in range(0, len(times), 1000):
            meter.process(Readings(times[start : start + 1000], watts[start : start + 1000]))
        return meter

    meters = [meter_after(*home) for home in homes]  # These load whatever is loaded only once.
    before_mb = memory_mb(os.getpid())
    meters = [meter_after(*home) for home in homes * sized(20, 8)]
    growth_kb = (memory_mb(os.getpid()) - before_mb) * 1024
    print(f"{growth_kb / len(meters):.0f} kB a meter, after its home's whole recording")


if __name__ == "__main__":
    run(memory, accuracy)
