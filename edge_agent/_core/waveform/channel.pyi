"""The processing of one current of a waveform. The code is in cext/waveform/channel.pyx."""

from typing import final

import numpy as np
from numpy.typing import NDArray

from edge_agent._core.waveform.demodulator import Demodulator
from edge_agent._core.waveform.finder import Finder
from edge_agent.model.findings import CycleTrace, Fluctuation, KfdaTrace, SecondMean, SignalProblem, WaveformStep

@final
class Channel:
    """Finds the steps, fluctuations and signal problems of one current.

    Their times are in samples. With `is_lag_assumed`, the demodulator's lag is dropped if the first load contradicts
    it. With `collects_second_means`, the means pile up until `take_second_means` is called.
    """

    def __init__(
        self, demodulator: Demodulator, finder: Finder, is_lag_assumed: bool = False, collects_second_means: bool = True
    ) -> None: ...
    def extend(
        self, volts: NDArray[np.float32], amps: NDArray[np.float32]
    ) -> list[WaveformStep | Fluctuation | SignalProblem]:
        """Take the next samples, as contiguous arrays, and return the findings that they decide."""

    def flush(self) -> list[WaveformStep | Fluctuation | SignalProblem]:
        """Decide everything that is pending, as at the end of a recording, and return the findings."""

    def skip(self, samples: int) -> list[WaveformStep | Fluctuation | SignalProblem]:
        """Pass over missing samples, and return the steps that were pending. Nothing is compared across the gap."""

    def take_second_means(self) -> list[SecondMean]:
        """Return the mean watts of each second that has ended since the last call."""

    def harmonics(self) -> list[float]:
        """Return the RMS amperes of harmonics 1, 3, ... 21 in the newest cycle."""

    def start_trace(self) -> list[CycleTrace | KfdaTrace]:
        """Return a list to which the finder appends its intermediate values from now on. The caller empties it."""
