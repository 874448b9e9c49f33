"""The table of an agent's meters, which moves them between memory and the store, and limits their number.

A meter in memory has a live detection pipeline, a `StoredMeter` (so called because it can be saved and restored). The
store keeps a snapshot of each meter, which is a checkpoint of each part of its pipeline, and a journal of the changes
since. The table never writes to the store itself: it adds to `PendingCommit`, the contents of the next commit.

A new name is unconfirmed after one reading, and active after its second. When it has been idle for a while,
`evict_idle` schedules a snapshot, a later commit stores that, and a later `evict_idle` drops the meter from memory.
Before it can take more input, `reload` restores it from that snapshot.
"""

from collections import OrderedDict
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from math import inf
from typing import NamedTuple

from edge_agent.detectors.base import Silence
from edge_agent.model.errors import RefusedError, excerpt
from edge_agent.model.names import validated_topic_level
from edge_agent.model.readings import Fields, Readings, Source
from edge_agent.pipeline.settings import DetectionSettings
from edge_agent.pipeline.stored import CorruptCheckpoint, StoredMeter
from edge_agent.runtime.counters import Counters
from edge_agent.runtime.interfaces import MeterForgotten, StateStore
from edge_agent.runtime.pending import PendingCommit
from edge_agent.runtime.settings import LimitSettings
from edge_agent.runtime.snapshots import SnapshotScheduler
from edge_agent.runtime.timestamps import TimestampChecker

FORGET_AFTER_S = 30 * 86_400  # A meter that has been silent this long is deleted when a new one needs its place.
MAX_EVICTIONS_PER_CALL = 1000  # The most meters that one call evicts, which limits how long it blocks the event loop.
FIRST_READING_KEY = "first_reading"  # The key under which an unconfirmed meter's reading is stored.


@dataclass(slots=True)
class ActiveMeter:
    """A meter that is in memory, with what the runtime knows about the arrival of its input."""

    meter: StoredMeter
    last_seen: float
    """When its last delivery arrived, in epoch seconds."""
    timestamps: TimestampChecker = field(default_factory=TimestampChecker)
    """Compares its readings' own times with their arrival, to notice a faulty clock."""

    @property
    def cadence_s(self) -> float:
        """The usual time between its readings."""
        return self.meter.timeline.cadence

    def silence(self, source: Source, seconds: float) -> Silence:
        """Describe a silence of the meter's power or waveform input (`source`), for its detectors."""
        last_reading_lag_s = self.last_seen - self.meter.timeline.newest  # `newest` is that reading's own time.
        return Silence(source, seconds, last_reading_lag_s)


class UnconfirmedMeter(NamedTuple):
    """A new meter that has sent only this one reading. Its name may be junk, so it has no pipeline yet."""

    time: float
    watts: float
    last_seen: float

    @classmethod
    def from_single_reading(cls, readings: Readings, arrival: float) -> "UnconfirmedMeter | None":
        """Return None unless `readings` is exactly one reading of the grid, rather than of solar or a battery."""
        if len(readings.times) != 1 or readings.role != "grid":
            return None
        return cls(float(readings.times[0]), float(readings.watts[0]), arrival)

    @classmethod
    def decode(cls, stored: Fields) -> "UnconfirmedMeter":
        """Return the meter that `encode` converted."""
        time, watts, last_seen = stored[FIRST_READING_KEY]
        return cls(float(time), float(watts), float(last_seen))

    def encode(self) -> Fields:
        """Return the stored form, which is all that a snapshot of such a meter holds."""
        return {FIRST_READING_KEY: [self.time, self.watts, self.last_seen]}


class MeterTable:
    """All the meters that an agent knows, each in one of three states.

    An active meter is in memory. An evicted meter was idle, and is only in the store until it is reloaded. An
    unconfirmed meter has sent a single reading. Each of the three mappings has the least recently seen meter first.
    """

    def __init__(
        self,
        settings: DetectionSettings,
        limits: LimitSettings,
        store: StateStore,
        pending: PendingCommit,
        snapshots: SnapshotScheduler,
        counters: Counters,
    ) -> None:
        self._settings = settings
        self._limits = limits
        self._store = store
        self._pending = pending
        self._snapshots = snapshots
        self._counters = counters
        self._active: OrderedDict[str, ActiveMeter] = OrderedDict()
        self._evicted: OrderedDict[str, float] = OrderedDict()
        self._unconfirmed: OrderedDict[str, UnconfirmedMeter] = OrderedDict()

    def __len__(self) -> int:
        return len(self._active) + len(self._evicted) + len(self._unconfirmed)

    def __contains__(self, name: str) -> bool:
        return name in self._active or name in self._evicted or name in self._unconfirmed

    @property
    def active(self) -> Mapping[str, ActiveMeter]:
        return self._active

    @property
    def evicted(self) -> Mapping[str, float]:
        """The epoch time at which each evicted meter was last seen."""
        return self._evicted

    @property
    def unconfirmed(self) -> Mapping[str, UnconfirmedMeter]:
        return self._unconfirmed

    def names(self) -> list[str]:
        """Return the active meters, then the evicted ones with the most recently seen first, then the unconfirmed."""
        return [*self._active, *reversed(self._evicted), *self._unconfirmed]

    def latest_active(self) -> ActiveMeter | None:
        """Return the active meter that was seen most recently."""
        return next(reversed(self._active.values()), None)

    def latest_evicted(self) -> str | None:
        """Return the name of the evicted meter that was seen most recently."""
        return next(reversed(self._evicted), None)

    def register(self, name: str, first_reading: UnconfirmedMeter) -> None:
        """Add a new name as an unconfirmed meter, or raise `RefusedError` if it is invalid or there is no room."""
        self._make_room(name, first_reading.last_seen)
        self._unconfirmed[name] = first_reading
        self._snapshots.add_journal_entry(name, Readings([first_reading.time], [first_reading.watts]))
        self._snapshots.mark_snapshot_outdated(name)

    def record_arrival(self, name: str, arrival: float) -> ActiveMeter:
        """Record the arrival of input for a meter, and return the meter. An evicted one must be reloaded first.

        A new or unconfirmed name becomes an active meter. If the table is full, a new name takes the place of another
        meter (see `_make_room`), or is refused with `RefusedError`.
        """
        active = self._active.get(name)
        if active is None:
            if name in self._unconfirmed:
                active = self.confirm(name)
            else:
                self._make_room(name, arrival)
                active = self.add_active(name, last_seen=arrival)
        active.last_seen = arrival
        self._active.move_to_end(name)
        return active

    def confirm(self, name: str) -> ActiveMeter:
        """Turn an unconfirmed meter into an active one."""
        active = self._from_first_reading(name, self._unconfirmed.pop(name))
        self._active[name] = active
        return active

    def add_active(self, name: str, last_seen: float) -> ActiveMeter:
        """Add a new name as an active meter, without checking the limit on meters."""
        active = ActiveMeter(StoredMeter(name, self._settings), last_seen)
        self._active[name] = active
        return active

    def restore_evicted(self, name: str, last_seen: float) -> None:
        """List a meter whose snapshot is in the store, at startup."""
        self._evicted[name] = last_seen

    def restore_unconfirmed(self, name: str, first_reading: UnconfirmedMeter) -> None:
        """List an unconfirmed meter whose reading is already stored, at startup."""
        self._unconfirmed[name] = first_reading

    async def load(self, name: str) -> ActiveMeter:
        """Build the pipeline of an evicted or unconfirmed meter, without making it active in the table."""
        if name in self._unconfirmed:
            return self._from_first_reading(name, self._unconfirmed[name])
        last_seen = self._evicted[name]
        snapshot = await self._store.load(name)
        on_damage = partial(report_damaged_checkpoint, self._store, name)
        return ActiveMeter(StoredMeter.restored(name, self._settings, snapshot, on_damage), last_seen)

    async def reload(self, name: str) -> None:
        """Make an evicted meter active again."""
        active = await self.load(name)
        if name in self._evicted:  # It may have been forgotten or reloaded during the wait.
            del self._evicted[name]
            self._active[name] = active

    def evict_idle(self, now: float) -> None:
        """Remove idle meters from memory. One that has changed gets a snapshot first, and goes at a later call.

        Do not call this during a commit: its snapshots already count as up to date, but are not stored yet.
        """
        for name in self._idle_meters(now):
            # A snapshot omits the samples of an open waveform stream, so the events in them must be reported now.
            if messages := self._active[name].meter.decide_before_eviction():
                self._pending.add_result(name, messages)  # This is a change, so it makes the snapshot outdated.
            if self._snapshots.is_snapshot_up_to_date(name):
                self._evicted[name] = self._active.pop(name).last_seen
            else:
                self._snapshots.schedule_snapshot(name)

    def evict_all(self) -> None:
        """Treat every meter as idle. As with `evict_idle`, it may take several calls and commits until all are gone."""
        self.evict_idle(now=inf)

    def forget(self, name: str) -> None:
        """Delete a meter from the table now, and from the store with the next commit."""
        self.remove(name)
        self._pending.delete_meter(name)
        self._snapshots.add_journal_entry(name, MeterForgotten())  # A restart then ignores its earlier entries.

    def remove(self, name: str) -> None:
        """Delete a meter from the table only, and cancel any snapshot that is scheduled for it."""
        self._active.pop(name, None)
        self._evicted.pop(name, None)
        self._unconfirmed.pop(name, None)
        self._snapshots.forget(name)

    def _idle_meters(self, now: float) -> list[str]:
        idle: list[str] = []
        for name, active in self._active.items():
            if now - active.last_seen < self._limits.idle_meter_s or len(idle) >= MAX_EVICTIONS_PER_CALL:
                break
            idle.append(name)
        return idle

    def _from_first_reading(self, name: str, first_reading: UnconfirmedMeter) -> ActiveMeter:
        """Build a new meter, and give it the reading that it sent while unconfirmed."""
        meter = StoredMeter(name, self._settings)
        meter.process(Readings([first_reading.time], [first_reading.watts]))
        meter.discard_journal()  # `register` has journalled this reading.
        return ActiveMeter(meter, first_reading.last_seen, TimestampChecker(last_arrival=first_reading.last_seen))

    def _make_room(self, name: str, now: float) -> None:
        """Validate a new name. If the table is full, forget a long-silent meter or else the oldest unconfirmed one."""
        validated_topic_level(name)  # It raises `RefusedError` unless the name can be one level of an MQTT topic.
        if len(self) < self._limits.meters:
            return
        longest_silent = next(iter(self._evicted), None)
        if longest_silent is not None and now - self._evicted[longest_silent] >= FORGET_AFTER_S:
            self.forget(longest_silent)
        elif self._unconfirmed:
            self.forget(next(iter(self._unconfirmed)))
            cause = "limits.meters is reached, so a meter that had sent only one reading was dropped"
            self._counters.refuse(RefusedError("too_many_meters", cause), name)  # This counts and logs it.
        else:
            raise RefusedError("too_many_meters", f"limits.meters = {self._limits.meters} is reached")


def report_damaged_checkpoint(store: StateStore, meter: str, damage: CorruptCheckpoint) -> None:
    """Report a checkpoint that could not be restored, and have the store keep a copy of it if it can.

    The store adds the last word of the report, which is for example "the 'steps' state of meter 'a' is damaged".
    """
    subject = f"the {excerpt(damage.checkpoint.part)} state of meter {excerpt(meter)} is"
    store.set_aside_damaged(damage.checkpoint, subject, damage.error)
