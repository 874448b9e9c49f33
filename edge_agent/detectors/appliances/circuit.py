"""Tracks the loads that are running on one channel, and pairs each switch-off with its switch-on.

A load is taken to be running only while the channel's power is high enough to include it.

A channel is a waveform's phase, or 0 for power readings. A step is a switching, either an `on` or an `off`, and its
signature is what it draws: watts, or the amperes of its harmonics. A group is an appliance, and its `sag` is the size
of its offs over that of its ons. A level is the channel's watts, and the floor is its base load. An `on` is "held"
while the level can include it, and has "lapsed" once it is dropped. A "ragged" load stops in a step that fits none of
its ons. The ledger records the power that no run has claimed. The keys in `stored_as` are frozen for compatibility.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import combinations
from math import dist, hypot, inf, log, log1p
from typing import NamedTuple

from edge_agent._core.appliances import Group
from edge_agent.detectors.appliances.ledger import MAX_SPANS, Ledger
from edge_agent.detectors.appliances.stored_keys import stored_as
from edge_agent.detectors.appliances.switching import RAPID_S, Positive, Size
from edge_agent.model.findings import Switching

MAX_ON, MAX_LAPSED = 24, 4
LONGEST_RUN_S = 7 * 86_400
PAIR_TOLERANCE = 0.22  # motors and heaters draw less once they are warm
WARM_S, WARM_SHARE = 300, 0.6
HELD_SHARE = 0.68
STAGES_WITHIN_S = 14  # a microwave starts in stages and stops in one step
STAGE_PENALTY = 0.02
# In waveforms: what counts against a pair, and how much less so the more distorted the current is.
SHAPE_WEIGHT, SHAPE_DISCOUNT, SIZE_WEIGHT, SIZE_DISCOUNT = 0.5, 0.4, 0.65, 0.75
YOUTH_PENALTY, USUAL_S = 0.04, 60
SMALL_WATTS, MAX_STEPS_BETWEEN = 1000, 80  # among more steps, one of a small load's size is found by chance
RAGGED_WATTS, RAGGED_SHARE, RAGGED_S = 350, 0.25, 2700
AGE_PENALTY = 0.012  # for each factor of e in minutes


@dataclass(slots=True, eq=False)
class On:
    """A switch-on that no switch-off has ended yet."""

    __pydantic_config__ = stored_as(
        group="group",
        signature="signature",
        watts="watts",
        since="since",
        event_id="event_id",
        is_partial="is_vague",
        outlives="outlives",
        idle_s="idle",
    )

    group: int
    signature: list[Size]
    watts: Positive
    since: Size
    event_id: str
    is_partial: bool = False
    outlives: int = 0
    """The number of the last step that may end it, if that is limited."""
    idle_s: Size = 0.0


class Match(NamedTuple):
    """The switch-ons that a switch-off may end, and how badly their sum fits it."""

    error: float
    ons: tuple[On, ...]


NO_MATCH = Match(inf, ())


@dataclass(slots=True)
class Circuit:
    """The running loads of one channel, its base load, and the energy that no run has claimed."""

    __pydantic_config__ = stored_as(
        ons="ons",
        lapsed="lapsed",
        ledger="ledger",
        steps="steps",
        day="day",
        lows="lows",
        level="level",
        unseen_s="unseen_s",
    )

    ons: list[On] = field(default_factory=list)
    lapsed: list[On] = field(default_factory=list)
    """The latest that were dropped. With too many on, the one to go is a guess."""
    ledger: Ledger = field(default_factory=Ledger)
    steps: int = 0
    day: int = 0
    lows: tuple[Size, Size] = (1e18, 1e18)
    """The least level of yesterday and of today."""
    level: Size = 0.0
    """After the latest step."""
    unseen_s: Size | None = None
    """Since then. After a gap or a restart the energy may not have been counted, and the level stands in for it."""

    @property
    def floor(self) -> float:
        """What is always on."""
        first, second = self.lows
        return first if first < second else second

    @property
    def least_level(self) -> float:
        """That holds all that is on."""
        return self.floor + HELD_SHARE * sum([on.watts for on in self.ons])

    def reach(self, step: Switching) -> None:
        """Note what the mains carried up to a step."""
        ledger, energy, after = self.ledger, step.energy, step.level + step.watts
        if ledger.times and step.time < ledger.times[-1]:
            ledger = self.forget()
        if self.unseen_s is not None and ledger.times:
            energy = max(energy, min(self.level, step.level) * (step.time - ledger.times[-1] - self.unseen_s))
        ledger.extend(step.time, energy)
        self.level, self.unseen_s, self.steps = after, None, self.steps + 1
        if self.steps % 8 == 0:
            self.ons = [on for on in self.ons if not 0 < on.outlives < self.steps]
        if len(ledger.spare) > MAX_SPANS:
            ledger.shrink({on.since for on in self.ons})
            self.ons = [on for on in self.ons if step.time - on.since < LONGEST_RUN_S]
        if (day := int(step.time // 86_400)) != self.day:
            # While a load stays on, the level says nothing of what is always on.
            is_long = any(step.time - on.since > 86_400 for on in self.ons)
            self.day, self.lows = day, (self.floor if is_long else self.lows[1], step.level)
        elif step.level < self.lows[1]:
            self.lows = self.lows[0], step.level
        if after < self.floor:  # what we took to be always on was not
            self.lows = self.lows[0], after

    def forget(self) -> Ledger:
        self.ons, self.lapsed, self.ledger = [], [], Ledger()
        return self.ledger

    def add(self, on: On, channel: int) -> None:
        if not channel and on.watts < SMALL_WATTS:
            on.outlives = self.steps + MAX_STEPS_BETWEEN
        self.ons.append(on)
        del self.ons[:-MAX_ON]

    def remove(self, ons: tuple[On, ...]) -> None:
        for on in ons:
            (self.ons if on in self.ons else self.lapsed).remove(on)

    def drop_unheld(self, level: float) -> list[On]:
        """The newest are likeliest to be still on, so they get the room first."""
        if not self.ons or level >= self.least_level:
            return []
        room, dropped = level - self.floor, []
        for on in reversed(self.ons):
            if HELD_SHARE * on.watts <= room:
                room -= HELD_SHARE * on.watts
            else:
                dropped.append(on)
        self.ons, self.lapsed = [on for on in self.ons if on not in dropped], [*self.lapsed, *dropped][-MAX_LAPSED:]
        return dropped

    def take_part(self, off: Switching) -> On | None:
        """For a large `off` that fits no `on`: the latest large ones, as far as they make it up. Gives the earliest."""
        rest, earliest, used = -off.watts, None, []
        for on in reversed(self.ons):
            if rest < RAGGED_SHARE * -off.watts or off.time - on.since > RAGGED_S:
                break
            if on.watts > RAGGED_WATTS:
                earliest, rest = on, rest - on.watts
                used.append(on)
        if earliest is None or rest > -off.watts / 2:
            return None
        self.ons = [on for on in self.ons if on not in used or (on is earliest and -rest > RAGGED_WATTS)]
        if -rest > RAGGED_WATTS:
            earliest.signature, earliest.watts = [part * -rest / earliest.watts for part in earliest.signature], -rest
        return earliest

    def match(self, off: Switching, groups: Mapping[int, Group]) -> Match:
        best = NO_MATCH
        for ons in self._candidates(off):
            group, age = groups.get(ons[0].group), off.time - ons[0].since
            if len(ons) == 1:
                error = _misfit(off, ons[0].signature, group.sag if group else 1, age)
            else:
                # Chance sums are many, so several must fit more closely than one.
                expected = [sum(parts) for parts in zip(*(on.signature for on in ons), strict=True)]
                error = 2 * _misfit(off, expected, 1, 0) + STAGE_PENALTY * len(ons)
            if error < PAIR_TOLERANCE and (error := error + _age_cost(off, group, age)) <= best.error:
                best = Match(error, ons)
        return best

    def _candidates(self, off: Switching) -> Iterator[tuple[On, ...]]:
        active = off.signature[0]
        slack = PAIR_TOLERANCE * hypot(*off.signature) + off.noise
        ons = [on for on in self.ons if on.signature[0] < 1.4 * active + slack]
        # Between slow readings, loads that started at any time may stop in one step.
        within = inf if off.cadence_s > RAPID_S else STAGES_WITHIN_S
        for index, first in enumerate(ons):
            if (rest := active - first.signature[0]) < slack or off.channel:
                yield (first,)
            if rest > 0 and (soon := [on for on in ons[index + 1 : index + 6] if on.since - first.since <= within]):
                for count in (1,) if off.cadence_s > RAPID_S else (1, 2):
                    for others in combinations(soon, count):
                        if abs(rest - sum([on.signature[0] for on in others])) < slack / 2:
                            yield (first, *others)


def _misfit(off: Switching, on: list[float], sag: float, age: float) -> float:
    size = hypot(*off.signature)
    if not off.channel:
        error = (size - sag * on[0]) / (size + off.noise / PAIR_TOLERANCE)
        return -error * WARM_SHARE if error < 0 and age > WARM_S else abs(error)
    # A charger's draw wanders while it is on, but the shape of its current stays.
    scale = size / (hypot(*on) or size or 1)
    shape = dist([scale * part for part in on], off.signature) / (size + off.noise / PAIR_TOLERANCE)
    distortion = min(hypot(*on[2:]) / (hypot(*on[:2]) or 1), 1)
    drift = log((scale or 1e-9) / sag) * size / (size + 2 * off.noise)
    return hypot(
        SHAPE_WEIGHT * (1 - SHAPE_DISCOUNT * distortion) * shape, SIZE_WEIGHT * (1 - SIZE_DISCOUNT * distortion) * drift
    )


def _age_cost(off: Switching, group: Group | None, age: float) -> float:
    """An old `on` may be one whose `off` was missed. A waveform seldom misses one, so there the young lose too."""
    if not off.channel:
        return AGE_PENALTY * log1p(age / 60)
    usual = max(group.pulse_s, USUAL_S) if group else USUAL_S
    return YOUTH_PENALTY * max(log(2 * usual / (age + 0.1)), 0) + AGE_PENALTY * max(log((age + 0.1) / (2 * usual)), 0)
