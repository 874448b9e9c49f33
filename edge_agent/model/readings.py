"""What goes into a meter, and the plain series that come out of one."""

from dataclasses import dataclass
from datetime import UTC, datetime
from enum import IntEnum
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from edge_agent.model.errors import InputError

MAX_WATTS = 1e9
MAX_EPOCH_S = 1e10  # the year 2286
FAST_CADENCE_S = 15.5  # between readings that show most switchings
MAX_STEP_CADENCE_S = 75  # a reading a minute, with jitter

Source = Literal["waveform", "power"]
Role = Literal["grid", "solar", "battery"]
"""Import, production and discharge are positive, so the house uses their sum."""
Floats = NDArray[np.float64]
Samples = NDArray[np.float32]
Fields = dict[str, Any]
"""Stored state: numbers, text, lists and arrays, under names."""


class Continuity(IntEnum):
    """Whether readings may have been lost before these."""

    SURE = 0
    UNDATED = 1
    RESUMED = 2
    """They follow a time in which the agent could not hear, and the sender does not repeat itself."""


class ClockCheck(IntEnum):
    """What its arrival says of a time that leaps ahead."""

    UNKNOWN = 0
    RIGHT = 1
    EARLY = 2


@dataclass(slots=True)
class Readings:
    """Watts at epoch seconds."""

    times: list[float] | NDArray[np.float64]
    watts: list[float] | NDArray[np.float64]
    redelivered: bool = False
    """Such readings are never taken for a clock set back."""
    derived: bool = False
    """From a waveform, which has reported its own steps and gaps to the sample."""
    role: Role = "grid"
    trust: Continuity = Continuity.SURE
    dating: ClockCheck = ClockCheck.UNKNOWN
    goes_on: bool = False
    """They are a piece of a message, and not its last."""

    def try_append(self, later: "Readings") -> bool:
        """Append those of the same sort, in place."""
        if self.redelivered != later.redelivered or self.derived != later.derived or later.trust or later.dating:
            return False
        if not (isinstance(self.times, list) and isinstance(self.watts, list)):
            return False
        self.times.extend(later.times)
        self.watts.extend(later.watts)
        return True

    def part(self, start: int, stop: int) -> "Readings":
        own = Readings(self.times[start:stop], self.watts[start:stop], self.redelivered, self.derived, self.role)
        own.goes_on = self.goes_on or stop < len(self.times)
        if start == 0:
            own.trust, own.dating = self.trust, self.dating
        return own


@dataclass(frozen=True, slots=True)
class Frame:
    time: float
    """Of the first sample, in epoch seconds."""
    index: int
    rate: float
    volts: Samples
    """A row a channel, as is `amps`; none if only current is measured."""
    amps: Samples
    last: bool = False

    def __len__(self) -> int:
        return int(self.amps.shape[1])

    def part(self, start: int, stop: int) -> "Frame":
        last = self.last and stop >= len(self)
        volts, amps = self.volts[:, start:stop], self.amps[:, start:stop]
        return Frame(self.time + start / self.rate, self.index + start, self.rate, volts, amps, last)


@dataclass(frozen=True, slots=True)
class Interruption:
    """The next reading is no step from the last: it measures something else, or follows a gap."""

    is_gap: bool
    is_part_lost: bool = False


@dataclass(frozen=True, slots=True)
class HoldTimeout:
    """The grid's readings have waited long enough, for the other streams or for the clock to prove itself."""


@dataclass(frozen=True, slots=True)
class EndOfRecording:
    """The recording is over, so what is open need not wait for a timer."""


MeterInput = Readings | Frame | Interruption | EndOfRecording


@dataclass(slots=True)
class Delivery:
    meter: str
    content: MeterInput
    arrival: float
    disconnected_until: float = 0
    """If the meter was last heard before this, some of its readings may have been lost."""
    is_backfill: bool = False
    """It is from before the first start, so what it shows is stored and not published."""


class PowerSeries(NamedTuple):
    times: NDArray[np.float64]
    watts: NDArray[np.floating[Any]]


class HalfHour(NamedTuple):
    number: int
    """Since 1970."""
    wh: float


class DayTotal(NamedTuple):
    day: int
    wh: float
    """What the house used. While it was fed by something that is not measured, only what it bought."""
    always_on_wh: float
    """At the 5th percentile of its minutes."""
    import_wh: float = 0
    export_wh: float = 0
    solar_wh: float = 0
    battery_wh: float = 0
    """Discharged, less charged."""


def epoch_seconds(start: datetime | None) -> float:
    if start is None:
        return 0.0
    seconds = (start if start.tzinfo else start.replace(tzinfo=UTC)).timestamp()
    if not 0 <= seconds < MAX_EPOCH_S:
        raise InputError("start must lie between the years 1970 and 2286")
    return seconds


def as_rows(samples: ArrayLike) -> Samples:
    """Samples of shape (n,) or (n, channels) as one contiguous row a channel."""
    array = np.asarray(samples, np.float32)
    if array.ndim == 1:
        return np.ascontiguousarray(array)[None]
    if array.ndim != 2:
        raise InputError(f"samples must have the shape (n,) or (n, phases), not {array.shape}")
    return np.ascontiguousarray(array.T)
