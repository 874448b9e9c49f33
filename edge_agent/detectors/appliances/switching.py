"""What the step detectors tell the appliances."""

from dataclasses import dataclass
from typing import Annotated, NamedTuple

from pydantic import Field

from edge_agent.model.readings import Fields

PLAIN_POWER = 0  # the channel that is no phase
BOTH_LEGS = 4  # the channel of loads across a split phase
SIGNATURE_PARTS = 10  # from a waveform: harmonics 1 to 9; higher ones differ too much between runs
RAPID_S = 2.5  # between readings that show each step alone

Size = Annotated[float, Field(ge=-1e18, le=1e18)]
Positive = Annotated[float, Field(gt=0, le=1e18)]


@dataclass(slots=True)
class Switching:
    """An event that lacks only its appliance."""

    fields: Fields
    time: float
    watts: float
    channel: int
    """Keeps apart signatures that cannot be compared: a phase, or plain power."""
    signature: list[float]
    """What the load draws, with the active part first: watts, or from a waveform amperes."""
    noise: float
    """In the signature's units."""
    level: float
    """The channel's watts before it."""
    energy: float
    """The channel's watt-seconds since the switching before."""
    blur: float = 0
    """Seconds between readings."""
    is_vague: bool = False
    """It may be only part of the load's step."""
    idle: float = 0
    """Seconds of the run beside it in which the load was off."""


class Restart(NamedTuple):
    """A waveform began again, at an earlier time."""

    newest: float
    time: float
