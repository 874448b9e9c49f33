"""Supplies the fields that all of a meter's messages have in common."""

from dataclasses import dataclass
from typing import TypedDict

from edge_agent.model.message_base import build
from edge_agent.model.messages import Gap
from edge_agent.model.readings import Source


class Stamp(TypedDict):
    """The fields that every message has, with times in epoch seconds."""

    meter: str
    time: float
    detected_at: float
    offset_s: float


@dataclass(slots=True)
class MeterContext:
    """A meter's name and the start of its data. All of the meter's detectors share one instance."""

    name: str
    origin: float = 0.0
    """The time of the meter's first sample in epoch seconds, from which `offset_s` counts."""

    def stamp(self, time: float, detected_at: float, offset_digits: int = 3) -> Stamp:
        """Return the common fields of a message about `time`, with its times rounded to microseconds.

        `offset_s` is rounded to `offset_digits` decimals. Ids are computed from it, so a caller must not change that.
        """
        offset_s = time - self.origin
        if time % 1 or detected_at % 1 or offset_s % 1:  # Rounding is slow, and most times are whole seconds.
            time = round(time, 6)
            detected_at = round(detected_at, 6)
            offset_s = round(offset_s, offset_digits)
        return {"meter": self.name, "offset_s": offset_s, "time": time, "detected_at": detected_at}

    def gap(self, source: Source, start: float, end: float) -> Gap:
        """Return the message that reports missing power readings or waveform frames between two times."""
        fields = {"source": source, "end_time": round(end, 6), "duration_s": round(end - start, 4)}
        return build(Gap, {**self.stamp(start, end, offset_digits=4), **fields})
