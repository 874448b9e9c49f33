"""The meters in memory and those put away, and what has changed in them since the last commit."""

import time
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from edge_agent.detectors.base import Silence
from edge_agent.model.errors import RefusedError, excerpt
from edge_agent.model.messages import ApplianceRun, Message
from edge_agent.model.names import check_level
from edge_agent.model.readings import Readings, Source
from edge_agent.pipeline.settings import DetectionSettings
from edge_agent.pipeline.stored import INVALID_STATE_ERRORS, Checkpoint, CorruptCheckpoint, Entry, StoredMeter
from edge_agent.runtime.interfaces import (
    Batch,
    DeviceState,
    EnergyUpdate,
    Input,
    JournalEntry,
    MeterForgotten,
    MeterIndexEntry,
    Snapshot,
    StateStore,
    StoredIndex,
)
from edge_agent.runtime.settings import LimitSettings

FORGET_AFTER_S = 30 * 86_400
SNAPSHOTS_A_BATCH = 16
MIN_JOURNAL, JOURNAL_A_METER = 50_000, 250  # in readings
CHECKPOINT_WEIGHS, NEWCOMER_WEIGHS = 3, 0.02
SMALL_RUN_WH = 50
FIRST = "first_reading"


@dataclass(slots=True)
class ActiveMeter:
    meter: StoredMeter
    last_seen: float
    """By the wall clock."""
    read: float = 0
    """When the grid's readings last came, since the meter has been in memory."""
    stamp: float = 0
    stood_since: float = 0
    stood_watts: float = 0
    """Of the first with their latest time. A gateway that only repeats its last reading has no stopped clock."""

    def silence(self, source: Source, seconds: float) -> Silence:
        return Silence(source, seconds, self.last_seen - self.meter.timeline.newest)


class UnconfirmedMeter(NamedTuple):
    """A name that has sent one reading, and may be junk. It gets a meter with its second."""

    time: float
    watts: float
    last_seen: float


class MeterTable:
    def __init__(self, settings: DetectionSettings, limits: LimitSettings, store: StateStore, source: Input) -> None:
        self._settings, self._limits, self._store, self._input = settings, limits, store, source
        self.active: OrderedDict[str, ActiveMeter] = OrderedDict()
        self.evicted: OrderedDict[str, float] = OrderedDict()
        """When each was last heard. Both tables have the longest silent first."""
        self.unconfirmed: OrderedDict[str, UnconfirmedMeter] = OrderedDict()
        self.displaced = 0
        self.messages: list[Message] = []
        self.past: list[Message] = []
        """Those that are only stored."""
        self.touched: set[str] = set()
        self.uncommitted = 0
        """In readings."""
        self._batch = Batch(1)
        self._unsaved: set[str] = set()
        self._to_save: dict[str, None] = {}
        self._journal_size = self._saving_through = 0

    def __len__(self) -> int:
        return len(self.active) + len(self.evicted) + len(self.unconfirmed)

    def __contains__(self, name: str) -> bool:
        return name in self.active or name in self.evicted or name in self.unconfirmed

    @property
    def is_saving(self) -> bool:
        return bool(self._to_save)

    @property
    def has_changed(self) -> bool:
        return bool(self.touched or self._batch.entries)

    def hear(self, name: str, now: float) -> StoredMeter:
        """A meter that is put away must be brought in first."""
        slot = self.active.get(name) or self._admit(name, now)
        slot.last_seen = now
        self.active.move_to_end(name)
        return slot.meter

    def welcome(self, name: str, readings: Readings, now: float) -> bool:
        """False unless this is a new name's one reading."""
        if name in self or len(readings.times) != 1 or readings.role != "grid":
            return False
        self._make_room(name, now)
        self.unconfirmed[name] = UnconfirmedMeter(float(readings.times[0]), float(readings.watts[0]), now)
        self._batch.entries.append(JournalEntry(name, Readings(list(readings.times), list(readings.watts))))
        self._unsaved.add(name)
        self._journal_size += 1
        return True

    def forget(self, name: str) -> None:
        for table in (self.active, self.evicted, self.unconfirmed, self._to_save):
            table.pop(name, None)
        if name in self.touched:
            self.messages = [message for message in self.messages if message.meter != name]
        self.touched.discard(name)
        self._unsaved.discard(name)
        self._batch.forgotten.append(name)
        self._batch.entries.append(JournalEntry(name, MeterForgotten()))
        self._journal_size += 1

    async def load(self, name: str) -> ActiveMeter:
        """For reading only; the meter stays put away, or new."""
        if name in self.unconfirmed:
            return self._first_slot(name, self.unconfirmed[name])
        last_seen = self.evicted[name]
        return ActiveMeter(
            StoredMeter.restored(name, self._settings, await self._store.load(name), self._damage(name)), last_seen
        )

    async def reload(self, name: str) -> None:
        slot = await self.load(name)
        if self.evicted.pop(name, None) is not None:  # it may have been forgotten meanwhile
            self.active[name] = slot

    def note(self, name: str, messages: list[Message], is_backfill: bool = False) -> None:
        self.touched.add(name)
        if messages and is_backfill:
            for message in messages:
                (self.messages if message.still_holds else self.past).append(message)
        elif messages:
            self.messages += messages

    def save_all(self) -> None:
        """Start saving every meter that the journal speaks of, so that it can be cut."""
        self._to_save |= dict.fromkeys(self._unsaved | self.touched)
        self._saving_through, self._journal_size = self._batch.number, 0

    def evict_idle(self, now: float) -> None:
        """Idle meters are saved first, and leave memory at a later call."""
        idle: list[str] = []
        for name, slot in self.active.items():
            if now - slot.last_seen < self._limits.idle_meter_s or len(idle) >= 1000:
                break
            idle.append(name)
        for name in idle:
            if messages := self.active[name].meter.flush_unsaved():
                self.note(name, messages)
            if name in self._unsaved or name in self.touched:
                self._to_save[name] = None
            elif name not in self._to_save:
                self.evicted[name] = self.active.pop(name).last_seen

    def take_batch(self) -> Batch:
        batch = self._batch
        for name in self.touched:
            meter = self.active[name].meter
            for entry in meter.take_journal():
                batch.entries.append(JournalEntry(name, entry))
                self._journal_size += _weight(entry)
            if (record := meter.recorder).half_hours or record.days:
                batch.energy.append(EnergyUpdate(name, record.half_hours, record.days))
                record.half_hours, record.days = [], []
            if note := self._input.save(name):
                batch.entries.append(JournalEntry(name, DeviceState(note)))
        self._unsaved |= self.touched
        self._note_shapes(batch)
        self.touched, self.uncommitted = set(), 0
        is_long = self._journal_size > max(MIN_JOURNAL, JOURNAL_A_METER * min(len(self._unsaved), len(self.active)))
        if is_long and not self._saving_through and self._store.is_durable:
            self.save_all()
        room: float = SNAPSHOTS_A_BATCH
        while self._to_save and room > 0:
            batch.snapshots.append(self._snapshot(self._to_save.popitem()[0]))
            room -= 1 if batch.snapshots[-1].parts else NEWCOMER_WEIGHS
        if not self._to_save:
            batch.journal_done_through, self._saving_through = self._saving_through, 0
        self._batch = Batch(batch.number + 1)
        return batch

    async def recover(self, stored: StoredIndex) -> None:
        self._batch = Batch(stored.last_batch + 1)
        through, now = {listing.name: listing.last_batch for listing in stored.meters}, time.time()
        notes = {listing.name: listing.device_state for listing in stored.meters if listing.device_state}
        for name, _, last_seen, _, note in stored.meters:
            try:
                if note and FIRST in note:
                    self.unconfirmed[name] = UnconfirmedMeter(*map(float, notes.pop(name)[FIRST]))
                else:
                    self.evicted[name] = last_seen
            except INVALID_STATE_ERRORS as error:
                self._store.quarantine(note, f"the first reading of meter {excerpt(name)} is", error)
        async for number, entries in self._store.journal():
            for name, entry in entries:
                self._journal_size += _weight(entry)
                if number <= through.get(name, 0):
                    continue
                if isinstance(entry, MeterForgotten):
                    for table in (self.active, self.evicted, self.unconfirmed, notes):
                        table.pop(name, None)
                    self._unsaved.discard(name)
                    continue
                if name in self.evicted:
                    await self.reload(name)
                try:
                    if isinstance(entry, DeviceState):
                        notes[name] = entry.fields
                    else:
                        self._replay(check_level(name), entry, now)
                except INVALID_STATE_ERRORS as error:
                    self._store.quarantine(entry, f"some stored readings of meter {excerpt(name)} are", error)
        for name, slot in self.active.items():
            slot.last_seen, slot.read = now, 0
            slot.meter.end_replay(self._damage(name))
        for name, fields in notes.items():
            try:
                self._input.restore(name, fields)
            except INVALID_STATE_ERRORS as error:
                self._store.quarantine(fields, f"the device clock of meter {excerpt(name)} is", error)

    def _note_shapes(self, batch: Batch) -> None:
        """Of each appliance's latest run. Small ones come so often that a few of them will do."""
        runs = {(run.meter, run.appliance): run for run in self.past + self.messages if isinstance(run, ApplianceRun)}
        for key, run in runs.items():
            is_wanted = run.energy_wh > SMALL_RUN_WH or run.end_time.minute % 3 == 0
            slot = self.active.get(run.meter) if is_wanted else None
            if slot and (shape := slot.meter.recorder.shape(run.time.timestamp(), run.end_time.timestamp())):
                batch.shapes[key] = shape

    def _replay(self, name: str, entry: Entry, now: float) -> None:
        if name not in self and isinstance(entry, Readings) and len(entry.times) == 1 and entry.role == "grid":
            self.unconfirmed[name] = UnconfirmedMeter(float(entry.times[0]), float(entry.watts[0]), now)
        else:
            if name not in self.active:
                self.active[name] = self._first_slot(name, self.unconfirmed.pop(name, None))
            self.active[name].meter.replay(entry)
        self._unsaved.add(name)

    def _first_slot(self, name: str, first: UnconfirmedMeter | None) -> ActiveMeter:
        meter = StoredMeter(name, self._settings)
        if first is None:
            return ActiveMeter(meter, 0)
        meter.process(Readings([first.time], [first.watts]))
        meter.discard_journal()
        return ActiveMeter(meter, first.last_seen, first.last_seen)

    def _damage(self, name: str) -> Callable[[CorruptCheckpoint], None]:
        return lambda damage: self._store.quarantine(
            damage.checkpoint, f"the {excerpt(damage.checkpoint.part)} state of meter {excerpt(name)} is", damage.error
        )

    def _snapshot(self, name: str) -> Snapshot:
        self._unsaved.discard(name)
        if first := self.unconfirmed.get(name):
            return Snapshot(MeterIndexEntry(name, self._batch.number, first.last_seen, None, {FIRST: list(first)}), [])
        slot = self.active[name]
        silence_timeout_s = slot.meter.silence_timeout_s(slot.silence("power", 0))
        listing = MeterIndexEntry(name, self._batch.number, slot.last_seen, silence_timeout_s, self._input.save(name))
        return Snapshot(listing, slot.meter.snapshot())

    def _admit(self, name: str, now: float) -> ActiveMeter:
        if name not in self.unconfirmed:
            self._make_room(name, now)
        slot = self.active[name] = self._first_slot(name, self.unconfirmed.pop(name, None))
        return slot

    def _make_room(self, name: str, now: float) -> None:
        check_level(name)
        if len(self) < self._limits.meters:
            return
        stalest = next(iter(self.evicted), None)
        if stalest is not None and now - self.evicted[stalest] >= FORGET_AFTER_S:
            self.forget(stalest)
        elif self.unconfirmed:
            self.forget(next(iter(self.unconfirmed)))
            self.displaced += 1
        else:
            raise RefusedError("too_many_meters", f"limits.meters = {self._limits.meters} is reached")


def _weight(entry: object) -> int:
    return (
        len(entry.times) if isinstance(entry, Readings) else CHECKPOINT_WEIGHS if isinstance(entry, Checkpoint) else 1
    )
