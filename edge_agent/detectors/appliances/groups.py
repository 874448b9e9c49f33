"""One meter's appliances, in bounded memory. Ids are never reused."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from math import dist, hypot, inf, log
from statistics import median
from typing import Annotated, Literal, NamedTuple

from pydantic import Field

from edge_agent.detectors.appliances.switching import RAPID_S, Size, Switching

MOST_GROUPS, MOST_LISTED, MOST_ALIASES = 64, 25, 16
FREE_PLACES, KEPT_FOR_KINDS = 6, 7  # on the list: for whatever comes first, and for what can be named
LISTED_RUNS, LISTED_WH_A_DAY = 4, 40
CLEAR_WATTS = 50  # in plain power, smaller steps pair up by chance
IDLE_S = 21 * 86_400
# How far a step may lie from its group: in waveforms, between rapid readings, and between slower ones.
TOLERANCE, RAPID_TOLERANCE, SLOW_TOLERANCE, SLOW_WATTS = 0.06, 0.085, 0.1, 12
MEMORY = 30  # steps over which a group follows drift
RUNS_KEPT = 16
BRIEF_S = 330  # a full kettle boils in less
VAGUE_REACH, MERGE_SHARE = 0.7, 0.07
FAME = 0.4  # of two groups that fit alike, the one seen more often is likelier
CERTAIN, WIDER = 20, 1.3  # after so many steps, a group also takes those that other loads have blurred

Role = Literal["plain", "cold", "dishwasher", "washer", "cycler"]


@dataclass(slots=True, eq=False)
class Group:
    number: int
    channel: int
    signature: list[Size]
    """Of its `on`."""
    count: Annotated[int, Field(ge=0)]
    last_seen: Size
    watts: Size = 0.0
    sag: Annotated[float, Field(ge=0.5, le=2)] = 1.0
    """The size of its `off` steps over that of its `on` steps."""
    role: Role = "plain"
    kind: str | None = None
    is_listed: bool = False
    runs: Annotated[int, Field(ge=0)] = 0
    energy_wh: Size = 0.0
    first_run: Size = 0.0
    starts: list[Size] = field(default_factory=list)
    seconds: list[Annotated[float, Field(gt=0, le=1e18)]] = field(default_factory=list)
    """With `starts`, of its latest runs."""
    usual_s: Size = 0.0
    pulse_s: Size = 0.0
    """How long it usually stays on without a pause."""
    short_rest_s: Size = 0.0
    """A quarter of its rests between runs are shorter."""
    duty: Size = 1.0
    """The share of a run in which it draws its watts."""
    scatter: Annotated[float, Field(gt=0, le=2)] = 0.05
    """Of its steps, as a share of their size."""
    aliases: list[int] = field(default_factory=list)
    """The numbers that were merged into it."""
    # The owner's word.
    name: str | None = None
    has_own_kind: bool = False
    is_hidden: bool = False
    part_of: int = 0
    """The group whose id it is told under. It keeps its own signature, which may be quite unlike."""
    revision: int = 0

    @property
    def id(self) -> str:
        return f"a{self.number}"

    @property
    def runs_a_day(self) -> float:
        return self.runs / max((self.last_seen - self.first_run) / 86_400, 1)

    @property
    def mark(self) -> int:
        """Differs after any change."""
        sizes = self.watts, self.sag, self.scatter, self.pulse_s, self.energy_wh, self.revision
        return hash(
            (self.count, self.last_seen, self.runs, self.role, self.kind, self.is_listed, len(self.aliases), sizes)
        )

    @property
    def mean_watts(self) -> float:
        return self.watts * (1 + self.sag) / 2

    @property
    def last_end(self) -> float:
        return self.starts[-1] + self.seconds[-1] if self.starts else 0

    def learn_step(self, signature: list[float], watts: float, time: float) -> None:
        self.count += 1
        self.last_seen, weight = time, 1 / min(self.count, MEMORY)
        self.watts += weight * (watts - self.watts)
        for k, part in enumerate(signature):
            self.signature[k] += weight * (part - self.signature[k])

    def learn_run(self, start: float, seconds: float, wh: float) -> None:
        self.runs, self.energy_wh, self.first_run = self.runs + 1, self.energy_wh + wh, self.first_run or start
        self.starts, self.seconds = [*self.starts[1 - RUNS_KEPT :], start], [*self.seconds[1 - RUNS_KEPT :], seconds]
        self.usual_s = median(self.seconds)
        if self.role == "cold":
            rests = [
                later - start - length
                for (start, later), length in zip(pairwise(self.starts), self.seconds, strict=False)
            ]
            self.short_rest_s = sorted(rests)[len(rests) // 4] if rests else 0
        self.duty += (min(3600 * wh / seconds / max(self.watts, 1), 1) - self.duty) / min(self.runs, RUNS_KEPT)

    def move(self, seconds: float) -> None:
        """With the meter's clock."""
        self.last_seen, self.first_run = self.last_seen + seconds, self.first_run and self.first_run + seconds
        self.starts = [start + seconds for start in self.starts]

    def learn_pulse(self, seconds: float) -> None:
        self.pulse_s = self.pulse_s**0.8 * seconds**0.2 if self.pulse_s else seconds

    def takes(self, seconds: float) -> bool:
        if self.role != "plain" or (self.kind and self.usual_s < 2 * BRIEF_S and seconds > 4 * BRIEF_S):
            return False  # a few slow boils must not make a kettle of whatever runs for an hour
        return not self.pulse_s or _are_as_long(seconds, self.pulse_s)


def _are_as_long(seconds: float, usual: float) -> bool:
    """Brief and long uses of one size are different appliances."""
    return (seconds < BRIEF_S) == (usual < BRIEF_S) or 0.6 * usual < seconds < 1.6 * usual


class Change(NamedTuple):
    group: Group
    into: Group | None


class Groups:
    def __init__(self, names: Mapping[str, str]) -> None:
        self._names = {key.lower(): name for key, name in names.items()}
        self.by_number: dict[int, Group] = {}
        self.issued = 0
        self.cold: list[Group] = []
        self.changes: list[Change] = []
        """Merges and retirements that are yet to be told."""

    def sort_out(self) -> None:
        """After any change of roles."""
        self.cold = [group for group in self.by_number.values() if group.role == "cold"]

    def name_of(self, group: Group) -> str | None:
        if group.name or not self._names:
            return group.name
        return next(filter(None, (self._names.get(f"a{number}") for number in (group.number, *group.aliases))), None)

    def find(self, number: int) -> Group | None:
        return self.by_number.get(number) or next((g for g in self.by_number.values() if number in g.aliases), None)

    def whole(self, group: Group) -> Group:
        """The one that it is told as."""
        return (self.find(group.part_of) or group) if group.part_of else group

    def is_owners(self, group: Group) -> bool:
        return bool(group.revision or self.name_of(group))

    def nearest(
        self, step: Switching, signature: list[float], is_vague: bool, seconds: float | None = None
    ) -> tuple[float, Group | None]:
        """With a run's `seconds`, only among those that take it. The less the first value, the better the fit."""
        size, is_slow = hypot(*signature), step.blur > RAPID_S
        share = TOLERANCE if step.channel else SLOW_TOLERANCE if is_slow else RAPID_TOLERANCE
        reach = step.noise + share * size + SLOW_WATTS * is_slow
        # A vague step is a lower bound, so it may belong to something up to twice its size.
        low, high = signature[0] - WIDER * reach, signature[0] + (size if is_vague else WIDER * reach)
        best, least = None, inf
        for group in [group for group in self.by_number.values() if low < group.signature[0] < high]:
            if group.channel != step.channel or not (seconds is None or group.takes(seconds)):
                continue
            distance = dist(group.signature, signature)
            distance /= max(reach, VAGUE_REACH * size) if is_vague and group.signature[0] > size else reach
            if distance < (WIDER if group.count >= CERTAIN and not step.channel else 1):
                score = distance * distance - (0 if step.channel else FAME * log(1 + group.count))
                if score < least:
                    best, least = group, score
        return least, best

    def create(self, channel: int, signature: list[float], watts: float, time: float) -> Group:
        if len(self.by_number) >= MOST_GROUPS:
            self._remove(min(self.by_number.values(), key=lambda group: self._worth(group, time)), None)
        self.issued += 1
        group = self.by_number[self.issued] = Group(self.issued, channel, list(signature), 0, time, watts)
        return group

    def tidy(self, group: Group) -> Group:
        """Merges a group with one that it has drifted onto; returns the one that stays."""
        size = hypot(*group.signature)
        reach = (0.14 if group.role == "cold" else MERGE_SHARE if not group.channel else MERGE_SHARE / 2) * size
        for other in self.by_number.values():
            is_near = other.channel == group.channel and dist(other.signature, group.signature) < reach
            are_named = is_near and self.is_owners(group) and self.is_owners(other)  # so the owner knows them apart
            if is_near and other is not group and not are_named and self._are_alike(group, other):
                return self._merge(
                    *sorted((group, other), key=lambda each: (each.revision > 0, each.is_listed, each.count))
                )
        return group

    def enlist(self, group: Group, time: float) -> bool:
        """Whether its runs are worth telling. It may take the place of one that has fallen idle."""
        if group.is_listed:
            return True
        listed = [each for each in self.by_number.values() if each.is_listed]
        is_known = group.role != "plain" or bool(group.kind or self.name_of(group))
        days = max(time - group.first_run, 86_400) / 86_400
        matters = group.runs >= LISTED_RUNS and group.energy_wh >= LISTED_WH_A_DAY * days
        is_clear = group.watts >= (CLEAR_WATTS if not group.channel else 0)
        if not (is_known or (is_clear and (matters or len(listed) < FREE_PLACES))):
            return False
        if len(listed) >= MOST_LISTED - KEPT_FOR_KINDS * (not is_known):
            least = min(listed, key=lambda each: self._worth(each, time))
            is_idle = time - least.last_seen > IDLE_S
            if self.is_owners(least) or not (is_idle or (is_known and not least.kind and least.role == "plain")):
                return False
            self._remove(least, None)
        group.is_listed = True
        return True

    def in_order(self, time: float) -> list[Group]:
        """Those that matter most to the owner first."""
        return sorted(self.by_number.values(), key=lambda group: self._worth(group, time), reverse=True)

    def _worth(self, group: Group, time: float) -> tuple[bool, bool, float]:
        idle_weeks = abs(time - group.last_seen) / (7 * 86_400)
        weight = (group.count + group.energy_wh / 10) * (10 if group.kind else 1)
        return self.is_owners(group), group.is_listed, weight / (1 + idle_weeks) ** 2

    @staticmethod
    def _are_alike(first: Group, second: Group) -> bool:
        if not ((first.runs or first.pulse_s) and (second.runs or second.pulse_s)):
            return first.role in ("plain", "cold") and second.role in ("plain", "cold")
        if first.role == second.role == "cold":
            overlap = any(
                0 <= a - b < length / 2
                for a in first.starts
                for b, length in zip(second.starts, second.seconds, strict=True)
            )
            return 0.7 < first.usual_s / second.usual_s < 1.4 and not overlap
        lengths = (each.pulse_s or each.usual_s for each in (first, second))
        return first.role == second.role and (first.role != "plain" or _are_as_long(*lengths))

    def _merge(self, gone: Group, kept: Group) -> Group:
        share = gone.count / max(gone.count + kept.count, 1)
        kept.signature = [own + share * (its - own) for own, its in zip(kept.signature, gone.signature, strict=True)]
        kept.watts += share * (gone.watts - kept.watts)
        kept.count, kept.runs, kept.energy_wh = (
            kept.count + gone.count,
            kept.runs + gone.runs,
            kept.energy_wh + gone.energy_wh,
        )
        if not kept.seconds or kept.role != gone.role == "cold":
            kept.role, kept.starts, kept.seconds, kept.usual_s = gone.role, gone.starts, gone.seconds, gone.usual_s
        kept.pulse_s = kept.pulse_s or gone.pulse_s
        kept.kind, kept.first_run = (
            kept.kind if kept.has_own_kind else kept.kind or gone.kind,
            kept.first_run or gone.first_run,
        )
        aliases = sorted([*kept.aliases, *gone.aliases, gone.number], key=lambda number: f"a{number}" in self._names)
        kept.aliases = aliases[-MOST_ALIASES:]
        self._remove(gone, kept)
        return kept

    def _remove(self, group: Group, into: Group | None) -> None:
        del self.by_number[group.number]
        self.sort_out()
        self.changes.append(Change(group, into))
