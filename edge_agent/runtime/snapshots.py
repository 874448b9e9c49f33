"""Decides when meters are saved as snapshots, and when the journal can be truncated.

A commit normally appends only journal entries, which are far smaller than a snapshot of a meter's whole state. But a
restart must replay the journal, so a long journal is compacted: every meter in it gets a snapshot, a few in each
commit, and the commit with the last snapshot deletes the old entries.

A meter's snapshot is outdated from the meter's first change after it. A new one is scheduled by a compaction, or
before the meter is evicted from memory. A later commit takes it, and the snapshot is up to date again.
"""

from collections.abc import Callable
from dataclasses import dataclass

from edge_agent.model.readings import Readings
from edge_agent.pipeline.stored import Checkpoint
from edge_agent.runtime.interfaces import JournalContent, JournalEntry, Snapshot
from edge_agent.runtime.pending import PendingCommit

# A checkpoint, the saved state of one part of a meter such as a detector, counts as this many readings in the journal.
CHECKPOINT_SIZE = 3
# A meter gets its parts only with its second reading. Until then, its snapshot counts as this fraction of a full one.
EMPTY_SNAPSHOT_COST = 0.02


@dataclass(frozen=True)
class SnapshotPolicy:
    """The limits on the journal's size, which bounds the time of a restart, and on the work of one commit."""

    journal_readings: int = 50_000
    """The journal may always hold this many readings."""
    journal_readings_per_meter: int = 250
    """The journal may hold this many for each of its meters if that is more, since compaction saves them all."""
    snapshots_per_commit: int = 16


DEFAULT_SNAPSHOT_POLICY = SnapshotPolicy()


class SnapshotScheduler:
    """Tracks the journal's size and which meters wait for a snapshot, and adds those to the pending commit."""

    def __init__(self, pending: PendingCommit, policy: SnapshotPolicy, *, is_durable: bool) -> None:
        """A store that is not durable keeps no journal, so it is never compacted automatically."""
        self._pending = pending
        self._policy = policy
        self._is_durable = is_durable
        self._journalled: set[str] = set()  # Meters with journal entries newer than their snapshots.
        self._scheduled: dict[str, None] = {}  # The meters that wait for a snapshot. The last added is taken first.
        self._journal_size = 0  # Readings, or their equivalent, since the last compaction began.
        self._compacting_through = 0  # The `batch_number` of the commit that began the running compaction, or 0.

    @property
    def has_scheduled_snapshots(self) -> bool:
        return bool(self._scheduled)

    def is_snapshot_up_to_date(self, meter: str) -> bool:
        """Return whether a meter has no change since its last snapshot, either journalled or yet to be committed."""
        return meter not in self._journalled and meter not in self._pending.changed_meters

    def mark_snapshot_outdated(self, meter: str) -> None:
        """Record that the journal cannot be truncated until this meter has a new snapshot."""
        self._journalled.add(meter)

    def add_journal_entry(self, meter: str, entry: JournalContent) -> None:
        """Add a journal entry to the pending commit, and count it towards the journal's size."""
        self._pending.add_entry(JournalEntry(meter, entry))
        self.add_to_journal_size(entry)

    def add_to_journal_size(self, entry: JournalContent) -> None:
        if isinstance(entry, Readings):
            self._journal_size += len(entry.times)
        elif isinstance(entry, Checkpoint):
            self._journal_size += CHECKPOINT_SIZE
        else:
            self._journal_size += 1

    def schedule_snapshot(self, meter: str) -> None:
        """Have a later commit take a snapshot of a meter whose last one is outdated."""
        self._scheduled[meter] = None

    def schedule_compaction(self) -> None:
        """Schedule a snapshot of every changed meter. The commit that takes the last one truncates the journal."""
        self._scheduled |= dict.fromkeys(self._journalled | self._pending.changed_meters)
        self._compacting_through = self._pending.batch_number
        self._journal_size = 0

    def forget(self, meter: str) -> None:
        self._scheduled.pop(meter, None)
        self._journalled.discard(meter)

    def add_scheduled_snapshots(self, take_snapshot: Callable[[str], Snapshot], active_meter_count: int) -> None:
        """Add as many scheduled snapshots as one commit may hold. If the journal is too long, schedule more first.

        `active_meter_count` counts the meters in memory, without those that have sent only one reading.
        """
        if self._needs_compaction(active_meter_count):
            self.schedule_compaction()
        budget: float = self._policy.snapshots_per_commit
        while self._scheduled and budget > 0:
            meter, _ = self._scheduled.popitem()
            self._journalled.discard(meter)
            snapshot = take_snapshot(meter)
            self._pending.add_snapshot(snapshot)
            budget -= 1 if snapshot.parts else EMPTY_SNAPSHOT_COST
        if self._compacting_through and not self._scheduled:
            self._pending.truncate_journal(self._compacting_through)
            self._compacting_through = 0

    def _needs_compaction(self, active_meter_count: int) -> bool:
        if self._compacting_through or not self._is_durable:
            return False
        # Meters without parts are in the journal too, but are cheap to save, and do not raise its limit.
        meters = min(len(self._journalled), active_meter_count)
        max_size = max(self._policy.journal_readings, self._policy.journal_readings_per_meter * meters)
        return self._journal_size > max_size
