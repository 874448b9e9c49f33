"""The meters in memory, and the journal of everything that has changed them since the last commit."""

import time
from collections import OrderedDict
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from typing import Any

from pydantic import TypeAdapter

from edge_agent._core.power import Recorder
from edge_agent.config.agent import Settings
from edge_agent.errors import Refused, excerpt
from edge_agent.gateways.clock import DeviceClock
from edge_agent.messages import Message
from edge_agent.meter import Meter
from edge_agent.payloads.frames import Frame
from edge_agent.service.packing import unpack
from edge_agent.service.store import Batch, Snapshot, Store
from edge_agent.topics import check_level

FORGET_AFTER_S = 30 * 86_400
SNAPSHOTS_A_BATCH = 16
LEAST_JOURNAL, JOURNAL_A_METER = 50_000, 250  # in readings
APPLIANCES_WEIGH = 200
CLOCK = TypeAdapter(DeviceClock)
# What restoring raises when the bytes are whole but what they say is impossible.
INVALID = (ValueError, TypeError, KeyError, IndexError, OverflowError, AttributeError)

# Journal entries are (meter, kind, *arguments) for these.
APPLY: dict[str, Callable[..., object]] = {
    "readings": lambda meter, times, watts, again: meter.add_readings(times, watts, redelivered=again),
    "waveform_power": Meter.add_waveform_power,
    "settle": Meter.flush_power,
    "interrupt": Meter.interrupt_power,
    "events": Meter.restore_events,
}


@dataclass(slots=True)
class Slot:
    meter: Meter
    heard: float
    """By the wall clock."""


class MeterTable:
    def __init__(self, settings: Settings, store: Store) -> None:
        self._settings, self._store = settings, store
        self.active: OrderedDict[str, Slot] = OrderedDict()
        self.put_away: OrderedDict[str, float] = OrderedDict()
        """When each was last heard. Both tables have the longest silent first."""
        self.streaming: dict[str, float] = {}
        self.messages: list[Message] = []
        self._clocks: dict[str, DeviceClock] = {}
        self._batch = Batch(store.last_batch() + 1)
        self._touched: set[str] = set()
        self._framed: dict[str, bool] = {}  # whether the appliances changed too
        self._unsaved: set[str] = set()
        self._to_save: dict[str, None] = {}
        self._journal_size = self._saving_through = 0
        self.uncommitted = 0
        """In readings."""
        self._recover()

    def __len__(self) -> int:
        return len(self.active) + len(self.put_away)

    @property
    def has_changes(self) -> bool:
        return bool(self._touched)

    @property
    def is_saving(self) -> bool:
        return bool(self._to_save)

    def hear(self, name: str, now: float) -> Meter:
        slot = self.active.get(name) or self._bring_in(name, now)
        slot.heard = now
        self.active.move_to_end(name)
        return slot.meter

    def peek(self, name: str) -> Meter | None:
        """For reading only; a meter that is put away stays so."""
        return self.active[name].meter if name in self.active else self._load(name) if name in self.put_away else None

    def clock_of(self, name: str) -> DeviceClock:
        self.hear(name, time.time())
        return self._clocks.setdefault(name, DeviceClock())

    def change(self, meter: Meter, kind: str, *arguments: object) -> None:
        messages = APPLY[kind](meter, *arguments)
        self._note(meter.name, kind, arguments)
        if isinstance(messages, list):
            self.messages += messages

    def add_frame(self, meter: Meter, frame: Frame, now: float) -> None:
        name, most = meter.name, self._settings.limits.waveform_meters
        if name not in self.streaming and len(self.streaming) >= most:
            raise Refused("too_many_meters", f"limits.waveform_meters = {most} is reached")
        self.streaming[name] = now
        is_first = not meter.has_begun
        result = meter.add_frame(frame)
        if is_first:
            self._note(name, "events", (meter.save_events(with_appliances=False),))
        if result.times:
            self._note(name, "waveform_power", (result.times, result.watts))
        self._took_waveform(name, result.messages)

    def flush_waveform(self, name: str, *, release: bool = False) -> None:
        meter = self.active[name].meter
        if messages := meter.flush_waveform():
            self._took_waveform(name, messages)
        if release:
            meter.release_waveform()
            del self.streaming[name]

    def save_all(self) -> None:
        """Start saving every meter that the journal speaks of, so that it can be cut."""
        self._to_save |= dict.fromkeys(self._unsaved | self._touched)
        self._saving_through, self._journal_size = self._batch.number, 0

    def put_idle_away(self, now: float) -> None:
        """Idle meters are saved first, and leave memory at a later call."""
        idle: list[str] = []
        for name, slot in self.active.items():
            if now - slot.heard < self._settings.limits.idle_meter_s or len(idle) >= 1000:
                break
            idle.append(name)
        for name in idle:
            if name in self.streaming:
                self.flush_waveform(name, release=True)
            if name in self._unsaved or name in self._touched:
                self._to_save[name] = None
            elif name not in self._to_save and not self.active[name].meter.has_open_step:
                self.put_away[name] = self.active.pop(name).heard

    def take_batch(self) -> Batch:
        for name, with_appliances in self._framed.items():
            self._note(name, "events", (self.active[name].meter.save_events(with_appliances=with_appliances),))
            self._journal_size += APPLIANCES_WEIGH * with_appliances
        batch = self._batch
        for name in self._touched:
            recorder = self.active[name].meter.recorder
            if recorder and recorder.half_hours:
                batch.energy += [(name, *half_hour) for half_hour in recorder.half_hours]
                recorder.half_hours.clear()
            if name in self._clocks:
                batch.entries.append((name, "clock", asdict(self._clocks[name])))
        self._unsaved |= self._touched
        self._journal_size, self.uncommitted = self._journal_size + self.uncommitted, 0
        self._touched, self._framed = set(), {}
        is_long = self._journal_size > max(LEAST_JOURNAL, JOURNAL_A_METER * len(self._unsaved))
        if is_long and not self._saving_through and self._store.folder:
            self.save_all()
        while self._to_save and len(batch.snapshots) < SNAPSHOTS_A_BATCH:
            batch.snapshots.append(self._snapshot(self._to_save.popitem()[0]))
        if not self._to_save:
            batch.journal_done_through, self._saving_through = self._saving_through, 0
        self._batch = Batch(batch.number + 1)
        return batch

    def _took_waveform(self, name: str, messages: list[Message]) -> None:
        self._framed[name] = bool(messages) or self._framed.get(name, False)
        self._touched.add(name)
        self.messages += messages

    def _note(self, name: str, kind: str, arguments: tuple[Any, ...]) -> None:
        self._batch.entries.append((name, kind, *arguments))
        self.uncommitted += _weight(arguments)
        self._touched.add(name)

    def _snapshot(self, name: str) -> Snapshot:
        slot, clock = self.active[name], self._clocks.get(name)
        self._unsaved.discard(name)
        return Snapshot(
            name, slot.heard, slot.meter.has_open_step, slot.meter.save() | {"clock": clock and asdict(clock)}
        )

    def _bring_in(self, name: str, now: float) -> Slot:
        if name not in self.put_away:
            check_level(name)
            self._make_room(now)
        slot = self.active[name] = Slot(self._load(name), now)
        self.put_away.pop(name, None)
        return slot

    def _make_room(self, now: float) -> None:
        most = self._settings.limits.meters
        if len(self) >= most:
            stalest = next(iter(self.put_away), None)
            if stalest is None or now - self.put_away[stalest] < FORGET_AFTER_S:
                raise Refused("too_many_meters", f"limits.meters = {most} is reached")
            del self.put_away[stalest]
            self._batch.forgotten.append(stalest)

    def _load(self, name: str) -> Meter:
        meter = Meter(name, self._settings, Recorder())
        blob = self._store.meter(name) if name in self.put_away else None
        if blob is not None:
            try:
                state = unpack(blob)
                meter.restore(state)
                if state["clock"] and name not in self._clocks:
                    self._clocks[name] = CLOCK.validate_python(state["clock"])
            except INVALID as error:
                self._store.set_aside(blob, f"the state of meter {excerpt(name)} is", error)
                return Meter(name, self._settings, Recorder())
        return meter

    def _recover(self) -> None:
        """Replays the journal. Its messages were stored in the same commits, so they are dropped here."""
        now, stored = time.time(), self._store.meters()
        self.put_away.update((name, heard) for name, _, heard, _ in stored)
        through = {name: number for name, number, _, _ in stored}

        def revive(name: str) -> Meter:
            if name not in self.active:
                self.active[name] = Slot(self._load(check_level(name)), now)
                self.put_away.pop(name, None)
            return self.active[name].meter

        for name in (name for name, _, _, is_open in stored if is_open):
            revive(name)
        for number, entries in self._store.journal():
            try:
                for name, kind, *arguments in entries:
                    self._journal_size += _weight(arguments)
                    if number > through.get(name, 0):
                        meter = revive(name)
                        self._unsaved.add(name)
                        if kind == "clock":
                            self._clocks[name] = CLOCK.validate_python(*arguments)
                        else:
                            APPLY[kind](meter, *arguments)
            except INVALID as error:
                self._store.set_aside(entries, "some stored readings are", error)
        for slot in self.active.values():
            if slot.meter.recorder:
                slot.meter.recorder.half_hours.clear()


def _weight(arguments: Sequence[Any]) -> int:
    """An entry's readings; one that has none counts as one."""
    return len(arguments[0]) if len(arguments) > 1 else 1
