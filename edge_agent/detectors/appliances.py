"""Groups steps into appliances, and pairs each `off` with its `on`."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from math import dist, hypot, inf
from typing import Annotated, Any

from pydantic import ConfigDict, Field, TypeAdapter

from edge_agent.messages import ApplianceEvent, build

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


class Appliances:
    """One meter's appliances, in bounded memory. Ids are never reused.

    A signature is what the appliance draws, as a vector with the active part first. `channel` keeps
    apart signatures that cannot be compared: a phase, or 0 for plain power.
    """

    def __init__(self, names: Mapping[str, str]) -> None:
        self._names = {key.lower(): name for key, name in names.items()}
        self._learned = Learned([], [], 0)

    def identify(self, fields: dict[str, Any], channel: int, change: Sequence[float], noise: float) -> ApplianceEvent:
        """Complete an event from the `change` in the signature's units, of which `noise` is uncertain."""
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

    def forget_running(self) -> None:
        """After a long gap, anything may have been switched off unseen."""
        self._learned.running.clear()

    def overview(self) -> list[dict[str, Any]]:
        """The groups as people see them, the most often seen first."""
        running = {run.group for run in self._learned.running}
        return [
            {
                "id": f"a{group.number}",
                "name": self._names.get(f"a{group.number}"),
                "watts": round(group.watts, 1),
                "count": group.count,
                "last_seen": group.last_seen,
                "running": group.number in running,
            }
            for group in sorted(self._learned.groups, key=lambda group: -group.count)
        ]

    def save(self) -> dict[str, Any]:
        state: dict[str, Any] = LEARNED.dump_python(self._learned)
        return state

    def restore(self, state: object) -> None:
        learned = LEARNED.validate_python(state)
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

    def _end_run(self, fields: dict[str, Any], stages: tuple[Running, ...]) -> int:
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
