"""Recordings as the messages that a gateway would have sent."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from edge_agent.formats.native.frames import pack_frame
from edge_agent.formats.native.power import encode_power
from edge_agent.formats.native.topics import TOPIC_OF_ROLE
from edge_agent.model.readings import Frame, Readings

MESSAGE_SPANS_S = 0.05  # of the wall clock, in a paced replay


@dataclass(frozen=True, slots=True)
class TimedPayload:
    time: float
    """Of its last reading or sample: it cannot be sent before."""
    meter: str
    source: str
    payload: bytes
    is_last: bool = False


def power_payloads(meter: str, pieces: Iterable[Readings]) -> Iterator[TimedPayload]:
    held: TimedPayload | None = None
    for piece in pieces:
        if held:
            yield held
        payload = encode_power(np.asarray(piece.times).tolist(), np.asarray(piece.watts).tolist())
        held = TimedPayload(float(piece.times[-1]), meter, TOPIC_OF_ROLE[piece.role], payload)
    if held:
        yield replace(held, is_last=True)


def frame_payloads(meter: str, frames: Iterable[Frame]) -> Iterator[TimedPayload]:
    for frame in frames:
        yield TimedPayload(frame.time + len(frame) / frame.rate, meter, "waveform", pack_frame(frame), frame.last)
