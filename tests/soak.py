"""The soak test: kills the agent at random moments while real homes are sent to it, and restarts the broker too.

Subscribers must get exactly the messages of an undisturbed run. `make soak` runs it at full length.
"""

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

BROKER_RESTART_SHARE = 0.05  # Of the kills.
KILLED_IN_RECOVERY_SHARE = 0.1
MEASURE_EVERY = 20  # Kills between two measurements of memory and disk.
# The limits are small so that the stored history is full early, and any growth after that is a leak.
SMALL_HISTORY = [
    "--set=record.history_messages=500",
    "--set=record.runs=50",
    "--set=record.energy_days=1",
    "--set=record.total_days=2",
]


class SoakResult(NamedTuple):
    """How a soak test's messages differed from an undisturbed run's, and what the agent used."""

    lost: set
    invented: set
    kinds: Counter
    """The number of expected messages of each type."""
    restarts: int
    sizes: list
    """The resident MB and the MB on disk, at each measurement."""


def _home_with_wrong_times(path, max_readings, chance):
    """Return a real home's times and watts, with a few short spells of a wrong clock."""
    table = pd.read_csv(path, usecols=["time", "mains"], nrows=max_readings)
    times, watts = np.ascontiguousarray(table.to_numpy(float).T)
    for start in range(1000, len(times) - 100, 2000):
        times[start : start + chance.randint(1, 4)] += chance.choice([-3e8, -86_400, 43_200, 3e8])
    return times, watts


def _undisturbed_messages(name, times, watts):
    meter = Meter(name, DetectionSettings())
    return meter.process(Readings(times, watts)) + meter.process(EndOfRecording())


def _sizes_mb(agent):
    resident_pages = int(Path(f"/proc/{agent.process.pid}/statm").read_text().split()[1])
    on_disk = sum(file.stat().st_size for file in agent.state.iterdir())
    return resident_pages * 4096 / 1e6, on_disk / 1e6


def soak(shared, folder, kills, seed, max_readings=None):
    """Send the real homes in `kills` parts, kill the agent after each, and return the `SoakResult`."""
    chance = random.Random(seed)
    homes = {}
    expected = {}
    for path in sorted(shared.glob("data/homes/*.gz")):
        name = path.name.split(".")[0]
        homes[name] = _home_with_wrong_times(path, max_readings, chance)
        expected |= {message.id: message.type for message in _undisturbed_messages(name, *homes[name])}

    restarts = 0
    sizes = []
    with (
        Mosquitto(folder, "max_queued_messages 0") as broker,
        AgentProcess(folder, broker.url, *SMALL_HISTORY, http=False) as agent,
        Peer(broker.port, OUTPUTS) as peer,
    ):
        for turn in range(kills):
            for name, (times, watts) in homes.items():
                part = slice(len(times) * turn // kills, len(times) * (turn + 1) // kills)
                peer.send_readings(name, times[part], watts[part], batch=chance.choice([1, 1, 7, 100]))
            if (turn + 1) % MEASURE_EVERY == 0:
                peer.sync(seconds=300)
                sizes.append(_sizes_mb(agent))
            time.sleep(chance.uniform(0, 0.25))
            if chance.random() < BROKER_RESTART_SHARE or turn == kills // 2:
                broker.restart()
                restarts += 1
            agent.kill()
            assert "Traceback" not in agent.log, agent.log
            assert "damaged" not in agent.log, agent.log
            agent.start(wait=chance.random() < 1 - KILLED_IN_RECOVERY_SHARE)
            if "connected to" not in agent.log:
                time.sleep(chance.uniform(0.2, 0.6))
        for name in homes:
            peer.sync(name, last=True, seconds=300)
        received = {message["id"] for message in peer.messages()}
    return SoakResult(
        lost=expected.keys() - received,
        invented=received - expected.keys(),
        kinds=Counter(expected.values()),
        restarts=restarts,
        sizes=sizes,
    )


def main():
    """Run the soak test. It fails if a message was lost or invented, or if memory or the state kept growing."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shared", type=Path, default=SHARED)
    parser.add_argument("--kills", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        result = soak(options.shared, Path(folder), options.kills, options.seed)
    print(f"{options.kills} kills and {result.restarts} broker restarts; {dict(result.kinds)}")
    print(f"{len(result.lost)} lost, {len(result.invented)} invented")
    peaks = np.array([quarter.max(axis=0) for quarter in np.array_split(np.array(result.sizes), 4)])
    print(f"most MB in each quarter: resident {peaks[:, 0].round(1)}, on disk {peaks[:, 1].round(1)}")
    has_grown = (peaks[3] > 1.2 * peaks[:2].max(axis=0) + 1).any()
    sys.exit(bool(result.lost or result.invented or has_grown))


if __name__ == "__main__":
    main()
