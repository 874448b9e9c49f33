"""The store of one partition (a group of meters that one worker owns), in the JetStream state stream.

A meter's history is its messages and energy totals, which are kept for queries in segments of about a day each.

The subjects are under `$EDGE.state.<partition>`, and `<key>` is a hash of a meter's name. These names must not change:

- `log` has one record for each commit, with a header and the journal entries (the changes to meters' state).
- `meter.<key>` has the meter's latest snapshot.
- `piece.<key>` has the finished segments of the meter's history.
- `tail.<key>` has the segment that is still growing.

New history first goes into the log. It moves to the meter's segments when the meter gets a snapshot, in the same
atomic write. The index of meters and the outbox of unpublished messages exist only in the log's headers, and are
rebuilt from them.

A position is a message's sequence number in a stream. Each header also saves the cursor, which is two positions in the
input stream: `committed`, up to which all readings are stored, and `furthest`, up to which they have been read.
"""

import asyncio
from collections import deque
from collections.abc import AsyncIterator
from contextlib import suppress
from hashlib import blake2b
from typing import NamedTuple

from nats.aio.msg import Msg

from edge_agent.adapters.nats.codec import (
    CommitHeader,
    MeterHistory,
    pack_history,
    pack_record,
    unpack_history,
    unpack_record,
)
from edge_agent.adapters.nats.connection import SUBJECT_ROOT, NatsConnection
from edge_agent.adapters.nats.cursor import InputCursor
from edge_agent.adapters.nats.partition_log import PartitionLog, StreamWrite
from edge_agent.adapters.nats.records import HistoryCache, NatsRecords, histories_in
from edge_agent.adapters.nats.stream_reader import MessageMetadata, StreamReader
from edge_agent.adapters.nats.streams import STATE_STREAM
from edge_agent.model.errors import excerpt
from edge_agent.model.message_base import Message
from edge_agent.pipeline.stored import INVALID_STATE_ERRORS, Checkpoint
from edge_agent.runtime.codec import CorruptDataError, pack, unpack_checkpoints, unpack_entries
from edge_agent.runtime.interfaces import (
    Batch,
    JournalRow,
    MeterIndexEntry,
    OutboxMessage,
    StoredIndex,
    StoreUnavailableError,
)
from edge_agent.runtime.logs import log

MIN_RECORDS_TO_COMPACT = 300  # A shorter log is never compacted.
# A log is compacted only above this many records for each meter. Reading five takes as long as loading a meter.
RECORDS_PER_METER = 5
SEGMENT_HALF_HOURS = 48  # A segment of history is finished when it has a day of half-hourly energy totals.
SEGMENT_MESSAGES = 500  # A segment is also finished when it has this many messages.
METER_KEY_BYTES = 12  # The size of the hash that stands for a meter's name in its subjects.
MAX_NOTICES = 10  # Only the latest reports of damage are shown.


class RecordLocation(NamedTuple):
    """A batch's number, and the position of its record in the state stream."""

    batch_number: int
    position: int


class NatsStore:
    """The `StateStore` of one partition. Reading its index takes the partition over from any earlier owner."""

    is_durable = True

    def __init__(self, connection: NatsConnection, partition: int, cursor: InputCursor, cache: HistoryCache) -> None:
        self.records = NatsRecords(cache, self)
        """Answers queries about a meter's history, from a cached copy of what `read_history` returns."""
        self.notices: list[str] = []
        self._connection = connection
        self._cursor = cursor
        self._cache = cache
        self._subject_prefix = f"{SUBJECT_ROOT}.state.{partition}"
        self._log = PartitionLog(connection, partition)
        self._write_lock = asyncio.Lock()
        self._unread_journal: deque[tuple[int, bytes]] = deque()  # Batch numbers and packed entries, for `journal`.
        # The state that the log's headers add up to.
        self._locations: deque[RecordLocation] = deque()
        self._index: dict[str, MeterIndexEntry] = {}
        self._unsent: dict[int, OutboxMessage] = {}
        self._logged_histories: dict[str, MeterHistory] = {}  # What is in the log but not yet in a segment.

    @property
    def needs_compaction(self) -> bool:
        """Whether the log has so many records that a takeover would be faster from snapshots."""
        return len(self._locations) > max(MIN_RECORDS_TO_COMPACT, RECORDS_PER_METER * len(self._index))

    async def raise_if_taken_over(self) -> None:
        """Raise `LeaseLostError` if another worker has taken the partition over."""
        await self._log.raise_if_taken_over()

    async def read_index(self) -> StoredIndex:
        """Take the partition over, and rebuild its index and outbox from the log."""
        for record in await self._connection.with_retries(self._log.take_over):
            try:
                header, packed_entries = unpack_record(record.payload)
                self._apply(header, record.position)
                if packed_entries:
                    self._unread_journal.append((header.batch_number, packed_entries))
            except INVALID_STATE_ERRORS as error:
                self.set_aside_damaged(record.payload, "a record of the log is", error)
            await asyncio.sleep(0)  # Let the worker renew its leases and serve its other partitions.
        return StoredIndex(
            last_batch=self._locations[-1].batch_number if self._locations else 0,
            meters=sorted(self._index.values(), key=lambda entry: entry.last_seen),
            unsent=list(self._unsent.values()),
        )

    async def journal(self) -> AsyncIterator[JournalRow]:
        """Yield the journal entries that `read_index` found, once."""
        while self._unread_journal:
            batch_number, packed_entries = self._unread_journal.popleft()
            try:
                yield JournalRow(batch_number, unpack_entries(packed_entries))
            except CorruptDataError as error:
                self.set_aside_damaged(packed_entries, "some stored readings are", error)
            await asyncio.sleep(0)

    async def load(self, meter: str) -> list[Checkpoint]:
        """Return a meter's latest snapshot, or an empty list if it is missing or damaged."""
        subject = self._subject("meter", meter)
        stored = await self._connection.with_retries(lambda: self._connection.last_message(STATE_STREAM, subject))
        try:
            return unpack_checkpoints(stored.payload) if stored.payload else []
        except CorruptDataError as error:
            self.set_aside_damaged(stored.payload, f"the state of meter {excerpt(meter)} is", error)
            return []

    async def commit(self, batch: Batch) -> None:
        """Append one record to the log, atomically with the batch's snapshots and their meters' history segments."""
        header = self._header_for(batch)
        async with self._write_lock:
            writes = await self._snapshot_writes(batch, header.histories)
            position = await self._log.append(pack_record(header, batch.entries), writes)
            to_purge = [name for name in batch.forgotten if self._has_snapshot(name)]
            self._apply(header, position)
            self._cache.on_commit(batch, header.histories)
            with suppress(StoreUnavailableError):  # The commit is stored, so a failed deletion must not repeat it.
                for name in to_purge:
                    await self._connection.api(f"STREAM.PURGE.{STATE_STREAM}", filter=self._subject("*", name))
                await self._truncate_log(batch.truncate_journal_through)

    async def history(self, meter: str, count: int, *, rare: bool = False) -> list[Message]:
        """Return a meter's latest messages, newest first. `rare` selects only alerts and changes of routine."""
        return await self.records.history(meter, count, rare=rare)

    async def read_history(self, meter: str) -> MeterHistory:
        """Return a meter's whole history: its segments, followed by what is still only in the log."""
        history = MeterHistory()

        def on_segment(message: Msg, _: MessageMetadata) -> None:
            history.extend(self._unpack_segment(message.data))

        async with self._write_lock:
            subjects = [self._subject("piece", meter), self._subject("tail", meter)]
            await StreamReader(self._connection, STATE_STREAM, subjects, on_segment).read_to_end()
            history.extend(self._logged_histories.get(meter, MeterHistory()))
        return history

    def pending_forget_requests(self) -> list[str]:
        """Return none, because the `forget` command does not work in a cluster."""
        return []

    def answer_forget_request(self, meter: str, *, was_known: bool) -> None:
        """Do nothing, since there are no such requests."""

    def set_aside_damaged(self, content: object, subject: str, cause: object) -> None:
        """Report damaged data. A worker has no folder in which to keep a copy of `content`.

        `subject` is the grammatical subject and verb of the report, such as "a record of the log is".
        """
        log.error("%s damaged (%s); continuing without that data", subject, cause)
        self.notices.append(f"{subject} damaged, and left out")
        del self.notices[:-MAX_NOTICES]

    def _subject(self, kind: str, meter: str) -> str:
        key = blake2b(meter.encode(), digest_size=METER_KEY_BYTES).hexdigest()
        return f"{self._subject_prefix}.{kind}.{key}"

    def _has_snapshot(self, meter: str) -> bool:
        """Return whether a meter has a stored snapshot, and so has subjects of its own."""
        entry = self._index.get(meter)
        if entry is None:
            return False
        # In a cluster, `device_state` is used only to hold the reading of a meter that has sent just one.
        has_only_one_reading = bool(entry.device_state)
        return not has_only_one_reading

    def _header_for(self, batch: Batch) -> CommitHeader:
        # `acks` has the position of each input message that this commit completes. It may also have replies for the
        # `edge-agent replay` command, which the input publishes after the commit.
        input_positions = [ack for ack in batch.acks if isinstance(ack, int)]
        index_entries = [snapshot.index_entry for snapshot in batch.snapshots]
        snapshotted = [entry.name for entry in index_entries]
        outbox = batch.outbox
        if batch.truncate_journal_through:
            # Earlier records are about to be deleted, so this one must repeat the whole index and outbox.
            kept = [entry for entry in self._index.values() if entry.name not in batch.forgotten]
            index_entries = [*kept, *index_entries]
            outbox = [*self._unsent.values(), *outbox]
        return CommitHeader(
            batch_number=batch.number,
            committed_position=input_positions[-1] if input_positions else self._cursor.committed,
            furthest_position=self._cursor.furthest,
            forgotten=batch.forgotten,
            index_entries=index_entries,
            snapshotted=snapshotted,
            outbox=outbox,
            delivered=batch.delivered,
            histories=histories_in(batch),
        )

    def _apply(self, header: CommitHeader, position: int) -> None:
        """Update the state in memory with a record that has just been written, or read back from the log."""
        self._locations.append(RecordLocation(header.batch_number, position))
        self._cursor.mark_committed(header.committed_position)
        self._cursor.mark_read(header.furthest_position)
        for name in header.forgotten:
            self._index.pop(name, None)
            self._logged_histories.pop(name, None)
        for entry in header.index_entries:
            self._index[entry.name] = entry
        for message in header.outbox:
            self._unsent[message.number] = message
        for number in header.delivered:
            self._unsent.pop(number, None)
        for name, history in header.histories.items():
            self._logged_histories.setdefault(name, MeterHistory()).extend(history)
        for name in header.snapshotted:
            self._logged_histories.pop(name, None)

    async def _snapshot_writes(self, batch: Batch, new_histories: dict[str, MeterHistory]) -> list[StreamWrite]:
        """Return the writes that store the batch's snapshots, and move those meters' history into segments."""
        # A meter that has sent only one reading has no `parts`. Its index entry is all that is stored.
        snapshots = {snapshot.index_entry.name: snapshot.parts for snapshot in batch.snapshots if snapshot.parts}
        writes = [
            StreamWrite(self._subject("meter", name), pack(parts), replaces=True) for name, parts in snapshots.items()
        ]
        segment_jobs = [self._segment_writes(name, new_histories.get(name)) for name in snapshots]
        for segment_writes in await asyncio.gather(*segment_jobs):
            writes += segment_writes
        return writes

    async def _segment_writes(self, meter: str, new_history: MeterHistory | None) -> list[StreamWrite]:
        """Return the writes that add a meter's logged and new history to its tail, and finish that if it is full."""
        additions = [history for history in (self._logged_histories.get(meter), new_history) if history]
        if not additions:
            return []
        tail_subject = self._subject("tail", meter)
        tail = MeterHistory()
        if meter in self._index:
            stored = await self._connection.last_message(STATE_STREAM, tail_subject)
            tail = self._unpack_segment(stored.payload)
        for history in additions:
            tail.extend(history)
        if len(tail.half_hours) < SEGMENT_HALF_HOURS and len(tail.messages) < SEGMENT_MESSAGES:
            return [StreamWrite(tail_subject, pack_history(tail), replaces=True)]
        return [
            StreamWrite(self._subject("piece", meter), pack_history(tail)),
            StreamWrite(tail_subject, b"", replaces=True),
        ]

    def _unpack_segment(self, blob: bytes) -> MeterHistory:
        """Return a stored segment, or an empty history if it is empty or damaged."""
        try:
            return unpack_history(blob) if blob else MeterHistory()
        except INVALID_STATE_ERRORS as error:
            self.set_aside_damaged(blob, "a segment of a meter's history is", error)
            return MeterHistory()

    async def _truncate_log(self, through_batch: int) -> None:
        """Delete the records up to a batch number. The newest always stays, since it holds the index."""
        position = 0
        while len(self._locations) > 1 and self._locations[0].batch_number <= through_batch:
            position = self._locations.popleft().position
        if position:
            await self._log.truncate(position)
