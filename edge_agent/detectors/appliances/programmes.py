"""Recognises runs that consist of several heating phases: a washer's, a dishwasher's, or a thermostat's.

In this module a `heat` is one heating phase, as its start and end in epoch seconds. A `role` is the kind of programme,
where "cycler" is a load on a thermostat. "Unrest" is variability: how much the home's power fluctuates, which reveals a
washer's drum. A "lead" and a "tail" are the times before the first heat and after the last, and `due` is the time of
the next review. Pairs of constants are (lowest, highest). The keys in `stored_as` are frozen for compatibility.
"""

from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

from edge_agent._core.appliances import BRIEF_S
from edge_agent._core.listeners import ActivityListener
from edge_agent.detectors.appliances.groups import Role
from edge_agent.detectors.appliances.stored_keys import stored_as
from edge_agent.detectors.appliances.switching import Positive, Size

MINUTE = 60
HEAT_WATTS = (800, 6500)
BEYOND_KETTLES_W = 3600
SAME_HEATER = 0.13
MAX_HEATS = 64
LONGEST_S = 240 * MINUTE
LOOK_EVERY_S = 3 * MINUTE
# A dishwasher heats for its wash, and again for its last rinse. It pumps before, and dries after.
DISH_HEAT_S, DISH_PAUSE_S, DISH_WATTS = (BRIEF_S, 45 * MINUTE), (8 * MINUTE, 100 * MINUTE), (800, 2800)
DISH_LEAD_S, DISH_TAIL_S, DISH_WAIT_S = 8 * MINUTE, 12 * MINUTE, 44 * MINUTE
# A washer heats near its start, and then its drum makes the power fluctuate.
WASH_WATTS, WASH_LEAD_S, WASH_SHOWS_S, WASH_CALM_S = (1300, 2700), 4 * MINUTE, 20 * MINUTE, 14 * MINUTE
QUICK_UNREST, SLOW_UNREST, UNREST_MARGIN, CALM_SHARE = 0.27, 0.45, 0.25, 0.9
DRUM_WATTS, DRUM_SHOWS_S = 400, 2 * MINUTE
THERMOSTAT_S, THERMOSTAT_HEATS = 10 * MINUTE, 3


@dataclass(slots=True)
class Pulse:
    """One load from its switch-on to its switch-off."""

    __pydantic_config__ = stored_as(
        start="start", end="end", watts="watts", energy="energy", group="group", signature="signature"
    )

    start: Size
    end: Size
    watts: Positive
    energy: Size
    """In watt-seconds."""
    group: int
    signature: list[Size]


class ProgrammeOutcome(NamedTuple):
    """What a finished programme turned out to be, and when it ran."""

    role: Role | None
    """None if it was no programme."""
    start: float
    end: float


@dataclass(slots=True, eq=False)
class Programme:
    """Heating phases of one size that may belong to one run."""

    __pydantic_config__ = stored_as(
        channel="channel",
        first="first",
        cadence_s="blur",
        heats="heats",
        energy="energy",
        drum_energy="drum_energy",
        drum_end="drum_end",
        watts="watts",
        due="due",
        pulses="pulses",
        is_washing="is_washing",
    )

    channel: int
    first: Pulse
    cadence_s: Size
    heats: list[tuple[Size, Size]] = field(default_factory=list)
    energy: Size = 0.0
    drum_energy: Size = 0.0
    drum_end: Size = 0.0
    watts: Size = 0.0
    due: Size = 0.0
    pulses: int = 0
    is_washing: bool = False

    @property
    def long_heats(self) -> list[tuple[float, float]]:
        return [(start, end) for start, end in self.heats if end - start >= BRIEF_S]

    @property
    def role(self) -> Role | None:
        """The kind of programme that the phases so far indicate, or None."""
        if self.is_washing:
            return "washer"
        return "dishwasher" if self._is_dishwasher() else "cycler" if self._is_thermostat() else None

    def takes(self, pulse: Pulse) -> bool:
        pause, share = pulse.start - self.heats[-1][1], pulse.watts / self.watts
        if self.is_washing and pulse.end - pulse.start < BRIEF_S:
            return 0.5 < share < 1 + SAME_HEATER and pause < 2 * THERMOSTAT_S
        if abs(share - 1) > (
            2 * SAME_HEATER if self.watts < WASH_WATTS[0] or self.watts > BEYOND_KETTLES_W else SAME_HEATER
        ):
            return False
        if pulse.end - pulse.start < BRIEF_S:
            return -self.cadence_s <= pause < THERMOSTAT_S
        return pause >= -self.cadence_s and (pause < THERMOSTAT_S or not self._is_thermostat())

    def add(self, pulse: Pulse) -> None:
        busy = sum(end - start for start, end in self.heats)
        self.watts += (pulse.watts - self.watts) * (pulse.end - pulse.start) / (busy + pulse.end - pulse.start)
        self.pulses += 1
        self.energy, self.due = self.energy + pulse.energy, pulse.end + LOOK_EVERY_S
        if self.heats and (
            pulse.start - self.heats[-1][1] <= max(MINUTE, self.cadence_s) or len(self.heats) >= MAX_HEATS
        ):
            self.heats[-1] = self.heats[-1][0], pulse.end  # a flicker, or a step that was seen twice
        else:
            self.heats.append((pulse.start, pulse.end))

    def review(
        self, now: float, activity: ActivityListener, *, is_heating: bool, may_wash: bool, is_last: bool
    ) -> ProgrammeOutcome | None:
        """None while it may go on."""
        start, end = self.heats[0][0], self.heats[-1][1]
        self.due, is_last = now + LOOK_EVERY_S, is_last or now - start > LONGEST_S
        drum_threshold = _drum_threshold(activity, self.cadence_s)
        if may_wash and self.could_wash():
            after = min(self.heats[0][1] + 5 * MINUTE, end)
            if after + WASH_SHOWS_S <= now < after + WASH_SHOWS_S + 2 * LOOK_EVERY_S:
                self.is_washing = activity.variability_between(after + MINUTE, now) >= drum_threshold
        if self.is_washing:
            calm = (drum_threshold + activity.usual_variability) / 2 * CALM_SHARE
            if not is_last and (
                is_heating or now - end < WASH_CALM_S or activity.variability_between(now - WASH_CALM_S, now) >= calm
            ):
                return None
            while now > end and activity.variability_between(now - 3 * MINUTE, now) < drum_threshold:
                now -= MINUTE
            return ProgrammeOutcome("washer", start - WASH_LEAD_S, max(now, end, self.drum_end))
        is_dishwasher, is_thermostat = self._is_dishwasher(), self._is_thermostat()
        if is_dishwasher:
            wait = DISH_WAIT_S
        elif is_thermostat or not self._could_wash_dishes():
            wait = THERMOSTAT_S if is_thermostat and not self.could_wash() else WASH_SHOWS_S + 3 * LOOK_EVERY_S
        else:
            wait = DISH_PAUSE_S[1]
        if not is_last and (is_heating or now - end < wait):
            self.due = max(self.due, end + (wait if now - end > WASH_SHOWS_S + 2 * LOOK_EVERY_S else THERMOSTAT_S))
            return None
        if is_dishwasher:
            return ProgrammeOutcome("dishwasher", start - DISH_LEAD_S, min(end + DISH_TAIL_S, max(now, end)))
        return ProgrammeOutcome("cycler" if is_thermostat else None, start, end)

    def could_wash(self) -> bool:
        busy = sum(end - start for start, end in self.heats)
        return (
            WASH_WATTS[0] <= self.watts <= WASH_WATTS[1]
            and 3 * MINUTE <= busy <= 45 * MINUTE
            and not self._is_dishwasher()
        )

    def _could_wash_dishes(self) -> bool:
        heats = self.long_heats
        is_sized = DISH_WATTS[0] <= self.watts <= DISH_WATTS[1] and 0 < len(heats) <= 4
        return is_sized and all(end - start <= DISH_HEAT_S[1] for start, end in heats)

    def _is_dishwasher(self) -> bool:
        if len(self.heats) < 2:
            return False
        heats = self.long_heats
        has_rinse = any(later[0] - earlier[1] >= DISH_PAUSE_S[0] for earlier, later in pairwise(heats))
        is_long = sum(end - start for start, end in heats) >= 16 * MINUTE
        return has_rinse and is_long and self._could_wash_dishes() and len(self.heats) - len(heats) <= 3

    def _is_thermostat(self) -> bool:
        if self._is_dishwasher():
            return False
        if self.watts > DISH_WATTS[1] or not self.long_heats:
            return self.pulses >= THERMOSTAT_HEATS
        return len(self.heats) > THERMOSTAT_HEATS + 1 or self.pulses > 2 * THERMOSTAT_HEATS + 1


def is_drum_turn(pulse: Pulse, cadence_s: float, activity: ActivityListener) -> bool:
    """Return whether a pulse is one of the many small ones of a turning drum, which is not a run by itself."""
    if pulse.watts >= DRUM_WATTS or pulse.end - pulse.start >= BRIEF_S:
        return False
    return activity.variability_between(pulse.end - DRUM_SHOWS_S, pulse.end) >= _drum_threshold(activity, cadence_s)


def _drum_threshold(activity: ActivityListener, cadence_s: float) -> float:
    """Means move less often than samples do when a home is quiet, but nearly always when a drum turns."""
    return max(SLOW_UNREST if cadence_s > 20 else QUICK_UNREST, activity.usual_variability + UNREST_MARGIN)
