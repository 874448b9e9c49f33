"""The binary waveform frame. docs/topics.md gives its layout."""

import struct
from datetime import datetime
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from edge_agent.model.errors import InputError, RefusedError
from edge_agent.model.readings import MAX_EPOCH_S, Frame, as_rows, epoch_seconds

MAGIC = b"EAWF"
VERSION = 1
HEADER = struct.Struct("<4sBBBBB3xIqQd")
INT16, FLOAT32 = 1, 2
SAMPLE_TYPES: dict[int, np.dtype[Any]] = {INT16: np.dtype("<i2"), FLOAT32: np.dtype("<f4")}
LAST = 1
MIN_RATE_HZ, MAX_RATE_HZ = 3000, 250_000
HIGHEST_INDEX = 1 << 50


def encode_frame(
    volts: ArrayLike | None,
    amps: ArrayLike,
    *,
    time: datetime,
    first_index: int,
    sample_rate: float,
    last: bool = False,
) -> bytes:
    """A payload for `meters/<meter>/waveform`, from samples of shape (n,) or (n, phases).

    `time` and `first_index` are those of the frame's first sample. `last` says that the stream ends.
    """
    amps = as_rows(amps)
    frame = Frame(
        epoch_seconds(time), first_index, sample_rate, amps[:0] if volts is None else as_rows(volts), amps, last
    )
    if frame.volts.shape[1] != len(frame):
        raise InputError(f"there are {frame.volts.shape[1]} voltage samples but {len(frame)} current samples")
    _check_header(frame.time, first_index, sample_rate, len(frame.volts), len(frame.amps))
    return pack_frame(frame)


def pack_frame(frame: Frame) -> bytes:
    samples = np.concatenate([frame.volts, frame.amps]).astype("<f4", copy=False)
    channels = (len(frame.volts), len(frame.amps))
    nanoseconds = round(frame.time * 1e6) * 1000
    header = HEADER.pack(
        MAGIC, VERSION, FLOAT32, *channels, frame.last, len(frame), nanoseconds, frame.index, frame.rate
    )
    return header + np.ones(len(samples), "<f4").tobytes() + samples.T.tobytes()


def decode_frame(payload: bytes) -> Frame:
    if len(payload) < HEADER.size:
        raise RefusedError(
            "truncated", f"a frame of {len(payload)} bytes is shorter than its {HEADER.size}-byte header"
        )
    magic, version, kind, voltages, currents, flags, count, nanoseconds, index, rate = HEADER.unpack_from(payload)
    if magic != MAGIC or version != VERSION or kind not in SAMPLE_TYPES:
        raise RefusedError("malformed", f"not a frame of version {VERSION} with int16 or float32 samples")
    time = nanoseconds // 1000 / 1e6
    _check_header(time, index, rate, voltages, currents)
    channels = voltages + currents
    first = HEADER.size + 4 * channels
    size = first + count * channels * SAMPLE_TYPES[kind].itemsize
    if len(payload) != size:
        reason = "truncated" if len(payload) < size else "malformed"
        raise RefusedError(reason, f"the frame has {len(payload)} bytes where its header implies {size}")
    scales = np.frombuffer(payload, "<f4", channels, HEADER.size)
    interleaved = np.frombuffer(payload, SAMPLE_TYPES[kind], offset=first).reshape(count, channels)
    with np.errstate(all="ignore"):
        samples = np.multiply(interleaved.T, scales[:, None], dtype=np.float32, order="C")
    if not np.isfinite(samples).all():
        raise RefusedError("not_finite", "the frame has samples or scales that are not finite numbers")
    return Frame(time, index, rate, samples[:voltages], samples[voltages:], bool(flags & LAST))


def _check_header(time: float, index: int, rate: float, voltages: int, currents: int) -> None:
    if not 1 <= currents <= 3 or voltages not in (0, 1, currents):
        raise RefusedError(
            "channels", f"a frame has 1 to 3 currents and 0 or 1 voltage or one each, not {currents} and {voltages}"
        )
    if not MIN_RATE_HZ <= rate <= MAX_RATE_HZ:
        raise RefusedError("malformed", f"the sample rate must be {MIN_RATE_HZ:,} to {MAX_RATE_HZ:,} Hz, not {rate:g}")
    if not (0 <= time < MAX_EPOCH_S - 86_400 and 0 <= index < HIGHEST_INDEX):
        raise RefusedError("malformed", "the frame's time or first sample index is out of range")
