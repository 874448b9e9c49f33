"""Joins pulses (a load from switch-on to switch-off) into runs, such as one boil or one washing programme.

A group is an appliance. Its `role` is "cold" (a fridge or freezer), "washer", "dishwasher", "cycler" (a load on a
thermostat) or "plain". A programme is a run of several heating phases, or "heats". A "bridge" is the longest pause
within a plain run, and `due` is when an unfinished run must next be reviewed. A circuit holds one channel's unpaired
switch-ons (`ons`), its base load (`floor`), and a ledger of the energy that no run has claimed.
"""

from dataclasses import dataclass, replace
from math import inf
from typing import NamedTuple

from edge_agent._core.appliances import BRIEF_S, RUNS_KEPT, Group
from edge_agent._core.listeners import ActivityListener
from edge_agent.detectors.appliances import cold
from edge_agent.detectors.appliances.circuit import Circuit, On
from edge_agent.detectors.appliances.groups import Groups, Role
from edge_agent.detectors.appliances.kinds import name_kinds
from edge_agent.detectors.appliances.programmes import (
    BEYOND_KETTLES_W,
    DISH_HEAT_S,
    HEAT_WATTS,
    SAME_HEATER,
    Programme,
    ProgrammeOutcome,
    Pulse,
    is_drum_turn,
)
from edge_agent.detectors.appliances.stored_keys import stored_as
from edge_agent.detectors.appliances.switching import Size
from edge_agent.model.findings import Switching
from edge_agent.model.readings import FAST_CADENCE_S

MAX_PROGRAMMES = 6
BRIDGE_S, KETTLE_BRIDGE_S, KETTLE_WATTS = 65, 30, 1800  # a microwave at low power pauses; a kettle does not
STEP_SHOWS_S = 25
PROMPT_S, LONGEST_WAIT_S = 120, 600
MOTOR_WATTS: dict[Role, float] = {"washer": 160, "dishwasher": 70}
REACH: dict[Role, float] = {"washer": 0.6, "dishwasher": 0.3, "cycler": 0.17}
IDLE_MARGIN_W, RESUMES_WATTS = 15, 500
EAGER_RUNS = 48  # until then every run may change what a group is taken for
LONE_HEATS = 12  # of a size that is never a programme's, after which they are reported at once
MIN_S, MIN_WH = 2, 0.05


class FinishedRun(NamedTuple):
    """A run that has ended and is ready to be reported."""

    group: Group
    start: float
    end: float
    wh: float


@dataclass(slots=True)
class PausedRun:
    """A run whose load is off, but may come on again soon, as a microwave at low power does."""

    __pydantic_config__ = stored_as(pulse="pulse", until="until", due="due", resumed="resumed")

    pulse: Pulse
    until: Size
    due: Size
    resumed: Size | None = None


class Runs:
    """Holds one meter's unfinished runs, and decides when each has ended and which appliance it belongs to."""

    def __init__(self, groups: Groups, circuits: dict[int, Circuit], activity: ActivityListener) -> None:
        self._groups, self._circuits, self._activity = groups, circuits, activity
        self.paused: list[PausedRun] = []
        self.programmes: list[Programme] = []
        self._finished: list[FinishedRun] = []

    def take_finished(self) -> list[FinishedRun]:
        """Return the runs that have ended since the last call."""
        finished = self._finished
        self._finished = []
        return finished

    @property
    def due(self) -> float:
        due = inf
        for paused in self.paused:
            due = min(due, paused.due)
        for programme in self.programmes:
            due = min(due, programme.due)
        return due

    def take(self, pulse: Pulse, off: Switching) -> None:
        group = self._groups.by_number.get(pulse.group)
        if group is None:
            return
        if group.role == "cold":
            if pulse.start >= group.last_end and pulse.end - pulse.start > group.usual_s / 4:
                self._finish(group, pulse.start, pulse.end, pulse.energy)
        elif is_drum_turn(pulse, off.cadence_s, self._activity):
            for programme in self.programmes:
                if programme.channel == off.channel and (programme.is_washing or programme.could_wash()):
                    programme.drum_energy, programme.drum_end = programme.drum_energy + pulse.energy, pulse.end
                    break
        elif not self._joins_programme(pulse, group, off) and group.takes(pulse.end - pulse.start):
            if pulse.watts < RESUMES_WATTS:
                self._finish(group, pulse.start, pulse.end, pulse.energy)
            else:
                self._pause(pulse, off.cadence_s)

    def review(self, now: float, *, is_last: bool = False) -> None:
        self.review_paused(now, is_last=is_last)
        self._review_programmes(now, is_last=is_last)

    def review_paused(self, now: float, *, is_last: bool) -> None:
        for each in [each for each in self.paused if each.due <= now or is_last]:
            pulse, group = each.pulse, self._groups.by_number.get(each.pulse.group)
            # If it is on again, that pulse will carry this one on.
            ons = self._circuits[group.channel].ons if group and not is_last else []
            each.resumed = next((on.since for on in ons if _resumes(on, pulse, each.until)), None)
            if each.resumed and now < pulse.end + LONGEST_WAIT_S:
                each.due = now + STEP_SHOWS_S
                continue
            self.paused.remove(each)
            if group and group.role == "plain":
                self._finish(group, pulse.start, pulse.end, pulse.energy)

    def _pause(self, pulse: Pulse, cadence_s: float) -> None:
        for paused in self.paused:
            earlier = paused.pulse
            if pulse.start == paused.resumed or (earlier.group == pulse.group and pulse.start <= paused.until):
                self.paused.remove(paused)
                start, energy = min(earlier.start, pulse.start), earlier.energy + pulse.energy
                larger = pulse if pulse.watts >= earlier.watts else earlier
                pulse = replace(larger, start=start, end=pulse.end, energy=energy)
                break
        until = pulse.end + (KETTLE_BRIDGE_S if pulse.watts > KETTLE_WATTS else BRIDGE_S)
        self.paused.append(PausedRun(pulse, until, until + min(2 * cadence_s, STEP_SHOWS_S)))

    def _review_programmes(self, now: float, *, is_last: bool) -> None:
        for programme in [each for each in self.programmes if each.due <= now or is_last]:
            ons = self._circuits[programme.channel].ons
            is_heating = any(
                abs(on.watts / programme.watts - 1) < 2 * SAME_HEATER and now - on.since < DISH_HEAT_S[1] for on in ons
            )
            may_wash = not any(each.is_washing for each in self.programmes)
            if verdict := programme.review(
                now, self._activity, is_heating=is_heating, may_wash=may_wash, is_last=is_last
            ):
                self.programmes.remove(programme)
                self._conclude(programme, verdict, now)

    def _joins_programme(self, pulse: Pulse, group: Group, off: Switching) -> bool:
        if not HEAT_WATTS[0] <= pulse.watts <= HEAT_WATTS[1]:
            return False
        is_brief = pulse.end - pulse.start < BRIEF_S
        fitting = [each for each in self.programmes if each.channel == off.channel and each.takes(pulse)]
        if is_brief and group.role == "plain" and group.kind:  # a kettle may boil while the washer runs
            own = abs(group.watts - pulse.watts) + 0.02 * pulse.watts
            fitting = [each for each in fitting if abs(each.watts - pulse.watts) < own]
        if not fitting and len(self.programmes) < MAX_PROGRAMMES and self._may_begin_programme(pulse, group, off):
            self.programmes += (fitting := [Programme(off.channel, pulse, off.cadence_s)])
            fitting[0].add(pulse)
        elif fitting:
            max(fitting, key=lambda each: (not each.is_washing or is_brief, each.heats[-1][1])).add(pulse)
        return bool(fitting)

    def _may_begin_programme(self, pulse: Pulse, group: Group, off: Switching) -> bool:
        seconds = pulse.end - pulse.start
        if group.role != "plain" or (pulse.watts > BEYOND_KETTLES_W and seconds <= DISH_HEAT_S[1]):
            return True
        if not DISH_HEAT_S[0] <= seconds <= DISH_HEAT_S[1]:
            return False
        if self.known(("dishwasher", "washer", "cycler"), off.channel, pulse.watts):
            return True
        # After a programme's heat, a pump or a drum goes on.
        is_idle = off.level + off.watts < self._circuits[off.channel].floor + IDLE_MARGIN_W
        return group.runs < LONE_HEATS and not (is_idle and off.cadence_s <= FAST_CADENCE_S)

    def known(self, roles: tuple[Role, ...], channel: int, watts: float) -> Group | None:
        """A home has one washer and one dishwasher, whose heats are often blurred, but may have several thermostats."""
        alike = [
            group
            for group in self._groups.by_number.values()
            if group.role in roles and group.channel == channel and abs(group.watts - watts) < REACH[group.role] * watts
        ]
        return min(alike, key=lambda group: abs(group.watts - watts), default=None)

    def _conclude(self, programme: Programme, verdict: ProgrammeOutcome, now: float) -> None:
        (role, start, end), first, channel = verdict, programme.first, programme.channel
        if role is None:
            group = self._groups.by_number.get(first.group)
            if group and group.role == "plain":
                self._finish(group, start, end, programme.energy, is_reported=now - end <= PROMPT_S)
            return
        signature = [part * programme.watts / first.watts for part in first.signature]
        group = self.known((role,), channel, programme.watts)
        if group is None:
            group = self._groups.by_number.get(first.group)
            if group is None or group.role != "plain" or group.is_listed:
                group = self._groups.create(channel, signature, programme.watts, now)
            group.role, group.runs, group.energy_wh = role, 0, 0
            group.set_runs((), ())
        group.learn_step(signature, programme.watts, end)
        start = max(start, group.last_end)
        if start > first.end:  # one machine does not run twice at once
            return
        circuit = self._circuits[channel]
        motor = circuit.ledger.claim(start, end, MOTOR_WATTS[role], max(circuit.floor, 0)) if role in MOTOR_WATTS else 0
        motor += programme.drum_energy * (role == "washer")
        self._finish(group, min(start, first.start), end, programme.energy + motor)

    def _reconsider(self, group: Group, now: float) -> Group:
        if group.role == "plain" and cold.is_cycling(group):
            group.role = "cold"
        elif group.role == "cold" and group.runs_a_day < cold.MIN_A_DAY and not group.kind:
            group.role = "plain"
        self._groups.sort_out()
        group = self._groups.tidy(group)
        name_kinds(group, self._groups.by_number.values(), now)
        return group

    def _finish(self, group: Group, start: float, end: float, energy: float, *, is_reported: bool = True) -> None:
        if end - start < MIN_S or energy < 3600 * MIN_WH:
            return
        group.learn_run(start, end - start, energy / 3600)
        if group.runs < EAGER_RUNS or group.runs % (RUNS_KEPT if group.runs < 8 * RUNS_KEPT else 4 * RUNS_KEPT) == 0:
            group = self._reconsider(group, end)
        if is_reported and self._groups.enlist(group, end):
            self._finished.append(FinishedRun(group, start, end, energy / 3600))


def _resumes(on: On, pulse: Pulse, until: float) -> bool:
    return pulse.end <= on.since <= until and (0.4 if on.is_partial else 0.88) < on.watts / pulse.watts < 1.12
