"""A long journal is replaced by snapshots, a few in each commit, and is truncated only after the last of them."""

from edge_agent.model.readings import Readings
from edge_agent.pipeline.stored import Checkpoint
from edge_agent.runtime.interfaces import MeterIndexEntry, Snapshot
from edge_agent.runtime.pending import PendingCommit
from edge_agent.runtime.snapshots import SnapshotPolicy, SnapshotScheduler

METERS = ["a", "b", "c"]
POLICY = SnapshotPolicy(journal_readings=30, journal_readings_per_meter=1, snapshots_per_commit=2)


def take_snapshot(meter):
    """Return a snapshot with one empty part."""
    return Snapshot(MeterIndexEntry(meter, 0, 0, None, None), [Checkpoint("part", 1, {})])


def three_commits(readings_per_meter, *, is_durable=True):
    """Journal some readings of each meter, and return the batches of the next three commits."""
    pending = PendingCommit()
    scheduler = SnapshotScheduler(pending, POLICY, is_durable=is_durable)
    for meter in METERS:
        scheduler.add_to_journal_size(Readings([0.0] * readings_per_meter, [0.0] * readings_per_meter))
        scheduler.mark_snapshot_outdated(meter)
    batches = []
    for _ in range(3):
        scheduler.add_scheduled_snapshots(take_snapshot, active_meter_count=len(METERS))
        batches.append(pending.take_batch())
    return batches


def test_a_journal_at_its_limit_is_left_alone():
    assert [batch.snapshots for batch in three_commits(10)] == [[], [], []]


def test_a_journal_over_its_limit_is_truncated_with_the_last_snapshot():
    batches = three_commits(11)
    assert [len(batch.snapshots) for batch in batches] == [2, 1, 0]
    assert [batch.truncate_journal_through for batch in batches] == [0, batches[0].number, 0]


def test_a_store_that_is_not_durable_is_never_compacted():
    assert [batch.snapshots for batch in three_commits(11, is_durable=False)] == [[], [], []]
