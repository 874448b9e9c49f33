"""Who a message is about."""

from dataclasses import dataclass

from edge_agent.model.messages import Gap, build
from edge_agent.model.readings import Fields, Source


@dataclass(slots=True)
class Site:
    name: str
    origin: float = 0.0
    """The time of the meter's first sample."""

    def stamp(self, time: float, detected_at: float, digits: int = 3) -> Fields:
        """The fields that every message has."""
        times = {"time": round(time, 6), "detected_at": round(detected_at, 6)}
        return {"meter": self.name, "offset_s": round(time - self.origin, digits), **times}

    def gap(self, source: Source, start: float, end: float) -> Gap:
        own = {"source": source, "end_time": round(end, 6), "duration_s": round(end - start, 4)}
        return build(Gap, self.stamp(start, end, 4) | own)
