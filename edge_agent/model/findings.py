"""Findings: the internal events that the compiled core and the detectors pass to other detectors.

None of them is published. A detector receives the types that it lists in `subscribes_to`, and turns them into
messages. Times are epoch seconds, except in the findings from one phase of a waveform, which count samples.
"""

from dataclasses import dataclass
from typing import NamedTuple

from edge_agent.model.context import Stamp
from edge_agent.model.message_base import Message
from edge_agent.model.messages import Variation, WarningCode
from edge_agent.model.readings import Frame, Readings

# From the path of a power reading


class Minute(NamedTuple):
    """The house's mean load over the minute that starts at `time`."""

    time: float
    watts: float


class MissingData(NamedTuple):
    """A span without readings."""

    start: float
    end: float


class ClockSetBack(NamedTuple):
    """The meter's clock went from `newest` back to `time`."""

    newest: float
    time: float


class PendingWarning(NamedTuple):
    """A problem with the readings, which the pipeline publishes as a `warning` message."""

    time: float
    code: WarningCode


class PowerStep(NamedTuple):
    """A step between two steady levels of power."""

    start: float
    end: float
    decided: float
    """The time of the reading that confirmed the step."""
    watts: float
    """The step's size, which is negative for a fall."""
    noise: float
    """The typical change between readings around it, in watts."""
    level: float
    """The watts before it."""
    energy: float
    """Watt-seconds since the previous step."""
    cadence_s: float
    """The time between readings."""
    is_partial: bool
    """It may be only part of the load's step, since one end is a single mean over which the load was on and off.

    This happens only on a slow meter, whose readings are mostly further apart than `FAST_CADENCE_S`.
    """
    idle_s: float
    """Seconds in which the load counts as on but was off, to be left out of its energy. It is 0 for a fast meter.

    If a kettle ran for only the last 20 s of a one-minute mean, its step is dated at the start of that minute, and
    this is 40.
    """


class Wakeup(NamedTuple):
    """The time that the appliance tracker asked to be called at has come, or power fell below the level that it set."""

    time: float
    watts: float


class HalfHourReview(NamedTuple):
    """A half hour has ended, and the alert detectors should examine the half-hour history."""

    time: float
    position: int
    """The number of half hours that the history has counted."""
    is_regular: bool
    """This is one of the reviews that come every three hours."""
    is_high: bool
    """Power has been well above its lowest of the last two days for hours, or was until this half hour."""


class ReadingSeen(NamedTuple):
    """A reading has arrived from a meter that was reported silent."""

    time: float


# From one detector to another


class WaveformDetails(NamedTuple):
    """What only a waveform shows of a switching. The fields are published in `ApplianceEvent`."""

    phase: int
    delta_var: float | None
    """The change in reactive power, or None without a voltage channel."""
    delta_harmonics_a: list[float]
    """The size of each odd harmonic's change in amperes, which is negative where its amplitude fell."""
    peak_w: float
    """The transient's largest departure from the level before it."""
    statistic: float
    """How distinct the two levels are, by kernel Fisher discriminant analysis (KFDA). Larger is more distinct."""
    apparent: bool
    """There is no voltage channel, so watts are volt-amperes at a stated voltage."""
    both_legs: bool = False
    """The load spans both legs of a split-phase supply."""


@dataclass(slots=True)
class Switching:
    """A load switching on or off, found in power readings or in a waveform, before it is assigned to an appliance."""

    # What the `appliance_event` message will report, rounded for publishing.
    stamp: Stamp
    """The fields that every message has: the meter's name, when this began, and when it was detected."""
    end_time: float
    delta_w: float
    waveform: WaveformDetails | None

    # What the appliance tracker works with.
    time: float
    """When it began, as in `stamp`."""
    watts: float
    """The step's size, as in `delta_w`, which is negative for a fall."""
    channel: int
    """0 for power readings, or else the waveform's phase. Signatures of different channels cannot be compared."""
    signature: list[float]
    """What the load draws: its watts alone, or from a waveform the amperes of its harmonics, the active part first."""
    noise: float
    """The signature's uncertainty, in the signature's units."""
    level: float
    """The channel's watts before the switching."""
    energy: float
    """The channel's watt-seconds since the previous switching."""

    # As in `PowerStep`.
    cadence_s: float = 0
    is_partial: bool = False
    idle_s: float = 0


class WaveformClockSetBack(NamedTuple):
    """A waveform that had reached `newest` began again at the earlier `time`."""

    newest: float
    time: float


class SureCycle(NamedTuple):
    """One cycle of a fridge or freezer, whose switch-on and switch-off were both seen and were of the usual size."""

    appliance: str
    label: str
    """The appliance's name, or else its kind."""
    start: float
    watts: float
    period_s: float
    """The usual time from one start to the next."""


Finding = (
    Minute
    | MissingData
    | ClockSetBack
    | PendingWarning
    | PowerStep
    | Wakeup
    | HalfHourReview
    | ReadingSeen
    | Switching
    | WaveformClockSetBack
    | SureCycle
)
Event = Frame | Readings | Finding | Message
"""Everything that a meter's pipeline dispatches to its detectors."""


# From one phase of a waveform. These stay inside the waveform detector, so they are not among the `Finding` types that
# are dispatched. Here `start`, `end` and `decided` count samples since the stream began.


class WaveformStep(NamedTuple):
    """A change of the current between two steady states."""

    start: float
    end: float
    decided: float
    is_swap: bool
    """The current's shape changed, but its watts did not."""
    volts: float
    """The RMS voltage."""
    watts: float
    """The step's size, which is negative for a fall."""
    level: float
    """The watts before it."""
    energy: float
    """Watts times samples since the previous step."""
    peak_watts: float
    """The transient's largest departure from `level`."""
    statistic: float
    """How distinct the two states are, by kernel Fisher discriminant analysis (KFDA)."""
    change: list[float]
    """The change in amperes of each odd harmonic, as its in-phase and its quadrature part."""
    harmonics: list[float]
    """The size of each harmonic's change, which is negative where its amplitude fell."""


class Fluctuation(NamedTuple):
    """A span in which a load kept varying, by up to `watts`, without settling at a new level."""

    start: float
    end: float
    decided: float
    watts: float
    variation: Variation
    pulses: int
    """How many pulses ended in it. It is 0 unless the variation is "pulses"."""
    energy: float
    """The watts times samples of those pulses."""


class SignalProblem(NamedTuple):
    """A fault in the signal, such as clipping, which is published as a `warning` message."""

    start: float
    decided: float
    code: WarningCode


class SecondMean(NamedTuple):
    """The mean power of one second, numbered from the stream's start. It is NaN if the phase had no valid cycle."""

    number: int
    watts: float


class CycleTrace(NamedTuple):
    """One mains cycle, with the result of the test for a change that runs on every cycle, for a report's plots."""

    start: float
    watts: float
    statistic: float
    """The current counts as changing while this, which has no unit, exceeds `threshold`."""
    threshold: float
    amplitudes: list[float]
    """The amperes of each odd harmonic."""


class KfdaTrace(NamedTuple):
    """One KFDA test of a possible step of `watts`, which passes if `statistic` exceeds `threshold`, for a report.

    Only the default `waveform.method`, "adaptive", makes these. It runs KFDA only where the current has changed.
    """

    start: float
    watts: float
    statistic: float
    threshold: float
