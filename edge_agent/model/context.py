"""Who a message is about."""

from dataclasses import dataclass

from edge_agent.model.messages import Gap, build
from edge_agent.model.readings import Fields, Source


@dataclass(slots=True)
class MeterContext:
    name: str
    origin: float = 0.0
    """The time of the meter's first sample."""

    def stamp(self, time: float, detected_at: float, digits: int = 3) -> Fields:
        """The fields that every message has."""
        offset = time - self.origin
        if time % 1 or detected_at % 1 or offset % 1:  # rounding is slow, and most stamps are whole seconds
            time, detected_at, offset = round(time, 6), round(detected_at, 6), round(offset, digits)
        return {"meter": self.name, "offset_s": offset, "time": time, "detected_at": detected_at}

    def gap(self, source: Source, start: float, end: float) -> Gap:
        own = {"source": source, "end_time": round(end, 6), "duration_s": round(end - start, 4)}
        return build(Gap, self.stamp(start, end, 4) | own)
