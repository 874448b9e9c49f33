"""The table of one meter's appliances, each a group of similar steps. Its size is bounded, and ids are never reused.

A step is a switching, and its signature is what it draws: watts on channel 0 (power readings), or the amperes of its
harmonics on a waveform's phase. A group is "listed" if its runs are reported. Its `role` selects the rules for its runs
("cold" is a fridge or freezer, "cycler" a load on a thermostat, "plain" anything else), and its `kind` is what it is
called, such as `kettle`. Its `aliases` are the numbers that were merged into it, and `revision` counts the owner's
overrides. `issued` is the highest number so far. edge_agent/_core/appliances/group.pyi declares all of `Group`.
"""

from collections.abc import Mapping
from math import hypot
from typing import Literal, NamedTuple

from edge_agent._core.appliances import Group, are_as_long, best_fit, within
from edge_agent.detectors.appliances.switching import RAPID_S
from edge_agent.model.findings import Switching

MAX_GROUPS, MAX_LISTED, MAX_ALIASES = 64, 25, 16
FREE_PLACES, KEPT_FOR_KINDS = 6, 7  # on the list: for whatever comes first, and for what can be named
LISTED_RUNS, LISTED_WH_A_DAY = 4, 40
CLEAR_WATTS = 50  # in plain power, smaller steps pair up by chance
IDLE_S = 21 * 86_400
# How far a step may lie from its group: in waveforms, between rapid readings, and between slower ones.
TOLERANCE, RAPID_TOLERANCE, SLOW_TOLERANCE, SLOW_WATTS = 0.06, 0.085, 0.1, 12
MERGE_SHARE = 0.07

Role = Literal["plain", "cold", "dishwasher", "washer", "cycler"]


class GroupChange(NamedTuple):
    """A group that was merged `into` another, or was retired if that is None."""

    group: Group
    into: Group | None


class Groups:
    """Finds, creates, merges and retires one meter's groups, and chooses those whose runs are reported."""

    def __init__(self, names: Mapping[str, str]) -> None:
        self._names = {key.lower(): name for key, name in names.items()}
        self.by_number: dict[int, Group] = {}
        self.issued = 0
        self.cold: list[Group] = []
        self._changes: list[GroupChange] = []

    def note_change(self, group: Group, into: Group | None) -> None:
        """Remember that a group was merged into another, or retired if `into` is None."""
        self._changes.append(GroupChange(group, into))

    def take_changes(self) -> list[GroupChange]:
        """Return the merges and retirements since the last call."""
        changes = self._changes
        self._changes = []
        return changes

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
        """Return the group under whose id this one is reported, which differs if the owner merged them."""
        return (self.find(group.part_of) or group) if group.part_of else group

    def has_override(self, group: Group) -> bool:
        return bool(group.revision or self.name_of(group))

    def nearest(
        self, step: Switching, signature: list[float], is_partial: bool, seconds: float | None = None
    ) -> tuple[float, Group | None]:
        """With a run's `seconds`, only among those that take it. The less the first value, the better the fit."""
        size, is_slow = hypot(*signature), step.cadence_s > RAPID_S
        share = TOLERANCE if step.channel else SLOW_TOLERANCE if is_slow else RAPID_TOLERANCE
        reach = step.noise + share * size + SLOW_WATTS * is_slow
        return best_fit(self.by_number, step.channel, signature, size, reach, is_partial, seconds)

    def create(self, channel: int, signature: list[float], watts: float, time: float) -> Group:
        if len(self.by_number) >= MAX_GROUPS:
            self._remove(min(self.by_number.values(), key=lambda group: self._worth(group, time)), None)
        self.issued += 1
        group = self.by_number[self.issued] = Group(self.issued, channel, signature, 0, time, watts)
        return group

    def tidy(self, group: Group) -> Group:
        """Merges a group with one that it has drifted onto; returns the one that stays."""
        size = hypot(*group.signature)
        reach = (0.14 if group.role == "cold" else MERGE_SHARE if not group.channel else MERGE_SHARE / 2) * size
        for other in within(self.by_number, group, reach):
            are_named = self.has_override(group) and self.has_override(other)  # so the owner knows them apart
            if not are_named and self._are_alike(group, other):
                return self._merge(
                    *sorted((group, other), key=lambda each: (each.revision > 0, each.is_listed, each.count))
                )
        return group

    def enlist(self, group: Group, time: float) -> bool:
        """Return whether its runs are worth reporting. It may take the place of one that is no longer used."""
        if group.is_listed:
            return True
        listed = [each for each in self.by_number.values() if each.is_listed]
        is_known = group.role != "plain" or bool(group.kind or self.name_of(group))
        days = max(time - group.first_run, 86_400) / 86_400
        matters = group.runs >= LISTED_RUNS and group.energy_wh >= LISTED_WH_A_DAY * days
        is_clear = group.watts >= (CLEAR_WATTS if not group.channel else 0)
        if not (is_known or (is_clear and (matters or len(listed) < FREE_PLACES))):
            return False
        if len(listed) >= MAX_LISTED - KEPT_FOR_KINDS * (not is_known):
            least = min(listed, key=lambda each: self._worth(each, time))
            is_idle = time - least.last_seen > IDLE_S
            if self.has_override(least) or not (is_idle or (is_known and not least.kind and least.role == "plain")):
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
        return self.has_override(group), group.is_listed, weight / (1 + idle_weeks) ** 2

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
        return first.role == second.role and (first.role != "plain" or are_as_long(*lengths))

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
            kept.role, kept.usual_s = gone.role, gone.usual_s
            kept.set_runs(gone.starts, gone.seconds)
        kept.pulse_s = kept.pulse_s or gone.pulse_s
        kept.kind, kept.first_run = (
            kept.kind if kept.has_own_kind else kept.kind or gone.kind,
            kept.first_run or gone.first_run,
        )
        aliases = sorted([*kept.aliases, *gone.aliases, gone.number], key=lambda number: f"a{number}" in self._names)
        kept.aliases = tuple(aliases[-MAX_ALIASES:])
        self._remove(gone, kept)
        return kept

    def _remove(self, group: Group, into: Group | None) -> None:
        del self.by_number[group.number]
        self.sort_out()
        self.note_change(group, into)
