"""The appliance tracker as a detector: it takes switchings, and publishes appliance events, runs and changes.

A group is an appliance, learned from similar switchings. A pulse is one load from its switch-on to its switch-off, and
a run is one use of an appliance, which may join several pulses. A programme is a run with several heating phases. A
circuit holds the unpaired switch-ons (`ons`) of one channel: a waveform's phase, or `PLAIN_POWER` for power readings.
`_watch` is the compiled listener that knows the latest reading's time, and sends a `Wakeup` when the tracker asks.
"""

from collections.abc import Mapping
from math import inf
from typing import NamedTuple

from edge_agent._core.appliances import Group
from edge_agent._core.listeners import ActivityListener
from edge_agent.detectors import base
from edge_agent.detectors.appliances.amending import amend
from edge_agent.detectors.appliances.events import EventMatcher
from edge_agent.detectors.appliances.groups import CLEAR_WATTS, MAX_LISTED, Groups
from edge_agent.detectors.appliances.programmes import DISH_WAIT_S
from edge_agent.detectors.appliances.runs import Runs
from edge_agent.detectors.appliances.state import TrackerState, from_fields, to_fields
from edge_agent.detectors.appliances.switching import PLAIN_POWER
from edge_agent.model.context import MeterContext
from edge_agent.model.findings import ClockSetBack, Switching, Wakeup, WaveformClockSetBack
from edge_agent.model.message_base import Message, build
from edge_agent.model.messages import ApplianceChange, ApplianceRun, Gap
from edge_agent.model.overrides import ApplianceOverride
from edge_agent.model.readings import Fields, Source

PAIRS_SURVIVE_READINGS, PAIRS_SURVIVE_FRAMES_S = 2.5, 60  # of a gap; no run is reported across a longer one
SILENCE_ENDS_A_USE_S = 90
YEAR_S = 366 * 86_400  # A longer gap comes from a wrong clock.

TrackerEvent = Switching | Wakeup | Gap | ClockSetBack | WaveformClockSetBack


class Appliance(NamedTuple):
    """A summary of one appliance, for the page, the API and the command line.

    `seen` counts its switchings, `is_listed` means that its runs are reported, and `usual_s` is a run's usual length.
    """

    id: str
    name: str | None
    kind: str | None
    watts: float
    seen: int
    last_seen: float
    runs: int
    running_since: float | None
    is_hidden: bool
    is_listed: bool
    usual_s: float


class ActivityMonitor(base.MeterPart):
    """Holds the listener that measures how much the power fluctuates, and that wakes the tracker when it is due."""

    name = "activity"
    listener: ActivityListener

    def __init__(self) -> None:
        self.listener = ActivityListener()


class ApplianceTracker(base.Detector[TrackerEvent]):
    """Learns one meter's appliances from its switchings, and reports their events and runs."""

    name = "appliances"
    version = 2
    subscribes_to = (Switching, Wakeup, Gap, ClockSetBack, WaveformClockSetBack)

    def __init__(self, context: MeterContext, names: Mapping[str, str], activity: ActivityMonitor) -> None:
        self._context, self._watch, self._groups = context, activity.listener, Groups(names)
        self._events = EventMatcher(self._groups)
        self._circuits = self._events.circuits
        self._is_apparent = False
        self._saved: tuple[int, ...] = ()
        self._runs = Runs(self._groups, self._circuits, self._watch)

    def on_event(self, event: TrackerEvent) -> base.Events:
        if isinstance(event, Switching):
            outcome = self._events.take(event)
            self._is_apparent = event.waveform is not None and event.waveform.apparent
            for pulse in outcome.pulses:
                self._runs.take(pulse, event)
            messages = self._report(event.stamp["detected_at"], [outcome.event] if outcome.event else [])
            return [self._events.cycles.pop(), *messages] if self._events.cycles else messages
        if isinstance(event, Wakeup):
            if PLAIN_POWER in self._circuits:
                self._circuits[PLAIN_POWER].drop_unheld(event.watts)
            self._runs.review(event.time)
            return self._report(event.time, [])
        if isinstance(event, Gap) and event.duration_s <= self._longest_gap(event.source):
            for circuit in self._circuits.values():
                circuit.unseen_s = (circuit.unseen_s or 0) + event.duration_s
            return ()
        until = event.time.timestamp() if isinstance(event, Gap) else event.newest
        self._runs.review(until, is_last=True)
        for circuit in self._circuits.values():
            circuit.forget()  # anything may have been switched unseen
        messages, moved = self._report(until, []), event.duration_s if isinstance(event, Gap) else event.time - until
        for group in self._groups.by_number.values() if not 0 <= moved < YEAR_S else ():
            group.move(moved)
        return messages

    def silence_timeout_s(self, silence: base.Silence) -> float | None:
        return SILENCE_ENDS_A_USE_S if self._runs.paused else DISH_WAIT_S if self._runs.programmes else None

    def on_timer(self, silence: base.Silence) -> base.Events:
        if silence.seconds >= DISH_WAIT_S:
            return self.flush()
        self._runs.review_paused(self._watch.time, is_last=True)
        return self._report(self._watch.time, [])

    def flush(self) -> base.Events:
        self._runs.review(self._watch.time, is_last=True)
        return self._report(self._watch.time, [])

    def overview(self) -> list[Appliance]:
        """Return the appliances to show: those that are running first, and then by importance."""
        since = self._running()
        groups = [group for group in self._groups.in_order(self._watch.time) if self._groups.whole(group) is group]
        groups.sort(key=lambda group: group.number not in since)
        kept = [group for k, group in enumerate(groups) if k < MAX_LISTED or group.is_listed]
        return [self._describe(group, since.get(group.number)) for group in kept]

    def running(self) -> list[Appliance]:
        """Return the appliances that are running and not hidden."""
        found = [self._describe(self._groups.by_number[number], since) for number, since in self._running().items()]
        return [each for each in found if not each.is_hidden]

    def amend(self, key: str, override: ApplianceOverride) -> list[Message]:
        """Apply an owner's override, and return the messages about it. The last names the resulting appliance."""
        group = amend(self._groups, key, override)
        now = max(self._watch.time, group.last_seen, 0)
        return [*self._report(now, []), self._change(group, now, "amended")]

    def save(self) -> Fields:
        return self._save() | {f"group {number}": group.save() for number, group in self._groups.by_number.items()}

    def save_changes(self) -> base.StateDelta:
        groups = self._groups.by_number
        removed = [f"group {number}" for number in self._saved if number not in groups]
        self._saved = tuple(groups)
        fields = self._save()
        for number, group in groups.items():
            if group.is_dirty:
                group.is_dirty = False
                fields[f"group {number}"] = group.save()
        return base.StateDelta(fields, removed)

    def _save(self) -> Fields:
        return to_fields(TrackerState(self._groups.issued, self._circuits, self._runs.paused, self._runs.programmes))

    def restore(self, fields: Fields, version: int) -> None:
        (learned, stored), groups = from_fields(fields, version), self._groups
        groups.issued, groups.by_number = learned.issued, {group.number: group for group in stored}
        groups.sort_out()
        self._circuits.clear()
        self._circuits.update(learned.circuits)
        self._runs.paused, self._runs.programmes = learned.paused, learned.programmes
        self._set_watch()

    def _longest_gap(self, source: Source) -> float:
        return PAIRS_SURVIVE_READINGS * min(self._watch.cadence, 60) if source == "power" else PAIRS_SURVIVE_FRAMES_S

    def _running(self) -> dict[int, float]:
        since, groups = {}, self._groups.by_number
        for channel, circuit in self._circuits.items():
            for on in reversed(circuit.ons):
                if on.group in groups and (channel or on.watts >= CLEAR_WATTS or groups[on.group].is_listed):
                    since[on.group] = on.since
        for programme in self._runs.programmes:
            if (role := programme.role) and (group := self._runs.known((role,), programme.channel, programme.watts)):
                since[group.number] = programme.first.start
        return {self._groups.whole(groups[number]).number: time for number, time in since.items()}

    def _change(self, group: Group, now: float, change: str, into: Group | None = None) -> ApplianceChange:
        fields = {
            **self._context.stamp(now, now),
            **self._identify(group),
            "change": change,
            "into": into.id if into else None,
            "hidden": group.is_hidden,
            "revision": group.revision,
        }
        return build(ApplianceChange, fields)

    def _identify(self, group: Group) -> dict[str, str | None]:
        return {"appliance": group.id, "appliance_name": self._groups.name_of(group), "kind": group.kind}

    def _describe(self, group: Group, since: float | None) -> Appliance:
        name = self._groups.name_of(group)
        return Appliance(
            group.id,
            name,
            group.kind,
            round(group.watts, 1),
            group.count,
            group.last_seen,
            group.runs,
            since,
            group.is_hidden,
            group.is_listed,
            group.usual_s,
        )

    def _report(self, now: float, messages: list[Message]) -> list[Message]:
        """Add the runs that have ended and the changes to the list of appliances to `messages`, and return it."""
        for run in self._runs.take_finished():
            fields = {
                **self._context.stamp(run.start, max(now, run.end)),
                **self._identify(self._groups.whole(run.group)),
                "end_time": run.end,
                "energy_wh": run.wh // 0.001 / 1000,  # Rounded down, so it is never more than the mains carried.
                "apparent": self._is_apparent,
            }
            messages.append(build(ApplianceRun, fields))
        for group, into in self._groups.take_changes():
            messages.append(
                self._change(group, now, "merged" if into else "retired", into and self._groups.whole(into))
            )
            if into and group.number not in self._groups.by_number:
                self._renumber(group.number, into.number)
        self._set_watch()
        return messages

    def _renumber(self, old: int, new: int) -> None:
        for on in (on for circuit in self._circuits.values() for on in circuit.ons + circuit.lapsed):
            on.group = new if on.group == old else on.group
        for pulse in [each.pulse for each in self._runs.paused] + [each.first for each in self._runs.programmes]:
            pulse.group = new if pulse.group == old else pulse.group

    def _set_watch(self) -> None:
        plain = self._circuits.get(PLAIN_POWER)
        self._watch.wake_at = self._runs.due
        self._watch.wake_below_watts = plain.least_level if plain and plain.ons else -inf
