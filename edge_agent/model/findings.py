"""What the core tells the detectors. None of it is published as it is."""

from typing import NamedTuple

from edge_agent.model.messages import WarningCode


class Minute(NamedTuple):
    time: float
    watts: float


class MissingData(NamedTuple):
    start: float
    end: float


class ClockSetBack(NamedTuple):
    """The meter's clock went from `newest` back to `time`."""

    newest: float
    time: float


class PendingWarning(NamedTuple):
    time: float
    code: WarningCode


class PowerStep(NamedTuple):
    start: float
    end: float
    decided: float
    watts: float
    noise: float
    level: float
    """Before it."""
    energy: float
    """Watt-seconds since the step before."""
    blur: float
    """Seconds between readings."""
    is_vague: bool
    """One of its ends was a single slow reading, which may be the mean of on and off."""
    idle: float
    """Seconds after a rise's start, or before a fall's, that the load was off though a mean shows some of it."""


class Wakeup(NamedTuple):
    """The time that a detector asked for has come, or the power has fallen below the level that it named."""

    time: float
    watts: float


class HalfHourReview(NamedTuple):
    """A half hour is over, and the alerts should look at the diary."""

    time: float
    position: int
    is_regular: bool
    """As every three hours."""
    is_high: bool
    """Power has been well above the day's lowest for hours, until now at least."""


class ReadingSeen(NamedTuple):
    time: float


# The rest come from one phase of a waveform, and count time in samples.


class WaveformStep(NamedTuple):
    """Between two steady states."""

    start: float
    end: float
    decided: float
    is_swap: bool
    volts: float
    watts: float
    level: float
    energy: float
    """Watts times samples since the step before."""
    peak_watts: float
    statistic: float
    change: list[float]
    """In each harmonic's amperes, in phase and lagging."""
    harmonics: list[float]
    """The size of each one's change; negative where its amplitude fell."""


class Fluctuation(NamedTuple):
    start: float
    end: float
    decided: float
    watts: float


class SignalProblem(NamedTuple):
    start: float
    decided: float
    code: WarningCode


class SecondMean(NamedTuple):
    number: int
    watts: float


class CycleTrace(NamedTuple):
    start: float
    watts: float
    statistic: float
    threshold: float
    amplitudes: list[float]


class KfdaTrace(NamedTuple):
    """One KFDA test of the adaptive method."""

    start: float
    watts: float
    statistic: float
    threshold: float
