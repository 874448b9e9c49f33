"""State as bytes: zlib around a length, JSON, and the raw arrays that the JSON points to."""

import json
import struct
import zlib
from collections.abc import Callable
from typing import Any

import numpy as np
from pydantic_core import from_json, to_json

from edge_agent.model.readings import EndOfRecording, HoldTimeout, Interruption, Readings
from edge_agent.pipeline.stored import INVALID_STATE_ERRORS, Checkpoint
from edge_agent.runtime.interfaces import DeviceState, JournalEntry, MeterForgotten, OutboxMessage

ARRAY_TYPES = {"<i4", "<u2", "<f4", "<f8"}
MAX_UNPACKED_BYTES = 256 << 20
LENGTH = struct.Struct("<I")


class CorruptDataError(ValueError):
    """Stored bytes are not what was written."""


def pack(content: object) -> bytes:
    return zlib.compress(serialise(content), 1)


def serialise(content: object) -> bytes:
    arrays = bytearray()

    def set_apart(array: np.ndarray) -> dict[str, Any]:
        stored = array.astype(array.dtype.newbyteorder("<"), copy=False)
        pointer = {"$array": [stored.dtype.str, len(arrays), len(stored)]}
        arrays.extend(stored.tobytes())
        return pointer

    text = to_json(content, fallback=set_apart)
    return LENGTH.pack(len(text)) + text + arrays


def unpack(blob: bytes) -> Any:
    return deserialise(inflate(blob))


def inflate(blob: bytes, dictionary: bytes = b"") -> bytes:
    """zlib's checksum shows any damage."""
    try:
        inflater = zlib.decompressobj(zdict=dictionary)
        raw = inflater.decompress(blob, MAX_UNPACKED_BYTES)
    except (zlib.error, TypeError) as error:
        raise CorruptDataError(str(error)) from None
    if not inflater.eof:
        raise CorruptDataError("it is cut short")
    return raw


def deserialise(raw: bytes) -> Any:
    def with_arrays(item: dict[str, Any]) -> object:
        if "$array" not in item:
            return item
        kind, offset, count = item["$array"]
        if kind not in ARRAY_TYPES or offset < 0 or count < 0:
            raise ValueError("unknown kind of array")
        return np.frombuffer(raw, kind, count, end + offset).astype(kind[1:])

    try:
        end = LENGTH.size + LENGTH.unpack_from(raw)[0]
        text = raw[LENGTH.size : end]
        return json.loads(text, object_hook=with_arrays) if b'"$array"' in text else from_json(text)
    except (struct.error, ValueError, TypeError, OverflowError, RecursionError) as error:
        raise CorruptDataError(str(error)) from None


KINDS: dict[str, Callable[..., Any]] = {
    "readings": Readings,
    "interruption": Interruption,
    "end": EndOfRecording,
    "overdue": HoldTimeout,
    "checkpoint": Checkpoint,
    "note": DeviceState,
    "forgotten": MeterForgotten,
}
NAMES = {kind: name for name, kind in KINDS.items()}


def pack_entries(entries: list[JournalEntry]) -> bytes:
    return pack(encode_entries(entries))


def encode_entries(entries: list[JournalEntry]) -> list[tuple[str, str, object]]:
    return [(meter, NAMES[type(entry)], _brief(entry)) for meter, entry in entries]


def _brief(entry: object) -> object:
    """Most entries are plain readings, which are quicker to write without their defaults."""
    if isinstance(entry, Readings) and not (
        entry.redelivered or entry.derived or entry.trust or entry.dating or entry.goes_on or entry.role != "grid"
    ):
        return {"times": entry.times, "watts": entry.watts}
    return entry


def unpack_entries(blob: bytes) -> list[JournalEntry]:
    return decode_entries(unpack(blob))


def decode_entries(brief: Any) -> list[JournalEntry]:
    try:
        return [JournalEntry(str(meter), KINDS[kind](**fields)) for meter, kind, fields in brief]
    except INVALID_STATE_ERRORS as error:
        raise CorruptDataError(str(error)) from None


def unpack_checkpoints(blob: bytes) -> list[Checkpoint]:
    try:
        return [Checkpoint(**fields) for fields in unpack(blob)]
    except INVALID_STATE_ERRORS as error:
        raise CorruptDataError(str(error)) from None


def outbox_row(letter: OutboxMessage) -> tuple[int, str, bytes, int]:
    topic = f"{letter.meter}/{letter.subtopic}"
    return letter.number, topic, letter.payload, zlib.crc32(topic.encode() + letter.payload)


def checksum_matches(topic: bytes, payload: object, crc: int) -> bool:
    return isinstance(payload, bytes) and zlib.crc32(topic + payload) == crc
