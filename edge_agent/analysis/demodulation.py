"""`harmonics`, the public function that gives a current's odd harmonics in each mains cycle.

The work is done by the event detector's own IQ demodulator, which cext/waveform/demodulator.pyx explains. That needs a
first guess of the mains frequency and a few cycles to lock on to it. Here the whole recording is at hand, so the
frequency is measured first, and the demodulator locks on copies of the first cycle, so that no real cycle is lost.
"""

import warnings
from dataclasses import dataclass
from math import ceil
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from edge_agent._core.waveform import Demodulator
from edge_agent.detectors.waveform.channels import ASSUME_USUAL_VOLTAGE, VOLTAGE_IS_MEASURED
from edge_agent.formats.files.power.tables.pandas_series import is_pandas
from edge_agent.formats.files.waveforms.timing import SampleTimes
from edge_agent.formats.native.frames import MAX_RATE_HZ, MIN_RATE_HZ
from edge_agent.model.arrays import as_floats
from edge_agent.model.errors import InputError
from edge_agent.model.readings import Floats, Samples

if TYPE_CHECKING:
    import pandas

# The mains frequencies that the demodulator supports, and the one to assume if there is no signal.
MIN_MAINS_HZ = 45
MAX_MAINS_HZ = 65
DEFAULT_MAINS_HZ = 50.0
SPECTRUM_S = 16  # a second of samples is padded to this length, which resolves 1/16 Hz

LEAD_IN_CYCLES = 12  # enough to lock from the measured frequency
MIN_LOCKED_SHARE = 0.5  # of the recording; if the cycles cover less, the input is probably not what it is said to be
BLOCK_SAMPLES = 1 << 20  # the demodulator builds a Python list of its rows, so this limits the memory in use


@dataclass(frozen=True, eq=False, repr=False)
class Harmonics:
    """A current's odd harmonics, with a row for each mains cycle. The 2-D arrays have a column for each of `orders`."""

    time_s: Floats
    """The start of each cycle, in seconds since the first sample."""
    amps: Floats
    """The RMS amperes of each harmonic."""
    in_phase_amps: Floats
    """The part of `amps` that is in phase with the voltage. Unlike `amps`, the two parts add up over loads."""
    lagging_amps: Floats
    """The part of `amps` that lags by a quarter of the harmonic's period. A motor's fundamental is positive here."""
    volts: Floats
    """The RMS volts of the voltage's fundamental."""
    watts: Floats
    """The active power. Without a measured voltage, it is the fundamental's apparent power."""
    frequency_hz: Floats
    """The mains frequency, as the demodulator tracked it."""

    @property
    def orders(self) -> NDArray[np.int64]:
        """The number of the harmonic in each column: 1, 3, 5 and so on up to 21."""
        return 2 * np.arange(self.amps.shape[1], dtype=np.int64) + 1

    @property
    def reactive_var(self) -> Floats:
        """The fundamental's reactive power, which is positive for an inductive load."""
        return self.volts * self.lagging_amps[:, 0]

    def to_frame(self) -> "pandas.DataFrame":
        """Return a DataFrame indexed by `time_s`. A harmonic's columns end in its order, as in `amps_3`."""
        import pandas

        columns = {name: getattr(self, name) for name in ("frequency_hz", "volts", "watts", "reactive_var")}
        for name in ("amps", "in_phase_amps", "lagging_amps"):
            for order, column in zip(self.orders, getattr(self, name).T, strict=True):
                columns[f"{name}_{order}"] = column
        return pandas.DataFrame(columns, index=pandas.Index(self.time_s, name="time_s"))

    def __repr__(self) -> str:
        return f"<Harmonics 1 to {self.orders[-1]} in {len(self.time_s):,} mains cycles>"


def harmonics(
    volts: ArrayLike | None,
    amps: ArrayLike,
    sample_rate: float | None = None,
    *,
    mains_hz: float | None = None,
    stated_volts: float | None = None,
) -> Harmonics:
    """Return the harmonics 1, 3, ... 21 of a current in each mains cycle, by IQ demodulation.

    A cycle runs from one rising zero crossing of the voltage to the next. One that has a missing sample or no mains
    voltage is left out, and so are the next one or two. A constant offset in either signal has no effect.
    If over half of the cycles cannot be found, as with a wrong `sample_rate`, there is a warning.

    >>> import numpy as np
    >>> angle = 2 * np.pi * 60 * np.arange(12_000) / 12_000
    >>> volts = 120 * np.sqrt(2) * np.sin(angle)
    >>> amps = np.sqrt(2) * (10 * np.sin(angle) + 2 * np.sin(3 * angle))
    >>> result = harmonics(volts, amps, sample_rate=12_000)
    >>> result.amps[0, :3].round(2).tolist(), round(result.watts[0])
    ([10.0, 2.0, 0.0], 1200)

    Args:
        volts: The voltage of one phase, as an array, a list or a pandas Series. NaN and masked samples are missing.
            If it is None, phases are relative to the current's own fundamental, and cycles start anywhere.
        amps: The current, with as many samples.
        sample_rate: The samples a second, from 3,000 to 250,000. It may be left out if `amps` has a time index.
        mains_hz: The frequency from which tracking starts, from 45 to 65. By default it is measured.
        stated_volts: The RMS voltage to assume if `volts` is None. The default is 230 at 50 Hz and 120 at 60 Hz.
    """
    current = _as_samples(amps, "amps")
    reference = current if volts is None else _as_samples(volts, "volts")
    if len(reference) != len(current):
        raise InputError(f"there are {len(reference):,} voltage samples but {len(current):,} current samples")
    rate = _sample_rate(amps) if sample_rate is None else sample_rate
    if not MIN_RATE_HZ <= rate <= MAX_RATE_HZ:
        raise InputError(f"sample_rate must be {MIN_RATE_HZ:,} to {MAX_RATE_HZ:,} Hz, not {rate:g}")
    if len(current) < 2 * rate / MIN_MAINS_HZ:
        raise InputError(f"{len(current):,} samples at {rate:,g} Hz are too few; two mains cycles are needed")
    if mains_hz is not None and not MIN_MAINS_HZ <= mains_hz <= MAX_MAINS_HZ:
        raise InputError(f"mains_hz must be {MIN_MAINS_HZ} to {MAX_MAINS_HZ}, not {mains_hz:g}")
    if stated_volts is not None and (volts is not None or not stated_volts > 0):
        raise InputError("stated_volts must be above 0, and applies only if volts is None")

    first_hz = mains_hz or _measure_mains_hz(reference, rate)
    assumed_volts = (stated_volts or ASSUME_USUAL_VOLTAGE) if volts is None else VOLTAGE_IS_MEASURED
    rows = _demodulate(Demodulator(rate, first_hz, stated_volts=assumed_volts), reference, current, rate, first_hz)
    signal = "amps" if volts is None else "volts"
    advice = "check sample_rate, and that the voltage comes first"
    if not len(rows):
        raise InputError(f"found no mains cycle of {MIN_MAINS_HZ} to {MAX_MAINS_HZ} Hz in {signal}; {advice}")
    # Missing samples are not expected to give cycles, and the two ends of the recording can lose one each.
    expected_cycles = np.count_nonzero(np.isfinite(reference) & np.isfinite(current)) / rate * first_hz
    if len(rows) < MIN_LOCKED_SHARE * (expected_cycles - 2):
        text = f"found only {len(rows):,} of about {expected_cycles:,.0f} mains cycles in {signal}"
        warnings.warn(f"{text}; unless the mains was off, {advice}", stacklevel=2)
    start_s, end_s, rms_volts, watts = rows[:, :4].T
    in_phase, lagging = rows[:, 4::2], rows[:, 5::2]
    return Harmonics(
        time_s=np.maximum(start_s, 0),
        amps=np.hypot(in_phase, lagging),
        in_phase_amps=in_phase,
        lagging_amps=lagging,
        volts=rms_volts,
        watts=watts,
        frequency_hz=1 / (end_s - start_s),
    )


def _as_samples(values: Any, name: str) -> Samples:
    """Return one channel's samples as contiguous float32, with NaN for those that are missing."""
    with np.errstate(over="ignore"):
        samples = as_floats(values, name).astype(np.float32)
    if samples.ndim != 1 and samples.shape[1:] != (1,):
        raise InputError(f"{name} must be one phase, of shape (n,), not {samples.shape}; pass a column, as in [:, 0]")
    return np.ascontiguousarray(samples.ravel())


def _sample_rate(amps: Any) -> float:
    """Return the rate that the time index of a pandas Series shows."""
    if is_pandas(amps) and amps.index.dtype.kind in "mM" and len(amps):
        rate_hz = SampleTimes((amps.index - amps.index[0]).total_seconds().to_numpy()).rate_hz()
        if rate_hz:
            return rate_hz
    raise InputError("give sample_rate in Hz; it can be left out only for a pandas Series with an even time index")


def _measure_mains_hz(samples: Samples, rate: float) -> float:
    """Return the strongest frequency in the mains' range, in the second in which the signal is largest.

    A current may be absent for most of a recording, so the first second would not do.
    """
    length = min(int(rate), len(samples))
    seconds = (samples[first : first + length] for first in range(0, len(samples) - length + 1, length))
    strongest = max(map(_without_offset, seconds), key=lambda second: np.abs(second).sum())
    if not strongest.any():
        return DEFAULT_MAINS_HZ
    padded_length = int(SPECTRUM_S * rate)
    spectrum = np.abs(np.fft.rfft(strongest * np.hanning(length), padded_length))
    frequencies = np.fft.rfftfreq(padded_length, 1 / rate)
    in_range = (frequencies >= MIN_MAINS_HZ) & (frequencies <= MAX_MAINS_HZ)
    return float(frequencies[in_range][spectrum[in_range].argmax()])


def _without_offset(samples: Samples) -> Floats:
    """Return the samples minus their mean, with 0 for those that are missing."""
    is_known = np.isfinite(samples)
    mean = samples[is_known].mean(dtype=np.float64) if is_known.any() else 0
    return np.where(is_known, samples.astype(np.float64) - mean, 0)


def _demodulate(demodulator: Demodulator, volts: Samples, amps: Samples, rate: float, mains_hz: float) -> Floats:
    """Return the demodulator's rows for the cycles of the recording, with times since its first sample."""
    period = rate / mains_hz  # in samples
    lead_in_samples = round(LEAD_IN_CYCLES * period)
    first_cycle = np.arange(ceil(period) + 1)
    positions = np.arange(-lead_in_samples, 0) % period
    lead_in = [np.interp(positions, first_cycle, signal[first_cycle]).astype(np.float32) for signal in (volts, amps)]

    blocks = [demodulator.cycles(*lead_in)]
    for first in range(0, len(amps), BLOCK_SAMPLES):
        blocks.append(demodulator.cycles(volts[first : first + BLOCK_SAMPLES], amps[first : first + BLOCK_SAMPLES]))
    rows = np.concatenate(blocks)
    rows[:, :2] -= lead_in_samples / rate
    is_in_recording = rows[:, 0] > -1 / rate  # a cycle that starts at the first sample may be placed just before it
    return rows[is_in_recording]
