"""Prints the detectors' messages for the demo's data, so that check_arm.sh can compare two architectures.

The argument is a path for the input samples. The first run saves them there, so that the second gets identical input.
"""

import gzip
import platform
import sys
from pathlib import Path

import numpy as np

from edge_agent import ChangeDetector, EventDetector
from edge_agent._core.waveform import Demodulator
from edge_agent.app.simulation.demo import signals

saved = Path(sys.argv[1])
if not saved.exists():
    frames = list(signals.kitchen(0, signals.PERIOD_S))
    with gzip.open(Path(signals.__file__).parent / "data/uci_2008_absence.txt.gz", "rt") as file:
        watts = 1000 * np.genfromtxt(file, delimiter=";", usecols=2, skip_header=1)
    np.savez(
        saved, watts=watts, volts=np.hstack([f.volts[0] for f in frames]), amps=np.hstack([f.amps[0] for f in frames])
    )
samples = np.load(saved)
print("running on", platform.machine(), "with", Demodulator(12_000, 50).instructions, file=sys.stderr)
for scale in ("hours", "lasting"):
    for change in ChangeDetector(scale).extend(samples["watts"]):
        print(change.to_json())
for method in ("adaptive", "slides"):
    for is_vector in (True, False):
        detector = EventDetector(method=method, vector_instructions=is_vector, all_messages=True)
        for event in detector.extend(samples["volts"], np.clip(samples["amps"], -12, 12)):
            print(event.to_json())
