"""What a meter stores beside its detectors, and in the same way."""

from functools import partial

import numpy as np

from edge_agent._core.listeners import Recorder
from edge_agent._core.readings import HouseLoad, Timeline
from edge_agent.accounting.days import day_of, find_zone
from edge_agent.detectors.base import Detector
from edge_agent.model.context import MeterContext
from edge_agent.model.readings import MAX_EPOCH_S, Fields

NO_FLOWS = dict.fromkeys(("imported", "exported", "solar", "battery"), 0)


class Origin(Detector):
    name = "origin"

    def __init__(self, context: MeterContext) -> None:
        self._context, self.is_known = context, False

    def save(self) -> Fields:
        return {"time": self._context.origin if self.is_known else None}

    def restore(self, fields: Fields, version: int) -> None:
        if fields["time"] is not None:
            self.begin(fields["time"])

    def begin(self, time: float) -> None:
        if not 0 <= time < MAX_EPOCH_S:
            raise ValueError(f"{time} is not a time between 1970 and 2286")
        self._context.origin, self.is_known = float(time), True


class MeterOverrides(Detector):
    """What the owner has said of the meter itself."""

    name = "wishes"

    def __init__(self) -> None:
        self.in_home_assistant = True

    def save(self) -> Fields:
        return {"in_home_assistant": self.in_home_assistant}

    def restore(self, fields: Fields, version: int) -> None:
        self.in_home_assistant = bool(fields["in_home_assistant"])


class Record(Detector):
    """The last day, for people, and the energy of half hours and days, for the store."""

    name = "record"
    version = 2
    listener: Recorder

    def __init__(self, zone: str) -> None:
        self.listener = Recorder(partial(day_of, find_zone(zone)))

    def restore(self, fields: Fields, version: int) -> None:
        no_day = dict.fromkeys(("day", "day_start", "day_end", "day_energy", "day_seconds"), 0)
        self.listener.restore(no_day | {"day_flows": NO_FLOWS, "blind": []} | fields if version == 1 else fields)


class Clock(Detector):
    """Decides which readings count, and feeds the listeners."""

    name = "clock"
    version = 2

    def __init__(self, timeline: Timeline) -> None:
        self._timeline = timeline

    def save(self) -> Fields:
        return self._timeline.save()

    def restore(self, fields: Fields, version: int) -> None:
        later = dict.fromkeys(("is_blind", "minute_is_blind", "changes", "is_on_change"), 0)
        if version == 1:
            watts, energy = (fields["holding"] or [0, 0])[1], fields["minute_energy"]
            fields = fields | later | {"flows": _through_grid(watts), "minute_flows": _through_grid(energy)}
            fields |= {"newest_watts": watts, "ahead": fields["leap"], "ahead_trust": 0, "is_early": False}
            fields |= {"behind": [], "behind_time": -1, "strikes": 0, "is_repeat": False}
            fields |= {"resent": [], "last": [fields["newest"], watts]}
            fields |= {"slots": np.zeros(512, np.uint16), "slots_since": MAX_EPOCH_S, "earliest": 0, "first": 0}
        self._timeline.restore(fields)


def _through_grid(net: float) -> Fields:
    return NO_FLOWS | {"imported": max(net, 0), "exported": max(-net, 0)}


class Join(Detector):
    """Makes the house's load from the grid, solar and a battery."""

    name = "supply"

    def __init__(self, supply: HouseLoad) -> None:
        self._supply = supply

    def save(self) -> Fields:
        return self._supply.save()

    def restore(self, fields: Fields, version: int) -> None:
        self._supply.restore(fields)
