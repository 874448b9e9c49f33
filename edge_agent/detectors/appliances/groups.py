"""Groups steps into appliances, and pairs each `off` with its `on`."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from math import dist, hypot, inf
from typing import Annotated, NamedTuple

from pydantic import ConfigDict, Field, TypeAdapter

from edge_agent.detectors.base import Detector, Events
from edge_agent.model.messages import ApplianceEvent, Gap, build
from edge_agent.model.readings import Fields

PLAIN_POWER = 0  # the channel that is no phase
PAIRS_SURVIVE_GAP_S = {"power": 900, "waveform": 60}
MOST_GROUPS = 64
MOST_RUNNING = 24
LONGEST_RUN_S = 7 * 86_400
GROUP_TOLERANCE = 0.06
PAIR_TOLERANCE = 0.22  # motors and heaters draw less once they are warm
GROUP_MEMORY = 30  # steps over which a group follows drift
STAGES_WITHIN_S = 10  # a microwave starts in stages and stops in one step
STAGE_PENALTY = 0.02
SIGNATURE_PARTS = 10  # from a waveform: harmonics 1 to 9; higher ones differ too much between runs

Size = Annotated[float, Field(ge=-1e18, le=1e18)]


class Switching(NamedTuple):
    """An event that lacks only its appliance."""

    fields: Fields
    channel: int
    change: Sequence[float]
    """In the signature's units, of which `noise` is uncertain."""
    noise: float


class Restart:
    """A waveform began again, at an earlier time."""


class Appliance(NamedTuple):
    """A group as people see it."""

    id: str
    name: str | None
    watts: float
    seen: int
    last_seen: float
    running: bool


@dataclass(slots=True)
class Group:
    number: int
    channel: int
    signature: list[Size]
    count: Annotated[int, Field(ge=0)]
    last_seen: Size
    watts: Size = 0.0
    sag: Annotated[float, Field(ge=0.5, le=2)] = 1.0
    """The size of its `off` steps over that of its `on` steps."""


@dataclass(slots=True)
class Running:
    group: int
    channel: int
    signature: list[Size]
    watts: Annotated[Size, Field(gt=0)]
    since: Size
    event_id: str


@dataclass(slots=True)
class Learned:
    __pydantic_config__ = ConfigDict(allow_inf_nan=False)
    groups: list[Group]
    running: list[Running]
    issued: int


LEARNED = TypeAdapter(Learned)


class Appliances(Detector):
    """One meter's appliances, in bounded memory. Ids are never reused.

    A signature is what the appliance draws, as a vector with the active part first. `channel` keeps
    apart signatures that cannot be compared: a phase, or 0 for plain power.
    """

    name = "appliances"
    hears = (Switching, Gap, Restart)

    def __init__(self, names: Mapping[str, str]) -> None:
        self._names = {key.lower(): name for key, name in names.items()}
        self._learned = Learned([], [], 0)

    def on_event(self, event: Switching | Gap | Restart) -> Events:
        if isinstance(event, Switching):
            return (self._identify(*event),)
        if isinstance(event, Restart) or event.duration_s > PAIRS_SURVIVE_GAP_S[event.source]:
            self._learned.running.clear()  # anything may have been switched off unseen
        return ()

    def _identify(self, fields: Fields, channel: int, change: Sequence[float], noise: float) -> ApplianceEvent:
        time, watts = fields["time"], fields["delta_w"]
        running = self._learned.running
        running[:] = [run for run in running if 0 <= time - run.since < LONGEST_RUN_S]
        signature = [part if watts > 0 else -part for part in change]
        stages = () if watts > 0 else self._find_on(channel, signature, noise)
        if stages:
            number = self._end_run(fields, stages)
        else:
            group = self._find_group(channel, signature, noise, time)
            group.watts += (abs(watts) - group.watts) / min(group.count, GROUP_MEMORY)
            number = group.number
        appliance = f"a{number}"
        direction = "on" if watts > 0 else "off"
        fields.update(direction=direction, appliance=appliance, appliance_name=self._names.get(appliance))
        event = build(ApplianceEvent, fields)
        if watts > 0:
            running.append(Running(number, channel, signature, watts, time, event.id))
            del running[:-MOST_RUNNING]
        return event

    def overview(self) -> list[Appliance]:
        """The most often seen first."""
        running = {run.group for run in self._learned.running}
        return [
            Appliance(key, self._names.get(key), round(g.watts, 1), g.count, g.last_seen, g.number in running)
            for g in sorted(self._learned.groups, key=lambda group: -group.count)
            for key in [f"a{g.number}"]
        ]

    def save(self) -> Fields:
        learned = LEARNED.dump_python(self._learned)
        groups = {f"group {group['number']}": group for group in learned["groups"]}
        return {"issued": learned["issued"], **groups, **{f"on {run['event_id']}": run for run in learned["running"]}}

    def restore(self, fields: Fields, version: int) -> None:
        groups, running = ([row for key, row in fields.items() if key.startswith(kind)] for kind in ("group ", "on "))
        learned = LEARNED.validate_python({"groups": groups, "running": running, "issued": fields["issued"]})
        entries: list[Group | Running] = [*learned.groups, *learned.running]
        if any(len(entry.signature) != (SIGNATURE_PARTS if entry.channel else 1) for entry in entries):
            raise ValueError("a signature has the wrong length")
        self._learned = learned

    def _find_group(self, channel: int, signature: list[float], noise: float, time: float) -> Group:
        groups = self._learned.groups
        nearest, least = None, noise + GROUP_TOLERANCE * hypot(*signature)
        for group in groups:
            if group.channel == channel and (distance := dist(group.signature, signature)) < least:
                nearest, least = group, distance
        if nearest is None:
            if len(groups) >= MOST_GROUPS:
                groups.remove(min(groups, key=lambda group: self._worth(group, time)))
            self._learned.issued += 1
            nearest = Group(self._learned.issued, channel, signature, 0, time)
            groups.append(nearest)
        nearest.count += 1
        nearest.last_seen = time
        weight = 1 / min(nearest.count, GROUP_MEMORY)
        nearest.signature = [old + weight * (new - old) for old, new in zip(nearest.signature, signature, strict=True)]
        return nearest

    def _worth(self, group: Group, time: float) -> tuple[bool, float]:
        idle_weeks = abs(time - group.last_seen) / (7 * 86_400)
        return f"a{group.number}" in self._names, group.count / (1 + idle_weeks)

    def _find_on(self, channel: int, signature: list[float], noise: float) -> tuple[Running, ...]:
        size = hypot(*signature) + noise / PAIR_TOLERANCE
        sags = {group.number: group.sag for group in self._learned.groups}
        best: tuple[Running, ...] = ()
        least = inf
        for stages in self._candidates(channel):
            if abs(sum(run.signature[0] for run in stages) - signature[0]) > PAIR_TOLERANCE * size:
                continue
            sag = sags.get(stages[0].group, 1.0) if len(stages) == 1 else 1.0
            expected = [sag * sum(parts) for parts in zip(*(run.signature for run in stages), strict=True)]
            error = dist(expected, signature) / size
            # Chance sums are many, so stages must fit more closely than a single step.
            error = error if len(stages) == 1 else 2 * error + STAGE_PENALTY * len(stages)
            if error < min(least, PAIR_TOLERANCE):
                best, least = stages, error
        return best

    def _candidates(self, channel: int) -> Iterator[tuple[Running, ...]]:
        runs = [run for run in self._learned.running if run.channel == channel]
        for index, first in enumerate(runs):
            yield (first,)
            soon = [run for run in runs[index + 1 : index + 6] if run.since - first.since <= STAGES_WITHIN_S]
            for count in (1, 2):
                for others in combinations(soon, count):
                    yield (first, *others)

    def _end_run(self, fields: Fields, stages: tuple[Running, ...]) -> int:
        time, main = fields["time"], max(stages, key=lambda run: run.watts)
        sag = -fields["delta_w"] / sum(run.watts for run in stages)
        watt_seconds = (1 + sag) / 2 * sum(run.watts * (time - run.since) for run in stages)
        fields.update(on_id=main.event_id, run_s=round(time - main.since, 3), energy_wh=round(watt_seconds / 3600, 4))
        for run in stages:
            self._learned.running.remove(run)
        for group in self._learned.groups:
            if group.number == main.group and len(stages) == 1:
                group.sag += 0.3 * (min(max(sag, 0.8), 1.1) - group.sag)
        return main.group
