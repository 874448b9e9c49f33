"""Copies what the meters in memory must save into the pending commit, just before that is written to the store.

A meter holds its own changes until a commit begins. Only its name is in `PendingCommit.changed_meters` until then.
The store keeps each meter as a snapshot of its whole state, and a journal of the changes since. Commits are numbered
as batches: a snapshot that is taken for batch 7 records that number, so a restart replays the journal from batch 8.
"""

from edge_agent.model.messages import ApplianceRun
from edge_agent.model.readings import Fields
from edge_agent.runtime.interfaces import DeviceState, EnergyUpdate, Input, JournalEntry, MeterIndexEntry, Snapshot
from edge_agent.runtime.meters import MeterTable
from edge_agent.runtime.pending import PendingCommit
from edge_agent.runtime.snapshots import SnapshotScheduler

SMALL_RUN_WH = 50  # Appliance runs up to this size are so frequent that a sample of their power profiles is enough.
SMALL_RUN_SAMPLING = 3  # One small run in this many is sampled, chosen by the minute of its end, which is repeatable.


class ChangeCollector:
    """Collects the meters' journal entries, energy totals, run profiles and snapshots for each commit.

    The table evicts a meter only when its snapshot is up to date. So a changed meter is always active (in memory), and
    one that waits for a snapshot is active or unconfirmed (it has sent a single reading, and has no detectors yet).
    """

    def __init__(self, table: MeterTable, source: Input, pending: PendingCommit, snapshots: SnapshotScheduler) -> None:
        self._table = table
        self._input = source
        self._pending = pending
        self._snapshots = snapshots

    def add_to_pending_commit(self) -> None:
        """Add the changes of every changed meter, and as many of the scheduled snapshots as one commit may hold."""
        for name in self._pending.changed_meters:
            self._add_changes(name)
        self._add_run_shapes()
        self._snapshots.add_scheduled_snapshots(self._take_snapshot, active_meter_count=len(self._table.active))

    def _add_changes(self, name: str) -> None:
        meter = self._table.active[name].meter
        for entry in meter.take_journal():
            self._snapshots.add_journal_entry(name, entry)
        half_hours, days = meter.take_totals()  # The energy of those that have ended since the last commit.
        if half_hours or days:
            self._pending.add_energy(EnergyUpdate(name, half_hours, days))
        if device_state := self._device_state(name):
            # It is small, so it bypasses the scheduler, which would count it towards the journal's size limit.
            self._pending.add_entry(JournalEntry(name, DeviceState(device_state)))
        self._snapshots.mark_snapshot_outdated(name)

    def _device_state(self, name: str) -> Fields | None:
        """Return what the input has learned about a meter's gateway, such as its clock's offset. Nothing is written."""
        return self._input.save(name)

    def _add_run_shapes(self) -> None:
        """Add the power profile (shape) of each appliance's latest run, or single use, among the commit's messages."""
        messages = self._pending.all_messages()
        latest_runs = {(run.meter, run.appliance): run for run in messages if isinstance(run, ApplianceRun)}
        for run in latest_runs.values():
            should_store = run.energy_wh > SMALL_RUN_WH or run.end_time.minute % SMALL_RUN_SAMPLING == 0
            if not should_store or run.meter not in self._table.active:
                continue
            recorder = self._table.active[run.meter].meter.recorder  # It keeps the meter's recent power.
            if shape := recorder.shape(run.time.timestamp(), run.end_time.timestamp()):
                self._pending.add_run_shape(run.meter, run.appliance, shape)

    def _take_snapshot(self, name: str) -> Snapshot:
        """Return a meter's state, with the small index entry that a restart reads in order to list the meter."""
        batch_number = self._pending.batch_number
        if first_reading := self._table.unconfirmed.get(name):
            entry = MeterIndexEntry(
                name, batch_number, first_reading.last_seen, silence_timeout_s=None, device_state=first_reading.encode()
            )
            return Snapshot(entry, parts=[])
        active = self._table.active[name]
        # After a restart, the meter must be loaded if its readings stop for this long, for example to raise the
        # `silent` alert. The timeout counts from the start of the silence, hence 0 seconds. A restart restores no
        # timer for the other source of input, "waveform".
        silence_timeout_s = active.meter.silence_timeout_s(active.silence("power", seconds=0))
        entry = MeterIndexEntry(name, batch_number, active.last_seen, silence_timeout_s, self._device_state(name))
        return Snapshot(entry, parts=active.meter.snapshot())
