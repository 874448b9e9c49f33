"""The binary waveform frame, which carries a block of voltage and current samples in one MQTT message.

A frame has a 40-byte header, then one float32 scale factor for each channel, and then the interleaved samples.
Voltage channels come before current channels, and all numbers are little-endian. docs/topics.md has the full layout.
"""

import struct
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from edge_agent.model.arrays import as_rows
from edge_agent.model.errors import InputError, RefusedError
from edge_agent.model.readings import MAX_EPOCH_S, Frame, Samples, epoch_seconds

MAGIC = b"EAWF"
VERSION = 1
HEADER = struct.Struct("<4sBBBBB3xIqQd")  # `_Header` names the fields
LAST_FRAME_FLAG = 1

# The codes of the header's sample type.
INT16 = 1
FLOAT32 = 2
SAMPLE_TYPES: dict[int, np.dtype[Any]] = {INT16: np.dtype("<i2"), FLOAT32: np.dtype("<f4")}
SCALE_TYPE = np.dtype("<f4")

MIN_RATE_HZ = 3000  # the lowest sample rate that the agent accepts
MAX_RATE_HZ = 250_000  # the highest sample rate that the agent accepts
MAX_CURRENT_CHANNELS = 3  # one for each phase
MAX_SAMPLE_INDEX = 1 << 50  # an index must be below this, which allows over 140 years of samples at the highest rate
MAX_START_EPOCH_S = MAX_EPOCH_S - 86_400  # a frame must start before this, which leaves a day for its samples


class _Header(NamedTuple):
    """The fields of `HEADER`, in order."""

    magic: bytes
    version: int
    sample_type: int
    voltage_channels: int
    current_channels: int
    flags: int
    samples_per_channel: int
    start_epoch_ns: int
    first_index: int
    rate_hz: float


def encode_frame(
    volts: ArrayLike | None,
    amps: ArrayLike,
    *,
    time: datetime,
    first_index: int,
    sample_rate: float,
    last: bool = False,
) -> bytes:
    """Encode samples of shape (n,) or (n, phases) as a payload for `meters/<meter>/waveform`.

    `volts` is None if only current is measured. `time` and `first_index` are the time of the frame's first sample and
    its index in the stream. `sample_rate` is in Hz, and `last` marks the stream's final frame.
    """
    current_rows = as_rows(amps)  # transposed to shape (phases, n)
    start = epoch_seconds(time)
    voltage_rows = current_rows[:0] if volts is None else as_rows(volts)  # `[:0]` gives the shape (0, n)
    frame = Frame(start, first_index, sample_rate, voltage_rows, current_rows, last)
    if voltage_rows.shape[1] != len(frame):
        raise InputError(f"there are {voltage_rows.shape[1]} voltage samples but {len(frame)} current samples")
    _check_channels(len(voltage_rows), len(current_rows))
    _check_timing(start, first_index, sample_rate)
    return pack_frame(frame)


def pack_frame(frame: Frame) -> bytes:
    """Encode a frame with float32 samples and scale factors of 1, without validating it."""
    samples = np.concatenate([frame.volts, frame.amps]).astype(SAMPLE_TYPES[FLOAT32], copy=False)
    header = _Header(
        magic=MAGIC,
        version=VERSION,
        sample_type=FLOAT32,
        voltage_channels=len(frame.volts),
        current_channels=len(frame.amps),
        flags=LAST_FRAME_FLAG if frame.last else 0,
        samples_per_channel=len(frame),
        start_epoch_ns=round(frame.time * 1e6) * 1000,  # float epoch seconds resolve only microseconds
        first_index=frame.index,
        rate_hz=frame.rate,
    )
    scales = np.ones(len(samples), SCALE_TYPE)
    return HEADER.pack(*header) + scales.tobytes() + samples.T.tobytes()


def decode_frame(payload: bytes) -> Frame:
    """Decode a payload into samples in volts and amperes. Raise RefusedError if it is not a valid frame."""
    header = _unpack_header(payload)
    start = header.start_epoch_ns // 1000 / 1e6
    _check_channels(header.voltage_channels, header.current_channels)
    _check_timing(start, header.first_index, header.rate_hz)
    samples = _unpack_samples(payload, header)
    volts = samples[: header.voltage_channels]
    amps = samples[header.voltage_channels :]
    return Frame(start, header.first_index, header.rate_hz, volts, amps, last=bool(header.flags & LAST_FRAME_FLAG))


def _unpack_header(payload: bytes) -> _Header:
    if len(payload) < HEADER.size:
        raise RefusedError(
            "truncated", f"a frame of {len(payload)} bytes is shorter than its {HEADER.size}-byte header"
        )
    header = _Header(*HEADER.unpack_from(payload))
    if header.magic != MAGIC or header.version != VERSION or header.sample_type not in SAMPLE_TYPES:
        raise RefusedError("malformed", f"not a frame of version {VERSION} with int16 or float32 samples")
    return header


def _unpack_samples(payload: bytes, header: _Header) -> Samples:
    """Return the samples times their scale factors, with one row for each channel."""
    channels = header.voltage_channels + header.current_channels
    sample_type = SAMPLE_TYPES[header.sample_type]
    samples_offset = HEADER.size + channels * SCALE_TYPE.itemsize
    expected_size = samples_offset + header.samples_per_channel * channels * sample_type.itemsize
    if len(payload) != expected_size:
        reason = "truncated" if len(payload) < expected_size else "malformed"
        raise RefusedError(reason, f"the frame has {len(payload)} bytes where its header implies {expected_size}")

    scales = np.frombuffer(payload, SCALE_TYPE, count=channels, offset=HEADER.size)
    interleaved = np.frombuffer(payload, sample_type, offset=samples_offset)
    rows = interleaved.reshape(header.samples_per_channel, channels).T
    with np.errstate(all="ignore"):  # an overflow is refused below
        samples: Samples = np.multiply(rows, scales[:, None], dtype=np.float32, order="C")
    if not np.isfinite(samples).all():
        raise RefusedError("not_finite", "the frame has samples or scales that are not finite numbers")
    return samples


def _check_channels(voltages: int, currents: int) -> None:
    if not 1 <= currents <= MAX_CURRENT_CHANNELS or voltages not in (0, 1, currents):
        raise RefusedError(
            "channels",
            f"the frame has {currents} current and {voltages} voltage channels; it needs 1 to 3 currents, "
            "and no voltage, one voltage, or one for each current",
        )


def _check_timing(start: float, first_index: int, rate_hz: float) -> None:
    if not MIN_RATE_HZ <= rate_hz <= MAX_RATE_HZ:
        raise RefusedError(
            "malformed", f"the sample rate must be {MIN_RATE_HZ:,} to {MAX_RATE_HZ:,} Hz, not {rate_hz:g}"
        )
    if not (0 <= start < MAX_START_EPOCH_S and 0 <= first_index < MAX_SAMPLE_INDEX):
        raise RefusedError("malformed", "the frame's time or first sample index is out of range")
