"""The inputs of a meter's pipeline (power readings, waveform frames and control markers), and its energy totals.

A marker is an input that carries no data, but says something about the readings around it.
"""

from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, date, datetime
from enum import IntEnum
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from edge_agent.model.errors import InputError

MAX_WATTS = 1e9  # No meter carries more, so a larger reading is refused.
MAX_EPOCH_S = 1e10  # The year 2286. A later time is refused.
# Limits on a meter's cadence, the usual interval between its readings. They are 15 s and 60 s, plus room for jitter.
FAST_CADENCE_S = 15.5  # Up to this interval, most steps in power come from a single appliance switching.
MAX_STEP_CADENCE_S = 75  # Beyond this interval, such steps are not sought at all.

Source = Literal["waveform", "power"]
"""Which of the two kinds of input something came from."""
Role = Literal["grid", "solar", "battery"]
"""What a power reading measures. Import, production and discharge are positive, so the house uses their sum."""
Floats = NDArray[np.float64]
Samples = NDArray[np.float32]
StartTime = datetime | date | np.datetime64 | str
"""A time that a Python program gives. Text is ISO 8601, and a date means its midnight."""
Fields = dict[str, Any]
"""Stored state: numbers, text, lists and arrays under their keys."""


class Continuity(IntEnum):
    """Whether readings may have been lost just before a batch. The numbers are stored, so they must not change."""

    CONTINUOUS = 0
    """The readings carry their own times and came through a queue, so none was lost."""
    UNDATED = 1
    """The readings were dated on arrival, so a long pause before them may be a loss."""
    RESUMED = 2
    """The agent was disconnected before them, and their sender does not resend."""


class ClockCheck(IntEnum):
    """What the time of arrival shows about a reading whose own time jumps ahead. These numbers are stored too."""

    UNKNOWN = 0
    """There was no jump, or the time of arrival does not explain it."""
    REAL_GAP = 1
    """Its time is the present, so the jump is a gap in the data."""
    CLOCK_AHEAD = 2
    """It arrived before its own time, so the meter's clock is ahead."""


@dataclass(slots=True)
class Readings:
    """A batch of one meter's power readings: watts at times in epoch seconds."""

    times: list[float] | Floats
    watts: list[float] | Floats
    redelivered: bool = False
    """The broker may have sent them before, so old times are repeats and never a clock that was set back."""
    is_from_waveform: bool = False
    """They are the means of a waveform, whose own detector has already reported its steps and gaps."""
    role: Role = "grid"
    continuity: Continuity = Continuity.CONTINUOUS
    clock_check: ClockCheck = ClockCheck.UNKNOWN
    has_more_chunks: bool = False
    """They are a slice of a large payload, and more follows. A wait for solar readings is counted in payloads."""

    def try_append(self, later: "Readings") -> bool:
        """Append later readings in place, and return True, unless their flags ask for different treatment.

        This is only for a meter without solar or battery readings, where `role` and `has_more_chunks` have no effect.
        """
        if self.redelivered != later.redelivered or self.is_from_waveform != later.is_from_waveform:
            return False
        if later.continuity != Continuity.CONTINUOUS or later.clock_check != ClockCheck.UNKNOWN:
            return False
        if not (isinstance(self.times, list) and isinstance(self.watts, list)):
            return False
        self.times.extend(later.times)
        self.watts.extend(later.watts)
        return True

    def part(self, start: int, stop: int) -> "Readings":
        """Return a slice of the readings. Flags that concern the first reading go only to the slice that has it."""
        sliced = Readings(
            self.times[start:stop], self.watts[start:stop], self.redelivered, self.is_from_waveform, self.role
        )
        sliced.has_more_chunks = self.has_more_chunks or stop < len(self.times)
        if start == 0:
            sliced.continuity = self.continuity
            sliced.clock_check = self.clock_check
        return sliced


@dataclass(frozen=True, slots=True)
class Frame:
    """Consecutive samples of a meter's voltage and current waveforms."""

    time: float
    """The time of the first sample, in epoch seconds."""
    index: int
    """The number of the first sample in the gateway's stream, which reveals lost and repeated frames."""
    rate: float
    """Samples a second."""
    volts: Samples
    """One row for each channel, as in `amps`. There is no row if only current is measured."""
    amps: Samples
    last: bool = False
    """This frame ends a recording."""

    def __len__(self) -> int:
        return int(self.amps.shape[1])

    def part(self, start: int, stop: int) -> "Frame":
        """Return the samples from `start` up to `stop` as a frame of their own."""
        return Frame(
            time=self.time + start / self.rate,
            index=self.index + start,
            rate=self.rate,
            volts=self.volts[:, start:stop],
            amps=self.amps[:, start:stop],
            last=self.last and stop >= len(self),
        )


@dataclass(frozen=True, slots=True)
class Interruption:
    """A marker that the next reading does not continue from the last, so their difference is not a switching."""

    is_gap: bool
    """Readings were lost. Otherwise the next reading measures something else, such as another set of phases."""
    has_lost_source: bool = False
    """The meter's power is the sum of several devices' readings, and one of those devices fell silent."""


@dataclass(frozen=True, slots=True)
class HoldTimeout:
    """A marker that the pipeline should stop waiting, and process the grid readings that it has buffered.

    It buffers a reading until the solar or battery readings of the same moment arrive, or until later readings confirm
    a jump in time. The pipeline makes this marker itself after a silence, so it is not a `MeterInput`.
    """


@dataclass(frozen=True, slots=True)
class EndOfRecording:
    """A marker that no more data follows, so detectors should decide at once what they would wait for."""


MeterInput = Readings | Frame | Interruption | EndOfRecording


@dataclass(slots=True)
class Delivery:
    """One decoded input on its way from an adapter to a meter's pipeline."""

    meter: str
    content: MeterInput
    arrival: float
    """When it reached the agent, in epoch seconds."""
    disconnected_until: float = 0
    """When the agent last reconnected, or 0. If the meter was last seen before then, readings may have been lost."""
    is_backfill: bool = False
    """It is history from before the agent's first start, so its messages are stored but not published."""


class PowerSeries(NamedTuple):
    """Watts at times in epoch seconds."""

    times: Floats
    watts: NDArray[np.floating[Any]]


class HalfHour(NamedTuple):
    """The energy that a house used in one half hour."""

    number: int
    """Half hours since 1970."""
    wh: float


class DayTotal(NamedTuple):
    """The energy totals of one local day."""

    day: int
    """The date, as `date.toordinal` counts."""
    wh: float
    """The house's consumption. While a panel or battery that is not measured feeds the house, only imports count."""
    always_on_wh: float
    """The base load, which is the 5th percentile of one-minute mean power, times the hours that have data."""
    import_wh: float = 0
    export_wh: float = 0
    solar_wh: float = 0
    battery_wh: float = 0
    """Discharge minus charge."""


def epoch_seconds(start: StartTime | None) -> float:
    """Convert a user's start time to epoch seconds. A time without a zone is UTC, and None is 1970."""
    if start is None:
        return 0.0
    if not isinstance(start, datetime) or start != start:  # pandas' NaT is a datetime that differs from itself.
        start = _parse_start(start)
    if start.tzinfo is None:
        start = start.replace(tzinfo=UTC)
    seconds = start.timestamp()
    if not 0 <= seconds < MAX_EPOCH_S:
        raise InputError("start must lie between the years 1970 and 2286")
    return seconds


def _parse_start(start: object) -> datetime:
    """Convert ISO 8601 text, or a date or a datetime64, which print as such text."""
    if isinstance(start, np.datetime64):
        start = start.astype("datetime64[us]")
    if isinstance(start, str | date | np.datetime64):
        with suppress(ValueError):
            return datetime.fromisoformat(str(start))
    raise InputError(f'start must be a datetime, a date or ISO 8601 text such as "2026-03-01 07:15", not {start!r}')
