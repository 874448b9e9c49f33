"""A meter's pipeline with a snapshot and a journal, so that its state survives a restart or a crash.

A part is a detector or other stateful object of the pipeline, and is dirty while it has changes to store.
A snapshot is a `Checkpoint` of every part. The journal holds what happened since: the readings, and a checkpoint of
each part that has decided something, such as reporting an event. The runtime stores both, and does all the I/O.

Some parts follow the readings: they have a `listener`, a Cython object that is given each reading, or they subscribe to
`Minute`, the event that carries each minute's mean power. Their state changes all the time without making them dirty.

Recovery restores the snapshot and replays the journal. Parts that follow the readings are given them again, but what
they find is discarded, and their checkpoints then overwrite their state. Every decision is therefore taken as it was
stored, and changed settings or a newer release cannot publish it again in another form.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from edge_agent.detectors.appliances.detector import ApplianceTracker
from edge_agent.detectors.base import Detector, Events, MeterPart
from edge_agent.model.findings import Minute
from edge_agent.model.message_base import Message
from edge_agent.model.overrides import ApplianceOverride, MeterOverride
from edge_agent.model.readings import DayTotal, Fields, HalfHour, Readings
from edge_agent.pipeline.meter import Marker, Meter
from edge_agent.pipeline.parts import MeterOverrides, RecorderPart
from edge_agent.pipeline.settings import DetectionSettings

# What restoring raises when stored bytes can be decoded but their values are impossible.
INVALID_STATE_ERRORS = (ValueError, TypeError, KeyError, IndexError, OverflowError, AttributeError)


@dataclass(frozen=True, slots=True)
class Checkpoint:
    """The saved state of one part of a meter, either in full or as the changes since its previous checkpoint."""

    part: str
    """The part's name."""
    version: int
    fields: Fields
    is_full: bool = True
    removed_keys: list[str] = field(default_factory=list)
    """In a partial checkpoint, the keys that the part no longer has."""

    def applied_to(self, earlier: "Checkpoint") -> "Checkpoint":
        """Return one checkpoint that has the effect of `earlier` followed by this one."""
        if self.is_full:
            return self
        kept = {key: value for key, value in earlier.fields.items() if key not in self.removed_keys}
        removed_keys = [] if earlier.is_full else earlier.removed_keys + self.removed_keys
        return Checkpoint(self.part, self.version, kept | self.fields, earlier.is_full, removed_keys)


Entry = Readings | Marker | Checkpoint
"""One item of a meter's journal. A `Marker` is an input without data, such as the end of a recording."""


class CorruptCheckpoint(NamedTuple):
    """A checkpoint that could not be restored, and the reason."""

    checkpoint: Checkpoint
    error: Exception


class StoredMeter(Meter):
    """A `Meter` that can be saved and recovered. It also keeps energy totals and the owner's overrides.

    From `Meter` it inherits `parts` (by name), `process`, and `_dispatch`, which gives each event to the detectors in
    `_subscribers`. `Meter` calls `_journal_input` with every batch of readings and every marker.
    """

    def __init__(self, name: str, settings: DetectionSettings) -> None:
        recorder_part = RecorderPart(settings.timezone)
        super().__init__(name, settings, recorder_part, MeterOverrides())
        self.recorder = recorder_part.listener
        """Keeps the last day's power, and adds up the energy of each half hour and day."""
        self._inputs: list[Entry] = []  # The inputs since the last `take_journal`.
        self._journalled_parts: set[str] = set()  # The names of the parts with a full checkpoint in the journal.
        self._is_replaying = False
        self._replayed: dict[str, Checkpoint] = {}  # During a replay, each part's checkpoints so far, merged.

    @classmethod
    def restored(
        cls,
        name: str,
        settings: DetectionSettings,
        snapshot: list[Checkpoint],
        on_damage: Callable[[CorruptCheckpoint], None],
    ) -> "StoredMeter":
        """Return a meter with the state of a snapshot. A missing or damaged part starts empty, and harms no other."""
        meter = cls(name, settings)
        for checkpoint in snapshot:
            try:
                meter._restore(checkpoint)
            except INVALID_STATE_ERRORS as error:
                on_damage(CorruptCheckpoint(checkpoint, error))
                # The part may be half restored, so begin again without its checkpoint.
                others = [other for other in snapshot if other is not checkpoint]
                return cls.restored(name, settings, others, on_damage)
        return meter

    def override_appliance(self, appliance: str, override: ApplianceOverride) -> list[Message]:
        """Apply an owner's change to the appliance with this id, and return the messages about it."""
        tracker = self.find(ApplianceTracker)
        self._mark_dirty_and_dispatch(tracker, tracker.amend(appliance, override))
        return self._take_messages()

    def override_meter(self, override: MeterOverride) -> None:
        """Apply an owner's change to the meter itself."""
        overrides = self.find(MeterOverrides)
        overrides.in_home_assistant = override.in_home_assistant
        overrides.is_dirty = True

    def snapshot(self) -> list[Checkpoint]:
        """Return the whole state. Once that is stored, the journal so far may be deleted."""
        self._journalled_parts.clear()
        return [Checkpoint(part.name, part.version, part.save()) for part in self.parts.values()]

    def take_journal(self) -> list[Entry]:
        """Return the journal entries since the last call: the inputs, and then a checkpoint of each dirty part."""
        entries = self._inputs
        self._inputs = []
        for part in self.parts.values():
            if part.is_dirty:
                part.is_dirty = False
                entries.append(self._checkpoint(part))
        return entries

    def take_totals(self) -> tuple[list[HalfHour], list[DayTotal]]:
        """Return the energy of the half hours and days that have ended since the last call."""
        totals = self.recorder.half_hours, self.recorder.days
        self.recorder.half_hours = []
        self.recorder.days = []
        return totals

    def discard_journal(self) -> None:
        """Forget the inputs since the last `take_journal`, because the stored journal has them already."""
        self._inputs.clear()

    def replay(self, entry: Entry) -> None:
        """Apply the next entry of a stored journal. Call `end_replay` after the last.

        A damaged entry raises one of `INVALID_STATE_ERRORS`. The caller then reports it, and goes on with the next.
        """
        self._is_replaying = True
        if not isinstance(entry, Checkpoint):
            self.process(entry)
            return
        part = self.parts.get(entry.part)
        if part is None:  # The settings have turned it off.
            return
        full = entry if entry.is_full else entry.applied_to(self._replayed[entry.part])
        self._replayed[entry.part] = full
        if _follows_readings(part):  # Later readings build on this state. Other parts need only their last.
            self._restore(full)

    def end_replay(self, on_damage: Callable[[CorruptCheckpoint], None]) -> None:
        """Finish recovery, and return to normal processing.

        Unlike in `restored`, a part whose checkpoint is damaged is not rebuilt, so it keeps whatever it had loaded.
        """
        for name, checkpoint in self._replayed.items():
            if _follows_readings(self.parts[name]):
                continue
            try:
                self._restore(checkpoint)
            except INVALID_STATE_ERRORS as error:
                on_damage(CorruptCheckpoint(checkpoint, error))
        self._is_replaying = False
        self._replayed.clear()
        self._inputs.clear()
        for part in self.parts.values():
            part.is_dirty = False
        self.take_totals()  # Discard the totals that the replay repeated. They were stored with their readings.

    def _restore(self, checkpoint: Checkpoint) -> None:
        part = self.parts.get(checkpoint.part)
        if part is None:
            return
        if not 1 <= checkpoint.version <= part.version:
            raise ValueError(f"it has version {checkpoint.version}, and this release reads up to {part.version}")
        part.restore(checkpoint.fields, checkpoint.version)

    def _checkpoint(self, part: MeterPart) -> Checkpoint:
        """Return a part's checkpoint, which may be partial once the journal has a full one to build on."""
        # This is None for a part that is always saved whole. Even a full checkpoint calls it, to reset its tracking.
        changes = part.save_changes()
        if changes and part.name in self._journalled_parts:
            return Checkpoint(part.name, part.version, changes.fields, is_full=False, removed_keys=changes.removed)
        self._journalled_parts.add(part.name)
        return Checkpoint(part.name, part.version, part.save())

    def _journal_input(self, content: Readings | Marker) -> None:
        if self._is_replaying:
            return
        if not isinstance(content, Readings):
            self._inputs.append(content)
            return
        # A backlog of single readings becomes one entry, unless the meter has streams of solar or battery readings.
        # A grid reading waits a number of batches for those to be added to it, so a replay needs the same batches.
        last = self._inputs[-1] if self._inputs else None
        if isinstance(last, Readings) and not self.house_load.has_streams and last.try_append(content):
            return
        self._inputs.append(replace(content, times=list(content.times), watts=list(content.watts)))

    def _dispatch(self, events: Events) -> None:
        if not self._is_replaying:
            super()._dispatch(events)
            return
        # Minutes change their subscribers without a checkpoint, so a replay repeats them, but discards the results.
        # The effects of all other events are in the checkpoints.
        for event in events:
            if isinstance(event, Minute):
                for detector in self._subscribers[Minute]:
                    detector.on_event(event)


def _follows_readings(part: MeterPart) -> bool:
    """Return whether a part's state changes with every reading or minute, and not only when it decides something."""
    return part.listener is not None or (isinstance(part, Detector) and Minute in part.subscribes_to)
