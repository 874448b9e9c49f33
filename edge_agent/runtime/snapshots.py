"""Decides when meters are saved as snapshots, and when the journal can be truncated.

A commit normally appends only journal entries, which are far smaller than a snapshot of a meter's whole state. But a
restart must replay the journal, so a long journal is compacted: every meter in it gets a snapshot, a few in each
commit, and the commit with the last snapshot deletes the old entries.
"""

from collections.abc import Callable
from dataclasses import dataclass

from edge_agent.model.readings import Readings
from edge_agent.pipeline.stored import Checkpoint
from edge_agent.runtime.interfaces import JournalContent, Snapshot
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
    """Tracks the journal's size and which meters are due for a snapshot, and adds those to the pending commit."""

    def __init__(self, pending: PendingCommit, policy: SnapshotPolicy, *, is_durable: bool) -> None:
        """A store that is not durable keeps no journal, so it is never compacted automatically."""
        self._pending = pending
        self._policy = policy
        self._is_durable = is_durable
        self._journalled: set[str] = set()  # Meters with journal entries newer than their snapshots.
        self._due: dict[str, None] = {}  # The set of meters that wait for a snapshot. The last added is taken first.
        self._journal_size = 0  # Readings, or their equivalent, since the last compaction began.
        self._compacting_through = 0  # The `batch_number` of the commit that began the running compaction, or 0.

    @property
    def has_due_snapshots(self) -> bool:
        return bool(self._due)

    def is_due(self, meter: str) -> bool:
        return meter in self._due

    def has_changed_since_snapshot(self, meter: str) -> bool:
        return meter in self._journalled or meter in self._pending.changed_meters

    def mark_changed_since_snapshot(self, meter: str) -> None:
        """Record that the journal cannot be truncated until this meter has a new snapshot."""
        self._journalled.add(meter)

    def add_to_journal_size(self, entry: JournalContent) -> None:
        if isinstance(entry, Readings):
            self._journal_size += len(entry.times)
        elif isinstance(entry, Checkpoint):
            self._journal_size += CHECKPOINT_SIZE
        else:
            self._journal_size += 1

    def make_due(self, meter: str) -> None:
        self._due[meter] = None

    def start_compaction(self) -> None:
        """Make every changed meter due for a snapshot. The journal is truncated when the last one is taken."""
        self._due |= dict.fromkeys(self._journalled | self._pending.changed_meters)
        self._compacting_through = self._pending.batch_number
        self._journal_size = 0

    def forget(self, meter: str) -> None:
        self._due.pop(meter, None)
        self._journalled.discard(meter)

    def add_due_snapshots(self, take_snapshot: Callable[[str], Snapshot], meters_with_parts: int) -> None:
        """Add as many due snapshots to the pending commit as one commit may hold, after starting any due compaction.

        `meters_with_parts` counts the meters in memory, without those that have sent only one reading.
        """
        if self._needs_compaction(meters_with_parts):
            self.start_compaction()
        budget: float = self._policy.snapshots_per_commit
        while self._due and budget > 0:
            meter, _ = self._due.popitem()
            self._journalled.discard(meter)
            snapshot = take_snapshot(meter)
            self._pending.add_snapshot(snapshot)
            budget -= 1 if snapshot.parts else EMPTY_SNAPSHOT_COST
        if self._compacting_through and not self._due:
            self._pending.truncate_journal(self._compacting_through)
            self._compacting_through = 0

    def _needs_compaction(self, meters_with_parts: int) -> bool:
        if self._compacting_through or not self._is_durable:
            return False
        # Meters without parts are in the journal too, but are cheap to save, and do not raise its limit.
        meters = min(len(self._journalled), meters_with_parts)
        max_size = max(self._policy.journal_readings, self._policy.journal_readings_per_meter * meters)
        return self._journal_size > max_size
