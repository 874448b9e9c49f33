"""Converts snapshots, journal entries and outbox messages to and from the bytes that the stores keep.

A checkpoint is the saved state of one part of a meter, such as a detector. A snapshot is a checkpoint of every part,
and a journal entry is one later change to the meter.

A packed value is zlib-compressed. Inside are a 32-bit length, that many bytes of JSON, and then the raw bytes of any
NumPy arrays. In the JSON, each array is replaced by `{"$array": [dtype, byte offset, length]}`.

This is a released format. Every stored key is written out in this module, so renaming a Python field cannot change it.
Some keys, such as `gone`, `trust` and `dating`, are older names of their fields, and must stay as they are.
"""

import json
import struct
import zlib
from collections.abc import Set
from typing import Any

import numpy as np
from pydantic_core import from_json, to_json

from edge_agent.model.readings import (
    ClockCheck,
    Continuity,
    EndOfRecording,
    Fields,
    HoldTimeout,
    Interruption,
    Readings,
)
from edge_agent.pipeline.stored import INVALID_STATE_ERRORS, Checkpoint
from edge_agent.runtime.interfaces import DeviceState, JournalContent, JournalEntry, MeterForgotten, OutboxMessage

ARRAY_DTYPES = {"<i4", "<u2", "<f4", "<f8"}  # Any other dtype in stored data is treated as corruption.
MAX_UNPACKED_BYTES = 256 << 20  # Limits the memory that corrupt data can make decompression allocate.
COMPRESSION_LEVEL = 1  # zlib's fastest level.
LENGTH_PREFIX = struct.Struct("<I")
# What stored readings have if the keys are absent: none were lost before them, and their clock needed no judgement.
DEFAULT_CONTINUITY = Continuity.CONTINUOUS
DEFAULT_CLOCK_CHECK = ClockCheck.UNKNOWN


class CorruptDataError(ValueError):
    """Stored bytes cannot be decoded, or do not have the expected structure."""


def pack(content: object) -> bytes:
    """Serialise and compress plain data, or a snapshot (a list of checkpoints).

    It also takes a single journal entry, so that a store can keep a copy of a damaged one. Only its fields are written,
    for a person to inspect. `pack_entries` writes entries that can be read back.
    """
    if isinstance(content, JournalContent):
        _, content = _encode_content(content)
    elif isinstance(content, list) and all(isinstance(item, Checkpoint) for item in content):
        content = [encode_checkpoint(checkpoint) for checkpoint in content]
    return zlib.compress(serialise(content), COMPRESSION_LEVEL)


def unpack(blob: bytes) -> Any:
    """Decompress and deserialise the result of `pack`, as plain data."""
    return deserialise(inflate(blob))


def serialise(content: object) -> bytes:
    """Return the uncompressed bytes of plain data: JSON values and one-dimensional NumPy arrays.

    The caller must use only `ARRAY_DTYPES`. An array of another type is written, but cannot be read back.
    """
    array_bytes = bytearray()

    def store_array(array: np.ndarray) -> dict[str, Any]:
        little_endian = array.astype(array.dtype.newbyteorder("<"), copy=False)
        reference = {"$array": [little_endian.dtype.str, len(array_bytes), len(little_endian)]}
        array_bytes.extend(little_endian.tobytes())
        return reference

    text = to_json(content, fallback=store_array)
    return LENGTH_PREFIX.pack(len(text)) + text + array_bytes


def deserialise(raw: bytes) -> Any:
    """Return the plain data that `serialise` wrote."""

    def load_array(item: dict[str, Any]) -> object:
        if "$array" not in item:
            return item
        dtype, offset, length = item["$array"]
        if dtype not in ARRAY_DTYPES or offset < 0 or length < 0:
            raise ValueError("an array has an unknown type or a negative position")
        native_dtype = dtype.removeprefix("<")
        return np.frombuffer(raw, dtype, length, text_end + offset).astype(native_dtype)

    try:
        (text_length,) = LENGTH_PREFIX.unpack_from(raw)
        text_end = LENGTH_PREFIX.size + text_length
        text = raw[LENGTH_PREFIX.size : text_end]
        if b'"$array"' in text:
            return json.loads(text, object_hook=load_array)
        return from_json(text)  # This parser is faster, but has no object hook.
    except (struct.error, ValueError, TypeError, OverflowError, RecursionError) as error:
        raise CorruptDataError(str(error)) from None


def inflate(blob: bytes, dictionary: bytes = b"") -> bytes:
    """Decompress zlib data, with an optional preset dictionary. zlib's checksum detects corruption."""
    try:
        decompressor = zlib.decompressobj(zdict=dictionary)
        raw = decompressor.decompress(blob, MAX_UNPACKED_BYTES)
    except (zlib.error, TypeError) as error:
        raise CorruptDataError(str(error)) from None
    if not decompressor.eof:
        raise CorruptDataError("the data is truncated")
    return raw


def check_keys(stored: Fields, known_keys: Set[str]) -> None:
    """Raise `CorruptDataError` if a stored object has an unknown key, because ignoring it would lose state silently."""
    if not stored.keys() <= known_keys:
        raise CorruptDataError(f"unknown keys: {sorted(stored.keys() - known_keys)}")


def pack_entries(entries: list[JournalEntry]) -> bytes:
    """Serialise and compress the journal entries of one commit."""
    return pack(encode_entries(entries))


def unpack_entries(blob: bytes) -> list[JournalEntry]:
    """Return the journal entries that `pack_entries` wrote."""
    return decode_entries(unpack(blob))


def unpack_checkpoints(blob: bytes) -> list[Checkpoint]:
    """Return the checkpoints of a meter's snapshot, which `pack` wrote."""
    try:
        return [decode_checkpoint(stored) for stored in unpack(blob)]
    except INVALID_STATE_ERRORS as error:
        raise CorruptDataError(str(error)) from None


def encode_entries(entries: list[JournalEntry]) -> list[tuple[str, str, Fields]]:
    """Convert journal entries to plain data: one row of meter name, kind and fields for each."""
    return [(meter, *_encode_content(content)) for meter, content in entries]


def decode_entries(rows: Any) -> list[JournalEntry]:
    """Return the journal entries that `encode_entries` converted."""
    try:
        return [JournalEntry(str(meter), _decode_content(kind, stored)) for meter, kind, stored in rows]
    except INVALID_STATE_ERRORS as error:
        raise CorruptDataError(str(error)) from None


def encode_checkpoint(checkpoint: Checkpoint) -> Fields:
    """Convert a checkpoint, the saved state of one part of a meter, to plain data."""
    return {
        "part": checkpoint.part,
        "version": checkpoint.version,
        "fields": checkpoint.fields,
        "is_whole": checkpoint.is_full,
        "gone": checkpoint.removed_keys,
    }


def decode_checkpoint(stored: Fields) -> Checkpoint:
    """Return the checkpoint that `encode_checkpoint` converted."""
    check_keys(stored, {"part", "version", "fields", "is_whole", "gone"})
    return Checkpoint(
        part=stored["part"],
        version=stored["version"],
        fields=stored["fields"],
        is_full=stored.get("is_whole", True),
        removed_keys=stored.get("gone", []),
    )


def outbox_row(message: OutboxMessage) -> tuple[int, str, bytes, int]:
    """Return the stored columns of an outbox message: number, topic, payload and CRC-32."""
    topic = f"{message.meter}/{message.subtopic}"
    return message.number, topic, message.payload, zlib.crc32(topic.encode() + message.payload)


def checksum_matches(topic: bytes, payload: object, crc: int) -> bool:
    """Return whether the columns that `outbox_row` produced were read back intact."""
    return isinstance(payload, bytes) and zlib.crc32(topic + payload) == crc


def _encode_content(content: JournalContent) -> tuple[str, Fields]:
    """Return the stored kind and the stored fields of a journal entry."""
    match content:
        case Readings():
            return "readings", _encode_readings(content)
        case Checkpoint():
            return "checkpoint", encode_checkpoint(content)
        case Interruption():
            return "interruption", {"is_gap": content.is_gap, "is_part_lost": content.has_lost_source}
        case DeviceState():
            return "note", {"fields": content.fields}
        case EndOfRecording():
            return "end", {}
        case HoldTimeout():
            return "overdue", {}
        case MeterForgotten():
            return "forgotten", {}


def _decode_content(kind: str, stored: Fields) -> JournalContent:
    match kind:
        case "readings":
            return _decode_readings(stored)
        case "checkpoint":
            return decode_checkpoint(stored)
        case "interruption":
            check_keys(stored, {"is_gap", "is_part_lost"})
            return Interruption(is_gap=stored["is_gap"], has_lost_source=stored.get("is_part_lost", False))
        case "note":
            check_keys(stored, {"fields"})
            return DeviceState(stored["fields"])
        case "end":
            check_keys(stored, set())
            return EndOfRecording()
        case "overdue":
            check_keys(stored, set())
            return HoldTimeout()
        case "forgotten":
            check_keys(stored, set())
            return MeterForgotten()
    raise CorruptDataError(f"unknown kind of journal entry: {kind!r}")


def _encode_readings(readings: Readings) -> Fields:
    """Convert readings to plain data. Most have only default flags, and are faster to write without them."""
    stored: Fields = {"times": readings.times, "watts": readings.watts}
    has_flags = (
        readings.redelivered
        or readings.is_from_waveform
        or readings.continuity != DEFAULT_CONTINUITY
        or readings.clock_check != DEFAULT_CLOCK_CHECK
        or readings.has_more_chunks
    )
    if has_flags or readings.role != "grid":
        stored |= {
            "redelivered": readings.redelivered,
            "derived": readings.is_from_waveform,
            "role": readings.role,
            "trust": int(readings.continuity),
            "dating": int(readings.clock_check),
            "goes_on": readings.has_more_chunks,
        }
    return stored


def _decode_readings(stored: Fields) -> Readings:
    if stored.keys() == {"times", "watts"}:
        return Readings(times=stored["times"], watts=stored["watts"])
    check_keys(stored, {"times", "watts", "redelivered", "derived", "role", "trust", "dating", "goes_on"})
    return Readings(
        times=stored["times"],
        watts=stored["watts"],
        redelivered=stored.get("redelivered", False),
        is_from_waveform=stored.get("derived", False),
        role=stored.get("role", "grid"),
        continuity=Continuity(stored.get("trust", DEFAULT_CONTINUITY)),
        clock_check=ClockCheck(stored.get("dating", DEFAULT_CLOCK_CHECK)),
        has_more_chunks=stored.get("goes_on", False),
    )
