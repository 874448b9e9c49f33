"""Generates the voltage and current waveforms of a simulated kitchen at 12 kHz.

The appliances are invented, but the phase lag, harmonics and inrush of each are typical of its kind.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count

import numpy as np

from edge_agent.model.readings import Floats, Frame

RATE_HZ = 12_000
FRAME_SAMPLES = 1200  # 0.1 s
MAINS_HZ = 50
MAINS_VOLTS = 230  # RMS
PERIOD_S = 90  # the appliances repeat their schedule with this period
INRUSH_DECAY_S = 0.06  # the time constant of a motor's starting current
CURRENT_NOISE_A = 0.01  # the standard deviation of the noise in each current sample
VOLTAGE_NOISE_V = 0.3  # the standard deviation of the noise in each voltage sample


@dataclass(frozen=True)
class SimulatedLoad:
    """An appliance's schedule, and the shape of the current that it draws."""

    watts: float
    runs: tuple[tuple[float, float], ...]
    """When it switches on and off, in seconds from the start of each period."""
    lag_rad: float = 0
    """The angle by which the current's fundamental lags the voltage."""
    harmonics: tuple[float, ...] = ()
    """The amplitudes of the 3rd, 5th and further odd harmonics, relative to the current that carries its watts."""
    inrush: float = 0
    """The extra current at switch-on, as a multiple of the steady current."""

    def currents(self, period_times_s: Floats, mains_angles: Floats) -> Iterator[Floats]:
        """Yield the current in amperes of each run that overlaps the given samples. It is zero outside that run."""
        for on_s, off_s in self.runs:
            is_running = (period_times_s >= on_s) & (period_times_s < off_s)
            if is_running.any():
                inrush_factor = 1 + self.inrush * np.exp(-np.abs(period_times_s - on_s) / INRUSH_DECAY_S)
                active_amps = self.watts / MAINS_VOLTS * inrush_factor
                yield is_running * active_amps * np.sqrt(2) * self._wave_shape(mains_angles)

    def _wave_shape(self, mains_angles: Floats) -> Floats:
        """Return the current's shape, scaled so that its component in phase with the voltage has amplitude 1."""
        shape: Floats = np.sin(mains_angles - self.lag_rad) / np.cos(self.lag_rad)
        for position, amplitude in enumerate(self.harmonics, start=1):
            order = 2 * position + 1
            phase_rad = position * np.pi  # alternate signs make every harmonic peak with the voltage, as in a rectifier
            shape += amplitude * np.sin(order * mains_angles + phase_rad)
        return shape


ALWAYS_ON = SimulatedLoad(watts=85, runs=((0, PERIOD_S),), lag_rad=-0.2, harmonics=(0.45, 0.25, 0.12, 0.06, 0.03))
KETTLE = SimulatedLoad(watts=1980, runs=((8, 31), (66, 80)))
FRIDGE = SimulatedLoad(watts=120, runs=((15, 72),), lag_rad=0.7, harmonics=(0.08, 0.02), inrush=5)
MICROWAVE = SimulatedLoad(watts=1150, runs=((39, 57),), lag_rad=0.25, harmonics=(0.35, 0.12, 0.05))
LAMP = SimulatedLoad(watts=24, runs=((22, 48),), lag_rad=-0.3, harmonics=(0.8, 0.6, 0.4, 0.25, 0.15))
KITCHEN_LOADS = (ALWAYS_ON, KETTLE, FRIDGE, MICROWAVE, LAMP)


def kitchen(start: float, seconds: float | None = None) -> Iterator[Frame]:
    """Yield the kitchen's waveform frames from the epoch time `start`, for `seconds` or else without end."""
    random = np.random.default_rng(0)
    for index in count(0, FRAME_SAMPLES):
        elapsed_s = (index + np.arange(FRAME_SAMPLES)) / RATE_HZ
        period_times_s = elapsed_s % PERIOD_S
        mains_angles = 2 * np.pi * MAINS_HZ * elapsed_s
        amps = random.normal(0, CURRENT_NOISE_A, FRAME_SAMPLES)
        for load in KITCHEN_LOADS:
            for current in load.currents(period_times_s, mains_angles):
                amps += current
        volts = MAINS_VOLTS * np.sqrt(2) * np.sin(mains_angles) + random.normal(0, VOLTAGE_NOISE_V, FRAME_SAMPLES)
        is_last = seconds is not None and index + FRAME_SAMPLES >= seconds * RATE_HZ
        yield Frame(
            time=start + index / RATE_HZ,
            index=index,
            rate=RATE_HZ,
            volts=volts[np.newaxis].astype(np.float32),
            amps=amps[np.newaxis].astype(np.float32),
            last=is_last,
        )
        if is_last:
            return
