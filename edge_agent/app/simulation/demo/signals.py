"""A simulated kitchen at 12 kHz. The appliances are made up; only their kinds of current are typical."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count

import numpy as np

from edge_agent.model.readings import Frame

RATE, MAINS_HZ, VOLTS = 12_000, 50, 230
FRAME_SAMPLES = 1200
PERIOD_S = 90


@dataclass(frozen=True)
class Load:
    watts: float
    runs: tuple[tuple[float, float], ...]
    """Seconds into each period."""
    lag_rad: float = 0
    harmonics: tuple[float, ...] = ()
    """The 3rd, 5th and so on, as shares of the fundamental."""
    inrush: float = 0


KITCHEN = (
    Load(85, ((-1, PERIOD_S),), -0.2, (0.45, 0.25, 0.12, 0.06, 0.03)),  # always on
    Load(1980, ((8, 31), (66, 80))),  # kettle
    Load(120, ((15, 72),), 0.7, (0.08, 0.02), inrush=5),  # fridge
    Load(1150, ((39, 57),), 0.25, (0.35, 0.12, 0.05)),  # microwave
    Load(24, ((22, 48),), -0.3, (0.8, 0.6, 0.4, 0.25, 0.15)),  # lamp
)


def kitchen(start: float, seconds: float | None = None) -> Iterator[Frame]:
    """Without `seconds`, it goes on for ever."""
    noise = np.random.default_rng(0)
    for index in count(0, FRAME_SAMPLES):
        time = (index + np.arange(FRAME_SAMPLES)) / RATE
        angle, clock = 2 * np.pi * MAINS_HZ * time, time % PERIOD_S
        amps = noise.normal(0, 0.01, FRAME_SAMPLES)
        for load in KITCHEN:
            for on, off in load.runs:
                if (running := (clock >= on) & (clock < off)).any():
                    shape = np.sin(angle - load.lag_rad) / np.cos(load.lag_rad)
                    for order, share in enumerate(load.harmonics, 1):
                        shape += share * np.sin((2 * order + 1) * angle + order * np.pi)
                    size = load.watts / VOLTS * (1 + load.inrush * np.exp(-np.abs(clock - on) / 0.06))
                    amps += running * size * np.sqrt(2) * shape
        volts = VOLTS * np.sqrt(2) * np.sin(angle) + noise.normal(0, 0.3, FRAME_SAMPLES)
        last = seconds is not None and index + FRAME_SAMPLES >= seconds * RATE
        yield Frame(
            start + index / RATE, index, RATE, volts[None].astype(np.float32), amps[None].astype(np.float32), last
        )
        if last:
            return
