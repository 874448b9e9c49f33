"""Seeded signals whose truth is known."""

import numpy as np
from scipy.signal import lfilter

DAY = 1440
T0 = 1_700_000_400.0  # on a whole minute
STREAMS = ("independent", "ar 0.9", "ar 0.97", "fridges")


def stationary(kind, minutes, seed):
    random = np.random.default_rng(seed)
    if kind == "fridges":
        return 80 + _fridge(110, 15, 30, minutes, random) + _fridge(90, 25, 50, minutes, random)
    rho = 0.0 if kind == "independent" else float(kind.split()[1])
    z = lfilter([np.sqrt(1 - rho**2)], [1, -rho], random.normal(size=minutes + 500))[500:]
    return 500 * np.exp(0.5 * z)


def _fridge(watts, on, off, minutes, random):
    count = minutes // on + 2
    lengths = np.round(np.tile([on, off], count) * random.uniform(0.8, 1.2, 2 * count)).astype(int)
    return np.repeat(np.tile([watts, 0.0], count), lengths)[random.integers(on + off) :][:minutes]


def planted(kind, seed, days_after=10):
    """A change after 20 days: three times the power, or 100 W more for the fridges."""
    watts = stationary(kind, (20 + days_after) * DAY, seed)
    watts[20 * DAY :] = watts[20 * DAY :] + 100 if kind == "fridges" else 3 * watts[20 * DAY :]
    return watts


def steps(levels, each=20, noise=1.0, seed=0):
    """Readings a second apart."""
    watts = np.repeat(np.array(levels, float), each)
    return T0 + np.arange(len(watts)), (watts + np.random.default_rng(seed).normal(0, noise, len(watts))).round(1)


class Mains:
    """Builds a waveform load by load."""

    def __init__(self, seconds=6, rate=12_000, hz=50, wander=0, seed=0):
        self.rate, self.time = rate, np.arange(int(seconds * rate)) / rate
        self.angle = 2 * np.pi * np.cumsum(hz + wander * np.sin(self.time)) / rate
        random = np.random.default_rng(seed)
        self.volts = 230 * np.sqrt(2) * np.sin(self.angle) + random.normal(0, 0.2, len(self.time))
        self.amps = random.normal(0, 0.005, len(self.time))

    def add(self, watts, on=-1, off=np.inf, lag=0, harmonics=(), envelope=1):
        shape = np.sin(self.angle - lag) / np.cos(lag)
        for order, share in enumerate(harmonics, 1):
            shape = shape + share * np.sin((2 * order + 1) * self.angle)
        self.amps = self.amps + watts / 230 * np.sqrt(2) * shape * envelope * ((self.time >= on) & (self.time < off))
        return self

    @property
    def samples(self):
        return self.volts.astype(np.float32), self.amps.astype(np.float32)
