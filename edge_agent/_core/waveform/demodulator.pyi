"""IQ demodulation of a current. The code is in cext/waveform/demodulator.pyx."""

from typing import Self, final

import numpy as np
from numpy.typing import NDArray

@final
class Demodulator:
    """Demodulates one current into its odd harmonics in each mains cycle.

    `rate` is in Hz, and `mains_hz` is a first guess. The scales convert samples to volts and amperes. `lag` is the
    angle in radians by which this current's own voltage lags the measured one. `portable` turns off the processor's
    wider vector instructions. `stated_volts` is 0 if the voltage is measured. Otherwise it is the RMS voltage to
    assume, or -1 for the usual one at the mains frequency, and the current is passed as the `volts` array too.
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
    def __setstate__(self, state: tuple[object, ...]) -> None: ...
    @property
    def instructions(self) -> str:
        """The instruction set in use: "avx2", "neon" or "portable"."""

    def cycles(self, volts: NDArray[np.float32], amps: NDArray[np.float32]) -> NDArray[np.float64]:
        """Demodulate the next samples, and return a row for each usable cycle.

        The columns are its start and end in seconds, RMS volts, watts, and then the in-phase and lagging RMS amperes
        of harmonics 1, 3, ... 21.
        """
