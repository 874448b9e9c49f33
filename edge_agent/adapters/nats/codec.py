"""The records that a partition (a group of meters) keeps in the NATS state stream, and their conversion to bytes.

This is a released format. Every stored key and the order of every stored row are written out in this module, so
renaming or reordering a Python field cannot change them. Some keys, such as `letters` and `told`, are older names of
their fields, and must stay as they are. Unknown keys are rejected as corruption.
"""

from dataclasses import dataclass, field
from typing import Any

from edge_agent.model.readings import DayTotal, Fields, HalfHour
from edge_agent.runtime.codec import LENGTH_PREFIX, check_keys, pack, pack_entries, unpack
from edge_agent.runtime.interfaces import JournalEntry, MeterIndexEntry, OutboxMessage


@dataclass(slots=True)
class MeterHistory:
    """One meter's messages, energy totals and appliances' power profiles over some span of time."""

    messages: list[str] = field(default_factory=list)
    """The messages' JSON payloads, oldest first."""
    half_hours: list[HalfHour] = field(default_factory=list)
    """The energy of each half hour, whose `number` counts half hours since 1970."""
    days: list[DayTotal] = field(default_factory=list)
    shapes: dict[str, list[float]] = field(default_factory=dict)
    """Each appliance's power profile, by id: its watts in equal parts of its latest run, from switch-on to off."""

    def extend(self, later: "MeterHistory") -> None:
        """Append the history of a later span."""
        self.messages += later.messages
        self.half_hours += later.half_hours
        self.days += later.days
        self.shapes |= later.shapes


@dataclass(slots=True)
class CommitHeader:
    """The record of one commit in a partition's log, apart from its journal entries (the changes to meters' state)."""

    batch_number: int
    committed_position: int
    """All readings up to this sequence number of the input stream are stored."""
    furthest_position: int
    """The highest sequence number that had been read. Readings between the two positions may or may not be stored."""
    forgotten: list[str]
    """The meters that were deleted."""
    index_entries: list[MeterIndexEntry]
    """A summary of each meter that got a snapshot, or of every meter if this commit deletes earlier records."""
    snapshotted: list[str]
    """The meters whose snapshots and histories were written together with this record."""
    outbox: list[OutboxMessage]
    """The new messages to publish, or all unpublished ones if this commit deletes earlier records."""
    delivered: list[int]
    """The numbers of the messages that have left the outbox."""
    histories: dict[str, MeterHistory]
    """What the commit added to each meter's history."""


def pack_record(header: CommitHeader, entries: list[JournalEntry]) -> bytes:
    """Return one log record: the length of the packed header, that header, and the packed journal entries if any."""
    packed_header = pack(_encode_header(header))
    packed_entries = pack_entries(entries) if entries else b""
    return LENGTH_PREFIX.pack(len(packed_header)) + packed_header + packed_entries


def unpack_record(record: bytes) -> tuple[CommitHeader, bytes]:
    """Return a log record's header, and its journal entries still packed."""
    # With the padding, a record that is too short fails in `unpack` like any other corrupt data.
    (header_length,) = LENGTH_PREFIX.unpack_from(record.ljust(LENGTH_PREFIX.size))
    header_end = LENGTH_PREFIX.size + header_length
    header = _decode_header(unpack(record[LENGTH_PREFIX.size : header_end]))
    return header, record[header_end:]


def pack_history(history: MeterHistory) -> bytes:
    """Serialise and compress a segment of a meter's history."""
    return pack(_encode_history(history))


def unpack_history(blob: bytes) -> MeterHistory:
    """Return the segment that `pack_history` wrote."""
    return _decode_history(unpack(blob))


def _encode_header(header: CommitHeader) -> Fields:
    return {
        "number": header.batch_number,
        "position": header.committed_position,
        "furthest": header.furthest_position,
        "forgotten": header.forgotten,
        "listings": [_encode_index_entry(entry) for entry in header.index_entries],
        "saved": header.snapshotted,
        "letters": [_encode_message(message) for message in header.outbox],
        "delivered": header.delivered,
        "told": {meter: _encode_history(history) for meter, history in header.histories.items()},
    }


def _decode_header(stored: Fields) -> CommitHeader:
    known_keys = {"number", "position", "furthest", "forgotten", "listings", "saved", "letters", "delivered", "told"}
    check_keys(stored, known_keys)
    return CommitHeader(
        batch_number=stored["number"],
        committed_position=stored["position"],
        furthest_position=stored["furthest"],
        forgotten=stored["forgotten"],
        index_entries=[_decode_index_entry(row) for row in stored["listings"]],
        snapshotted=stored["saved"],
        outbox=[_decode_message(row) for row in stored["letters"]],
        delivered=stored["delivered"],
        histories={meter: _decode_history(history) for meter, history in stored["told"].items()},
    )


def _encode_history(history: MeterHistory) -> Fields:
    return {
        "messages": history.messages,
        "half_hours": [[half_hour.number, half_hour.wh] for half_hour in history.half_hours],
        "days": [_encode_day(total) for total in history.days],
        "shapes": history.shapes,
    }


def _decode_history(stored: Fields) -> MeterHistory:
    check_keys(stored, {"messages", "half_hours", "days", "shapes"})
    return MeterHistory(
        messages=stored["messages"],
        half_hours=[HalfHour(number=number, wh=wh) for number, wh in stored["half_hours"]],
        days=[_decode_day(row) for row in stored["days"]],
        shapes=stored["shapes"],
    )


def _encode_index_entry(entry: MeterIndexEntry) -> list[Any]:
    return [entry.name, entry.last_batch, entry.last_seen, entry.silence_timeout_s, entry.device_state]


def _decode_index_entry(row: list[Any]) -> MeterIndexEntry:
    name, last_batch, last_seen, silence_timeout_s, device_state = row
    return MeterIndexEntry(
        name=name,
        last_batch=last_batch,
        last_seen=last_seen,
        silence_timeout_s=silence_timeout_s,
        device_state=device_state,
    )


def _encode_message(message: OutboxMessage) -> list[Any]:
    return [message.number, message.meter, message.subtopic, message.payload.decode()]


def _decode_message(row: list[Any]) -> OutboxMessage:
    number, meter, subtopic, payload = row
    return OutboxMessage(number=number, meter=meter, subtopic=subtopic, payload=payload.encode())


def _encode_day(total: DayTotal) -> list[Any]:
    return [total.day, total.wh, total.always_on_wh, total.import_wh, total.export_wh, total.solar_wh, total.battery_wh]


def _decode_day(row: list[Any]) -> DayTotal:
    day, wh, always_on_wh, import_wh, export_wh, solar_wh, battery_wh = row
    return DayTotal(
        day=day,
        wh=wh,
        always_on_wh=always_on_wh,
        import_wh=import_wh,
        export_wh=export_wh,
        solar_wh=solar_wh,
        battery_wh=battery_wh,
    )
