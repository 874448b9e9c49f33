"""What a meter stores beside its detectors, and in the same way."""

from functools import partial

from edge_agent._core.power import Recorder, Timeline
from edge_agent.detectors.base import Detector
from edge_agent.model.days import day_of, find_zone
from edge_agent.model.readings import END_OF_TIME, Fields
from edge_agent.model.site import Site


class Origin(Detector):
    name = "origin"

    def __init__(self, site: Site) -> None:
        self._site, self.is_known = site, False

    def save(self) -> Fields:
        return {"time": self._site.origin if self.is_known else None}

    def restore(self, fields: Fields, version: int) -> None:
        if fields["time"] is not None:
            self.begin(fields["time"])

    def begin(self, time: float) -> None:
        if not 0 <= time < END_OF_TIME:
            raise ValueError(f"{time} is not a time between 1970 and 2286")
        self._site.origin, self.is_known = float(time), True


class Record(Detector):
    """The last day, for people, and the energy of half hours and days, for the store."""

    name = "record"
    version = 2
    listener: Recorder

    def __init__(self, zone: str) -> None:
        self.listener = Recorder(partial(day_of, find_zone(zone)))

    def restore(self, fields: Fields, version: int) -> None:
        no_day = dict.fromkeys(("day", "day_start", "day_end", "day_energy", "day_seconds"), 0)
        self.listener.restore(no_day | fields if version == 1 else fields)


class Clock(Detector):
    """Decides which readings count, and feeds the listeners."""

    name = "clock"

    def __init__(self, timeline: Timeline) -> None:
        self._timeline = timeline

    def save(self) -> Fields:
        return self._timeline.save()

    def restore(self, fields: Fields, version: int) -> None:
        self._timeline.restore(fields)
