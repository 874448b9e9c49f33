"""Rebuilds the meter table at startup, from the store's index of snapshots and the journal that follows them.

A snapshot is a meter's whole state. The journal holds the changes, with a row for each commit, and commits are numbered
as batches. A meter whose snapshot has a `last_batch` of 7 replays its entries from batch 8 on.

In the table, a meter is active (in memory), evicted (only in the store) or unconfirmed (it has sent a single reading,
which its index entry holds in place of a device state). A device state is what the input has learned about a meter's
device, such as its clock offset.
"""

from functools import partial

from edge_agent.model.errors import excerpt
from edge_agent.model.names import validated_topic_level
from edge_agent.model.readings import Fields, Readings
from edge_agent.pipeline.stored import INVALID_STATE_ERRORS, Entry
from edge_agent.runtime.interfaces import (
    DeviceState,
    Input,
    JournalContent,
    MeterForgotten,
    MeterIndexEntry,
    StateStore,
)
from edge_agent.runtime.meters import FIRST_READING_KEY, MeterTable, UnconfirmedMeter, report_damaged_checkpoint
from edge_agent.runtime.snapshots import SnapshotScheduler
from edge_agent.runtime.timestamps import TimestampChecker


class Recovery:
    """One recovery of an agent's meters.

    Only meters with journal entries newer than their snapshots are loaded into memory. Damaged data is skipped, so
    that it affects no other meter. The store's `set_aside_damaged` keeps a copy, and completes the sentence that it is
    given: "the first reading of meter 'a' is" is reported as "the first reading of meter 'a' is damaged".
    """

    def __init__(
        self, store: StateStore, source: Input, table: MeterTable, snapshots: SnapshotScheduler, now: float
    ) -> None:
        """Replayed meters count as last seen at `now`, because the journal has no arrival times."""
        self._store = store
        self._input = source
        self._table = table
        self._snapshots = snapshots
        self._now = now
        self._device_states: dict[str, Fields] = {}  # The latest that the input saved for each meter.

    async def run(self, index: list[MeterIndexEntry]) -> None:
        """Fill the table, and give the input back what it had learned about each device."""
        for index_entry in index:
            self._restore_index_entry(index_entry)
        snapshot_batches = {index_entry.name: index_entry.last_batch for index_entry in index}
        async for row in self._store.journal():
            for name, entry in row.entries:
                self._snapshots.add_to_journal_size(entry)  # It takes up room even if a snapshot covers it.
                if row.batch > snapshot_batches.get(name, 0):
                    await self._replay_entry(name, entry)
        self._end_replay()
        self._restore_device_states()

    def _restore_index_entry(self, index_entry: MeterIndexEntry) -> None:
        name = index_entry.name
        state = index_entry.device_state
        try:
            if state and FIRST_READING_KEY in state:
                self._table.restore_unconfirmed(name, UnconfirmedMeter.decode(state))
                return
        except INVALID_STATE_ERRORS as error:
            self._store.set_aside_damaged(state, f"the first reading of meter {excerpt(name)} is", error)
            return
        self._table.restore_evicted(name, index_entry.last_seen)
        if state:
            self._device_states[name] = state

    async def _replay_entry(self, name: str, entry: JournalContent) -> None:
        if isinstance(entry, MeterForgotten):
            self._table.remove(name)
            self._device_states.pop(name, None)
            return
        if name in self._table.evicted:
            await self._table.reload(name)
        if isinstance(entry, DeviceState):
            self._device_states[name] = entry.fields
            return
        try:
            self._replay_into_meter(validated_topic_level(name), entry)
        except INVALID_STATE_ERRORS as error:
            self._store.set_aside_damaged(entry, f"some stored readings of meter {excerpt(name)} are", error)

    def _replay_into_meter(self, name: str, entry: Entry) -> None:
        """Apply an entry to a meter. As in live operation, a new name's single reading leaves it unconfirmed."""
        first_reading = None
        if name not in self._table and isinstance(entry, Readings):
            first_reading = UnconfirmedMeter.from_single_reading(entry, self._now)
        if first_reading:
            self._table.restore_unconfirmed(name, first_reading)
        else:
            if name in self._table.unconfirmed:
                self._table.confirm(name)
            elif name not in self._table.active:
                self._table.add_active(name, last_seen=self._now)
            self._table.active[name].meter.replay(entry)
        self._snapshots.mark_snapshot_outdated(name)

    def _end_replay(self) -> None:
        """Return the replayed meters to normal processing. While they replay, they report nothing that they find."""
        for name, active in self._table.active.items():
            active.last_seen = self._now
            active.timestamps = TimestampChecker()  # This forgets any arrival from before the restart.
            active.meter.end_replay(on_damage=partial(report_damaged_checkpoint, self._store, name))

    def _restore_device_states(self) -> None:
        for name, state in self._device_states.items():
            try:
                self._input.restore(name, state)
            except INVALID_STATE_ERRORS as error:
                self._store.set_aside_damaged(state, f"the device clock of meter {excerpt(name)} is", error)
