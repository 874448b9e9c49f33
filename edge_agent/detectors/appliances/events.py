"""Assigns each switching to an appliance, pairs switch-offs with switch-ons, and builds the `appliance_event`.

A step is a switching, and a group is an appliance, whose `sag` is the size of its switch-offs over its switch-ons. The
role "cold" is a fridge's or freezer's. A circuit holds one channel's unpaired switch-ons (`ons`), and a ledger of the
energy that is still unclaimed. A pulse is one load from on to off. "Stages" are switch-ons of one load in quick
succession, and a "heat" is a heating phase. A partial step may be only part of a load's, as slow readings average it.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

from edge_agent._core.appliances import CERTAIN, Group
from edge_agent.detectors.appliances import cold
from edge_agent.detectors.appliances.circuit import RAGGED_WATTS, STAGES_WITHIN_S, Circuit, On
from edge_agent.detectors.appliances.groups import Groups
from edge_agent.detectors.appliances.programmes import Pulse
from edge_agent.detectors.appliances.switching import RAPID_S
from edge_agent.model.findings import SureCycle, Switching
from edge_agent.model.message_base import build
from edge_agent.model.messages import ApplianceEvent

KNOWN_SHARE = 0.6  # of a pulse's energy that the mains must have carried, or its ends are in doubt
EASING_S, EASING_SHARE = 240, 0.25
SAGS = (0.75, 1.5)
TWIN_WH = 5  # a use that fits no group gets one of its own only if it is worth this


@dataclass(slots=True)
class MatchOutcome:
    """The message for a switching, if it gets one, and the on-to-off pulses that it ended."""

    event: ApplianceEvent | None
    pulses: list[Pulse]


class Ending(NamedTuple):
    """What a switch-off ended: its appliance, the switch-ons paired with it, and the pulse between them."""

    group: Group
    ons: tuple[On, ...]
    pulse: Pulse | None


class EventMatcher:
    """Turns switchings into appliance events and pulses. It keeps a `Circuit` for each channel."""

    def __init__(self, groups: Groups) -> None:
        self._groups = groups
        self.circuits: dict[int, Circuit] = {}
        self.cycles: list[SureCycle] = []
        """Fridge and freezer cycles that the tracker has yet to pass on."""

    def take(self, step: Switching) -> MatchOutcome:
        circuit = self.circuits.get(step.channel) or self.circuits.setdefault(step.channel, Circuit())
        circuit.reach(step)
        circuit.drop_unheld(step.level)
        return MatchOutcome(self._switch_on(step, circuit), []) if step.watts > 0 else self._switch_off(step, circuit)

    def _switch_on(self, step: Switching, circuit: Circuit) -> ApplianceEvent:
        group = self._group_of(step)
        event = self._event(step, group)
        on = On(group.number, step.signature, step.watts, step.time, event.id, step.is_partial, idle_s=step.idle_s)
        circuit.add(on, step.channel)
        return event

    def _switch_off(self, step: Switching, circuit: Circuit) -> MatchOutcome:
        match, others = circuit.match(step, self._groups.by_number), list[Pulse]()
        if cycle := cold.best_cycle(step, circuit, self._groups.cold, match):
            ending = self._end_cycle(circuit, step, cycle)
        elif match.ons:
            ending = self._end_match(circuit, step, match.ons, others)
        elif self._eases(step, circuit):
            return MatchOutcome(None, [])
        else:
            ending = self._end_unmatched(circuit, step)
        group, ons, pulse = ending
        circuit.remove(ons)
        event = self._event(step, group, max(ons, key=lambda on: on.watts, default=None), pulse)
        dropped = circuit.drop_unheld(step.level + step.watts)
        unseen = [self._end_unseen(circuit, step, on, is_paired=bool(ons)) for on in dropped]
        return MatchOutcome(event, [each for each in (*others, pulse, *unseen) if each])

    def _end_cycle(self, circuit: Circuit, step: Switching, cycle: cold.Cycle) -> Ending:
        pulse = self._claim(
            circuit, step, cycle.start, cycle.group.mean_watts, cycle.group, cycle.on.idle_s if cycle.on else 0
        )
        if cycle.on:
            if sure := cold.sure_cycle(cycle.group, self._groups.name_of(cycle.group), cycle.on, step):
                self.cycles.append(sure)
            cold.learn_sizes(cycle.group, cycle.on, step)
        return Ending(cycle.group, (cycle.on,) if cycle.on else (), pulse)

    def _end_unmatched(self, circuit: Circuit, step: Switching) -> Ending:
        """The event has no `on`, but a heat with ragged edges still counts towards a run."""
        group = self._group_of(step)
        if -step.watts < 2 * RAGGED_WATTS or step.channel or not (part := circuit.take_part(step)):
            return Ending(group, (), None)
        whole = replace(part, signature=step.signature, watts=-step.watts, group=group.number)
        return Ending(
            group, (), self._claim(circuit, step, part.since, whole.watts, self._group_of_run(step, whole, 1, 1))
        )

    def _end_match(self, circuit: Circuit, step: Switching, ons: tuple[On, ...], others: list[Pulse]) -> Ending:
        """`others` gains the loads that only happened to stop in the same step."""
        main, sag = max(ons, key=lambda on: on.watts), -step.watts / sum([on.watts for on in ons])
        stages = [on for on in ons if abs(on.since - main.since) <= max(STAGES_WITHIN_S, 2 * step.cadence_s)]
        for on in ons:
            if on not in stages:
                others += filter(None, [self._end_unseen(circuit, step, on, is_paired=False)])
        watts = sum([on.watts for on in stages])
        group = self._group_of_run(step, main, watts / main.watts, sag)
        if group.takes(step.time - main.since) and step.time > main.since:
            group.learn_pulse(step.time - main.since)
        if len(ons) == 1 and not (step.is_partial or main.is_partial):
            group.sag += 0.2 * (min(max(sag, SAGS[0]), SAGS[1]) - group.sag)
        return Ending(group, ons, self._claim(circuit, step, main.since, watts * (1 + sag) / 2, group, main.idle_s))

    def _end_unseen(self, circuit: Circuit, step: Switching, on: On, *, is_paired: bool) -> Pulse | None:
        """The mains held it until this step, and no longer does."""
        group = self._groups.by_number.get(on.group)
        if group and group.role == "cold" and cold.could_end(group, on, step.time):
            return self._claim(circuit, step, on.since, group.mean_watts, group)
        if is_paired or on.watts < cold.WATTS[1] or -step.watts < 0.3 * on.watts:
            return None
        return self._claim(circuit, step, on.since, on.watts, self._group_of_run(step, on, 1, 1), on.idle_s)

    def _group_of_run(self, step: Switching, on: On, stages: float, sag: float) -> Group:
        """Its `on` was placed by size alone. Now its length is known, and the size of its `off`."""
        groups, seconds = self._groups, step.time - on.since
        first = groups.by_number.get(on.group)
        is_clean = (
            stages == 1 and abs(sag - 1) < 0.05 and (step.cadence_s <= RAPID_S or (first and first.count > CERTAIN))
        )
        if first and first.takes(seconds) and (step.channel or is_clean):
            return first
        is_partial = step.is_partial and on.is_partial and seconds < 2.5 * step.cadence_s
        signature = [stages * part for part in on.signature]
        fits = [groups.nearest(step, signature, is_partial, seconds)]
        if abs(sag - 1) > 0.03:
            fits.append(groups.nearest(step, [sag * part for part in signature], is_partial, seconds))
        if group := min(fits, key=lambda fit: fit[0])[1]:
            group.last_seen = step.time
            group.count += group is not first and not (on.is_partial and step.is_partial)
            return group
        if first and (first.role not in ("plain", "cold") or on.watts * seconds < TWIN_WH * 3600):
            return first
        group = groups.create(step.channel, signature, stages * on.watts, step.time)
        group.count = 1
        return group

    def _claim(
        self, circuit: Circuit, step: Switching, start: float, watts: float, group: Group, idle_s: float = 0
    ) -> Pulse | None:
        seconds = step.time - start
        mean = watts * (1 - (idle_s + step.idle_s) / seconds) if seconds > 0 else 0
        energy = circuit.ledger.claim(start, step.time, mean)
        if not energy >= KNOWN_SHARE * mean * seconds > 0:
            return None
        return Pulse(
            start, step.time, watts, energy, group.number, [part * watts / -step.watts for part in step.signature]
        )

    @staticmethod
    def _eases(step: Switching, circuit: Circuit) -> bool:
        """Return whether this fall is a motor drawing less soon after its start, which is not an event."""
        on = circuit.ons[-1] if circuit.ons and step.cadence_s > RAPID_S else None
        return on is not None and step.time - on.since < EASING_S and -step.watts < EASING_SHARE * min(on.watts, 400)

    def _group_of(self, step: Switching) -> Group:
        groups, size = self._groups, abs(step.watts)
        group = cold.due_to_start(step, groups.cold) or groups.nearest(step, step.signature, step.is_partial)[1]
        group = group or groups.create(step.channel, step.signature, size, step.time)
        if group.count and (step.is_partial or (step.watts < 0 and group.runs) or group.role == "cold"):
            group.last_seen = step.time  # It would only distort what is known.
        else:
            group.learn_step(step.signature, size, step.time)
        return group

    def _event(self, step: Switching, group: Group, on: On | None = None, pulse: Pulse | None = None) -> ApplianceEvent:
        """Build the message. For a switch-off, `on` is the switch-on that it ends, and `pulse` the use between them."""
        group = self._groups.whole(group)
        fields = {
            **step.stamp,
            **(step.waveform._asdict() if step.waveform else {}),
            "source": "waveform" if step.waveform else "power",
            "direction": "on" if step.watts > 0 else "off",
            "delta_w": step.delta_w,
            "end_time": step.end_time,
            "appliance": group.id,
            "appliance_name": self._groups.name_of(group),
            "on_id": on.event_id if on else None,
            "run_s": round(step.time - on.since, 3) if on and pulse else None,
            "energy_wh": round(pulse.energy / 3600, 4) if on and pulse else None,
        }
        return build(ApplianceEvent, fields)
