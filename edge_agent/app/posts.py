"""Recordings as the messages that a gateway would have sent."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from edge_agent.formats.files.cells import Floats
from edge_agent.formats.native.frames import pack_frame
from edge_agent.formats.native.power import encode_power
from edge_agent.model.readings import Frame

MESSAGE_SPANS_S = 0.05  # of the wall clock, in a paced replay


@dataclass(frozen=True, slots=True)
class Post:
    time: float
    """Of its last reading or sample: it cannot be sent before."""
    meter: str
    source: str
    payload: bytes
    is_last: bool = False


def power_posts(meter: str, chunks: Iterable[tuple[Floats, Floats]], batch: int, speed: float) -> Iterator[Post]:
    held: Post | None = None
    for times, watts in chunks:
        start = 0
        while start < len(times):
            due = int(np.searchsorted(times, times[start] + speed * MESSAGE_SPANS_S, "right"))
            stop = min(start + batch, due)
            if held:
                yield held
            payload = encode_power(times[start:stop].tolist(), watts[start:stop].tolist())
            held, start = Post(float(times[stop - 1]), meter, "power", payload), stop
    if held:
        yield Post(held.time, meter, "power", held.payload, is_last=True)


def frame_posts(meter: str, frames: Iterable[Frame]) -> Iterator[Post]:
    for frame in frames:
        yield Post(frame.time + len(frame) / frame.rate, meter, "waveform", pack_frame(frame), frame.last)
