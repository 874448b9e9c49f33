"""The parts of a meter that have stored state but are not detectors.

Each is saved and restored under its `name`, as a detector is. Where a part's fields have changed between releases,
the upgrade from the older version is here too. A part with a compiled `listener` saves that object's state by default.

The names and the keys of the fields are frozen for compatibility, so many differ from the code's terms. "Flows" are the
amounts imported, exported, and drawn from solar and the battery. "Blind" means that unmeasured solar hid the load.
"""

from functools import partial

import numpy as np

from edge_agent._core.listeners import Recorder
from edge_agent._core.readings import HouseLoad, Timeline
from edge_agent.accounting.days import day_of, find_zone
from edge_agent.detectors.base import MeterPart
from edge_agent.model.context import MeterContext
from edge_agent.model.readings import MAX_EPOCH_S, Continuity, Fields

NO_FLOWS = {"imported": 0, "exported": 0, "solar": 0, "battery": 0}
FINGERPRINT_SLOTS = 512  # The size of the table by which version 2 of the timeline recognises repeated readings.


class OriginPart(MeterPart):
    """Stores the time of the meter's first sample, from which every message's `offset_s` counts."""

    name = "origin"

    def __init__(self, context: MeterContext) -> None:
        self._context = context
        self._is_known = False

    def set_once(self, time: float) -> None:
        """Take `time` as the origin, unless the meter already has one."""
        if not self._is_known:
            self._set(time)
            self.is_dirty = True

    def save(self) -> Fields:
        return {"time": self._context.origin if self._is_known else None}

    def restore(self, fields: Fields, version: int) -> None:
        if fields["time"] is not None:
            self._set(fields["time"])

    def _set(self, time: float) -> None:
        if not 0 <= time < MAX_EPOCH_S:
            raise ValueError(f"{time} is not a time between 1970 and 2286")
        self._context.origin = float(time)
        self._is_known = True


class MeterOverrides(MeterPart):
    """Stores the owner's manual overrides for the meter itself. Those for an appliance are stored with it."""

    name = "wishes"

    def __init__(self) -> None:
        self.in_home_assistant = True

    def save(self) -> Fields:
        return {"in_home_assistant": self.in_home_assistant}

    def restore(self, fields: Fields, version: int) -> None:
        self.in_home_assistant = bool(fields["in_home_assistant"])


class RecorderPart(MeterPart):
    """Stores the `Recorder`, which keeps the last day's power for the page and adds up each half hour and day."""

    name = "record"
    version = 2
    listener: Recorder

    def __init__(self, zone: str) -> None:
        self.listener = Recorder(partial(day_of, find_zone(zone)))

    def restore(self, fields: Fields, version: int) -> None:
        if version == 1:  # It had no totals of the current day, and knew nothing of solar power.
            no_day = {"day": 0, "day_start": 0, "day_end": 0, "day_energy": 0, "day_seconds": 0}
            fields = no_day | {"day_flows": NO_FLOWS, "blind": []} | fields
        self.listener.restore(fields)


class TimelinePart(MeterPart):
    """Stores the `Timeline`, which decides by their times which readings count, and the minute that is being summed."""

    name = "clock"
    version = 2

    def __init__(self, timeline: Timeline) -> None:
        self._timeline = timeline

    def save(self) -> Fields:
        return self._timeline.save()

    def restore(self, fields: Fields, version: int) -> None:
        self._timeline.restore(_upgrade_timeline(fields) if version == 1 else fields)


class HouseLoadPart(MeterPart):
    """Stores the `HouseLoad`, which adds solar and battery power to the grid's to get what the house uses."""

    name = "supply"

    def __init__(self, house_load: HouseLoad) -> None:
        self._house_load = house_load

    def save(self) -> Fields:
        return self._house_load.save()

    def restore(self, fields: Fields, version: int) -> None:
        self._house_load.restore(fields)


def _upgrade_timeline(fields: Fields) -> Fields:
    """Add to version 1 of the timeline's fields those that version 2 introduced."""
    _time, watts = fields["holding"] or (None, 0)  # The reading whose power applies until the next one.
    return fields | {
        # Version 1 measured only the grid, so all power went through it.
        "flows": _grid_flows(watts),
        "minute_flows": _grid_flows(fields["minute_energy"]),
        "is_blind": 0,
        "minute_is_blind": 0,
        # It did not recognise meters that report only on change.
        "changes": 0,  # How many readings in a row differed from the one before.
        "is_on_change": 0,
        # It held back readings that jumped ahead in time, under the key "leap".
        "ahead": fields["leap"],
        "ahead_trust": Continuity.CONTINUOUS.value,  # Whether readings may have been lost before them.
        "is_early": False,  # Whether they arrived before their own times.
        "newest_watts": watts,
        # It did not hold back readings that went back in time.
        "behind": [],
        "behind_time": -1,  # The time of the last such reading, or -1 for none.
        "strikes": 0,  # How many of them differed from the readings that were first received for their times.
        "is_repeat": False,  # Whether they have proved to be repeats.
        # It did not hold back the readings that a broker sent again.
        "resent": [],
        "last": [fields["newest"], watts],  # The time and watts of the last reading that was processed.
        # It kept no five-minute fingerprints (hashes) by which to recognise repeated readings.
        "slots": np.zeros(FINGERPRINT_SLOTS, np.uint16),
        "slots_since": MAX_EPOCH_S,  # The earliest time in the slots. This value means that they are empty.
        "earliest": 0,  # The time of the meter's first reading is unknown, so no reading counts as older than it.
        "first": 0,  # The fingerprint of that reading.
    }


def _grid_flows(net: float) -> Fields:
    """Return the flows of a home that has only the grid. `net` is a power or an energy, and is positive for import."""
    return NO_FLOWS | {"imported": max(net, 0), "exported": max(-net, 0)}
