"""A fridge or freezer has stopped cycling, or does not stop. Only readings a minute or less apart show its cycles."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field, TypeAdapter

from edge_agent.detectors.alerts.base import DAY, HOUR, USUAL_AFTER, AlertDetector, HalfHourHistory, quantile
from edge_agent.detectors.appliances.cold import SureCycle
from edge_agent.detectors.appliances.switching import Positive, Size
from edge_agent.detectors.base import Events
from edge_agent.model.findings import HalfHourReview
from edge_agent.model.messages import ApplianceChange
from edge_agent.model.readings import Fields

MAX_WATCHED, MIN_CYCLES, CYCLES_KEPT = 4, 8, 60
MIN_SEEN_SHARE = 0.36  # of its cycles; if fewer are seen, missing some says nothing
# An hour counts in full if the house was so calm that a cycle could not have been missed.
BUSY_WEIGHT, CLEAR_WEIGHT, CALM_SHARE, MIN_CALM_HOURS = 0.2, 0.45, 0.3, 3
CLEAR_SHARE = 0.65
MIN_HOURS, PERIODS, OVER_WORST, WORST_FADES = 5, 2.5, 1.05, 0.995
RAISED_SHARE = 0.6
LOOK_FROM, NEVER = 4 * HOUR, 1 << 60
SIX_HOURS = np.arange(7 * DAY)[:, None] + np.arange(6 * HOUR)
Position = Annotated[int, Field(ge=0, lt=1 << 50)]


@dataclass(slots=True)
class Watched:
    label: str
    watts: Positive
    period_s: Positive
    last: Position
    cycles: Position = 0
    gap_s: Size = 0.0
    """The mean time between the cycles that are seen."""
    worst_hours: Size = 0.0


WATCHED = TypeAdapter(Watched)
# The attribute that each stored key holds. The keys are released, and must not change.
STORED_KEYS = {
    "label": "label",
    "watts": "watts",
    "period_s": "period_s",
    "last": "last",
    "cycles": "cycles",
    "gap_s": "gap_s",
    "worst_hours": "worst_hours",
}


class ColdApplianceDetector(AlertDetector):
    name = "cold_appliance"
    subscribes_to = (HalfHourReview, SureCycle, ApplianceChange)

    def __init__(self, diary: HalfHourHistory, eagerness: float) -> None:
        super().__init__(diary, eagerness)
        self._watched: dict[str, Watched] = {}

    def on_event(self, event: HalfHourReview | SureCycle | ApplianceChange) -> Events:
        if isinstance(event, HalfHourReview):
            told = self._review(event)
        elif isinstance(event, SureCycle):
            told = self._note(event)
        else:
            is_kept = event.change == "amended" and event.kind in ("fridge", "freezer")
            told = () if is_kept else self._drop(event.appliance, self.days.time)
        self._set_due()
        return told

    def save(self) -> Fields:
        watched = {
            appliance: {key: getattr(cycles, name) for key, name in STORED_KEYS.items()}
            for appliance, cycles in self._watched.items()
        }
        return super().save() | {"watched": watched}

    def restore(self, fields: Fields, version: int) -> None:
        super().restore(fields, version)
        self._watched = {
            appliance: WATCHED.validate_python({STORED_KEYS[key]: value for key, value in stored.items()})
            for appliance, stored in fields["watched"].items()
        }
        self._set_due()

    def _note(self, cycle: SureCycle) -> Events:
        position = self.days.position
        if (own := self._watched.get(cycle.appliance)) is None:
            if len(self._watched) < MAX_WATCHED:
                self._watched[cycle.appliance] = Watched(cycle.label, cycle.watts, cycle.period_s, position)
            return ()
        gap_s, is_open = 1800 * (position - own.last), self.alert and self.alert.appliance == cycle.appliance
        if not is_open:
            if position - own.last > LOOK_FROM:
                seen, calm = self._hours_since(own)
                own.worst_hours, gap_s = max(own.worst_hours, _weighed(own, seen, calm)), round(3600 * seen)
            own.cycles, own.worst_hours = own.cycles + 1, own.worst_hours * WORST_FADES
            own.gap_s += (gap_s - own.gap_s) / min(own.cycles, CYCLES_KEPT)
            own.label, own.watts, own.period_s = cycle.label, cycle.watts, cycle.period_s
        own.last = position
        # Another load may look like one cycle, but hardly like two in a row.
        return self.clear(cycle.start, self.days.time) if is_open and gap_s <= PERIODS * own.period_s else ()

    def _review(self, review: HalfHourReview) -> Events:
        for appliance, own in list(self._watched.items()):
            is_open = self.alert and self.alert.appliance == appliance
            if review.position - (self.began if is_open else own.last) > USUAL_AFTER:
                return self._drop(appliance, review.time)
            if self.alert or review.position < own.last + LOOK_FROM or not _is_reliable(own):
                continue
            least = max(MIN_HOURS, PERIODS * own.period_s / 3600, OVER_WORST * own.worst_hours) / self._eagerness
            if _weighed(own, most := (review.position - own.last) / HOUR, most) < least:
                continue
            seen, calm = self._hours_since(own)
            is_sure = calm >= MIN_CALM_HOURS or own.period_s > CLEAR_SHARE * own.gap_s
            if is_sure and _weighed(own, seen, calm) >= least:
                return self._tell_of(appliance, own, review)
        return ()

    def _tell_of(self, appliance: str, own: Watched, review: HalfHourReview) -> Events:
        count, self.began = review.position - own.last, own.last
        lows = self.days.recent(count + DAY, True)
        before, since = (part[~np.isnan(part)] for part in (lows[:DAY], lows[-count // 2 :]))
        is_raised = len(before) and len(since) and since.min() - quantile(before, 0.1) > RAISED_SHARE * own.watts
        return self.tell(
            "cold_appliance",
            self.days.time_of(own.last),
            review.time,
            appliance=appliance,
            appliance_name=own.label,
            fault="never_stops" if is_raised else "stopped",
            watts=own.watts,
            duration_s=1800.0 * count,
            usual_s=own.period_s,
        )

    def _hours_since(self, own: Watched) -> tuple[float, float]:
        """Those that were seen since its last cycle, and those of them that were calm."""
        count = min(self.days.position - own.last - 1, 7 * DAY)
        means, lows = self.days.recent(count), np.fmin(self.days.recent(count + 6 * HOUR - 1, True), np.float32(1e12))
        windows = lows[SIX_HOURS[:count]]
        windows.sort()
        floors = windows[:, 3]
        is_calm = (means - np.minimum(floors, lows[-count:]) < CALM_SHARE * own.watts) & (floors < 1e11)
        return np.count_nonzero(~np.isnan(means)) / HOUR, np.count_nonzero(is_calm) / HOUR

    def _drop(self, appliance: str, now: float) -> Events:
        self._watched.pop(appliance, None)
        return self.clear(now, now, is_usual=True) if self.alert and self.alert.appliance == appliance else ()

    def _set_due(self) -> None:
        lasts = [own.last + LOOK_FROM for own in self._watched.values() if _is_reliable(own) and not self.alert]
        self.days.due = min(lasts, default=NEVER)


def _is_reliable(own: Watched) -> bool:
    return own.cycles >= MIN_CYCLES and own.period_s > MIN_SEEN_SHARE * own.gap_s


def _weighed(own: Watched, seen: float, calm: float) -> float:
    """Busy hours say more of one whose cycles are seldom missed."""
    share = min(own.period_s / max(own.gap_s, 1), 1)
    return calm + max(BUSY_WEIGHT, CLEAR_WEIGHT * share**2) * seen
