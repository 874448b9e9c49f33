"""A meter that outlives its process.

Its state is a snapshot and the journal since. The journal holds the readings and, as a `Checkpoint`,
each detector's state after it decided anything. Recovery gives the readings to what only follows
them, and takes every decision as it was stored, so other settings or code cannot decide it again.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from pydantic_core import to_json

from edge_agent.detectors.appliances.detector import ApplianceTracker
from edge_agent.detectors.base import Detector, Events
from edge_agent.model.findings import Minute
from edge_agent.model.messages import Message
from edge_agent.model.overrides import ApplianceOverride, MeterOverride
from edge_agent.model.readings import EndOfRecording, Fields, HoldTimeout, Interruption, Readings
from edge_agent.pipeline.meter import Meter
from edge_agent.pipeline.parts import MeterOverrides, Record
from edge_agent.pipeline.settings import DetectionSettings

# What restoring raises when the bytes are whole but what they say is impossible.
INVALID_STATE_ERRORS = (ValueError, TypeError, KeyError, IndexError, OverflowError, AttributeError)


@dataclass(frozen=True, slots=True)
class Checkpoint:
    part: str
    version: int
    fields: Fields
    is_whole: bool = True
    """If not, the last one still holds for the fields that it lacks, but for those that are `gone`."""
    gone: list[str] = field(default_factory=list)

    def after(self, earlier: "Checkpoint") -> "Checkpoint":
        """The two as one."""
        if self.is_whole:
            return self
        kept = {key: value for key, value in earlier.fields.items() if key not in self.gone}
        gone = [] if earlier.is_whole else earlier.gone + self.gone
        return Checkpoint(self.part, self.version, kept | self.fields, earlier.is_whole, gone)


Entry = Readings | Interruption | EndOfRecording | HoldTimeout | Checkpoint


class CorruptCheckpoint(NamedTuple):
    checkpoint: Checkpoint
    error: Exception


class StoredMeter(Meter):
    def __init__(self, name: str, settings: DetectionSettings) -> None:
        record = Record(settings.timezone)
        super().__init__(name, settings, record, MeterOverrides())
        self.recorder = record.listener
        self._entries: list[Entry] = []
        self._decided: set[str] = set()
        self._has_told = False
        self._digests: dict[str, int] = {}
        self._replayed: dict[str, Checkpoint] | None = None

    @classmethod
    def restored(
        cls,
        name: str,
        settings: DetectionSettings,
        snapshot: list[Checkpoint],
        on_damage: Callable[[CorruptCheckpoint], None],
    ) -> "StoredMeter":
        """A part that is missing or damaged starts afresh, alone."""
        meter = cls(name, settings)
        for checkpoint in snapshot:
            try:
                meter._restore(checkpoint)
            except INVALID_STATE_ERRORS as error:
                on_damage(CorruptCheckpoint(checkpoint, error))
                return cls.restored(name, settings, [each for each in snapshot if each is not checkpoint], on_damage)
        return meter

    def override_appliance(self, appliance: str, word: ApplianceOverride) -> list[Message]:
        messages: list[Message] = []
        self._follow(appliances := self.find(ApplianceTracker), appliances.amend(appliance, word), messages)
        return messages

    def override_meter(self, word: MeterOverride) -> None:
        self.find(MeterOverrides).in_home_assistant = word.in_home_assistant
        self._note_decision(self.find(MeterOverrides))

    def snapshot(self) -> list[Checkpoint]:
        self._digests.clear()  # the journal so far may now be cut
        return [Checkpoint(part.name, part.version, part.save()) for part in self.parts.values()]

    def take_journal(self) -> list[Entry]:
        """What has happened since the last call."""
        entries, self._entries = self._entries, []
        if self._has_told:
            self._has_told = False
            for part in self.parts.values():
                if part.listener and part.listener.is_dirty:
                    part.listener.is_dirty = False
                    self._decided.add(part.name)
        if self._decided:
            entries += filter(None, (self._checkpoint(self.parts[name]) for name in self._decided))
            self._decided.clear()
        return entries

    def discard_journal(self) -> None:
        """They are in the journal already."""
        self._entries.clear()

    def replay(self, entry: Entry) -> None:
        if self._replayed is None:
            self._replayed = {}
        if not isinstance(entry, Checkpoint):
            self.process(entry)
        elif part := self.parts.get(entry.part):
            entry = self._replayed[entry.part] = entry if entry.is_whole else entry.after(self._replayed[entry.part])
            if _follows_readings(part):
                self._restore(entry)

    def end_replay(self, on_damage: Callable[[CorruptCheckpoint], None]) -> None:
        for name, checkpoint in (self._replayed or {}).items():
            try:
                if not _follows_readings(self.parts[name]):
                    self._restore(checkpoint)
            except INVALID_STATE_ERRORS as error:
                on_damage(CorruptCheckpoint(checkpoint, error))
        self._replayed = None
        self._entries.clear()
        self._decided.clear()
        self.recorder.half_hours, self.recorder.days = [], []  # they were stored in the same commits

    def _restore(self, checkpoint: Checkpoint) -> None:
        if part := self.parts.get(checkpoint.part):
            if not 1 <= checkpoint.version <= part.version:
                raise ValueError(f"it has version {checkpoint.version}, and this release reads up to {part.version}")
            part.restore(checkpoint.fields, checkpoint.version)

    def _checkpoint(self, part: Detector) -> Checkpoint | None:
        before, changes = self._digests.get(part.name), part.save_changes()
        if changes and before is not None:
            return Checkpoint(part.name, part.version, changes.fields, False, changes.gone)
        fields = part.save()
        digest = self._digests[part.name] = hash(to_json(fields, fallback=_digest))
        return None if digest == before else Checkpoint(part.name, part.version, fields)

    def _note_input(self, content: Readings | Interruption | EndOfRecording | HoldTimeout) -> None:
        if self._replayed is not None:
            return
        # With other streams, how readings were delivered decides how long they wait.
        last = self._entries[-1] if self._entries and not self.house_load.has_streams else None
        if isinstance(content, Readings) and isinstance(last, Readings) and last.try_append(content):
            return  # a backlog of single readings is then one entry
        if isinstance(content, Readings):
            content = content.part(0, len(content.times))
            content.times, content.watts = list(content.times), list(content.watts)
        self._entries.append(content)

    def _note_decision(self, detector: Detector) -> None:
        self._decided.add(detector.name)

    def _tell(self, events: Events, messages: list[Message]) -> None:
        if self._replayed is not None:
            for minute in (event for event in events if isinstance(event, Minute)):
                for part in self.parts.values():
                    if Minute in part.subscribes_to:
                        part.on_event(minute)
            return
        self._has_told = True
        super()._tell(events, messages)


def _follows_readings(part: Detector) -> bool:
    return part.listener is not None or Minute in part.subscribes_to


def _digest(array: np.ndarray) -> int:
    return hash(array.tobytes())
