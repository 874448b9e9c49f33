"""Waveform events: samples are demodulated into the harmonics of each mains cycle, in which a finder detects steps.

The code is Cython, in cext/waveform/. Each docstring below names its file.
"""

from typing import Self, final

import numpy as np
from numpy.typing import NDArray
from typing_extensions import disjoint_base

from edge_agent.model.findings import CycleTrace, Fluctuation, KfdaTrace, SecondMean, SignalProblem, WaveformStep

def kfda_statistic(left: NDArray[np.float64], right: NDArray[np.float64], sigma: float, gamma: float) -> float:
    """Return the regularised kernel Fisher statistic between two classes of 1 to 16 points, one in each row.

    `sigma` is the width of the Gaussian kernel, and `gamma` the regularisation. See cext/waveform/kfda.pyx.
    """

@final
class Demodulator:
    """Demodulates one current into its odd harmonics in each mains cycle. See cext/waveform/demodulator.pyx.

    `rate` is in Hz, and `mains_hz` is a first guess. The scales convert samples to volts and amperes. `lag` is the
    angle in radians by which this current's own voltage lags the measured one. `portable` turns off the processor's
    wider vector instructions. If `stated_volts` is not 0, no voltage is measured, and the current is passed in its
    place; -1 stands for the usual voltage at the mains frequency.
    """

    def __new__(
        cls,
        rate: float,
        mains_hz: float,
        volts_scale: float = 1,
        amps_scale: float = 1,
        lag: float = 0,
        portable: bool = False,
        stated_volts: float = 0,
    ) -> Self: ...
    @property
    def instructions(self) -> str:
        """The instruction set in use: "avx2", "neon" or "portable"."""

    def cycles(self, volts: NDArray[np.float32], amps: NDArray[np.float32]) -> NDArray[np.float64]:
        """Demodulate the next samples, and return a row for each usable cycle.

        The columns are its start and end in seconds, RMS volts, watts, and then the in-phase and lagging RMS amperes
        of harmonics 1, 3, ... 21.
        """

@disjoint_base
class Finder:
    """The base class of the methods that find events in demodulated cycles. See cext/waveform/finder.pyx."""

@final
class AdaptiveFinder(Finder):
    """The default method, which tests only where a harmonic moves. See cext/waveform/adaptive.pyx."""

    def __init__(self, least_watts: float) -> None: ...

@final
class SlidesFinder(Finder):
    """The sliding-window method of Wild, Barsim and Yang (GlobalSIP 2015). See cext/waveform/slides.pyx."""

    def __init__(self, least_watts: float, sigma: float, gamma: float, beta: float, least_energy: float) -> None: ...

@final
class Channel:
    """Finds the steps, fluctuations and signal problems of one current. See cext/waveform/channel.pyx.

    Their times are in samples. With `guess_lag`, the demodulator's lag is dropped if the first load contradicts it.
    """

    seconds: list[SecondMean] | None
    """The mean watts of each finished second. The caller empties it, or sets it to None to turn it off."""

    def __new__(cls, demodulator: Demodulator, finder: Finder, guess_lag: bool = False) -> Self: ...
    def extend(
        self, volts: NDArray[np.float32], amps: NDArray[np.float32]
    ) -> list[WaveformStep | Fluctuation | SignalProblem]:
        """Take the next samples, as contiguous arrays, and return the findings that they decide."""

    def flush(self) -> list[WaveformStep | Fluctuation | SignalProblem]:
        """Decide everything that is pending, as at the end of a recording, and return the findings."""

    def skip(self, samples: int) -> list[WaveformStep | Fluctuation | SignalProblem]:
        """Pass over missing samples, and return the findings that were pending. Nothing is compared across the gap."""

    def harmonics(self) -> list[float]:
        """Return the RMS amperes of harmonics 1, 3, ... 21 in the newest cycle."""

    def start_trace(self) -> list[CycleTrace | KfdaTrace]:
        """Return a list to which the finder appends its intermediate values from now on. The caller empties it."""
