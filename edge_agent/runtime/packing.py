"""State as bytes: zlib around a length, JSON, and the raw arrays that the JSON points to."""

import json
import struct
import zlib
from typing import Any

import numpy as np
from pydantic_core import from_json, to_json

ARRAY_TYPES = {"<i4", "<u2", "<f4", "<f8"}
MOST_UNPACKED_BYTES = 256 << 20
LENGTH = struct.Struct("<I")


class Damaged(ValueError):
    """Stored bytes are not what was written."""


def pack(content: object) -> bytes:
    return zlib.compress(lay_out(content), 1)


def lay_out(content: object) -> bytes:
    arrays = bytearray()

    def set_apart(array: np.ndarray) -> dict[str, Any]:
        stored = array.astype(array.dtype.newbyteorder("<"), copy=False)
        pointer = {"$array": [stored.dtype.str, len(arrays), len(stored)]}
        arrays.extend(stored.tobytes())
        return pointer

    text = to_json(content, fallback=set_apart)
    return LENGTH.pack(len(text)) + text + arrays


def unpack(blob: bytes) -> Any:
    return read_out(inflate(blob))


def inflate(blob: bytes, dictionary: bytes = b"") -> bytes:
    """zlib's checksum shows any damage."""
    try:
        inflater = zlib.decompressobj(zdict=dictionary)
        raw = inflater.decompress(blob, MOST_UNPACKED_BYTES)
    except (zlib.error, TypeError) as error:
        raise Damaged(str(error)) from None
    if not inflater.eof:
        raise Damaged("it is cut short")
    return raw


def read_out(raw: bytes) -> Any:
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
        raise Damaged(str(error)) from None
