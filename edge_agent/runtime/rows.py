"""The state's rows as bytes. Everything is stored under names, so a field can be added or reordered."""

import zlib
from collections.abc import Callable
from typing import Any

from edge_agent.model.readings import End, Interruption, Overdue, Readings
from edge_agent.pipeline.stored import INVALID, Checkpoint
from edge_agent.runtime.packing import Damaged, pack, unpack
from edge_agent.runtime.seams import Forgotten, JournalEntry, Letter, Note

KINDS: dict[str, Callable[..., Any]] = {
    "readings": Readings,
    "interruption": Interruption,
    "end": End,
    "overdue": Overdue,
    "checkpoint": Checkpoint,
    "note": Note,
    "forgotten": Forgotten,
}
NAMES = {kind: name for name, kind in KINDS.items()}


def pack_entries(entries: list[JournalEntry]) -> bytes:
    return pack(brief_entries(entries))


def brief_entries(entries: list[JournalEntry]) -> list[tuple[str, str, object]]:
    return [(meter, NAMES[type(entry)], _brief(entry)) for meter, entry in entries]


def _brief(entry: object) -> object:
    """Most entries are plain readings, which are quicker to write without their defaults."""
    if isinstance(entry, Readings) and not (
        entry.redelivered or entry.derived or entry.trust or entry.dating or entry.goes_on or entry.role != "grid"
    ):
        return {"times": entry.times, "watts": entry.watts}
    return entry


def unpack_entries(blob: bytes) -> list[JournalEntry]:
    return entries_from(unpack(blob))


def entries_from(brief: Any) -> list[JournalEntry]:
    try:
        return [JournalEntry(str(meter), KINDS[kind](**fields)) for meter, kind, fields in brief]
    except INVALID as error:
        raise Damaged(str(error)) from None


def unpack_parts(blob: bytes) -> list[Checkpoint]:
    try:
        return [Checkpoint(**fields) for fields in unpack(blob)]
    except INVALID as error:
        raise Damaged(str(error)) from None


def letter_row(letter: Letter) -> tuple[int, str, bytes, int]:
    topic = f"{letter.meter}/{letter.subtopic}"
    return letter.number, topic, letter.payload, zlib.crc32(topic.encode() + letter.payload)


def is_whole(topic: bytes, payload: object, crc: int) -> bool:
    return isinstance(payload, bytes) and zlib.crc32(topic + payload) == crc
