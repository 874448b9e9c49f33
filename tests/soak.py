"""Kills at random moments, with broker restarts, on real homes, against the undisturbed run."""

import argparse
import random
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from edge_agent.model.readings import EndOfRecording, Readings
from edge_agent.pipeline.meter import Meter
from edge_agent.pipeline.settings import DetectionSettings
from tests.support.clients import OUTPUTS, Peer
from tests.support.data import SHARED
from tests.support.processes import AgentProcess, Mosquitto

RESTART_SHARE, SYNC_EVERY = 0.05, 20
# Small, so that the record is full early, and any growth after that is a leak.
RECORD = ["record.history_messages=500", "record.runs=50", "record.energy_days=1", "record.total_days=2"]


class Result(NamedTuple):
    lost: set
    invented: set
    kinds: Counter
    restarts: int
    sizes: list
    """MB resident and on disk, now and then."""


def home(path, most, chance):
    """With a few spells of a wrong clock."""
    times, watts = np.ascontiguousarray(pd.read_csv(path, usecols=["time", "mains"], nrows=most).to_numpy(float).T)
    for at in range(1000, len(times) - 100, 2000):
        times[at : at + chance.randint(1, 4)] += chance.choice([-3e8, -86_400, 43_200, 3e8])
    return times, watts


def undisturbed(name, readings):
    meter = Meter(name, DetectionSettings())
    return meter.process(Readings(*readings)) + meter.process(EndOfRecording())


def soak(shared, folder, kills, seed, most_readings=None):
    chance, restarts, sizes = random.Random(seed), 0, []
    homes = {
        path.name.split(".")[0]: home(path, most_readings, chance) for path in sorted(shared.glob("data/homes/*.gz"))
    }
    expected = {message.id: message.type for name in homes for message in undisturbed(name, homes[name])}
    with (
        Mosquitto(folder, "max_queued_messages 0") as broker,
        AgentProcess(folder, broker.url, *(f"--set={each}" for each in RECORD), http=False) as agent,
        Peer(broker.port, OUTPUTS) as peer,
    ):
        for turn in range(kills):
            for name, series in homes.items():
                part = [values[len(values) * turn // kills : len(values) * (turn + 1) // kills] for values in series]
                peer.send_readings(name, *part, batch=chance.choice([1, 1, 7, 100]))
            if turn % SYNC_EVERY == SYNC_EVERY - 1:
                peer.sync(seconds=300)
                resident = int(Path(f"/proc/{agent.process.pid}/statm").read_text().split()[1]) * 4096
                sizes.append((resident / 1e6, sum(file.stat().st_size for file in agent.state.iterdir()) / 1e6))
            time.sleep(chance.uniform(0, 0.25))
            if chance.random() < RESTART_SHARE or turn == kills // 2:
                broker.restart()
                restarts += 1
            agent.kill()
            assert "Traceback" not in agent.log and "damaged" not in agent.log, agent.log
            agent.start(wait=chance.random() < 0.9)  # or it is killed while it recovers
            time.sleep(0 if "connected to" in agent.log else chance.uniform(0.2, 0.6))
        for name in homes:
            peer.sync(name, last=True, seconds=300)
        sent = {message["id"] for message in peer.messages()}
    return Result(expected.keys() - sent, sent - expected.keys(), Counter(expected.values()), restarts, sizes)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shared", type=Path, default=SHARED)
    parser.add_argument("--kills", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        result = soak(options.shared, Path(scratch), options.kills, options.seed)
    print(f"{options.kills} kills and {result.restarts} broker restarts; {dict(result.kinds)}")
    print(f"{len(result.lost)} lost, {len(result.invented)} invented")
    quarters = np.array([part.max(axis=0) for part in np.array_split(np.array(result.sizes), 4)])
    print(f"most MB in each quarter: resident {quarters[:, 0].round(1)}, on disk {quarters[:, 1].round(1)}")
    sys.exit(bool(result.lost or result.invented or (quarters[3] > 1.2 * quarters[:2].max(axis=0) + 1).any()))
