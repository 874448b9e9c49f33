"""Encodes recorded readings and waveform frames as the MQTT payloads that a meter would have published."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from edge_agent.formats.native.frames import pack_frame
from edge_agent.formats.native.power import encode_power
from edge_agent.formats.native.topics import TOPIC_OF_ROLE
from edge_agent.model.readings import Frame, Readings


@dataclass(frozen=True, slots=True)
class TimedPayload:
    """One MQTT payload of a recording, with the time at which a live meter could have published it."""

    time: float
    """The time of its last reading or sample, in epoch seconds."""
    meter: str
    source: str
    """The last level of its topic: power, solar, battery or waveform."""
    payload: bytes
    is_last: bool = False
    """Whether it ends the meter's recording."""


def power_payloads(meter: str, batches: Iterable[Readings]) -> Iterator[TimedPayload]:
    """Yield one JSON payload for each batch of readings. It reads one batch ahead, in order to mark the last."""
    previous: TimedPayload | None = None
    for batch in batches:
        if previous:
            yield previous
        payload = encode_power(np.asarray(batch.times).tolist(), np.asarray(batch.watts).tolist())
        previous = TimedPayload(float(batch.times[-1]), meter, TOPIC_OF_ROLE[batch.role], payload)
    if previous:
        yield replace(previous, is_last=True)


def frame_payloads(meter: str, frames: Iterable[Frame]) -> Iterator[TimedPayload]:
    """Yield one binary payload for each waveform frame."""
    for frame in frames:
        end_time = frame.time + len(frame) / frame.rate
        yield TimedPayload(end_time, meter, "waveform", pack_frame(frame), is_last=frame.last)
