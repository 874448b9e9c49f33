"""Seeded synthetic signals, in which the true changes and switchings are known."""

import numpy as np
from scipy.signal import lfilter

DAY = 1440  # In minutes.
T0 = 1_700_000_400.0  # The start of the signals, in epoch seconds. It is on a whole minute.
PLANTED_AFTER_DAYS = 20
STREAMS = ("independent", "ar 0.9", "ar 0.97", "fridges")


def stationary(kind, minutes, seed):
    """Return one-minute watts that never change their distribution: two fridges, or log-normal AR(1) noise."""
    random = np.random.default_rng(seed)
    if kind == "fridges":
        return 80 + _fridge(110, 15, 30, minutes, random) + _fridge(90, 25, 50, minutes, random)
    rho = 0.0 if kind == "independent" else float(kind.split()[1])
    return 500 * np.exp(0.5 * ar_noise(rho, minutes, random))


def ar_noise(rho, count, random):
    """Return Gaussian AR(1) noise of unit variance, whose consecutive values have the correlation `rho`."""
    warm_up = 500
    return lfilter([np.sqrt(1 - rho**2)], [1, -rho], random.normal(size=warm_up + count))[warm_up:]


def steady_load(minutes, noise, rho, random):
    """Return a steady load of a random size from 200 W to 5 MW, with AR(1) noise of this share of it."""
    level_w = np.exp(random.uniform(np.log(200), np.log(5e6)))
    return level_w * (1 + noise * ar_noise(rho, minutes, random))


def alternating(minutes, seed, factor=4):
    """Return log-normal AR(1) noise of 0.9 whose level is multiplied by `factor` in every second half day."""
    is_second_half = np.arange(minutes) // (DAY // 2) % 2
    return stationary("ar 0.9", minutes, seed) * np.where(is_second_half, factor, 1)


def _fridge(watts, on, off, minutes, random):
    count = minutes // on + 2
    lengths = np.round(np.tile([on, off], count) * random.uniform(0.8, 1.2, 2 * count)).astype(int)
    cycles = np.repeat(np.tile([watts, 0.0], count), lengths)
    start = random.integers(on + off)
    return cycles[start : start + minutes]


def planted(kind, seed, days_after=10):
    """Return a stationary stream that changes once: to three times the power, or by 100 W for the fridges."""
    watts = stationary(kind, (PLANTED_AFTER_DAYS + days_after) * DAY, seed)
    if kind == "fridges":
        watts[PLANTED_AFTER_DAYS * DAY :] += 100
    else:
        watts[PLANTED_AFTER_DAYS * DAY :] *= 3
    return watts


def steps(levels, each=20, noise=1.0, seed=0):
    """Return the times and watts of readings a second apart, with `each` of them at each level."""
    watts = np.repeat(np.array(levels, float), each)
    watts += np.random.default_rng(seed).normal(0, noise, len(watts))
    return T0 + np.arange(len(watts)), watts.round(1)


class Mains:
    """A 230 V waveform to which loads are added one by one. Its frequency wanders by up to `wander` Hz."""

    def __init__(self, seconds=6, rate=12_000, hz=50, wander=0, seed=0):
        self.rate = rate
        self.time = np.arange(int(seconds * rate)) / rate
        self.angle = 2 * np.pi * np.cumsum(hz + wander * np.sin(self.time)) / rate
        random = np.random.default_rng(seed)
        self.volts = 230 * np.sqrt(2) * np.sin(self.angle) + random.normal(0, 0.2, len(self.time))
        self.amps = random.normal(0, 0.005, len(self.time))

    def add(self, watts, on=-1, off=np.inf, lag=0, harmonics=(), envelope=1):
        """Add a load between two times in seconds.

        Its current lags by `lag` radians, has harmonics 3, 5 and so on at these shares of the fundamental, and is
        multiplied by `envelope`.
        """
        shape = np.sin(self.angle - lag) / np.cos(lag)
        for order, share in enumerate(harmonics, 1):
            shape = shape + share * np.sin((2 * order + 1) * self.angle)
        is_on = (self.time >= on) & (self.time < off)
        self.amps = self.amps + watts / 230 * np.sqrt(2) * shape * envelope * is_on
        return self

    @property
    def samples(self):
        """The volts and the amperes."""
        return self.volts.astype(np.float32), self.amps.astype(np.float32)
